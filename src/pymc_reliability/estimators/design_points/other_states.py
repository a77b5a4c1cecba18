"""What becomes of a design point in other states of the discrete inputs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.states import NO_STATES, Pins, States
from pymc_reliability.estimators.design_points.known_points import KnownPoints, first_order_mass
from pymc_reliability.estimators.design_points.queries import length, unit

# An input with more states than this, such as the row of a table, is not searched state by state.
FEW_STATES = 64
# States whose surfaces lie within this distance of each other share a design point.
_CLASS_WIDTH = 0.15
# A surface is looked for this far beyond the design point.
_FARTHEST_MOVE = 8.0
# A state is followed no further once it can add no more than this share of pf.
_NEGLIGIBLE = 1e-4
# So many states show which way the input moves the surface, and roughly how large pf is.
_PILOT_STATES = 48
_MOST_TURNS = 40


def _with_states(states: States, base: Array, others: Array) -> Array:
    """A copy of ``base``, or of each of its rows, with one state changed to each of ``others``."""
    z, u = states.split(np.broadcast_to(base, (len(others), base.shape[-1])))
    z[np.arange(len(others)), states.owner[others]] = states.scores(others)
    return states.joined(z, u)


def in_other_states(states: States, base: Array) -> Array:
    """``base`` with one input of few states in another of them, in every way."""
    few = np.flatnonzero(np.diff(states.first)[states.owner] <= FEW_STATES)
    return _with_states(states, base, np.setdiff1d(few, states.of(states.split(base)[0])))


def short_of(rng: np.random.Generator, point: DesignPoint, states: States, size: int) -> Array:
    """Points on the safe side of one face of a design point, with all states equally likely."""
    wedge = point.as_wedge
    edges = wedge.edges[rng.integers(len(wedge.faces), size=size)]
    back = rng.random((size, 1)) * np.abs(unit(edges) @ wedge.apex)[:, None]
    even = states.normalised(np.ones(len(states.chance)))
    return states.joined(states.draw(rng, even, size), wedge.mean - edges - back * unit(edges))


def outside_cut_sets(rng: np.random.Generator, known: KnownPoints, size: int) -> Array:
    """Rows in which most rare events occur, but none of the known combinations is complete.

    A widened draw holds so many events that it completes one of those whatever else it shows.
    """
    states, best = known.states, known.points[int(np.argmax(known.masses))]
    usual = states.chance[states.likeliest] >= 0.5
    rare = np.where(np.isin(np.arange(len(states.chance)), states.likeliest[usual]), 0.1, 1.0)
    held = states.of(states.draw(rng, states.normalised(rare), size))
    for i in rng.permutation(len(known.points)):
        pins = known.points[i].pins
        if groups := [group for group in pins if usual[states.owner[group[0]]]]:
            rows = np.flatnonzero(np.isfinite(states.log_counts(held, [pins])[:, 0]))
            broken = rng.integers(len(groups), size=len(rows))
            for j, group in enumerate(groups):
                columns = states.owner[list(group)]
                held[np.ix_(rows[broken == j], columns)] = states.likeliest[columns]
    return states.joined(states.scores(held), np.tile(best.as_wedge.mean, (size, 1)))


class StateClasses:
    """Finds by bisection where each state of an input puts the surface of a known design point.

    Only the sign of g is read, since its value may belong to another failure mode.
    """

    def __init__(self, known: KnownPoints, g: Callable[[Array], Array]) -> None:
        self._known, self._states, self._g = known, known.states, g
        self._inputs = np.flatnonzero(np.diff(known.states.first) > 2)
        # For each input, the ways in which it has moved a surface, and the classes that each gave.
        self._classes: dict[int, list[tuple[Array, list[Array]]]] = {
            int(i): [] for i in self._inputs
        }
        # Failures in states that are few enough to get a search each.
        self.starts: list[Array] = []
        self._done: list[tuple[int, Pins, Array, Array]] = []
        self._wanted: set[int] = set()

    @property
    def unswept(self) -> bool:
        """Whether failure depends on an input of many states that could not all be tried."""
        return bool(self._wanted - {each[0] for each in self._done})

    def extend(self, evaluations: float) -> bool:
        """Add the classes of the likeliest point that has not had them, if there is one."""
        known, owner = self._known, self._states.owner
        worth = len(self._inputs) and len(self._done) < _MOST_TURNS
        for i in np.argsort(-known.masses) if worth else ():
            point = known.points[i]
            for column in np.intersect1d(self._inputs, owner[[group[0] for group in point.pins]]):
                rest = tuple(sorted(group for group in point.pins if owner[group[0]] != column))
                own = np.flatnonzero(owner == column)
                first = all(each[0] != column for each in self._done)
                if len(own) > FEW_STATES and point.converged and point.beta:
                    self._wanted.add(int(column))
                matters = first or known.masses[i] > _NEGLIGIBLE / 10 * known.masses.sum()
                affordable = evaluations > 1.2 * len(own) * first + 12 * min(
                    len(own), 2 * _PILOT_STATES
                )
                if (
                    matters
                    and affordable
                    and point.converged
                    and point.beta
                    and not self._is_done(point, column, rest)
                ):
                    self._add_classes(point, own, rest, evaluations)
                    return True
        return False

    def _is_done(self, point: DesignPoint, column: int, rest: Pins) -> bool:
        """Whether it lies on a line along which a like point has been moved."""
        for other, pins, apex, way in self._done:
            offset = point.u - apex
            if (
                (other, pins) == (column, rest)
                and length(offset - offset @ way * way) < 0.6
                and point.u @ way > -0.1
            ):
                return True
        return False

    def _fails(self, point: DesignPoint, at: Array, own: Array) -> Array:
        held = self._states.scores(self._states.first_of(point.pins))
        return np.asarray(
            self._g(_with_states(self._states, self._states.joined(held, at), own)) <= 0
        )

    def _moved_edge(self, point: DesignPoint, pilot: Array) -> int:
        wedge = point.as_wedge
        if len(wedge.faces) == 1:
            return 0
        pilot = pilot[:: 1 + len(pilot) // 12]
        here = self._fails(point, wedge.mean, pilot)
        changes = [
            np.sum(self._fails(point, wedge.mean + 4 * unit(edge), pilot) & ~here)
            + np.sum(self._fails(point, wedge.mean - 1.3 * edge, pilot))
            for edge in wedge.edges[: len(wedge.faces)]
        ]
        return int(np.argmax(changes))

    def _add_classes(self, point: DesignPoint, own: Array, rest: Pins, evaluations: float) -> None:
        column, wedge = int(self._states.owner[own[0]]), point.as_wedge
        pilot = own[:: 1 if len(own) <= FEW_STATES else 1 + len(own) // _PILOT_STATES]
        edge = wedge.edges[self._moved_edge(point, pilot)]
        way = unit(edge)
        self._done.append((column, rest, point.u, way))
        line = _Line(point, wedge.mean - edge, way, self._states.chance_of(rest))
        groups = next((each for other, each in self._classes[column] if other @ way > 0.9), None)
        evaluations = min(evaluations - 8 * len(pilot), max(evaluations / 2, 1.5 * len(own)))
        if is_new := groups is None:
            groups = list(own[:, None])
            if len(pilot) < len(own):
                line.total = (
                    self._moves(line, list(pilot[:, None]), 7 * _PILOT_STATES)[2]
                    * len(own)
                    / len(pilot)
                )
        moves, failing, _ = self._moves(line, groups, evaluations)
        if len(own) <= FEW_STATES:
            held = self._states.scores(self._states.first_of(point.pins))
            rows = np.flatnonzero(np.isfinite(failing))
            at = self._states.joined(held, line.start + failing[rows, None] * way)
            self.starts += list(_with_states(self._states, at, own[rows]))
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
            least = _NEGLIGIBLE * max(found, line.total, self._known.masses.sum() / 10)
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
