"""The design points that one start leads to."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.states import Pins
from pymc_reliability.estimators.design_points.boundary import walk
from pymc_reliability.estimators.design_points.descent import (
    Known,
    descend,
    first_crossing,
    straight_down,
)
from pymc_reliability.estimators.design_points.exploration import FEW_INPUTS
from pymc_reliability.estimators.design_points.extent import measured
from pymc_reliability.estimators.design_points.known_points import KnownPoints
from pymc_reliability.estimators.design_points.queries import Query, Search, at_scores, length

# A search is for a rough design point, to sample around, if its tolerance is above this.
_ROUGH = 0.01
# Other states that are tried before an input is taken to make no difference.
_STATES_TRIED = 6


@dataclass(frozen=True)
class LocalSearch:
    rng: np.random.Generator
    known: KnownPoints
    tolerance: float

    def __call__(self, start: Array, is_near_miss: bool = False) -> Search[list[DesignPoint]]:
        """Discrete inputs are held while the others move, and then freed where they can be."""
        states = self.known.states
        z, u = states.split(start)
        held = yield from self._eased(states.of(z), u)
        search = self._among_continuous(u, held, is_near_miss)
        found = []
        for point in (yield from at_scores(search, states, states.scores(held))):
            if len(states) and not self.known.holds(point):
                point = replace(point, pins=(yield from self._pins(held, point)))
            found.append(point)
        return found

    def _among_continuous(
        self, u: Array, held: Array, is_near_miss: bool
    ) -> Search[list[DesignPoint]]:
        origin = np.zeros(len(u))
        # Without states, the medians are known to be safe.
        [g_origin] = (yield Query(origin[None])) if len(held) else [1.0]
        if g_origin <= 0:
            return [DesignPoint(origin, origin, 0.0, converged=True)]
        if not len(u):
            return []
        u = (yield from straight_down(u)) if is_near_miss else u
        [g] = yield Query(u[None])
        known = partial(self.known.converged_near, held=held)
        if g <= 0:
            points = yield from self._from_failure(u, g, g_origin, known)
        else:
            points = [point] if (point := (yield from descend(u, g, known, self.tolerance))) else []
        if len(u) <= FEW_INPUTS and self.tolerance > _ROUGH:
            for i, point in enumerate(points):
                if point.beta and not self.known.holds(point):
                    near = g <= 0 and length(u - point.u) < 0.5
                    points[i] = yield from measured(point, u if near else None)
        return points

    def _from_failure(
        self, u: Array, g: float, g_origin: float, known: Known
    ) -> Search[list[DesignPoint]]:
        u, g = yield from first_crossing(u, g)
        if np.isnan(g):
            return []
        point = yield from descend(u, g, known, self.tolerance)
        settled = [point] if point and point.converged else []
        if settled and settled[0].as_wedge.distance_outside(u[None])[0] < 0.1 * settled[0].beta:
            return settled
        # Descent has left the region, as it does where a switch or a step brings failure on.
        other = yield from walk(u, g, g_origin, known, self.tolerance)
        if not other.converged and point and not settled:
            other = min(other, point, key=lambda each: each.beta)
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

    def _pins(self, held: Array, point: DesignPoint) -> Search[Pins]:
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
        return tuple((state,) for state in held[needed].tolist())
