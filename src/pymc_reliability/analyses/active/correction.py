"""An estimate of pf from true calls, which is unbiased however wrong the surrogates are."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from pymc_reliability.analyses.active.candidates import Assessment
from pymc_reliability.core.arrays import Array

# Of the calls, this share goes to predicted failures however sure they seem.
_DEFENSIVE_SHARE = 0.15
_FEWEST_CALLS = 15


@dataclass
class Correction:
    """Each call is at a random candidate, and gives one estimate of pf in ``estimates``.

    As in Dubourg's meta-model importance sampling, the surrogate's own pf is corrected by the true
    outcome. Each estimate is unbiased given the calls before it, so learning can go on meanwhile.
    """

    estimates: list[float] = field(default_factory=list)

    def __bool__(self) -> bool:
        return len(self.estimates) >= _FEWEST_CALLS

    def extend(
        self,
        rng: np.random.Generator,
        assessment: Assessment,
        count: int,
        true_g: Callable[[Array], Array],
    ) -> None:
        u, weight = assessment.candidates.u, assessment.candidates.weight
        chance = assessment.chances_of_failure
        # The deviation of each outcome, if errors were somewhat larger than they are said to be.
        doubtful = weight * np.sqrt(ndtr(-assessment.doubt.margin / 1.2))
        shares = _DEFENSIVE_SHARE * _normalised(weight * chance) + _normalised(doubtful)
        shares = _normalised(shares + 0.01 * _normalised(weight))
        rows = rng.choice(len(u), count, p=shares)
        distinct, places = np.unique(rows, return_inverse=True)
        failed = (true_g(u[distinct]) <= 0)[places]
        self.estimates += list(
            weight @ chance + weight[rows] * (failed - chance[rows]) / shares[rows]
        )

    @property
    def pf(self) -> float:
        return float(np.mean(self.estimates))

    @property
    def cov(self) -> float:
        error = np.std(self.estimates, ddof=1) / np.sqrt(len(self.estimates))
        return float(error / self.pf) if self.pf > 0 else np.inf


def _normalised(weights: Array) -> Array:
    return weights / total if (total := weights.sum()) > 0 else weights
