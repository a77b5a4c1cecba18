"""The share of a posterior's draws that fail, where g has no other random input."""

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate, no_failures
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import posterior_around, posterior_of_no_failure
from pymc_reliability.core.problem import Problem

ENUMERATION = "enumeration"


def enumerated(rng: np.random.Generator, problem: Problem, rows: Array) -> Estimate:
    """From as many of ``rows`` as the cap allows. A failure's family is the number of its row."""
    count = len(rows)
    size = int(min(count, problem.remaining))
    chosen = np.sort(rng.choice(count, size, replace=False))
    g = problem(rows[chosen])
    failed = chosen[g <= 0]
    weights = np.full(len(failed), 1 / size)
    sample = FailureSample(rows[failed], g[g <= 0], weights, failed, 0 * failed, size)
    if len(failed):
        cov = sample.cov * np.sqrt(1 - size / count)
        posterior = posterior_around(rng, sample.pf, cov)
        return Estimate(ENUMERATION, min(sample.pf, 1.0), cov, size, posterior, sample)
    return _none_fails(rng, sample)


def averaged(rng: np.random.Generator, rows: Array, pf: Array) -> Estimate:
    """Over all of ``rows``, each of which has its own exact ``pf``."""
    failed, size = np.flatnonzero(pf), len(rows)
    sample = FailureSample(rows[failed], 0.0 * failed, pf[failed] / size, failed, 0 * failed, size)
    if len(failed):
        posterior = posterior_around(rng, sample.pf, 0.0)
        return Estimate(ENUMERATION, min(sample.pf, 1.0), 0.0, size, posterior, sample)
    return _none_fails(rng, sample)


def _none_fails(rng: np.random.Generator, sample: FailureSample) -> Estimate:
    size = sample.n_families
    posterior = posterior_of_no_failure(rng, 1.0, size)
    return no_failures(ENUMERATION, posterior, size, sample, f"None of the {size:,} draws fails")
