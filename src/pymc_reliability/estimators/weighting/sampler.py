"""Adaptive importance sampling: rounds of draws, each from a density fitted to those before."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.budget import Allowance, Budget, more_samples
from pymc_reliability.core.estimate import Estimate, no_failures
from pymc_reliability.core.failure_sample import FailureSample, pooled_figures
from pymc_reliability.core.posterior import posterior_of_no_failure
from pymc_reliability.core.problem import UNDEFINED_SHARE, Problem
from pymc_reliability.core.progress import progress
from pymc_reliability.estimators.low_rank_mixture import Gaussian, LowRankMixture
from pymc_reliability.estimators.weighting.tally import Tally
from pymc_reliability.estimators.weighting.weights import (
    UnseenError,
    trustworthy,
    weighted_estimate,
)

# Draws are made in batches of about this many numbers, which bounds the memory.
_BATCH_NUMBERS = 2**21
# A refit reads no more of each round's failures than this.
FITTED_POINTS = 3000
# A round is at most this many times all before it, so that the proposal can improve in between.
_MOST_GROWTH = 1.5
# The share of the cap's last evaluations that a large round takes. The rest can sample any region
# that it comes upon.
_LAST_ROUND_SHARE = 0.85
_MOST_DRAWS_BY_FAILURE = 4


class Density(Protocol):
    """A mixture, with the ``weights`` of its components."""

    @property
    def weights(self) -> Array: ...

    def draw(self, rng: np.random.Generator, size: int) -> Array: ...

    def importance_weights(self, u: Array) -> Array:
        """The standard normal density over this one, by row."""


class Draws(NamedTuple):
    """Rows with their g, and the importance ``weights`` of those that fail or have no value."""

    u: Array
    g: Array
    weights: Array


def draws_from(
    rng: np.random.Generator, problem: Problem, density: Density, size: int
) -> Iterator[Draws]:
    batch = max(_BATCH_NUMBERS // max(problem.dim, len(density.weights)), 100)
    for start in range(0, size, batch):
        u = density.draw(rng, min(batch, size - start))
        g, weights = problem.tolerant(u), np.zeros(len(u))
        weights[~(g > 0)] = density.importance_weights(u[~(g > 0)])
        yield Draws(u, g, weights)


@dataclass(frozen=True)
class Round[D]:
    """Draws from one ``density``. ``undefined`` is the probability of NaN that they estimate.

    Each point of ``sample`` stands for so many ``copies`` of itself.
    """

    sample: FailureSample
    copies: Array
    undefined: float
    density: D
    n_evals: int

    @property
    def size(self) -> int:
        return self.sample.n_families

    @property
    def unit_variance(self) -> float:
        """The relative variance for a single evaluation."""
        return self.n_evals * self.sample.cov**2


class AdaptiveProposal[D](ABC):
    """The state of adaptation: the ``density`` to draw from next, and how it learns.

    Adaptation may take ``adapting_evals``, in rounds of ``round_size``. The defaults are those of
    a proposal that never changes.
    """

    density: D
    round_size: float = 0.0
    adapting_evals: float = 0.0
    # Whether a new region turned up after adaptation had ended.
    surprised: bool = False
    # The smallest round that counts toward the estimate.
    least_round: ClassVar[int] = 800

    # The fewest draws that count toward the estimate, in all.
    least_draws: ClassVar[int] = 0
    # Whether the last trial round, which had a fit behind it already, counts too.
    counts_trials: ClassVar[bool] = False

    # The most evaluations for one draw.
    evals_per_draw = 1
    # Sampling goes on to this share of the target c.o.v.
    share_of_target: ClassVar[float] = 1.0

    @abstractmethod
    def draws(self, rng: np.random.Generator, problem: Problem, size: int) -> Iterator[Draws]:
        """One round from the present density, in batches."""

    @abstractmethod
    def plain_trials(self, drawn: int) -> float:
        """How many draws of the law itself were safe, if none of ``drawn`` failed."""

    def adapt(self, rounds: Sequence[Round[D]], size: float, left: float) -> float:
        """Learn from a trial round of ``size``. Return the size of the next, or 0 to end."""
        return 0.0

    def refine(self, rounds: Sequence[Round[D]], coming: float) -> None:
        """Learn from a round that counts, before ``coming`` more draws."""
        return

    @property
    def has_aim(self) -> bool:
        """Whether more draws are of use although none has failed so far."""
        return True

    @property
    def least_trial_ess(self) -> float:
        """The effective size of the last trial round below which weighting has failed."""
        return 8

    def is_sound(self, sample: FailureSample) -> bool:
        return trustworthy(sample)

    def unseen_error(self, sample: FailureSample) -> UnseenError:
        return UnseenError()


class PlainProposal(AdaptiveProposal[LowRankMixture]):
    """The standard normal itself, for Monte Carlo under a law that has weights."""

    def __init__(self, dim: int) -> None:
        self.density = LowRankMixture([Gaussian.sphere(np.zeros(dim))], [1.0])

    def draws(self, rng: np.random.Generator, problem: Problem, size: int) -> Iterator[Draws]:
        return draws_from(rng, problem, self.density, size)

    def plain_trials(self, drawn: int) -> float:
        """Each counts for about half a draw of the law."""
        return drawn / 2


class ImportanceSampler:
    """Draws and weighs. The rounds of :meth:`adapt` only shape the proposal."""

    def __init__(
        self,
        rng: np.random.Generator,
        problem: Problem,
        proposal: AdaptiveProposal[Any],
        budget: Budget,
    ) -> None:
        self.rng, self.problem, self.proposal, self.budget = rng, problem, proposal, budget
        self.rounds: list[Round[Any]] = []
        self._trials = 0
        self._undefined_at: tuple[float, Array] | None = None

    @property
    def _affordable(self) -> float:
        return self.problem.remaining / self.proposal.evals_per_draw

    def draw(self, size: float) -> Round[Any]:
        size, before = int(min(size, self._affordable)), self.problem.n_evals
        tally, undefined, start = Tally(self.rng, size, self.problem.dim), 0.0, 0
        for u, g, weights in self.proposal.draws(self.rng, self.problem, size):
            weights[weights > 0] *= self.problem.law.weights(u[weights > 0])
            lost = np.where(np.isnan(g), weights, 0.0)
            tally.add(slice(start, start + len(u)), u, g, (weights - lost) / size)
            if lost.max() > (self._undefined_at[0] if self._undefined_at else 0.0):
                self._undefined_at = lost.max(), u[np.argmax(lost)].copy()
            undefined, start = undefined + lost.sum() / size, start + len(u)
        sample, copies = tally.sample(self.budget.chains)
        n_evals = self.problem.n_evals - before
        self.rounds.append(Round(sample, copies, undefined, self.proposal.density, n_evals))
        progress().estimated(*pooled_figures([each.sample for each in self._counted]))
        return self.rounds[-1]

    def weights(self, u: Array, density: Density | None = None) -> Array:
        """The law of u over a density, by default the present one."""
        density = density or self.proposal.density
        return np.asarray(density.importance_weights(u) * self.problem.law.weights(u))

    def adapt(self) -> Round[Any]:
        """Draw and refit until a round is good or the budget is spent; return that round."""
        self.problem.stage = "adapting"
        size = self.proposal.round_size
        allowance = Allowance(self.problem, self.proposal.adapting_evals)

        def left() -> float:
            return min(allowance.left, self._affordable - size)

        while True:
            latest = self.draw(size)
            wanted = self.proposal.adapt(self.rounds, size, left())
            if not 0 < wanted <= left():
                self._trials = len(self.rounds) - self.proposal.counts_trials
                return latest
            size = wanted

    def finish(self, draws: int | None = None) -> None:
        """Sample to the target, to the cap, or for ``draws`` a chain."""
        self.problem.stage = "importance sampling"
        while (size := self._next_size(draws)) >= 1:
            self.draw(size)
            self.proposal.refine(self.rounds, self._next_size(draws))

    def _next_size(self, draws: int | None) -> int:
        if not (any(len(each.sample) for each in self.rounds) or self.proposal.has_aim):
            return 0
        done = sum(each.size for each in self.rounds[self._trials :])
        seen = sum(each.size for each in self.rounds)
        if draws is not None:
            wanted = float(draws * self.budget.chains - done)
        elif self.budget.target_cov is None:
            wanted = self._affordable
        else:
            wanted = self._to_target(self.budget.target_cov, done, seen)
        wanted = min(wanted, self._affordable)
        step = max(_MOST_GROWTH * seen, self.proposal.least_round)
        if wanted >= 1.6 * step:  # or what a step left over would make too small a round
            return int(step)
        last = wanted == self._affordable and wanted > max(0.3 * done, 1000)
        return int(_LAST_ROUND_SHARE * wanted if last else wanted)

    def _to_target(self, target_cov: float, done: int, seen: int) -> float:
        # The law takes its part of the error, but leaves at least half to the weights.
        shared = self.problem.law.shared_cov
        target_cov = np.sqrt(max(target_cov**2 - shared**2, target_cov**2 / 4))
        target_cov *= self.proposal.share_of_target
        if not done:
            latest = self.rounds[-1] if seen else None
            guess = latest.size * (latest.sample.cov / target_cov) ** 2 if latest else 0
            return max(min(guess, 2 * seen), self.proposal.least_round)
        sample = self.pooled()
        wanted = more_samples(done, sample.cov, target_cov)
        # Where weights are uneven, failures beyond those that the target needs would cost too much.
        affordable = _MOST_DRAWS_BY_FAILURE * self.budget.failures
        ample = min(done * self.budget.failures / max(sample.ess, 1.0), affordable)
        wanted = max(
            wanted, (ample - done) * (ample > 1.1 * done), self.proposal.least_draws - done
        )
        return wanted or (0 if self.proposal.is_sound(sample) else done)

    @property
    def typical_pf(self) -> float:
        """What the rounds found without their largest weights: low, but no freak of one draw."""
        samples = [each.sample for each in self.rounds]
        return float(np.median([s.pf - s.weight.max(initial=0.0) for s in samples]))

    @property
    def _counted(self) -> list[Round[Any]]:
        return self.rounds[self._trials :] or self.rounds[-1:]

    def pooled(self) -> FailureSample:
        kept = self._counted
        sample = FailureSample.pooled([each.sample for each in kept], [each.size for each in kept])
        if not self.proposal.surprised:
            return sample
        # The draw that revealed a region has a huge weight under its own round's density. Against
        # all the rounds' densities together (the balance heuristic) it has an ordinary one.
        density = sum(
            each.size / np.maximum(self.weights(sample.u, each.density), TINY**0.9) for each in kept
        )
        copies = np.concatenate([each.copies for each in kept])
        return replace(sample, weight=copies / density, variance_factor=1.0)

    def _undefined_probability(self, pf: float) -> float:
        """The probability that g is NaN, which is an error unless it is slight beside ``pf``."""
        sizes = [each.size for each in self.rounds]
        undefined = float(np.average([each.undefined for each in self.rounds], weights=sizes))
        if self._undefined_at is not None and undefined > UNDEFINED_SHARE * pf:
            detail = (
                f"Such inputs have a probability near {undefined:.1g}, beside a pf of {pf:.1g}."
            )
            raise self.problem.undefined_at(self._undefined_at[1], detail)
        return undefined

    def estimate(self, method: str, always_k: bool = True) -> Estimate:
        sample, proposal = self.pooled(), self.proposal
        undefined = {"undefined_probability": self._undefined_probability(sample.pf)}
        if not sample.pf > 0:
            trials = proposal.plain_trials(sample.n_families)
            return replace(
                nothing_found(self.rng, self.problem, method, trials), statistics=undefined
            )
        estimate = weighted_estimate(
            self.rng,
            sample,
            method,
            self.problem.n_evals,
            self.budget,
            sound=proposal.is_sound(sample),
            unseen=proposal.unseen_error(sample),
            evals_per_draw=sum(each.n_evals for each in self._counted) / sample.n_families,
            always_k=always_k,
        )
        return replace(estimate, statistics=estimate.statistics | undefined)


def nothing_found(
    rng: np.random.Generator, problem: Problem, method: str, plain_trials: float
) -> Estimate:
    """Only draws from the inputs' own law can bound a region of unknown shape."""
    return no_failures(
        method,
        posterior_of_no_failure(rng, 1.0, plain_trials),
        problem.n_evals,
        FailureSample.empty(problem.dim),
        advice='Check whether the system can fail at all; method="subset" gives a tighter bound.',
    )
