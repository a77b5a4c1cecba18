"""pf by looking at every case: each draw of a posterior, or each combination of a few states."""

import numpy as np

from pymc_reliability.core.arrays import TINY, Array, resample
from pymc_reliability.core.estimate import EXACT, Estimate, no_failures
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import (
    POSTERIOR_DRAWS,
    posterior_around,
    posterior_of_no_failure,
)
from pymc_reliability.core.problem import UNDEFINED_SHARE, Problem
from pymc_reliability.core.states import States
from pymc_reliability.core.status import StatusWarning

ENUMERATION = "enumeration"
# The failures that are drawn for an exact pf.
_FAILURES = 2000
# The posterior of an exact pf allows this much for rounding.
_ROUNDING = 1e-8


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


def over_every_state(rng: np.random.Generator, problem: Problem, states: States) -> Estimate:
    """Where every input is discrete."""
    problem.stage, counts = "enumerating", np.diff(states.first)
    held = states.first[:-1] + np.indices(counts.tolist()).reshape(len(counts), -1).T
    g, chances = problem.tolerant(states.scores(held)), states.chance[held].prod(axis=1)
    pf, undefined = min(chances[g <= 0].sum(), 1.0), np.where(np.isnan(g), chances, 0.0)
    if undefined.sum() > UNDEFINED_SHARE * pf:
        raise problem.undefined_at(states.scores(held[np.argmax(undefined)]))
    if not pf:
        return impossible(problem.dim)
    rows, numbers = resample(rng, chances * (g <= 0), _FAILURES), np.arange(_FAILURES)
    u = states.scores(held[rows], rng.uniform(1e-6, 1 - 1e-6, (_FAILURES, len(counts))))
    weights = np.full(_FAILURES, pf / _FAILURES)
    sample = FailureSample(u, g[rows], weights, numbers, 0 * numbers, _FAILURES)
    return exact(
        rng, pf, sample, f"g was evaluated in all {len(held):,} combinations of the states"
    )


def exact(rng: np.random.Generator, pf: float, sample: FailureSample, reason: str) -> Estimate:
    notes = (f"pf is exact: {reason}.",)
    return Estimate(EXACT, pf, 0.0, 0, posterior_around(rng, pf, _ROUNDING), sample, notes=notes)


def impossible(dim: int) -> Estimate:
    message = "No combination of the events makes g ≤ 0, so pf is 0. Check the model's logic."
    draws, warnings = np.full(POSTERIOR_DRAWS, TINY), (StatusWarning("no_failures", message),)
    return Estimate(EXACT, 0.0, np.inf, 0, draws, FailureSample.empty(dim), (), warnings)
