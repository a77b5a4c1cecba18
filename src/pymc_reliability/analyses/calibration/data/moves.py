"""Markov moves on a posterior, in coordinates where a fitted mixture is standard normal."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.analyses.calibration.coordinates.frame import log_normal_density
from pymc_reliability.analyses.calibration.data.likelihood import ScoreLikelihood
from pymc_reliability.analyses.calibration.laws.particles import LogDensity, Particles
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import (
    GaussianMixture,
    fit_gaussian_mixture,
)
from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.core.arrays import Array
from pymc_reliability.estimators.levels.kernels import Kernel, rescaled

# The columns of a population's values. The last is the log of the prior over the proposal.
LOG_LIKELIHOOD, VIOLATION, LOG_RATIO = range(3)
# The share of moves that try another component: enough to weigh modes, though most are refused.
_JUMP_RATE = 0.2


@dataclass(frozen=True)
class TemperedTarget:
    """The prior times the likelihood to a ``power``, for moves that keep ``proposal``.

    It is cut to violation ≤ ``slack``.
    """

    data: ScoreLikelihood
    proposal: Proposal
    power: float = 1.0
    slack: float = np.inf

    def values(self, u: Array) -> Array:
        return np.column_stack([*self.data(u), self.proposal.shares(u)[1]])

    def rebased(self, u: Array, values: Array) -> Array:
        """``values`` that were computed under another proposal."""
        return np.column_stack([values[:, :LOG_RATIO], self.proposal.shares(u)[1]])

    def admit(self, rng: np.random.Generator, u: Array, current: Array) -> tuple[Array, Array]:
        values = self.values(u)
        gain = values[:, LOG_RATIO] - current[:, LOG_RATIO]
        if self.power:
            gain += self.power * (values[:, LOG_LIKELIHOOD] - current[:, LOG_LIKELIHOOD])
        accepted = (gain > -rng.standard_exponential(len(u))) & (values[:, VIOLATION] <= self.slack)
        return accepted, values


class Preconditioned:
    """A kernel made reversible for a Gaussian mixture, the ``proposal``, in place of the prior.

    Each chain draws the component that it belongs to and takes the kernel's step in that
    component's standard coordinates. Now and then it maps the result back through another
    component, which carries it between modes.
    """

    may_stand_still = False

    def __init__(self, kernel: Kernel, proposal: Proposal) -> None:
        self.kernel, self.proposal, self.widest = kernel, proposal, kernel.widest

    def propose(self, rng: np.random.Generator, u: Array, width: Array, out: Array) -> None:
        proposal, n = self.proposal, len(u)
        shares = np.cumsum(proposal.shares(u)[0], axis=1)[:, :-1]
        own = np.sum(shares < rng.random((n, 1)), axis=1)
        other = np.where(rng.random(n) < _JUMP_RATE, proposal.pick(rng, n), own)
        # No one width suits every part of a posterior.
        varied = np.minimum(width * 2 ** rng.uniform(-0.7, 1.2, (n, 1)), self.widest)
        self.kernel.propose(rng, proposal.standardised(u, own), varied, out)
        out[:] = proposal.placed(out, other)


@dataclass
class MixtureMoves:
    """Moves that need no gradient. Each half of the particles steps in one of ``proposals``."""

    data: ScoreLikelihood
    mixture: GaussianMixture
    proposals: tuple[Proposal, ...]
    kernel: Kernel
    width: float = 0.6
    acceptance: float = 1.0

    def particles(self, thetas: Array) -> Particles:
        return Particles(thetas, self.data(thetas)[0] + log_normal_density(thetas), thetas[:, :0])

    def proposed(
        self, rng: np.random.Generator, thetas: Array, width: float
    ) -> tuple[Array, Array]:
        """A step from each row, and the log of its chance of acceptance."""
        start = self.particles(thetas)
        end, gain = self._step(rng, start, width)
        return end.thetas, gain

    def _step(
        self, rng: np.random.Generator, start: Particles, width: float
    ) -> tuple[Particles, Array]:
        thetas, gain = np.empty_like(start.thetas), np.empty(len(start.logs))
        parts = np.array_split(np.arange(len(gain)), len(self.proposals))
        for rows, proposal in zip(parts, self.proposals, strict=True):
            here, there = start.thetas[rows], np.empty_like(start.thetas[rows])
            Preconditioned(self.kernel, proposal).propose(rng, here, np.array([width]), there)
            ratios = [proposal.shares(x)[1] - log_normal_density(x) for x in (here, there)]
            thetas[rows], gain[rows] = there, ratios[1] - ratios[0]
        end = self.particles(thetas)
        return end, gain + end.logs - start.logs

    def moved(self, rng: np.random.Generator, start: Particles, tilt: LogDensity) -> Particles:
        end, gain = self._step(rng, start, self.width)
        gain += tilt(end.thetas)[0] - tilt(start.thetas)[0]
        accepted = gain > -rng.standard_exponential(len(gain))
        self.acceptance = float(accepted.mean())
        self.width = min(rescaled(self.width, self.acceptance), self.kernel.widest)
        return end.where(accepted, start)

    def afresh(self) -> "MixtureMoves":
        return replace(self)

    def refitted(self, rng: np.random.Generator, to: Particles, tilt: LogDensity) -> "MixtureMoves":
        frame, hierarchy = self.mixture.frame, self.data.hierarchy
        fits = [
            fit_gaussian_mixture(rng, half, np.ones(len(half)), frame, hierarchy, len(half) / 2)
            for half in np.array_split(to.thetas, 2)[::-1]
        ]
        return replace(self, mixture=fits[0], proposals=tuple(each.defensive() for each in fits))
