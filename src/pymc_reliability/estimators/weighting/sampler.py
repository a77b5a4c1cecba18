"""Adaptive importance sampling: rounds of draws, each from a density fitted to those before."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.budget import Budget, more_samples
from pymc_reliability.core.estimate import Estimate, no_failures
from pymc_reliability.core.failure_sample import FailureSample, pooled_figures
from pymc_reliability.core.posterior import posterior_of_no_failure
from pymc_reliability.core.problem import UNDEFINED_SHARE, Problem
from pymc_reliability.core.progress import progress
from pymc_reliability.estimators.levels.subset_run import SubsetRun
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


class Density(Protocol):
    """A mixture, with the ``weights`` of its components."""

    @property
    def weights(self) -> Array: ...

    def draw(self, rng: np.random.Generator, size: int) -> Array: ...


@dataclass(frozen=True)
class Round[D]:
    """Draws from one ``density``. ``undefined`` is the probability of NaN that they estimate.

    Each point of ``sample`` stands for so many ``copies`` of itself.
    """

    sample: FailureSample
    copies: Array
    undefined: float
    density: D

    @property
    def size(self) -> int:
        return self.sample.n_families

    @property
    def unit_variance(self) -> float:
        """The relative variance of a single draw."""
        return self.size * self.sample.cov**2


class AdaptiveProposal[D: Density](ABC):
    """The state of adaptation: the ``density`` to draw from next, and how it learns.

    Adaptation may take ``adapting_evals``, in rounds of ``round_size``. The defaults are those of
    a proposal that never changes.
    """

    density: D
    round_size: float = 0.0
    adapting_evals: float = 0.0
    # The c.o.v. of a constant that scales all the weights.
    normaliser_cov: float = 0.0
    # Whether a new region turned up after adaptation had ended.
    surprised: bool = False
    # The smallest round that counts toward the estimate.
    least_round: ClassVar[int] = 800

    @abstractmethod
    def weights(self, u: Array, density: D) -> Array:
        """The law of u over ``density`` at each row; NaN where the law rules the row out."""

    @abstractmethod
    def plain_trials(self, drawn: int) -> float:
        """How many draws of the law itself were safe, if none of ``drawn`` failed."""

    def observe(self, latest: Round[D]) -> None:
        """Hear of each round as it is drawn."""
        return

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

    def objection(self, check: SubsetRun) -> str | None:
        """Any reason of its own for which subset simulation would do better."""
        return None

    def is_sound(self, sample: FailureSample) -> bool:
        return trustworthy(sample)

    def unseen_error(self) -> UnseenError:
        return UnseenError()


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

    def draw(self, size: float) -> Round[Any]:
        size = int(min(size, self.problem.remaining))
        density, undefined = self.proposal.density, 0.0
        tally = Tally(self.rng, size, self.problem.dim)
        batch = max(_BATCH_NUMBERS // max(self.problem.dim, len(density.weights)), 100)
        for start in range(0, size, batch):
            u = density.draw(self.rng, min(batch, size - start))
            g = self.problem.tolerant(u)
            tally.add(slice(start, start + len(u)), u, g, self._weighed(u, g <= 0) / size)
            if np.isnan(g).any():
                undefined += self._note_undefined(u, np.isnan(g)) / size
        self.rounds.append(Round(*tally.sample(self.budget.chains), undefined, density))
        self.proposal.observe(self.rounds[-1])
        progress().estimated(*pooled_figures([each.sample for each in self._counted]))
        return self.rounds[-1]

    def _weighed(self, u: Array, chosen: Array) -> Array:
        """0 for the other rows, and for those that the law rules out."""
        weights = np.zeros(len(u))
        own = self.proposal.weights(u[chosen], self.proposal.density)
        weights[chosen] = np.where(np.isnan(own), 0.0, own)
        return weights

    def _note_undefined(self, u: Array, chosen: Array) -> float:
        """Keep the likeliest point without a value, and return the weight of them all."""
        weights = self._weighed(u, chosen)
        if weights.max() > (self._undefined_at[0] if self._undefined_at else 0.0):
            self._undefined_at = weights.max(), u[np.argmax(weights)]
        return float(weights.sum())

    def adapt(self) -> Round[Any]:
        """Draw and refit until a round is good or the budget is spent; return that round."""
        self.problem.stage = "adapting"
        size, last_eval = (
            self.proposal.round_size,
            self.problem.n_evals + self.proposal.adapting_evals,
        )

        def left() -> float:
            return min(last_eval - self.problem.n_evals, self.problem.remaining - size)

        while True:
            latest = self.draw(size)
            wanted = self.proposal.adapt(self.rounds, size, left())
            if not 0 < wanted <= left():
                self._trials = len(self.rounds)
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
            wanted = self.problem.remaining
        else:
            wanted = self._to_target(self.budget.target_cov, done, seen)
        wanted = min(wanted, self.problem.remaining)
        step = max(_MOST_GROWTH * seen, self.proposal.least_round)
        if wanted >= 1.6 * step:  # or what a step left over would make too small a round
            return int(step)
        last = wanted == self.problem.remaining and wanted > max(0.3 * done, 1000)
        return int(_LAST_ROUND_SHARE * wanted if last else wanted)

    def _to_target(self, target_cov: float, done: int, seen: int) -> float:
        # The normaliser takes its part of the error, but leaves at least half to the weights.
        if shared := self.proposal.normaliser_cov:
            target_cov = np.sqrt(max(target_cov**2 - shared**2, target_cov**2 / 4))
        if not done:
            guess = self.rounds[-1].unit_variance / target_cov**2 if seen else 0
            return max(min(guess, 2 * seen), self.proposal.least_round)
        sample = self.pooled()
        wanted = more_samples(done, sample.cov, target_cov)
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
            each.size / np.maximum(self.proposal.weights(sample.u, each.density), TINY**0.9)
            for each in kept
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
            unseen=proposal.unseen_error(),
            normaliser_cov=proposal.normaliser_cov,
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
