"""Judge importance weights, and make an estimate of them whose posterior is as wide as is due."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import TINY, Array, effective_size
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate, Run
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import posterior_around
from pymc_reliability.core.status import StatusWarning

# Above this shape of their upper tail, a mean of weights converges too slowly to be of use.
PARETO_K_LIMIT = 0.7
# With fewer effective samples, the weights' own variance is mostly too low.
LEAST_ESS = 25.0
# A heavy tail is harmless while the largest weight is this small a part of the sum.
LARGEST_WEIGHT_LIMIT = 0.05
# Skewed weights understate their own variance more often than they overstate it.
_SKEW_ALLOWANCE = 1.1


class UnseenError(NamedTuple):
    """What weights cannot show: the share of pf that was not reached, and a further c.o.v."""

    missing: float = 0.0
    cov: float = 0.0
    warnings: tuple[StatusWarning, ...] = ()


def weighted_estimate(
    rng: np.random.Generator,
    sample: FailureSample,
    method: str,
    n_evals: int,
    budget: Budget,
    *,
    sound: bool,
    unseen: UnseenError,
    evals_per_draw: float = 1.0,
    always_k: bool = True,
) -> Estimate:
    """The estimate from independent weighted draws, of which some failed."""
    statistics, warnings = weight_statistics(sample, always_k or not sound), unseen.warnings
    cov = max(sample.cov, 0.5 / sample.n_families)
    spread = np.hypot(_SKEW_ALLOWANCE * cov, unseen.cov)
    centre = min(sample.pf * (1 + unseen.missing), 1.0)
    freedom = _degrees_of_freedom(sample)
    estimate = Estimate(
        method,
        min(sample.pf, 1.0),
        cov,
        n_evals,
        posterior_around(rng, centre, spread, freedom),
        replace(sample, weight=sample.weight / sample.pf) if sample.pf > 1 else sample,
        _runs(sample, budget.chains, evals_per_draw),
        (*warnings, *budget.missed_target(cov)),
        statistics=statistics,
    )
    if sound:
        return estimate
    # A few large weights say little of what they missed, which can be several times the estimate.
    spread = max(3 * spread, 4 * statistics["largest_weight"], 1.4)
    rival = posterior_around(rng, centre, spread, freedom)
    return estimate.doubted(_heavy_weights(statistics), rival)


def _degrees_of_freedom(sample: FailureSample) -> float:
    """The degrees of freedom of the variance estimate, which a few large weights can dominate."""
    return 2 * effective_size((sample.weight / sample.pf) ** 2) + 2


def pareto_k(weights: Array) -> float:
    """ArviZ's estimate of the shape of the weights' upper tail."""
    if len(weights) < 25 or np.ptp(np.sort(weights)[-5:]) <= 1e-9 * weights.max():
        return np.nan
    from arviz_stats.base import array_stats  # slow to import

    with np.errstate(all="ignore"):
        return float(array_stats.psislw(-np.log(np.maximum(weights, TINY)))[1])


def weight_statistics(sample: FailureSample, always_k: bool = True) -> dict[str, float]:
    """Pareto k matters only beside a large weight, and importing ArviZ for it takes a second."""
    statistics = {"ess": sample.ess, "largest_weight": float(sample.weight.max() / sample.pf)}
    if always_k or statistics["largest_weight"] >= LARGEST_WEIGHT_LIMIT or sample.ess < LEAST_ESS:
        statistics["pareto_k"] = pareto_k(sample.weight)
    return statistics


def trustworthy(sample: FailureSample) -> bool:
    """Whether the weights' own variance can be believed."""
    if sample.ess < LEAST_ESS:
        return False
    slight = sample.weight.max() < LARGEST_WEIGHT_LIMIT * sample.pf
    return bool(slight or not pareto_k(sample.weight) > PARETO_K_LIMIT)


def _heavy_weights(statistics: dict[str, float]) -> StatusWarning:
    message = (
        f"The importance density fits the failures poorly (effective size "
        f"{statistics['ess']:.0f}, Pareto k {statistics['pareto_k']:.2f}), so pf may be too low. "
        'The posterior is widened. Raise max_evals, or compare with method="subset".'
    )
    return StatusWarning("heavy_weights", message)


def _runs(sample: FailureSample, chains: int, cost: float) -> tuple[Run, ...]:
    """The estimate from each run's equal share of the draws, at ``cost`` evaluations a draw."""
    size = max(sample.n_families / chains, 1.0)
    totals = np.bincount(sample.run, sample.weight / sample.pf, chains)
    squares = np.bincount(sample.run, (sample.weight / sample.pf) ** 2, chains)
    return tuple(
        Run(
            total * chains * sample.pf,
            float(np.sqrt(max(square / total**2 - 1 / size, 0.0))) if total**2 else np.inf,
            round(size * cost),
        )
        for total, square in zip(totals, squares, strict=True)
    )
