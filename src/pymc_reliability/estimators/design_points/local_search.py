"""The design points that one start leads to."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.estimators.design_points.boundary import walk
from pymc_reliability.estimators.design_points.descent import descend, first_crossing, straight_down
from pymc_reliability.estimators.design_points.exploration import FEW_INPUTS
from pymc_reliability.estimators.design_points.known_points import KnownPoints
from pymc_reliability.estimators.design_points.queries import Query, Search, at_scores

# A search is for a rough design point, to sample around, if its tolerance is above this.
_ROUGH = 0.01
# Other states that are tried before an input is taken to make no difference.
_STATES_TRIED = 6
# Where a region is probed for its far side, in units of the usual depth of its failures.
_DEPTHS = 0.03 * 2.0 ** np.arange(7)
# A thin region ends within so many times the mean depth of its failures.
_REACH_IN_EDGES = 3.0


@dataclass(frozen=True)
class LocalSearch:
    rng: np.random.Generator
    known: KnownPoints
    tolerance: float

    def __call__(self, start: Array, is_near_miss: bool = False) -> Search[list[DesignPoint]]:
        """Discrete inputs are held while the continuous ones move, and then freed if they can be."""
        states = self.known.states
        z, u = states.split(start)
        held = yield from self._eased(states.of(z), u)
        points = yield from at_scores(
            self._continuous(u, held, is_near_miss), states, states.scores(held)
        )
        found = []
        for point in points:
            if not self.known.holds(point):
                point = yield from at_scores(
                    self._with_thickness(point), states, states.scores(held)
                )
                point = replace(point, pins=(yield from self._pins(held, point)))
            found.append(point)
        return found

    def _with_thickness(self, point: DesignPoint) -> Search[DesignPoint]:
        worth = (
            point.converged
            and point.beta
            and len(point.u) <= FEW_INPUTS
            and self.tolerance > _ROUGH
        )
        return (yield from _measured(point)) if worth else point

    def _continuous(self, u: Array, held: Array, is_near_miss: bool) -> Search[list[DesignPoint]]:
        origin = np.zeros(len(u))

        def known(at: Array) -> DesignPoint | None:
            return self.known.converged_near(at, held)

        u = (yield from straight_down(u)) if is_near_miss and len(u) else u
        [g] = yield Query(u[None])
        [g_origin] = (
            (yield Query(origin[None])) if len(held) and u.any() else [g if len(held) else 1.0]
        )
        if g_origin <= 0:  # the states fail by themselves
            return [DesignPoint(origin, origin, 0.0, converged=True)]
        if np.isnan(g) or not len(u):
            return []
        if g > 0:
            return [point] if (point := (yield from descend(u, g, known, self.tolerance))) else []
        u, g = yield from first_crossing(u, g)
        if np.isnan(g):
            return []
        point = yield from descend(u, g, known, self.tolerance)
        settled = [point] if point and point.converged else []
        if settled and settled[0].as_wedge.distance_outside(u[None])[0] < 0.1 * settled[0].beta:
            return settled
        # Descent has left the region, as it does where a switch or a step brings failure on.
        other = yield from walk(u, g, g_origin, known, self.tolerance)
        if not other.converged:
            other = min(
                other, point if point and not settled else other, key=lambda each: each.beta
            )
        elif self.tolerance <= _ROUGH and not self.known.holds(other):
            other = replace(other, converged=False)  # good to sample around, but not for FORM
        return [*settled, other]

    def _eased(self, held: Array, u: Array) -> Search[Array]:
        """``held``, with every rare state that failure does not need put back to the usual one."""
        states = self.known.states
        usual = states.chance[states.likeliest] >= 0.5
        changed = np.flatnonzero(usual & (held != states.likeliest))
        while len(changed):
            trials = np.tile(held, (len(changed), 1))
            trials[np.arange(len(changed)), changed] = states.likeliest[changed]
            g = yield Query(states.joined(states.scores(trials), np.tile(u, (len(changed), 1))))
            if not len(changed := changed[g <= 0]):
                break
            rarest = changed[np.argmin(states.chance[held[changed]])]
            held = np.where(np.arange(len(held)) == rarest, states.likeliest, held)
            changed = changed[changed != rarest]
        return held

    def _pins(self, held: Array, point: DesignPoint) -> Search[tuple[int, ...]]:
        """The states that a design point needs, or that move it."""
        states = self.known.states
        beyond = point.wedge.mean if point.wedge else point.u + 0.01 * point.direction
        held = yield from self._eased(held, beyond)
        needed = held != states.likeliest
        edges = (
            point.wedge.edges[: len(point.wedge.faces)]
            if point.wedge
            else 0.05 * point.direction[None]
        )
        probes = np.vstack([beyond, beyond - 1.3 * edges])
        for i in np.flatnonzero(states.chance[states.likeliest] < 0.5):
            z = np.tile(states.scores(held), (1 + _STATES_TRIED, 1))
            z[1:, i] = ndtri(
                (np.arange(_STATES_TRIED) + self.rng.uniform(0.01, 0.99)) / _STATES_TRIED
            )
            rows = states.joined(np.tile(z, (len(probes), 1)), np.repeat(probes, len(z), axis=0))
            fails = (yield Query(rows)).reshape(len(probes), len(z)) <= 0
            needed[i] = np.any(fails != fails[:, :1])
        return tuple(held[needed].tolist())


def _measured(point: DesignPoint) -> Search[DesignPoint]:
    """With its shape cut down to the region's extent, as for a band or a small ball."""
    wedge = point.as_wedge
    shares = yield from _room(wedge.apex + 0.02 * wedge.edges.sum(axis=0), wedge.edges)
    if shares.min() == 1:
        return point
    edges = wedge.edges * shares[:, None]
    reach = np.where(
        shares < 1, _REACH_IN_EDGES * np.abs(np.sum(edges * wedge.faces, axis=1)), np.inf
    )
    wedge = wedge._replace(edges=edges, reach=reach)
    if len(across := np.linalg.svd(wedge.edges)[2][len(wedge.spread[0]) :]):
        widths = (
            (yield from _room(wedge.mean, np.vstack([across, -across]))).reshape(2, -1).max(axis=0)
        )
        # Two opposite edges add a spread, and leave the mean where it is.
        sides = (across * widths[:, None])[widths < 1] / np.sqrt(2)
        wedge = wedge._replace(edges=np.vstack([wedge.edges, sides, -sides]))
    return replace(point, wedge=wedge)


def _room(start: Array, steps: Array) -> Search[Array]:
    """For each step from ``start``, the share of it that failures reach on average, or 1."""
    trials = start + steps[:, None] * _DEPTHS[:, None]
    fails = (yield Query(np.concatenate(trials))).reshape(trials.shape[:2]) <= 0
    last = len(_DEPTHS) - 1 - np.argmax(fails[:, ::-1], axis=1)
    return np.where(last < len(_DEPTHS) - 1, 0.7 * _DEPTHS[last], 1.0)
