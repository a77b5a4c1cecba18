"""A bridge of particles that Hamiltonian moves carry from rung to rung, in any dimension.

References
----------
.. [1] Shirts and Chodera (2008), "Statistically optimal analysis of samples from multiple
   equilibrium states", for the weights.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from pymc_reliability.analyses.calibration.gradients.hamiltonian import (
    Hamiltonian,
    LogDensity,
    Particles,
    no_tilt,
)
from pymc_reliability.analyses.calibration.laws.bridge import (
    FULL,
    GROUPS,
    Bridge,
    Foothold,
    Step,
    WeightedDraws,
)
from pymc_reliability.core.arrays import Array, resample_in_order

_KEPT_MOVES, _MOST_MOVES = 2, 10
# The correlation with their start that particles may keep.
_MEMORY = 0.25
_NEWTON_STEPS = 20


class Rung(NamedTuple):
    """Draws by group, and a first estimate of their law's mass beside the posterior's."""

    step: Step
    thetas: Array
    groups: Array
    mass: float


class MovingBridge(Bridge):
    """``draws`` are of the posterior, with each chain's side by side."""

    def __init__(self, rng: np.random.Generator, moves: Hamiltonian, draws: Array) -> None:
        self._rng, self._first_moves = rng, moves
        self._flat = Step(np.zeros(draws.shape[1]), -np.inf)
        picks = np.linspace(0, len(draws) - 1, GROUPS * FULL).round().astype(int)
        self.base, self.rungs = moves.particles(draws[picks]), list[Rung]()
        self.draw_more()

    def draw_more(self) -> None:
        self.ground()
        self._move(self._flat, 1.0)
        self.base = self._particles

    def ground(self) -> Foothold:
        self._moves, self._particles = self._first_moves.afresh(), self.base
        return self._foothold(1.0)

    def _foothold(self, mass: float) -> Foothold:
        thetas = self._particles.thetas
        return Foothold(thetas, np.full(len(thetas), 1 / len(thetas)), mass)

    def _step_up(self, last: Foothold, gains: Array, step: Step, size: int) -> Foothold:
        # Resampling each small group by itself would make all of them lag behind the rung.
        self._particles = self._particles.at(resample_in_order(self._rng, gains, GROUPS * size))
        self._moves = self._moves.refitted(self._particles, step.tilt)
        self._move(step, mass := last.mass * float(gains.mean()))
        return self._foothold(mass)

    def _move(self, step: Step, mass: float) -> None:
        """Until the particles have forgotten their log density, which changes most slowly."""
        tilt: LogDensity = step.tilt if step.functional.any() else no_tilt
        particles: Particles = self._particles
        before, states = particles.logs, list[Array]()
        for count in range(1, 1 + _MOST_MOVES):
            particles = self._moves.moved(self._rng, particles, tilt)
            states = [*states, particles.thetas][-_KEPT_MOVES:]
            if count >= _KEPT_MOVES and np.corrcoef(before, particles.logs)[0, 1] < _MEMORY:
                break
        self.least_acceptance = min(self.least_acceptance, self._moves.acceptance)
        groups = np.tile(np.repeat(np.arange(GROUPS), len(particles.logs) // GROUPS), _KEPT_MOVES)
        self.rungs.append(Rung(step, np.concatenate(states), groups, mass))
        self._particles = particles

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
