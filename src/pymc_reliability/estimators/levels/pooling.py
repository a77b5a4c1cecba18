"""One estimate from independent runs of subset simulation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate, LevelStats, Run, no_failures
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import (
    POSTERIOR_DRAWS,
    posterior_around,
    posterior_of_count,
    posterior_of_no_failure,
)
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.levels.subset_run import SubsetRun

SUBSET = "subset"
# A run with a single ancestor has so wide an error bar that it would excuse any gap. So one that
# is this many times the others' median disagrees with them, unless the runs are small.
_LONE_RUN_RATIO, _LONE_RUN_DRAWS = 50, 500

_ENDINGS = {
    "stalled": "The thresholds stalled at g = {threshold:.4g}: g is flat there, or has its "
    "minimum. Check whether the system can fail at all.",
    "max_levels": "The level limit was reached at g = {threshold:.4g}. Check whether the system "
    "can fail at all, or raise max_levels.",
    "max_evals": "The evaluations ran out at g = {threshold:.4g}. Raise max_evals, or use fewer "
    "chains or draws.",
}


def pooled_cov(runs: Sequence[SubsetRun]) -> tuple[float, float]:
    """The c.o.v. of the mean of runs, and its degrees of freedom.

    Each run's own figure misses whatever the run did not see, so the spread between runs
    takes over where it is larger.
    """
    found = [run for run in runs if run.pf > 0]
    if not found:
        return np.inf, 0.0
    shares = np.array([run.size for run in runs]) / sum(run.size for run in runs)
    unit_variance = np.mean([np.log1p(run.cov**2) * run.size for run in found])
    variance = shares**2 @ np.expm1(unit_variance / np.array([run.size for run in runs]))
    ancestors = sum(1 / (run.sample.cov**2 + 1 / run.sample.n_families) for run in found)
    if len(runs) > 1:
        ratios = np.array([run.pf for run in runs]) / (shares @ [run.pf for run in runs])
        between = shares @ (ratios - 1) ** 2 / (len(runs) - 1)
        # A few runs often spread more than their figures by chance; a plain maximum overstates.
        variance = max(variance, between - variance / 2)
    return float(np.sqrt(variance)), 4.0 + ancestors


def pool(
    rng: np.random.Generator, runs: Sequence[SubsetRun], settings: LevelSettings, budget: Budget
) -> Estimate:
    """One estimate from independent runs."""
    # A run that was cut short says nothing of pf beyond a bound; counting it as 0 would bias low.
    finished = [run for run in runs if run.pf > 0 or run.ending == "stalled"]
    if not any(run.pf for run in finished):
        return _bound_only(rng, runs)
    sample = FailureSample.pooled([run.sample for run in finished], [run.size for run in finished])
    cov, degrees_of_freedom = pooled_cov(finished)
    if all(len(run.levels) == 1 for run in finished):
        draws = posterior_of_count(rng, len(sample), sample.n_families)
    elif settings.posterior == "beta":
        draws = beta_posterior(rng, [run.levels for run in finished])
    else:
        draws = posterior_around(rng, sample.pf, cov, degrees_of_freedom)

    summaries = tuple(run.summary for run in runs)
    warnings = [_ending(run) for run in runs if run.ending != "ok" and len(run.sample) < 3][:1]
    found = [run.pf for run in runs if run.pf > 0]
    lone = len(found) > 1 and max(found) > _LONE_RUN_RATIO * np.median(sorted(found)[:-1])
    if (lone and runs[0].size >= _LONE_RUN_DRAWS) or runs_disagree(summaries):
        message = (
            f"The runs range from {min(found):.2g} to {max(found):.2g}, more than their error bars "
            'allow, so they may have found different regions. Use method="auto".'
        )
        warnings.append(StatusWarning("runs_disagree", message))
    return Estimate(
        SUBSET,
        min(sample.pf, 1.0),
        cov,
        sum(run.n_evals for run in runs),
        draws,
        sample,
        summaries,
        (*warnings, *budget.missed_target(cov)),
    )


def _ending(run: SubsetRun) -> StatusWarning:
    assert run.ending != "ok"
    threshold = run.levels[-2].threshold if len(run.levels) > 1 else np.inf
    return StatusWarning(run.ending, _ENDINGS[run.ending].format(threshold=threshold))


def _bound_only(rng: np.random.Generator, runs: Sequence[SubsetRun]) -> Estimate:
    """No run saw a failure, so pf lies somewhere below the deepest level that was reached."""
    run = min(runs, key=lambda run: np.prod([level.probability for level in run.levels[:-1]]))
    reached = float(np.prod([level.probability for level in run.levels[:-1]]))
    spread = np.sqrt(np.expm1(sum(np.log1p(level.variance) for level in run.levels[:-1])))
    deepest = posterior_around(rng, reached, spread, 10)
    bound = no_failures(
        SUBSET,
        posterior_of_no_failure(rng, deepest, run.levels[-1].ess),
        sum(run.n_evals for run in runs),
        FailureSample.empty(run.sample.u.shape[1]),
    )
    summaries = tuple(run.summary for run in runs)
    return replace(bound, runs=summaries, warnings=(*bound.warnings, _ending(run)))


def disagreement(runs: Sequence[Run]) -> float:
    """The runs' variance in log pf over what their own error bars predict."""
    found = [run for run in runs if run.pf > 0 and run.cov > 0]
    if len(found) < 2:
        return np.nan
    log_pf = np.log([run.pf for run in found])
    precision = 1 / np.log1p(np.square([run.cov for run in found]))
    centre = precision @ log_pf / precision.sum()
    return float(precision @ (log_pf - centre) ** 2 / (len(found) - 1))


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


def disagreement_limit(runs: Sequence[Run]) -> float:
    """What sound runs exceed once in a thousand times, and half as much again for their skew."""
    others = sum(run.pf > 0 and run.cov > 0 for run in runs) - 1
    return float(1.5 * chdtri(others, 1e-3) / others) if others > 0 else np.inf


def runs_disagree(runs: Sequence[Run]) -> bool:
    return disagreement(runs) > disagreement_limit(runs)
