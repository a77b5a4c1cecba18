"""Which columns of u stand for discrete states, and where those change."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np
from pymc.distributions.discrete import DiscreteUniformRV
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.basic import CategoricalRV, IntegersRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor
from scipy.special import ndtr, ndtri

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.states import NO_STATES, Events, States
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.lowering import Block, Draw, Lowering
from pymc_reliability.graph.traversal import (
    downstream_of,
    in_order,
    inputs_of,
    is_random,
    runs_users_code,
)

# States beyond this score, or beyond this count in one column, are not told apart.
_OUTERMOST_SCORE, _MOST_STATES = 9.0, 20_000
# With more discrete elements than this, they act as a continuous load would.
_MOST_COLUMNS = 1000
_MOST_ORDERED = 3
_LABELS = CategoricalRV | DiscreteUniformRV | IntegersRV
_COARSE_GRID = np.linspace(-_OUTERMOST_SCORE, _OUTERMOST_SCORE, 37)


class AtomicRV(RandomVariable):
    """Base of families that take real values, but only certain ones."""


def discrete_states(lowering: Lowering, value: Variable, among: Array | None = None) -> States:
    """For the discrete draws whose parameters are fixed, or for those ``among`` some columns.

    A count or a record is in order, so scores serve it well. It is given states only if there are
    few such inputs, since the states of many combine into too many.
    """
    indices = set(
        ancestors(
            [
                x
                for node in toposort([value])
                if isinstance(node.op, Subtensor | AdvancedSubtensor)
                for x in node.inputs[1:]
            ]
        )
    )
    wanted = set(range(lowering.dim) if among is None else among.tolist())
    unordered: dict[int, Array] = dict(lowering.cuts)
    ordered: dict[int, Array] = {}
    for draw in _with_states(lowering):
        x = lowering.lowered(draw.variable)
        [block] = draw.blocks
        if wanted.isdisjoint(range(block.start, block.columns.stop)):
            continue
        is_label = x in indices or isinstance(draw.variable.owner.op, _LABELS)
        for column, cuts in enumerate(_cuts(lowering, x, block), block.start):
            if cuts is not None and len(cuts) and column in wanted:
                (unordered if is_label or len(cuts) == 1 else ordered)[column] = cuts
    found = dict(sorted((unordered | (ordered if len(ordered) <= _MOST_ORDERED else {})).items()))
    return States(np.array(list(found), dtype=int), tuple(found.values())) if found else NO_STATES


def _with_states(lowering: Lowering) -> list[Draw]:
    """The discrete draws whose parameters are fixed."""
    random = set[Variable]()
    for x in in_order([draw.variable for draw in lowering.draws], inputs_of):
        is_source = is_random(x) or x in lowering.given or x in lowering.moved
        if is_source or not random.isdisjoint(inputs_of(x)):
            random.add(x)

    def has_states(draw: Draw) -> bool:
        if not lowering.moved.get(x := draw.variable, True):
            return False
        op = x.owner.op
        if len(draw.blocks) != 1 or op.ndim_supp or prod(draw.blocks[0].shape) > _MOST_COLUMNS:
            return False
        has_atoms = not x.dtype.startswith("float") or isinstance(op, AtomicRV)
        return has_atoms and random.isdisjoint(x.owner.inputs)

    return list(filter(has_states, lowering.draws))


def varying_events(lowering: Lowering, value: Variable) -> dict[Draw, Variable]:
    """The Bernoulli draws under ``value`` that have no states, each with its margin."""
    if not lowering.events:
        return {}
    read, fixed = set(ancestors([value])), set(_with_states(lowering))
    return {
        draw: lowering.events[draw.variable]
        for draw in lowering.draws
        if draw.variable in lowering.events and draw not in fixed
        if lowering.lowered(draw.variable) in read
    }


class VaryingEvents:
    """Adds the events whose chances vary to the states of a function of ``inputs``."""

    def __init__(self, inputs: Sequence[Variable], lowering: Lowering, value: Variable) -> None:
        found = varying_events(lowering, value)
        costly = downstream_of(found.values(), runs_users_code) if found else set()
        found = {
            draw: x
            for draw, x in found.items()
            if x not in costly and draw.variable not in lowering.moved
        }
        blocks = [draw.blocks[0].columns for draw in found]
        self._columns = np.array([i for each in blocks for i in range(each.start, each.stop)], int)
        self._margins = Batched(inputs, list(found.values())) if found else None
        self._lowering, self._value, self._found = lowering, value, found

    def _are_all(self, states: States) -> bool:
        lowering, columns = self._lowering, set(states.columns.tolist())
        if len(columns) == lowering.dim:
            return not self._found
        draws = [*self._found, *_with_states(lowering)]
        ends = {lowering.lowered(x.variable) for x in draws if x.blocks[0].start in columns}
        # Chances that rest on other events would change while those are being set.
        is_chained = not ends.isdisjoint(ancestors(self._found.values()))
        return not is_chained and lowering.u not in set(ancestors([self._value], blockers=ends))

    def __call__(
        self,
        fixed: States,
        arguments: Callable[[Array], list[Array]],
        ordinary: Callable[[], Array],
    ) -> Events:
        if (margins := self._margins) is None or len(self._columns) > _MOST_COLUMNS:
            return Events(fixed, len(fixed) > 0 and margins is None and self._are_all(fixed))

        def chances(u: Array) -> Array:
            parts = margins.evaluate(arguments(u), "numpy")
            own = np.hstack([each.reshape(len(u), -1) for each in parts])
            return np.asarray(ndtr(own - u[:, self._columns]))

        mean = np.clip(np.nan_to_num(chances(ordinary())).mean(axis=0), 1e-100, 1 - 1e-12)
        cuts = dict(zip(fixed.columns.tolist(), fixed.cuts, strict=True))
        cuts |= dict(zip(self._columns.tolist(), -ndtri(mean)[:, None], strict=True))
        states = States(np.array(sorted(cuts)), tuple(cuts[i] for i in sorted(cuts)))
        varying = np.searchsorted(states.columns, self._columns)
        return Events(states, self._are_all(states), varying, chances)


def _cuts(lowering: Lowering, x: Variable, block: Block) -> Sequence[Array | None]:
    """For each element, the scores at which its value changes; None if there are too many.

    Each stretch whose ends differ is halved, which needs only that a state is one interval.
    """
    function, size = Batched([lowering.u], [x]), prod(block.shape)

    def values(z: Array, elements: Array) -> Array:
        # Elements are independent, so one row can try a score for each of them.
        rank = np.arange(len(z)) - np.searchsorted(elements, elements)
        u = np.zeros((rank.max(initial=0) + 1, lowering.dim))
        u[rank, block.start + elements] = z
        return function.evaluate([u], "numpy")[0].reshape(len(u), size)[rank, elements]

    elements = np.repeat(np.arange(size), len(_COARSE_GRID))
    z = np.tile(_COARSE_GRID, size)
    at = values(z, elements)
    keep = (np.diff(at) != 0) & (np.diff(elements) == 0)
    low, high, below, above, elements = (
        z[:-1][keep],
        z[1:][keep],
        at[:-1][keep],
        at[1:][keep],
        elements[1:][keep],
    )
    for _ in range(48):
        if len(low) > _MOST_STATES:
            return [None] * size
        middle = (low + high) / 2
        between = values(middle, elements)
        pairs = (
            (low, middle),
            (middle, high),
            (below, between),
            (between, above),
            (elements, elements),
        )
        low, high, below, above, elements = (np.column_stack(pair).ravel() for pair in pairs)
        keep = below != above
        low, high, below, above, elements = (
            each[keep] for each in (low, high, below, above, elements)
        )
    return [high[elements == i] for i in range(size)]
