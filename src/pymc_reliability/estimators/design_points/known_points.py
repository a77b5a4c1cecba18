"""The design points that a search has found, and which failures they account for."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.states import States

# Design points nearer each other than this are one: a unit Gaussian on either covers both.
SAME_POINT = 0.6
# A Gaussian on one design point still reaches another that is this near.
_COVERED = 1.5
# A failure within the first distance of a wedge is in it, and one at the second has a depth of 0.
_SLACK, _FAR_OUTSIDE = 0.2, 3.0
# A region is weighed by so many draws, and keeps this weight if the data rule them all out.
_WEIGHED, _RULED_OUT = 64, 1e-6


def first_order_mass(point: DesignPoint, states: States) -> float:
    """The probability of its states, and of the half-space or the wedge behind it."""
    chance = point.weight * (states.chance_of(point.pins) if point.pins else 1.0)
    if point.wedge is not None:
        volume = np.prod(np.sqrt(point.wedge.spread[1] / (2 * np.pi)))
        return chance * float(volume * np.exp(-(point.beta**2) / 2))
    return chance * (float(ndtr(-point.beta)) if point.direction.any() else 1.0)


class KnownPoints:
    def __init__(self, dim: int, states: States) -> None:
        self.states, self.points = states, list[DesignPoint]()
        self.masses, self._u = np.empty(0), np.empty((0, dim - len(states)))
        self._weigh: Callable[[Array], Array] | None = None

    def weigh_by(self, weights: Callable[[Array], Array]) -> None:
        """From now on, judge each point by the law's ``weights`` behind it."""
        self._weigh = weights

    def law_weights(self, u: Array) -> Array:
        return np.ones(len(u)) if self._weigh is None else self._weigh(u)

    def _mean_weight(self, point: DesignPoint) -> float:
        rng, wedge = np.random.default_rng(0), point.as_wedge  # the same draws serve each point
        across = rng.standard_normal((_WEIGHED, len(point.u)))
        across -= across @ np.linalg.pinv(wedge.faces) @ wedge.faces
        u = wedge.apex + rng.standard_exponential((_WEIGHED, len(wedge.edges))) @ wedge.edges
        z = np.tile(self.states.scores(self.states.first_of(point.pins)), (_WEIGHED, 1))
        return max(float(self.law_weights(self.states.joined(z, u + across)).mean()), _RULED_OUT)

    def holds(self, point: DesignPoint) -> bool:
        return any(point is each for each in self.points)

    def _distances(self, u: Array, held: Array) -> Array:
        """To each point that is near, and whose pins the ``held`` states meet."""
        distances = np.linalg.norm(self._u - u, axis=1)
        near, present = np.flatnonzero(distances <= _COVERED), set(held.tolist())
        for i in near if present else ():
            if any(present.isdisjoint(group) for group in self.points[i].pins):
                distances[i] = np.inf
        return distances

    def converged_near(self, u: Array, held: Array) -> DesignPoint | None:
        near = np.flatnonzero(self._distances(u, held) < SAME_POINT)
        return next((self.points[i] for i in near if self.points[i].converged), None)

    def add(self, point: DesignPoint) -> float:
        """Keep a point if it is new, and return the probability that it adds."""
        if self._weigh is not None:
            point = replace(point, weight=self._mean_weight(point))
        mass = first_order_mass(point, self.states)
        distances = self._distances(point.u, self.states.first_of(point.pins))
        for i in np.flatnonzero(distances < SAME_POINT):
            other = self.points[i]
            is_better = point.converged > other.converged or point.is_hollow < other.is_hollow
            if other.pins == point.pins and is_better:
                self.points[i], self._u[i], self.masses[i] = point, point.u, mass
            if all(any(set(own) <= set(group) for own in point.pins) for group in other.pins):
                return 0.0
        self.points.append(point)
        self._u = np.vstack([self._u, point.u])
        self.masses = np.append(self.masses, mass)
        return mass if point.converged and np.all(distances > _COVERED) else 0.0

    def depths(self, u: Array, first: int = 0) -> Array:
        """By row and by point from the ``first``: how far behind its plane, 1 being on it."""
        z, u = self.states.split(u)
        points, held = self.points[first:], self.states.of(z)
        betas = np.array([point.beta for point in points])
        directions = np.reshape([point.direction for point in points], (len(points), u.shape[1]))
        depths = u @ directions.T / np.maximum(betas - 0.1, 0.9 * betas + 1e-9)
        depths[:, ~directions.any(axis=1)] = 1.0
        for i, point in enumerate(points):
            if point.wedge is not None:
                outside = (point.wedge.distance_outside(u) - _SLACK) / _FAR_OUTSIDE
                depths[:, i] = np.minimum(depths[:, i], 1 - outside)
        depths[:, [point.is_hollow for point in points]] = 0.0
        met = np.isfinite(self.states.log_counts(held, [point.pins for point in points]))
        return np.asarray(depths * met)

    def deepest(self, u: Array, first: int = 0) -> Array:
        return np.asarray(self.depths(u, first).max(axis=1, initial=0.0))
