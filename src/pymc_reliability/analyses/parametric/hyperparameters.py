"""A model's Interval and Fuzzy nodes as one vector θ, and the limit state in augmented space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from scipy.special import ndtr

from pymc_reliability.analyses.imprecise.fuzzy import FuzzyRV
from pymc_reliability.analyses.parametric.augmented.marginal_density import Instrumental
from pymc_reliability.analyses.reweighting.densities import Densities
from pymc_reliability.analyses.reweighting.parameter_box import Box
from pymc_reliability.analyses.systems.estimation.limit_state import System, SystemLimitState
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.columns import join_columns, split_columns
from pymc_reliability.graph.lowering import is_random, shape_of
from pymc_reliability.graph.model_function import GraphLimitState, ModelFunction

_GRADIENTS: WeakKeyDictionary[ModelFunction, Batched | None] = WeakKeyDictionary()


class Hyperparameters:
    """The nodes flattened side by side. An interval is a fuzzy number with upright sides."""

    def __init__(self, nodes: Sequence[Variable]) -> None:
        self.nodes = list(nodes)
        corners = [_corners(x) for x in nodes]
        self.shapes = [each.shape[1:] for each in corners]
        self.corners = join_columns(corners, 4)
        self.labels = [
            f"{x.name}{list(i)}" if i else x.name
            for x, shape in zip(nodes, self.shapes, strict=True)
            for i in np.ndindex(shape)
        ]

    def cut(self, alpha: float = 0.0) -> Box:
        low, core_low, core_high, high = self.corners
        if alpha == 1:
            return Box(core_low, core_high)
        return Box(low + alpha * (core_low - low), high + alpha * (core_high - high))

    def describe(self, point: Array, most: int = 8) -> str:
        pairs = [f"{label} = {value:.4g}" for label, value in zip(self.labels, point, strict=True)]
        return ", ".join(pairs[:most]) + (f" and {len(pairs) - most} more" * (len(pairs) > most))


def _corners(node: Variable) -> Array:
    ends = node.owner.inputs[2:]
    ends = ends[:4] if isinstance(node.owner.op, FuzzyRV) else [ends[0], ends[0], ends[1], ends[1]]
    for parent in filter(is_random, ancestors(ends)):
        raise InputError(
            f"The range of '{node.name}' depends on '{parent.name}', so it is not one fixed "
            'unknown in a known range. Use pmr.bounds with approach="random_set", or write it as '
            f"a function of '{parent.name}' and of a node whose ends are numbers."
        )
    corners = np.array([np.broadcast_to(end, shape_of(node)) for end in evaluate(ends)], float)
    if not (np.isfinite(corners).all() and (np.diff(corners, axis=0) >= 0).all()):
        raise InputError(f"The ends of '{node.name}' must be finite and in rising order.")
    return corners


def moving_axes(function: ModelFunction, densities: Densities, box: Box) -> Array:
    """Which axes move the edge of a support: inputs possible at one end are not at the other."""
    rng = np.random.default_rng(0)  # a property of the model, which no seed should change
    u = rng.standard_normal((192, function.dim)) * np.repeat([1.0, 3.0, 8.0], 64)[:, None]
    moving = np.zeros(len(box.lower), dtype=bool)
    for axis in box.free:
        ends = box.point(np.tile(rng.random((len(u), box.size)), (2, 1)))
        ends[:, axis] = np.repeat([box.lower[axis], box.upper[axis]], len(u))
        given = split_columns(ends, function.placeholders)
        x = densities.observe(function, np.tile(u, (2, 1)), *given)
        here, there = (densities.terms(x, theta) for theta in (ends, np.roll(ends, len(u), 0)))
        moving[axis] = (np.isfinite(here) & (there == -np.inf)).any()
    return moving


def check_box(function: ModelFunction, hyper: Hyperparameters) -> None:
    """Refuse a box at some point of which a distribution has invalid parameters."""
    if not (requirements := function.lowering.requirements):
        return
    box = hyper.cut()
    points = np.concatenate([[box.lower, box.upper], box.scan(np.random.default_rng(0), 8)])
    given = split_columns(points, function.placeholders)
    holds = Batched(function.inputs, [each.holds for each in requirements])
    for requirement, valid in zip(
        requirements, holds(np.zeros((len(points), function.dim)), *given), strict=True
    ):
        if not valid.all():
            raise InputError(
                f"'{requirement.name}' has invalid parameters at "
                f"{hyper.describe(points[np.argmin(valid)])}: {requirement.text}. Narrow the range."
            )


def _gradient_in_all(function: ModelFunction) -> Batched | None:
    if function not in _GRADIENTS:
        try:
            _GRADIENTS[function] = function.batched.with_gradient(range(len(function.inputs)))
        except (NullTypeGradError, NotImplementedError):
            _GRADIENTS[function] = None
    return _GRADIENTS[function]


@dataclass(frozen=True)
class AugmentedLimitState:
    """g over the inputs' standard normals, followed by one for each free hyper-parameter."""

    base: GraphLimitState
    instrumental: Instrumental

    @property
    def dim(self) -> int:
        return self.base.dim + self.instrumental.box.size

    def split(self, rows: Array) -> tuple[Array, Array]:
        """The inputs' normals, and the levels of θ."""
        return rows[:, : self.base.dim], ndtr(rows[:, self.base.dim :])

    def arguments(self, rows: Array) -> list[Array]:
        u, levels = self.split(rows)
        return [u, *split_columns(self.instrumental.theta(levels), self.base.function.placeholders)]

    def __call__(self, u: Array) -> Array:
        return self.base.function.batched(*self.arguments(u), backend=self.base.backend)[0]

    @property
    def has_gradient(self) -> bool:
        return _gradient_in_all(self.base.function) is not None

    def value_and_gradient(self, rows: Array) -> tuple[Array, Array]:
        gradient = _gradient_in_all(self.base.function)
        assert gradient is not None
        value, in_u, *in_theta = gradient(*self.arguments(rows))
        z = rows[:, self.base.dim :]
        chain = self.instrumental.slope(ndtr(z)) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        in_z = join_columns(in_theta, len(rows))[:, self.instrumental.box.free] * chain
        return value, np.concatenate([in_u, in_z], axis=1)

    def margins(self, rows: Array) -> Array:
        margins = self.base.function.margins(*self.arguments(rows), backend=self.base.backend)
        return np.stack(margins, axis=1)

    def mode(self, index: int) -> "AugmentedLimitState":
        return replace(self, base=self.base.mode(index))

    @property
    def system(self) -> System | None:
        if (system := self.base.system) is None:
            return None
        return System(system.gate, system.labels, self.margins, self.mode, system.costly)

    @property
    def modes(self) -> Sequence[LimitState]:
        return () if (system := self.system) is None else SystemLimitState(self, system).modes

    def physical(self, rows: Array) -> dict[str, Array]:
        function, arguments = self.base.function, self.arguments(rows)
        names: list[Any] = [x.name for x in function.given]
        return dict(zip(names, arguments[1:], strict=True)) | function.physical(*arguments)

    def describe(self, row: Array) -> str:
        u, *given = (each[0] for each in self.arguments(row[None]))
        return replace(self.base, given=tuple(given)).describe(u)
