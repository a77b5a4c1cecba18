"""Markov moves on a posterior, in coordinates where a fitted mixture is standard normal."""

from dataclasses import dataclass

import numpy as np

from pymc_reliability.analyses.calibration.data.likelihood import ScoreLikelihood
from pymc_reliability.analyses.calibration.fit import Proposer
from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.core.arrays import Array
from pymc_reliability.estimators.levels.kernels import Kernel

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


def proposer(data: ScoreLikelihood, proposal: Proposal, kernel: Kernel) -> Proposer:
    moves = Preconditioned(kernel, proposal)

    def log_ratios(thetas: Array) -> Array:
        return np.asarray(data(thetas)[0] + proposal.shares(thetas)[1])

    def proposed(rng: np.random.Generator, thetas: Array, width: float) -> tuple[Array, Array]:
        moved = np.empty_like(thetas)
        moves.propose(rng, thetas, np.array([width]), moved)
        return moved, log_ratios(moved) - log_ratios(thetas)

    return proposed
