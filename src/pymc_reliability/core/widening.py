"""Every way in which a posterior of pf is made wider than its simulation alone would have it.

Each stands for an error that the samples cannot measure, so each is a judgement.
"""

from dataclasses import replace

import numpy as np

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.posterior import POSTERIOR_DRAWS
from pymc_reliability.core.status import StatusWarning

# Student draws beyond this would stretch a posterior over hundreds of decades.
_FARTHEST_SCATTER = 12.0


def spanning(rng: np.random.Generator, first: Array, second: Array) -> Array:
    """Draws that give equal credit to two posteriors."""
    return rng.choice(np.concatenate([first, second]), POSTERIOR_DRAWS, replace=False)


def widened(
    rng: np.random.Generator, estimate: Estimate, other: Array, *causes: StatusWarning
) -> Estimate:
    """``estimate`` with a posterior that also spans the draws ``other``, and the reasons first."""
    posterior = spanning(rng, estimate.posterior, other)
    return replace(estimate, posterior=posterior, warnings=(*causes, *estimate.warnings))


def spread_of_heavy_weights(spread: float, largest_weight: float) -> float:
    """The c.o.v. to assume where a few weights carry an estimate.

    Such weights say little of what they missed, which can be several times the estimate.
    """
    return max(2 * spread, 3 * largest_weight, 1.0)


def spread_of_few_samples(cov: float, ess: float) -> float:
    """The c.o.v. to assume where a reweighted estimate rests on a few failures."""
    return max(2 * cov, 2 / np.sqrt(ess))


def with_sampling_error(
    rng: np.random.Generator, draws: Array, cov: float, degrees_of_freedom: float
) -> Array:
    """``draws`` with a further, independent error that is log-Student."""
    noise = np.sqrt(np.log1p(cov**2))
    scatter = rng.standard_t(max(degrees_of_freedom, 3), len(draws))
    scatter = np.clip(scatter, -_FARTHEST_SCATTER, _FARTHEST_SCATTER)
    log = np.log(draws) + noise * (scatter + noise / 2)
    return np.maximum(np.exp(-np.abs(log)), TINY)


def shifted(rng: np.random.Generator, draws: Array, log_shift: float, error: float) -> Array:
    """``draws`` moved by ``log_shift`` ± ``error`` in their logarithm."""
    return draws * np.exp(log_shift + error * rng.standard_normal(len(draws)))


def pushed_outward(rng: np.random.Generator, draws: Array, side: int, doubt: float) -> Array:
    """For an extreme that may fall short by ``doubt`` in log pf: half the draws move outward."""
    outward = side * doubt * np.maximum(rng.standard_normal(len(draws)), 0)
    return np.clip(draws * np.exp(outward), TINY, 1.0)


def higher_by_decades(rng: np.random.Generator, draws: Array, most: float) -> Array:
    return np.minimum(draws * 10 ** rng.uniform(0, most, len(draws)), 1.0)


def anywhere_between(rng: np.random.Generator, least: float, most: float) -> Array:
    return np.maximum(least + (most - least) * rng.random(POSTERIOR_DRAWS), TINY)


def anywhere_above(rng: np.random.Generator, log_curves: Array) -> Array:
    """Draws of a curve of log pf, half of them spread evenly in the logarithm up to a pf of 1."""
    log_curves = log_curves.copy()
    log_curves[::2] *= rng.random((len(log_curves[::2]), 1))
    return log_curves


def raised_toward_end(log_curves: Array, log_pf: Array, last: Array) -> Array:
    """Draws of the falling curve ``log_pf``, raised to meet the draws ``last`` at its end.

    A region that was missed there may matter anywhere before, in proportion to the fall so far.
    """
    excess = np.log(last[: len(log_curves)]) - log_pf[-1]
    return np.maximum(log_curves, log_pf + excess[:, None] * log_pf / min(log_pf[-1], -1e-9))
