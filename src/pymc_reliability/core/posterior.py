"""Posterior draws of pf, given what a simulation measured."""

from collections.abc import Sequence

import numpy as np

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import LevelStats, Run
from pymc_reliability.core.status import StatusWarning

POSTERIOR_DRAWS = 4000
# Above what one run of subset simulation can report, so it takes several that are all too small.
_USELESS_COV = 2.1


def posterior_around(
    rng: np.random.Generator, pf: float, cov: float, degrees_of_freedom: float = np.inf
) -> Array:
    """Log-Student draws about an unbiased estimate, whose c.o.v. has these degrees of freedom.

    An unbiased estimate with a skewed error is too low more often than too high, so the centre
    lies above it.
    """
    variance = np.log1p(cov**2)
    noise = rng.standard_t(np.clip(degrees_of_freedom, 3.0, 1e6), POSTERIOR_DRAWS)
    log_pf = np.log(pf) + variance / 2 + np.sqrt(variance) * noise
    return np.clip(np.exp(-np.abs(log_pf)), TINY, 1.0)


def posterior_of_count(rng: np.random.Generator, hits: float, trials: float) -> Array:
    """Draws given ``hits`` in ``trials`` independent trials, under Jeffreys' prior."""
    return np.maximum(rng.beta(hits + 0.5, trials - hits + 0.5, POSTERIOR_DRAWS), TINY)


def posterior_of_no_failure(
    rng: np.random.Generator, reached: Array | float, trials: float
) -> Array:
    """Draws when ``trials`` samples, of a region of probability ``reached``, held no failure."""
    return np.maximum(reached * rng.beta(1.0, trials + 1, POSTERIOR_DRAWS), TINY)


def upper_bound(posterior: Array) -> float:
    return float(np.quantile(posterior, 0.95))


def beta_posterior(rng: np.random.Generator, runs: Sequence[Sequence[LevelStats]]) -> Array:
    """The textbook posterior (Zuev et al. 2012): a Beta law with the moments of the product.

    Each level is Beta(hits + 1, misses + 1). Runs are averaged as independent estimates.
    """
    means, variances = [], []
    for levels in runs:
        n = np.array([level.draws for level in levels])
        hits = n * np.array([level.probability for level in levels])
        mean = np.prod((hits + 1) / (n + 2))
        means.append(mean)
        variances.append(
            mean**2 * np.expm1(np.sum(np.log((hits + 2) * (n + 2) / (hits + 1) / (n + 3))))
        )
    mean, variance = np.mean(means), np.sum(variances) / len(runs) ** 2
    total = mean * (1 - mean) / variance - 1
    return np.maximum(rng.beta(mean * total, (1 - mean) * total, POSTERIOR_DRAWS), TINY)


def spanning(rng: np.random.Generator, posteriors: Sequence[Array]) -> Array:
    """Draws that give equal credit to estimates which disagree."""
    return rng.choice(np.concatenate(posteriors), POSTERIOR_DRAWS, replace=False)


def disagreement(runs: Sequence[Run]) -> float:
    """The runs' variance in log pf over what their own error bars predict."""
    found = [run for run in runs if run.pf > 0 and run.cov > 0]
    if len(found) < 2:
        return np.nan
    log_pf = np.log([run.pf for run in found])
    precision = 1 / np.log1p(np.square([run.cov for run in found]))
    centre = precision @ log_pf / precision.sum()
    return float(precision @ (log_pf - centre) ** 2 / (len(found) - 1))


def missed_target(cov: float, budget: Budget) -> tuple[StatusWarning, ...]:
    if budget.target_cov is None and _USELESS_COV < cov < np.inf:
        message = f"With a c.o.v. of {cov:.2g} the estimate says little. Raise max_evals or draws."
        return (StatusWarning("max_evals", message),)
    if budget.target_cov is None or cov <= budget.target_cov:
        return ()
    message = (
        f"The cap of {budget.max_evals:,} evaluations was reached at a c.o.v. of {cov:.2g}, above "
        f"the target of {budget.target_cov:.2g}. Raise max_evals, or accept a larger target_cov."
    )
    return (StatusWarning("max_evals", message),)
