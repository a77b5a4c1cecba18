"""How far an average over so few posterior draws can be trusted."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.doubt import with_sampling_error
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import POSTERIOR_DRAWS, posterior_of_no_failure
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.enumeration import ENUMERATION
from pymc_reliability.results.limits import FEW_DRAWS

_REMEDY = (
    "More evaluations will not help. Pass more draws, or put the observed data in the model and "
    "call again without posterior=, which conditions on the data directly."
)


def concentration(sample: FailureSample, draws: Array) -> float:
    """The sum over draws of their squared shares of pf, free of the simulation's own noise."""
    shares = sample.weight / sample.pf
    pairs = np.unique(np.column_stack([draws, sample.family]), axis=0, return_inverse=True)[1]
    same_family = np.sum(np.bincount(sample.family, shares) ** 2)
    total = np.sum(np.bincount(draws, shares) ** 2)
    if same_family > 0.5:
        return float(total)
    return float((total - np.sum(np.bincount(pairs.ravel(), shares) ** 2)) / (1 - same_family))


@dataclass(frozen=True)
class Support:
    """How many of ``count`` draws carry an average.

    ``concentration`` is the sum of their squared shares, and ``efficiency`` the effective sample
    size of the calibration's chains over their length.
    """

    count: int
    concentration: float
    efficiency: float

    @property
    def effective(self) -> float:
        return 1 / max(self.concentration, 1 / self.count)

    @property
    def cov(self) -> float:
        """The error of the average as an estimate of that over the whole posterior."""
        return float(np.sqrt((1 / self.effective - 1 / self.count) / self.efficiency))

    @property
    def thin(self) -> bool:
        few = self.effective < FEW_DRAWS or self.effective * self.efficiency < FEW_DRAWS / 2
        return few and self.effective < self.count / 4


def with_draw_error(rng: np.random.Generator, estimate: Estimate, support: Support) -> Estimate:
    """``estimate`` with a posterior that also allows for the draws being a finite sample."""
    draws = with_sampling_error(rng, estimate.posterior, support.cov, support.effective / 4)
    statistics = estimate.statistics | {
        "effective_draws": support.effective,
        "draw_cov": support.cov,
    }
    estimate = replace(estimate, posterior=draws, statistics=statistics)
    if not support.thin:
        return estimate
    # Beyond the worst draw lies posterior mass that no draw saw, where pf is anything up to 1.
    worst = min(estimate.pf * support.count / support.effective, 1.0)
    unseen = posterior_of_no_failure(rng, worst ** rng.random(POSTERIOR_DRAWS), support.count)
    message = (
        f"About {support.effective:.0f} of the {support.count:,} posterior draws carry the mean "
        "pf, because failure lies in the posterior's own tail. It may be far too low, and its "
        f"posterior is widened. {_REMEDY}"
    )
    higher = np.minimum(draws + unseen, 1.0)
    return estimate.doubted(StatusWarning("posterior_tail", message), higher)


def beyond_the_draws(rng: np.random.Generator, estimate: Estimate, count: int) -> Estimate:
    """No draw fails, which bounds pf only by the posterior mass that the draws did not see."""
    draws = np.maximum(estimate.posterior, rng.beta(1.0, count + 1, len(estimate.posterior)))
    message = (
        f"Failure may lie in the posterior's tail, beyond all {count:,} draws, and the bound "
        f"allows for that. {_REMEDY}"
    )
    if estimate.method == ENUMERATION:  # its bound is this very one
        draws = estimate.posterior
    return replace(
        estimate,
        pf=float(np.quantile(draws, 0.95)),
        posterior=draws,
        warnings=(*estimate.warnings, StatusWarning("posterior_tail", message)),
    )
