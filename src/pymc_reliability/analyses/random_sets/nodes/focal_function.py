"""A limit state over focal boxes: G(u, t), with t in the unit cube."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import prod

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_reliability.analyses.imprecise.nodes import ImpreciseRV
from pymc_reliability.analyses.random_sets.images.range_bounding import Enclosure
from pymc_reliability.analyses.random_sets.nodes.focal_rules import (
    has_own_level,
    masses_of,
    position_of,
)
from pymc_reliability.core.arrays import Array, blocks
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Backend, Batched
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.cache import cached
from pymc_reliability.graph.coordinates import PRIOR, Coordinates
from pymc_reliability.graph.enclosures.interval_function import IntervalFunction, with_slopes
from pymc_reliability.graph.enclosures.intervals import Intervals
from pymc_reliability.graph.enclosures.rules import NoEnclosure
from pymc_reliability.graph.lowering import Lowering
from pymc_reliability.graph.model_function import ModelFunction, model_function
from pymc_reliability.graph.traversal import is_random
from pymc_reliability.inputs.marginal import marginal_parts

# Interval arithmetic keeps every intermediate, so it works on about this many inputs at once.
_CHUNK_NUMBERS = 2**15


class FocalGraph:
    """What is built once for a model's limit state. ``nodes`` are its imprecise inputs."""

    def __init__(self, model: pm.Model, g: Variable, coordinates: Coordinates) -> None:
        self.nodes = [node.outputs[1] for node in toposort([g]) if isinstance(node.op, ImpreciseRV)]
        positions: dict[Variable, Variable] = {}
        for x in self.nodes:  # parents first, since a shape may depend on them
            examples = {t: np.zeros(t.type.shape) for t in positions}
            t = position_of(x, Lowering(positions, examples).shape_of(x))
            positions[t] = t
        self.function: ModelFunction = model_function(model, g, list(positions), (), coordinates)
        self.shapes = [t.type.shape for t in positions]
        edges = np.cumsum([0, *map(prod, self.shapes)])
        self.columns = [slice(a, b) for a, b in pairwise(edges)]
        self.width = int(edges[-1])
        root = model.root
        marginals = [x for x in root.deterministics if marginal_parts(x)]
        self._inputs = {x.name for x in (*root.free_RVs, *marginals)}

    def split(self, t: Array) -> list[Array]:
        pairs = zip(self.columns, self.shapes, strict=True)
        return [t[:, columns].reshape(len(t), *shape) for columns, shape in pairs]

    def ranges(self, lo: Array, hi: Array) -> list[Intervals]:
        return list(map(Intervals, self.split(lo), self.split(hi)))

    @cached_property
    def enclosure(self) -> IntervalFunction | str:
        """g and its slopes in interval arithmetic, or else the operation that stands in the way."""
        batched = self.function.batched
        try:
            return with_slopes(batched.inputs[0], batched.inputs[1:], batched.outputs[0])
        except NoEnclosure as obstacle:
            return str(obstacle)

    @cached_property
    def position_gradient(self) -> Batched | None:
        try:
            return self.function.batched.with_gradient(range(1, len(self.nodes) + 1))
        except (TypeError, NotImplementedError):  # PyTensor's errors for a missing derivative
            return None

    @cached_property
    def shown(self) -> tuple[dict[str, Batched], dict[str, IntervalFunction]]:
        """The model's variables that a box fixes, and the inputs for which it gives a range."""
        function = self.function
        exact, ranging = {}, {}
        for name, x in function.variables.items():
            if set(function.placeholders).isdisjoint(ancestors([x])):
                exact[name] = Batched(function.inputs[:1], [x])
            elif name in self._inputs:
                batched = Batched(function.inputs, [x])
                try:
                    ranging[name] = IntervalFunction(
                        batched.inputs[0], batched.inputs[1:], batched.outputs
                    )
                except NoEnclosure:
                    continue
        return exact, ranging


@dataclass(frozen=True)
class FocalFunction:
    """A :class:`FocalGraph` in the form that range bounders take."""

    graph: FocalGraph
    backend: Backend | None = None

    @property
    def function(self) -> ModelFunction:
        return self.graph.function

    @property
    def dim(self) -> int:
        return self.function.dim

    @property
    def width(self) -> int:
        return self.graph.width

    @cached_property
    def at_centres(self) -> LimitState:
        """g at the centre of each box."""
        centre = self.graph.split(np.full((1, self.width), 0.5))
        return self.function.limit_state(*(each[0] for each in centre))

    def __call__(self, u: Array, t: Array) -> Array:
        if not len(u):
            return np.empty(0)
        return self.function.batched(u, *self.graph.split(t), backend=self.backend)[0]

    def enclose(self, u: Array, lo: Array, hi: Array) -> Enclosure:
        chunks = blocks(len(u), self.dim + self.width, _CHUNK_NUMBERS, least=64)
        parts = [self._enclose(u[rows], lo[rows], hi[rows]) for rows in chunks]
        return Enclosure(*map(np.concatenate, zip(*parts, strict=True)))

    def _enclose(self, u: Array, lo: Array, hi: Array) -> Enclosure:
        enclosure = self.graph.enclosure
        assert not isinstance(enclosure, str)
        (value, *slopes), jumps, undefined = enclosure(u, self.graph.ranges(lo, hi))
        low, high = np.empty((2, *lo.shape))
        for i, (columns, slope) in enumerate(zip(self.graph.columns, slopes, strict=True)):
            # A slope says nothing across a jump.
            low[:, columns] = np.where(jumps[:, [i]], -np.inf, slope.lo.reshape(len(u), -1))
            high[:, columns] = np.where(jumps[:, [i]], np.inf, slope.hi.reshape(len(u), -1))
        return Enclosure(value.lo, value.hi, low, high, undefined)

    @property
    def has_gradient(self) -> bool:
        return self.function.with_gradient is not None

    def value_and_gradient(self, u: Array, t: Array) -> list[Array]:
        """g and its slope in u, which is also the image's if the positions are its extreme."""
        assert self.function.with_gradient is not None
        return self.function.with_gradient(u, *self.graph.split(t))

    @property
    def has_position_gradient(self) -> bool:
        return self.graph.position_gradient is not None

    def position_gradient(self, u: Array, t: Array) -> Array:
        assert self.graph.position_gradient is not None
        slopes = self.graph.position_gradient(u, *self.graph.split(t))[1:]
        return np.concatenate([slope.reshape(len(u), -1) for slope in slopes], axis=1)

    def describe(self, u: Array, t: Array) -> str:
        return self.function.describe(u, *(x[0] for x in self.graph.split(t[None])))

    def physical(self, u: Array) -> dict[str, Array]:
        """The model's variables for each row. A range has its two ends on a last axis."""
        exact, ranging = self.graph.shown
        cube = self.graph.ranges(np.zeros((len(u), self.width)), np.ones((len(u), self.width)))
        values = {name: function(u)[0] for name, function in exact.items()}
        return values | {name: np.stack(f(u, cube)[0][0], axis=-1) for name, f in ranging.items()}

    def finite_masses(self) -> list[Array] | None:
        """The masses behind each column of u, if every column picks among finitely many sets."""
        by_name = {}
        for x in self.graph.nodes:
            masses = masses_of(x)
            if masses is not None and has_own_level(x):
                if any(is_random(parent) for parent in ancestors([masses])):
                    return None
                by_name[x.name] = evaluate([masses])[0]
        blocks = self.function.lowering.blocks
        # An unnamed distribution inside a node makes a second block under that node's name.
        if len({b.name for b in blocks} & set(by_name)) < len(blocks):
            return None
        columns = []
        for block in blocks:
            masses = by_name[block.name]
            count = masses.shape[-1]
            columns += list(np.broadcast_to(masses, (*block.shape, count)).reshape(-1, count))
        return columns

    def directions(self, declared: Sequence[tuple[Variable, Array]]) -> Array:
        """For each position, 1 or −1 if g is declared to rise or fall with it, and else 0."""
        directions = np.zeros(self.width)
        for x, sign in declared:
            if x not in self.graph.nodes:
                names = ", ".join(str(node.name) for node in self.graph.nodes)
                raise InputError(
                    f"monotone names '{x.name}', which is not among the imprecise inputs of "
                    f"'{self.function.name}': {names}."
                )
            i = self.graph.nodes.index(x)
            try:
                directions[self.graph.columns[i]] = np.broadcast_to(sign, self.graph.shapes[i]).flat
            except ValueError:
                raise InputError(
                    f"monotone gives '{x.name}' shape {sign.shape}, not {self.graph.shapes[i]}."
                ) from None
        return directions

    def node_at(self, column: int) -> str:
        pairs = zip(self.graph.nodes, self.graph.columns, strict=True)
        return next(str(x.name) for x, columns in pairs if column < columns.stop)


def focal_function(
    model: pm.Model, g: Variable, backend: Backend | None = None, coordinates: Coordinates = PRIOR
) -> FocalFunction:
    """The limit state with every imprecise node as a random interval."""
    graph = cached(
        model, (FocalGraph, g), [g], lambda: FocalGraph(model, g, coordinates), coordinates.home
    )
    graph.function.check_parameters()
    return FocalFunction(graph, backend)
