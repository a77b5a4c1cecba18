"""What becomes of a design point in other states of the discrete inputs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_reliability.core.arrays import TINY, Array, unit
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.states import NO_STATES, Pins, States
from pymc_reliability.estimators.design_points.known_points import (
    SAME_POINT,
    KnownPoints,
    first_order_mass,
)
from pymc_reliability.estimators.design_points.queries import length

# An input with more states than this, such as the row of a table, is not searched state by state.
FEW_STATES = 64
# States whose surfaces lie within this distance of each other share a design point.
_CLASS_WIDTH = 0.15
# A surface is looked for this far beyond the design point.
_FARTHEST_MOVE = 8.0
# A state is followed no further once it can add no more than this share of pf.
_NEGLIGIBLE = 1e-4
# A point with this share of pf leaves the search incomplete until it has been swept.
_LEADING = 0.05
# So many states show which way the input moves the surface, and roughly how large pf is.
_PILOT_STATES, _FEW_PILOTS = 48, 12
# They are tried this far behind each face, until some fail there that are safe at the face.
_PUSHES = (4.0, 12.0)
# Two faces are one if the cosine between them is above this.
_SAME_WAY = 0.9
# Sweeps after the latest in full. Twice as many may be in full.
_MOST_TURNS = 15


def _with_states(states: States, base: Array, others: Array) -> Array:
    """A copy of ``base``, or of each of its rows, with one state changed to each of ``others``."""
    z, u = states.split(np.broadcast_to(base, (len(others), base.shape[-1])))
    z[np.arange(len(others)), states.owner[others]] = states.scores(others)
    return states.joined(z, u)


def in_other_states(states: States, base: Array) -> Array:
    """``base`` with one input of few states in another of them, in every way."""
    few = np.flatnonzero(np.diff(states.first)[states.owner] <= FEW_STATES)
    return _with_states(states, base, np.setdiff1d(few, states.of(states.split(base)[0])))


class _Sweep(NamedTuple):
    """The states of ``column`` have been tried along ``way`` from ``apex``, with ``rest`` held."""

    column: int
    rest: Pins
    apex: Array
    way: Array
    in_full: bool

    def passes_near(self, point: DesignPoint, across: Array) -> bool:
        """Distance counts only ``across`` the ways of other sweeps, which is a projection."""
        offset, way = across @ (point.u - self.apex), across @ self.way
        offset = offset - offset @ way * way / max(way @ way, 0.01)
        return bool(length(offset) < SAME_POINT and point.u @ self.way > -0.1)


class StateClasses:
    """Finds by bisection where each state of an input puts the surface of a known design point.

    Only the sign of g is read, since its value may belong to another failure mode.
    """

    def __init__(self, known: KnownPoints, g: Callable[[Array], Array]) -> None:
        self._known, self._states, self._g = known, known.states, g
        self._inputs = set(np.flatnonzero(np.diff(known.states.first) > 2).tolist())
        # For each input, the ways in which it has moved a surface, and the classes that each gave.
        self._classes: dict[int, list[tuple[Array, list[Array]]]] = {
            int(i): [] for i in self._inputs
        }
        # Points in other states, each of which is to get a search of its own.
        self.starts: list[Array] = []
        self._done: list[_Sweep] = []

    @property
    def unswept(self) -> bool:
        """Whether a region depends on an input of many states that could not all be tried."""
        due = chain(self._due(in_full=True), self._due(in_full=False, share=_LEADING))
        return any(len(own) > FEW_STATES for _, own, _ in due)

    def extend(self, evaluations: float) -> bool:
        """Sweep one input's states at one design point, if any is left that is worth it.

        A region is found in whatever states a draw had, so its mass says little until it has
        been swept in full. Such regions come first, and then the likeliest points that they gave.
        """
        kinds = [each.in_full for each in self._done]
        # Each new region gets its own turns, or the first would use them all.
        turns = {True: sum(kinds) / 2, False: [*kinds[::-1], True].index(True)}
        for in_full in (each for each, taken in turns.items() if taken < _MOST_TURNS):
            for point, own, rest in self._due(in_full):
                is_first = not self._classes[int(self._states.owner[own[0]])]
                if evaluations > 1.2 * len(own) * is_first + 12 * min(len(own), 2 * _PILOT_STATES):
                    self._add_classes(point, own, rest, evaluations, in_full)
                    return True
        return False

    def _due(
        self, in_full: bool, share: float = _NEGLIGIBLE / 10
    ) -> Iterator[tuple[DesignPoint, Array, Pins]]:
        """Points that lack a sweep, each with the states of one input and its other pins."""
        known, owner = self._known, self._states.owner
        if not (self._inputs and known.points):
            return
        across = np.eye(len(known.points[0].u))
        if in_full and (ways := [way for each in self._classes.values() for way, _ in each]):
            across -= np.linalg.pinv(ways, rcond=0.1) @ ways
        least = 0.0 if in_full else share * known.masses.sum()
        for i in np.argsort(-known.masses):
            point = known.points[i]
            if not (point.converged and point.beta and known.masses[i] > max(least, TINY)):
                continue
            for column in sorted(self._inputs.intersection(owner[[pin[0] for pin in point.pins]])):
                rest = tuple(sorted(pin for pin in point.pins if owner[pin[0]] != column))
                if not any(
                    each.column == column
                    and (in_full or each.rest == rest)
                    and each.passes_near(point, across)
                    for each in self._done
                ):
                    yield point, np.flatnonzero(owner == column), rest

    def _fails(self, point: DesignPoint, at: Array, own: Array) -> Array:
        held = self._states.scores(self._states.first_of(point.pins))
        return np.asarray(
            self._g(_with_states(self._states, self._states.joined(held, at), own)) <= 0
        )

    def _moved_edge(self, point: DesignPoint, pilot: Array) -> Array | None:
        """The edge of its wedge along which other states begin to fail, if there is one."""
        wedge = point.as_wedge
        edges = wedge.edges[: len(wedge.faces)]
        for way, _ in self._classes[int(self._states.owner[pilot[0]])]:
            if np.max(cosines := unit(edges) @ way) > _SAME_WAY:
                return np.asarray(edges[np.argmax(cosines)])
        pilot = pilot[:: 1 + len(pilot) // _FEW_PILOTS]
        here = self._fails(point, wedge.mean, pilot)
        for push in _PUSHES:
            changes = [
                np.sum(self._fails(point, wedge.mean + push * unit(edge), pilot) & ~here)
                + np.sum(self._fails(point, wedge.mean - 1.3 * edge, pilot))
                for edge in edges
            ]
            if max(changes):
                return np.asarray(edges[np.argmax(changes)])
        return None

    def _start_from(self, point: DesignPoint, at: Array, others: Array) -> None:
        held = self._states.scores(self._states.first_of(point.pins))
        self.starts += list(_with_states(self._states, self._states.joined(held, at), others))

    def _add_classes(
        self, point: DesignPoint, own: Array, rest: Pins, evaluations: float, in_full: bool
    ) -> None:
        """Unless ``in_full``, states that add little to the known points are left out."""
        column, wedge = int(self._states.owner[own[0]]), point.as_wedge
        pilot = own[:: 1 if len(own) <= FEW_STATES else 1 + len(own) // _PILOT_STATES]
        if (edge := self._moved_edge(point, pilot)) is None:
            # Its state meets a condition outright. In others, that condition is one more face.
            self._done.append(_Sweep(column, rest, point.u, 0 * point.u, in_full))
            mass = first_order_mass(replace(point, pins=rest), self._states)
            least = 0.0 if in_full else _NEGLIGIBLE * self._known.masses.sum()
            others = pilot[:: 1 if len(own) <= FEW_STATES else 8]
            others = others[~self._fails(point, wedge.mean, others)]
            self._start_from(point, wedge.mean, others[mass * self._states.chance[others] > least])
            return
        way = unit(edge)
        self._done.append(_Sweep(column, rest, point.u, way, in_full))
        line = _Line(point, wedge.mean - edge, way, self._states.chance_of(rest))
        groups = next(
            (each for other, each in self._classes[column] if other @ way > _SAME_WAY), None
        )
        evaluations = min(evaluations - 8 * len(pilot), max(evaluations / 2, 1.5 * len(own)))
        if is_new := groups is None:
            groups = list(own[:, None])
            if len(pilot) < len(own):
                line.total = (
                    self._moves(line, list(pilot[:, None]), 7 * _PILOT_STATES)[2]
                    * len(own)
                    / len(pilot)
                )
        # Classes serve later points too, so they are always made in full.
        if not (in_full or (is_new and len(own) > FEW_STATES)):
            line.total = max(line.total, self._known.masses.sum() / 10)
        moves, failing, _ = self._moves(line, groups, evaluations)
        if len(own) <= FEW_STATES:
            masses = line.chance * self._states.chance[own] * line.tail(failing)
            rows = np.flatnonzero(masses > _NEGLIGIBLE * max(masses.sum(), line.total))
            self._start_from(point, line.start + failing[rows, None] * way, own[rows])
            return
        bins = np.floor(moves / _CLASS_WIDTH)
        classes = []
        for each in np.unique(bins):
            members = np.flatnonzero(bins == each)
            members = members[np.argsort(moves[members])]
            classes.append(np.concatenate([groups[i] for i in members]))
            moved = line.at(moves[members[0]])
            self._known.add(replace(moved, pins=(*rest, tuple(classes[-1].tolist()))))
        if is_new:
            self._classes[column].append((way, classes))

    def _moves(
        self, line: "_Line", groups: list[Array], evaluations: float
    ) -> tuple[Array, Array, float]:
        """For each group's first state, a move that is safe and one that fails; and their pf."""
        leaders = np.array([group[0] for group in groups])
        chances = line.chance * np.array([self._states.chance[group].sum() for group in groups])
        low, high = (
            np.full(len(groups), line.to_origin - _CLASS_WIDTH / 2),
            np.full(len(groups), np.inf),
        )
        grid = np.arange(line.to_origin, _FARTHEST_MOVE, _CLASS_WIDTH / 3)
        while True:
            found = float(chances @ line.tail(high))
            least = _NEGLIGIBLE * max(found, line.total, TINY)
            # A state that is safe at this move matters too little to be placed more closely.
            enough = grid[
                np.minimum(np.searchsorted(-line.tail(grid), -least / chances), len(grid) - 1)
            ]
            open_ = np.flatnonzero((low < enough) & (high - low > _CLASS_WIDTH / 2))
            open_ = open_[np.argsort(-chances[open_], kind="stable")][: int(max(evaluations, 0))]
            if not len(open_):
                return low, high, found
            trial = np.where(
                high[open_] > enough[open_], enough[open_], (low[open_] + high[open_]) / 2
            )
            fails = self._fails(line.point, line.start + trial[:, None] * line.way, leaders[open_])
            high[open_[fails]], low[open_[~fails]] = trial[fails], trial[~fails]
            evaluations -= len(open_)


@dataclass
class _Line:
    """A design point that moves along ``way``. ``start`` is on the face that moves.

    ``chance`` is that of its other states, and ``total`` a first guess at what all moves give.
    """

    point: DesignPoint
    start: Array
    way: Array
    chance: float
    total: float = 0.0

    @property
    def to_origin(self) -> float:
        return float(-self.point.u @ self.way)

    @cached_property
    def narrowness(self) -> float:
        """The point's own probability over that of a half-space as far away."""
        return first_order_mass(replace(self.point, pins=()), NO_STATES) / float(
            ndtr(-self.point.beta)
        )

    def tail(self, moves: Array) -> Array:
        along = moves - self.to_origin
        return self.narrowness * np.asarray(
            ndtr(-np.sqrt(np.maximum(self.point.beta**2 - self.to_origin**2, 0) + along**2))
        )

    def at(self, move: float) -> DesignPoint:
        wedge = self.point.wedge
        u = self.point.u + max(move, self.to_origin) * self.way
        if wedge is None and move <= self.to_origin:
            return DesignPoint(0 * u, 0 * u, 0.0, converged=True)
        wedge = wedge and wedge._replace(apex=u)
        return DesignPoint(u, unit(u), length(u), self.point.converged, wedge)
