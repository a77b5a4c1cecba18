"""Weighted draws of a posterior that reach far into its tail along chosen directions.

Each rung of a ladder is the posterior times a soft step along one direction. The ratios of the
rungs' masses come from their overlap, so no evidence is needed and a prior may be improper.

References
----------
.. [1] Shirts and Chodera (2008), "Statistically optimal analysis of samples from multiple
   equilibrium states", for the weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from pymc_reliability.analyses.calibration.laws.particles import (
    LogDensity,
    Moves,
    Particles,
    no_tilt,
)
from pymc_reliability.core.arrays import TINY, Array, effective_size, resample_in_order

# Particles of different groups share few ancestors, so the groups' spread measures the error.
GROUPS = 16
_FULL, _LIGHT = 100, 20
# The width of a step, in posterior deviations along its direction.
_SOFTNESS = 0.7
# The share of a rung's particles that the next one keeps, in effect.
_OVERLAP, _LIGHT_OVERLAP = 0.55, 0.35
_KEPT_MOVES, _MOST_MOVES, _MOST_RUNGS = 2, 10, 40
# The correlation with their start that particles may keep.
_MEMORY = 0.25
_NEWTON_STEPS = 20


class Step(NamedTuple):
    """Φ of how far ``functional`` @ θ has passed ``level``."""

    functional: Array
    level: float

    def scores(self, thetas: Array) -> Array:
        return np.asarray((thetas @ self.functional - self.level) / _SOFTNESS)

    def tilt(self, thetas: Array) -> tuple[Array, Array]:
        """Its logarithm, with the gradient."""
        logs = log_ndtr(scores := self.scores(thetas))
        rates = np.exp(-(scores**2) / 2 - logs) / (np.sqrt(2 * np.pi) * _SOFTNESS)
        return logs, rates[:, None] * self.functional


class Rung(NamedTuple):
    """Draws by group, and a first estimate of their law's mass beside the posterior's."""

    step: Step
    thetas: Array
    groups: Array
    mass: float


@dataclass(frozen=True)
class WeightedDraws:
    """``masses`` sum to 1, and each row of ``masses_without`` does with one group left out."""

    thetas: Array
    masses: Array
    masses_without: Array

    def joined(self, thetas: Array, masses: Array) -> "WeightedDraws":
        """With the draws of another mode, whose ``masses`` are over that of this one."""
        others = np.arange(len(thetas)) % GROUPS != np.arange(GROUPS)[:, None]
        without = np.hstack([self.masses_without, others * masses * GROUPS / (GROUPS - 1)])
        masses = np.append(self.masses, masses)
        without /= without.sum(axis=1, keepdims=True)
        return WeightedDraws(np.vstack([self.thetas, thetas]), masses / masses.sum(), without)


class Bridge:
    """``draws`` are of the posterior, with each chain's side by side."""

    def __init__(self, rng: np.random.Generator, moves: Moves, draws: Array) -> None:
        self._rng, self._moves = rng, moves
        self._flat = Step(np.zeros(draws.shape[1]), -np.inf)
        picks = np.linspace(0, len(draws) - 1, GROUPS * _FULL).round().astype(int)
        self.base, self.rungs = moves.particles(draws[picks]), list[Rung]()
        self.least_acceptance = 1.0
        self.draw_more()

    def draw_more(self) -> None:
        """Of the posterior itself."""
        self.base = self._rung(self._moves.afresh(), self.base, self._flat, 1.0)

    def _rung(self, moves: Moves, particles: Particles, step: Step, mass: float) -> Particles:
        """Move until the particles have forgotten their log density, which changes most slowly."""
        tilt: LogDensity = step.tilt if step.functional.any() else no_tilt
        before, states = particles.logs, list[Array]()
        for count in range(1, 1 + _MOST_MOVES):
            particles = moves.moved(self._rng, particles, tilt)
            states = [*states, particles.thetas][-_KEPT_MOVES:]
            if count >= _KEPT_MOVES and np.corrcoef(before, particles.logs)[0, 1] < _MEMORY:
                break
        self.least_acceptance = min(self.least_acceptance, moves.acceptance)
        groups = np.tile(np.repeat(np.arange(GROUPS), len(particles.logs) // GROUPS), _KEPT_MOVES)
        self.rungs.append(Rung(step, np.concatenate(states), groups, mass))
        return particles

    def climb(self, functional: Array, goal: float, least_mass: float, effort: float) -> None:
        """Up to where ``functional`` @ θ is ``goal``, and with few particles on to ``least_mass``.

        The light part shows whether a larger share of pf lies further out still. ``effort`` is the
        share of the full number of particles for the first part.
        """
        spread = max(float(np.std(self.base.thetas @ functional)), TINY)
        functional, goal = functional / spread, goal / spread
        particles, mass, step = self.base, 1.0, Step(functional, -np.inf)
        size, overlap = int(np.clip(effort * _FULL, _LIGHT, _FULL)), _OVERLAP
        moves = self._moves.afresh()
        for _ in range(_MOST_RUNGS):
            along = particles.thetas @ functional
            if along.mean() >= goal:
                size, overlap = _LIGHT, _LIGHT_OVERLAP
            if overlap == _LIGHT_OVERLAP and mass < least_mass:
                return
            before = log_ndtr(step.scores(particles.thetas))
            step = step._replace(level=_next_level(along, step.level, overlap))
            weights = np.exp(log_ndtr(step.scores(particles.thetas)) - before) + TINY
            mass *= float(weights.mean())
            # Resampling each small group by itself would make all of them lag behind the rung.
            particles = particles.at(resample_in_order(self._rng, weights, GROUPS * size))
            moves = moves.refitted(self._rng, particles, step.tilt)
            particles = self._rung(moves, particles, step, mass)

    def weighted(self) -> WeightedDraws:
        thetas = np.concatenate([rung.thetas for rung in self.rungs])
        groups = np.concatenate([rung.groups for rung in self.rungs])
        heights = np.exp([log_ndtr(rung.step.scores(thetas)) for rung in self.rungs])
        counts = np.array([len(rung.thetas) for rung in self.rungs])

        masses = np.array([rung.mass for rung in self.rungs])
        for _ in range(_NEWTON_STEPS):
            shares = heights * (counts / masses)[:, None]
            shares /= shares.sum(axis=0)
            inverse = np.linalg.pinv(np.diag(shares.sum(axis=1)) - shares @ shares.T, 1e-10, True)
            change = inverse @ (shares.sum(axis=1) - counts)
            masses *= np.exp(change / max(np.abs(change).max(), 1.0))
            if np.abs(change).max() < 1e-4:
                break

        def weights_of(kept: Array) -> Array:
            """The curvature for all draws serves for most of them too."""
            own = masses
            for _ in range(3):
                weights = kept / kept.mean() / ((counts / own) @ heights)
                excess = counts / own * (heights @ weights) - counts
                own = own * np.exp(np.clip(inverse @ excess, -1, 1))
            return np.asarray(weights / weights.sum())

        without = [weights_of(groups != group) for group in range(GROUPS)]
        return WeightedDraws(thetas, weights_of(groups >= 0), np.array(without))


def _next_level(along: Array, last: float, overlap: float) -> float:
    before, low = log_ndtr((along - last) / _SOFTNESS), max(last, along.min() - 3)
    high = max(low, along.max()) + 10
    for _ in range(25):
        logs = log_ndtr((along - (level := (low + high) / 2)) / _SOFTNESS) - before
        is_close = effective_size(np.exp(logs - logs.max())) > overlap * len(along)
        low, high = (level, high) if is_close else (low, level)
    return float(low)
