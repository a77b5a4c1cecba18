"""Weighted points at which a target may fail: what they say of its pf, and which to ask about."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from pymc_reliability.analyses.active.doubt import FAILED, SAFE, Doubt, Pessimistic
from pymc_reliability.analyses.active.targets import Target
from pymc_reliability.core.arrays import TINY, Array, effective_size, resample
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.kriging import cholesky
from pymc_reliability.estimators.importance import Importance
from pymc_reliability.estimators.solve import solve
from pymc_reliability.solvers.surrogates.stand_in import StandIn

# Candidates fail if a surrogate errs by the first of these. If few of them are likely failures,
# more are drawn with the second.
_WIDE_ERROR, _NARROW_ERROR = 3.2, 0.7
_SEARCH_EVALS, _EVALS_PER_INPUT, _MOST_CANDIDATES = 5000, 100, 1500
# Candidates are looked at closely as if errors were this many times larger, so as to explore.
_CAUTION = 1.8
_CLOSE_LOOK, _SCENARIOS = 250, 400
# The size of a surrogate's errors is itself known only as well as from so many of them.
_DEGREES_OF_FREEDOM = 6


@dataclass(frozen=True)
class Candidates:
    """Rows of u. Their weights sum to the probability that failure is possible."""

    u: Array
    weight: Array

    @classmethod
    def search(cls, rng: np.random.Generator, stand_in: StandIn, target: Target) -> "Candidates":
        """By our own search and sampling, so that a small pf or several regions cost no calls."""
        evaluations = _SEARCH_EVALS + _EVALS_PER_INPUT * min(target.dim, 200)

        def possible(error: float) -> tuple[Pessimistic, FailureSample]:
            limit_state = Pessimistic(target.limit_state, stand_in, error)
            budget = Budget(chains=1, max_evals=evaluations, fill=True)
            sample = solve(rng, limit_state, Importance(), budget).sample
            return limit_state, sample.thinned(rng, _MOST_CANDIDATES)

        _, wide = possible(_WIDE_ERROR)
        if not len(wide) or wide.weight @ (target.limit_state(wide.u) <= 0) > 0.3 * wide.pf:
            return cls(wide.u, wide.weight)
        limit_state, narrow = possible(_NARROW_ERROR)
        wide = wide.select(limit_state(wide.u) > 0).thinned(rng, _MOST_CANDIDATES // 3)
        return cls(np.vstack([narrow.u, wide.u]), np.append(narrow.weight, wide.weight))


class Assessment:
    """What the present surrogates make of a target's candidates."""

    def __init__(
        self, rng: np.random.Generator, stand_in: StandIn, target: Target, candidates: Candidates
    ) -> None:
        self._rng, self.candidates = rng, candidates
        self.doubt = doubt = Doubt.at(stand_in, target.limit_state, candidates.u)
        # Where g has no value, failure cannot be ruled out.
        self.pf = float(candidates.weight @ (doubt.outcome != SAFE))
        interest = candidates.weight * ndtr(-doubt.margin / _CAUTION)
        picks = resample(rng, interest, _CLOSE_LOOK) if interest.any() else np.empty(0, dtype=int)
        self._rows, self._copies = np.unique(picks, return_counts=True)
        self._weight = (
            self._copies * interest.sum() / _CLOSE_LOOK / ndtr(-doubt.margin[self._rows] / _CAUTION)
        )
        self._correlation = doubt.correlation(self._rows)

    @cached_property
    def draws(self) -> Array:
        """pf under errors that are drawn from the surrogates' own posterior, in rising order."""
        rng, rows, doubt = self._rng, self._rows, self.doubt
        if not len(rows):
            return np.full(_SCENARIOS, self.pf)
        errors = rng.standard_normal((_SCENARIOS // 2, len(rows))) @ cholesky(self._correlation).T
        errors *= np.sqrt(
            _DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (len(errors), 1))
        )
        changed = np.vstack([errors, -errors]) * doubt.side[rows] > doubt.margin[rows]
        gains = np.where(doubt.outcome[rows] == SAFE, self._weight, -self._weight)
        return np.sort(np.clip(self.pf + changed @ gains, self.pf / 100, 1.0))

    @property
    def log_ratios(self) -> Array:
        """Of the draws to pf."""
        return np.log(np.maximum(self.draws, TINY) / max(self.pf, TINY))

    @property
    def interval(self) -> Array:
        """Of 95%, with the error of the candidates' own weights."""
        failures = self.candidates.weight[self.doubt.outcome != SAFE]
        ends = np.quantile(self.draws, [0.025, 0.975])
        if not self.pf:
            return ends
        reach = np.hypot(np.log(ends / self.pf), 1.5 / np.sqrt(effective_size(failures)))
        return np.asarray(np.minimum(self.pf * np.exp(reach * [-1, 1]), 1.0))

    @property
    def error(self) -> float:
        """Like a c.o.v., from the farther end of the 95% interval."""
        return float(np.abs(np.quantile(self.log_ratios, [0.025, 0.975])).max() / 2)

    def most_telling(self, count: int) -> Array:
        """Distinct rows, each of which settles most of the doubt that the earlier ones leave."""
        covariance, chosen = self._correlation.copy(), list[int]()
        for _ in range(min(count, len(self._rows))):
            variance = np.maximum(np.diag(covariance), 1e-9)
            after = np.sqrt(np.maximum(variance - covariance**2 / variance[:, None], 0.0))
            gains = (np.sqrt(variance) - after) @ self._copies
            gains[chosen] = -np.inf
            chosen.append(best := int(np.argmax(gains)))
            covariance -= np.outer(covariance[best], covariance[best]) / variance[best]
        return self._rows[chosen]

    @property
    def likely_failures(self) -> Array:
        """Rows of u, drawn by their weights."""
        weight = self.candidates.weight * (self.doubt.outcome != SAFE)
        return self.candidates.u[resample(self._rng, weight, 100) if weight.any() else []]

    @property
    def chances_of_failure(self) -> Array:
        wrong = ndtr(-self.doubt.margin)
        return np.asarray(np.where(self.doubt.outcome == FAILED, 1 - wrong, wrong))
