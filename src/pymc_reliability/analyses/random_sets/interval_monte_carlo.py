"""Both bounds from one set of boxes.

A box can lie wholly in the failure region only if it touches it, so the greatest g is sought
only where the least is at most 0.
"""

import numpy as np

from pymc_reliability.analyses.random_sets.images.limit_state import ImageLimitState
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.input_law import InputLaw
from pymc_reliability.core.limit_state import LimitState, SearchHints
from pymc_reliability.core.system import System
from pymc_reliability.estimators.monte_carlo import KEPT_NUMBERS, counted_estimate


class Screened(LimitState):
    """The limit state of the lower bound, which counts the upper bound's failures on the way."""

    def __init__(self, least: ImageLimitState, greatest: ImageLimitState) -> None:
        self.least, self.greatest = least, greatest
        self.hits = 0
        self._kept = [(np.empty((0, self.dim)), np.empty(0))]

    @property
    def dim(self) -> int:
        return self.least.dim

    @property
    def law(self) -> InputLaw:
        return self.least.law

    @property
    def system(self) -> System:
        return self.least.system

    @property
    def hints(self) -> SearchHints:
        return self.least.hints

    @property
    def most_evals_per_row(self) -> int:
        return 2

    @property
    def in_process(self) -> bool:
        return True

    @property
    def spent(self) -> int:
        return self.least.spent + self.greatest.spent

    def __call__(self, u: Array) -> Array:
        g = self.least(u)
        rows = np.flatnonzero(g <= 0)
        keep = rows[: max(KEPT_NUMBERS // self.dim + 100 - self.hits, 0)]
        self._kept.append((u[keep], g[keep]))
        self.hits += len(rows)
        g[rows] = self.greatest(u[rows])
        return g

    def describe(self, u: Array) -> str:
        undefined = np.isnan(self.least(u[None])[0])
        return (self.least if undefined else self.greatest).describe(u)

    def upper(self, rng: np.random.Generator) -> Estimate:
        """The upper bound from the boxes seen so far."""
        trials, hits = self.least.boxes, self.hits
        u, g = (np.concatenate(column) for column in zip(*self._kept, strict=True))
        weight = np.full(len(g), hits / trials / max(len(g), 1))
        sample = FailureSample(u, g, weight, np.arange(len(g)), np.zeros(len(g), int), trials)
        return counted_estimate(rng, hits, sample, self.least.used)
