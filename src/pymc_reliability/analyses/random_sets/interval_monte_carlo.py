"""Both bounds from one set of boxes.

A box can lie wholly in the failure region only if it touches it, so the greatest g is sought
only where the least is at most 0.
"""

import numpy as np

from pymc_reliability.analyses.random_sets.images.limit_state import ImageLimitState
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import posterior_of_count, posterior_of_no_failure, upper_bound
from pymc_reliability.core.status import StatusWarning

_KEPT_NUMBERS = 2**21


class Screened:
    """The limit state of the lower bound, which counts the upper bound's failures on the way."""

    in_process = True

    def __init__(self, least: ImageLimitState, greatest: ImageLimitState) -> None:
        self.least, self.greatest = least, greatest
        self.dim, self.cost = least.dim, 2
        self.hits = 0
        self._kept = [(np.empty((0, self.dim)), np.empty(0))]

    @property
    def spent(self) -> int:
        return self.least.spent + self.greatest.spent

    def __call__(self, u: Array) -> Array:
        g = self.least(u)
        rows = np.flatnonzero(g <= 0)
        keep = rows[: max(_KEPT_NUMBERS // self.dim + 100 - self.hits, 0)]
        self._kept.append((u[keep], g[keep]))
        self.hits += len(rows)
        g[rows] = self.greatest(u[rows])
        return g

    def describe(self, u: Array) -> str:
        undefined = np.isnan(self.least(u[None])[0])
        return (self.least if undefined else self.greatest).describe(u)

    def upper(self, rng: np.random.Generator, method: str) -> Estimate:
        """The upper bound from the boxes seen so far."""
        trials, hits = self.least.boxes, self.hits
        u, g = (np.concatenate(column) for column in zip(*self._kept, strict=True))
        weight = np.full(len(g), hits / trials / max(len(g), 1))
        sample = FailureSample(u, g, weight, np.arange(len(g)), np.zeros(len(g), int), trials)
        if hits:
            cov, draws = (
                float(np.sqrt(1 / hits - 1 / trials)),
                posterior_of_count(rng, hits, trials),
            )
            return Estimate(method, hits / trials, cov, self.least.used, draws, sample)
        draws = posterior_of_no_failure(rng, 1.0, trials)
        message = (
            f"None of {trials:,} boxes reached failure, so it is reported as its own 95% upper "
            'bound. Use method="auto", or raise max_evals.'
        )
        return Estimate(
            method,
            upper_bound(draws),
            np.inf,
            self.least.used,
            draws,
            sample,
            warnings=(StatusWarning("no_failures", message),),
        )
