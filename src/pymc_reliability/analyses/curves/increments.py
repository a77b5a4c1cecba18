"""How one estimate's pf divides among bins, such as the times at which its failures begin."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample

_BLOCK_NUMBERS = 2**18


@dataclass(frozen=True)
class Increments:
    """``shares`` has a row for each independent family of failures, with its part of pf by bin."""

    estimate: Estimate
    shares: sparse.csr_array

    @classmethod
    def of(cls, estimate: Estimate, sample: FailureSample, bins: Array, count: int) -> "Increments":
        """``sample`` is the estimate's, or some of it, and ``bins`` has a number for each row."""
        family = np.unique(sample.family, return_inverse=True)[1]
        entries = sample.weight / sample.pf, (family, bins)
        return cls(estimate, sparse.csr_array(entries, shape=(family.max() + 1, count)))

    @property
    def values(self) -> Array:
        return np.asarray(self.estimate.pf * self.shares.sum(axis=0))

    def posterior(self, rng: np.random.Generator, draws: int, is_lowest: bool = False) -> Array:
        """Draws of each bin's probability, by Bayes' bootstrap.

        If no other estimate lies below it, the first bin also allows for failures not seen.
        """
        count, parts = self.shares.shape[0], []
        for block in np.array_split(np.arange(draws), 1 + draws * count // _BLOCK_NUMBERS):
            parts.append(rng.standard_exponential((len(block), count)) @ self.shares)
        shares = np.concatenate(parts)
        if is_lowest:  # half a failure, of typical weight
            shares[:, 0] += rng.gamma(0.5, size=draws) * np.sum(self.shares.sum(axis=1) ** 2)
        pf = rng.choice(self.estimate.posterior, draws, replace=False)
        return np.asarray(shares * (pf / shares.sum(axis=1))[:, None])
