"""Posterior draws of pf, given what a simulation measured."""

import numpy as np

from pymc_reliability.core.arrays import TINY, Array

# Enough for the ends of a 95% interval to be steady.
POSTERIOR_DRAWS = 4000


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
