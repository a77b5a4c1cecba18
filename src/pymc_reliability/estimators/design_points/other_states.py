"""Starts in other states of the discrete inputs."""

from collections.abc import Callable

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.states import States
from pymc_reliability.estimators.design_points.known_points import KnownPoints

# An input with more states than this, such as the row of a table, has them sorted into classes.
_FEW_STATES = 64
# Each class brings the probability of the states so far to about this many times what it was.
_CLASS_GROWTH = 1.5
# An input is sorted anew for so many directions of failure at most.
_MOST_SORTINGS = 4
# Classes are combined with a design point's other states only if it has this share of pf.
_WORTH_COMBINING = 0.002

type _Turn = list[tuple[DesignPoint, tuple[int, ...]]]


def _with_states(states: States, base: Array, others: Array) -> Array:
    """A copy of ``base`` for each of ``others``, with that one state changed."""
    z, u = states.split(base)
    rows = np.tile(z, (len(others), 1))
    rows[np.arange(len(others)), states.owner[others]] = states.scores(others)
    return states.joined(rows, np.tile(u, (len(others), 1)))


def in_other_states(states: States, base: Array) -> Array:
    """``base`` with one input of few states in another of them, in every way."""
    few = np.flatnonzero(np.diff(states.first)[states.owner] <= _FEW_STATES)
    return _with_states(states, base, np.setdiff1d(few, states.of(states.split(base)[0])))


class StateClasses:
    """Sorts many states by their g at a design point, so that one search serves each class.

    The classes grow from the most severe state on, and each is searched in its most severe. Few
    states are each a class of their own.
    """

    def __init__(self, known: KnownPoints, g: Callable[[Array], Array]) -> None:
        self._known, self._states, self._g = known, known.states, g
        self._many = np.flatnonzero(np.diff(known.states.first) > 2)
        self._sortings: dict[int, list[tuple[Array, list[Array]]]] = {i: [] for i in self._many}
        self._done: set[tuple[int, int, tuple[int, ...]]] = set()

    def next_turn(self, evaluations: float) -> _Turn:
        """The likeliest point that has other states to try, with the pins of each try."""
        known, owner = self._known, self._states.owner
        for i in np.argsort(-known.masses) if len(self._many) else ():
            point = known.points[i]
            for column in np.intersect1d(self._many, owner[list(point.pins)]):
                rest = tuple(state for state in point.pins if owner[state] != column)
                matters = known.masses[i] > _WORTH_COMBINING * known.masses.sum()
                sortings = self._sortings[column]
                like = [np.linalg.norm(point.direction - each) < 0.5 for each, _ in sortings]
                if not any(like):
                    count = np.count_nonzero(owner == column)
                    if len(sortings) == _MOST_SORTINGS or count > 0.8 * evaluations:
                        continue
                    sortings.append((point.direction, self._sorted(point, column)))
                    like, matters = [*like, True], True
                if matters and (key := (column, like.index(True), rest)) not in self._done:
                    self._done.add(key)
                    return [(point, (*rest, *each.tolist())) for each in sortings[key[1]][1]]
        return []

    def _sorted(self, point: DesignPoint, column: int) -> list[Array]:
        own = np.flatnonzero(self._states.owner == column)
        if len(own) <= _FEW_STATES:
            return list(own[:, None])
        order = own[
            np.argsort(
                self._g(_with_states(self._states, self._known.start_at(point), own)), kind="stable"
            )
        ]
        so_far = np.cumsum(self._states.chance[order])
        rank = np.floor(np.log(so_far / so_far[0]) / np.log(_CLASS_GROWTH))
        return np.split(order, np.flatnonzero(np.diff(rank)) + 1)
