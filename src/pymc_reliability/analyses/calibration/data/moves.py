"""Markov moves on a posterior, in coordinates where a fitted mixture is standard normal."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.problem import Problem
from pymc_reliability.errors import EvaluationError
from pymc_reliability.estimators.levels.kernels import Chains, Kernel, step

# The columns of a population's values. The last is the log of the prior over the proposal.
G, LOG_LIKELIHOOD, VIOLATION, LOG_RATIO = range(4)
# The share of moves that try another component: enough to weigh modes, though most are refused.
_JUMP_RATE = 0.2
# Moves on the posterior for each evaluation of g, which is about what crosses a thin ridge.
_STRIDES = 8


class Likelihood(Protocol):
    """The likelihood as a function of the ``columns`` of u on which it depends."""

    @property
    def columns(self) -> Array: ...

    @property
    def hyperparameters(self) -> Array:
        """Which of those columns belong to parameters that the others may hang on."""
        ...

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """For each row its logarithm, and a measure that is ≤ 0 where all inequalities hold."""
        ...

    def describe(self, x: Array) -> str: ...


class CountedLikelihood:
    """Counts the evaluations of a likelihood. NaN is zero likelihood, as it is in PyMC."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.columns = likelihood, likelihood.columns
        self.hierarchy = (
            np.flatnonzero(likelihood.hyperparameters),
            np.flatnonzero(~likelihood.hyperparameters),
        )
        self.n_evals = 0
        self.n_undefined = 0
        self.undefined_at: Array | None = None

    def __call__(self, x: Array) -> tuple[Array, Array]:
        if not len(x):
            return np.empty(0), np.empty(0)
        self.n_evals += len(x)
        log, violation = self.likelihood(x)
        if (infinite := log == np.inf).any():
            raise EvaluationError(
                f"The likelihood is infinite at {self.likelihood.describe(x[infinite][0])}, so "
                "there is no posterior. Check the data and the potentials."
            )
        if (undefined := np.isnan(log)).any():
            self.n_undefined += int(undefined.sum())
            self.undefined_at = x[undefined][0]
        return np.where(undefined, -np.inf, log), np.where(np.isnan(violation), np.inf, violation)


@dataclass(frozen=True)
class TemperedTarget:
    """The prior times the likelihood to a ``power``, for moves that keep ``proposal``.

    It is cut to violation ≤ ``slack`` and, given a ``problem``, to g ≤ ``threshold``. g is
    evaluated last, and only where the likelihood accepts.
    """

    data: CountedLikelihood
    columns: Array
    proposal: Proposal
    power: float = 1.0
    slack: float = np.inf
    problem: Problem | None = None
    threshold: float = np.inf

    def values(self, u: Array, g: Array | float = np.nan) -> Array:
        log, violation = self.data(u[:, self.columns])
        g = np.broadcast_to(g, len(u))
        return np.column_stack([g, log, violation, self.proposal.shares(u)[1]])

    def rebased(self, u: Array, values: Array) -> Array:
        """``values`` that were computed under another proposal."""
        return np.column_stack([values[:, :LOG_RATIO], self.proposal.shares(u)[1]])

    def admit(self, rng: np.random.Generator, u: Array, current: Array) -> tuple[Array, Array]:
        values = self.values(u)
        gain = values[:, LOG_RATIO] - current[:, LOG_RATIO]
        if self.power:
            gain += self.power * (values[:, LOG_LIKELIHOOD] - current[:, LOG_LIKELIHOOD])
        accepted = (gain > -rng.standard_exponential(len(u))) & (values[:, VIOLATION] <= self.slack)
        if self.problem is not None:
            values[accepted, G] = self.problem(u[accepted])
            accepted &= values[:, G] <= self.threshold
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


class Strides:
    """Kernel and target in one: several moves on the posterior for each evaluation of g.

    Steps along a curved ridge must be short, and one for each evaluation would leave the chains
    behind their thresholds. ``inner`` is the posterior of the informed columns alone.
    """

    may_stand_still = False

    def __init__(
        self, kernel: Kernel, inner: TemperedTarget, problem: Problem, threshold: float
    ) -> None:
        self.kernel, self.inner, self.widest = kernel, inner, kernel.widest
        self.problem, self.threshold = problem, threshold
        self._width = 0.4 * kernel.widest
        self._values = np.empty((0, 4))

    def propose(self, rng: np.random.Generator, u: Array, width: Array, out: Array) -> None:
        self.kernel.propose(rng, u, width, out)
        x = u[:, self.inner.data.columns]
        chains, moves = (
            Chains(x, self.inner.values(x)),
            Preconditioned(self.kernel, self.inner.proposal),
        )
        for _ in range(_STRIDES):
            chains, _ = step(rng, moves, self.inner, chains, np.minimum(width, self._width))
        out[:, self.inner.data.columns], self._values = chains

    def admit(self, rng: np.random.Generator, u: Array, current: Array) -> tuple[Array, Array]:
        self._values[:, G] = self.problem(u)
        return self._values[:, G] <= self.threshold, self._values
