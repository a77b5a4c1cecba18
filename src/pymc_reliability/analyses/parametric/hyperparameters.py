"""A model's Interval and Fuzzy nodes as one vector θ."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.imprecise.fuzzy import FuzzyRV
from pymc_reliability.analyses.reweighting.densities import Densities
from pymc_reliability.analyses.reweighting.parameter_box import Box
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.columns import join_columns, split_columns
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.model_function import ModelFunction
from pymc_reliability.graph.traversal import is_random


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
