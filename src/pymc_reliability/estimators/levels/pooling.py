"""Subset simulation as an estimator: planning independent runs and pooling them."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import chdtri

from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.posterior import (
    beta_posterior,
    disagreement,
    missed_target,
    posterior_around,
    posterior_of_count,
    posterior_of_no_failure,
    upper_bound,
)
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.levels.subset_run import SubsetRun, subset_run
from pymc_reliability.estimators.method import Subset

DEFAULT_DRAWS = 1000
# The levels to allow for before any run has shown how many there are.
_GUESSED_LEVELS = 8

_ENDINGS = {
    "stalled": "The thresholds stalled at g = {threshold:.4g}: g is flat there, or has its "
    "minimum. Check whether the system can fail at all.",
    "max_levels": "The level limit was reached at g = {threshold:.4g}. Check whether the system "
    "can fail at all, or raise max_levels.",
    "max_evals": "The evaluations ran out at g = {threshold:.4g}. Raise max_evals, or use fewer "
    "chains or draws.",
}


def subset_runs(
    rng: np.random.Generator,
    problem: Problem,
    settings: Subset,
    budget: Budget,
    reserved_evals: float = 0,
    earlier: Sequence[SubsetRun] = (),
) -> list[SubsetRun]:
    """The runs that ``budget`` asks for, leaving ``reserved_evals`` rows of the cap unspent."""
    runs = list(earlier)
    problem.stage = "subset simulation"
    while wave := _next_wave(problem.remaining - reserved_evals, settings, budget, runs):
        count, draws, eval_budget = wave
        tasks = list(enumerate(rng.spawn(count), len(runs)))
        task = partial(_run, problem.limit_state, settings, draws, eval_budget)
        for run in budget.map(task, tasks):
            problem.charge(run.n_evals)
            runs.append(run)
    if not runs:
        raise InputError(
            f"max_evals={budget.max_evals} is too few for one run of subset simulation with these "
            "settings. Raise it, or lower draws."
        )
    return runs


def _run(
    limit_state: LimitState,
    settings: Subset,
    draws: int,
    eval_budget: float,
    task: tuple[int, np.random.Generator],
) -> SubsetRun:
    return subset_run(task[1], Problem(limit_state, eval_budget), settings, draws, run=task[0])


def _next_wave(
    left: float, settings: Subset, budget: Budget, runs: Sequence[SubsetRun]
) -> tuple[int, int, float] | None:
    """How many runs to start now, their draws, and the rows that each may evaluate."""
    usual = settings.draws or DEFAULT_DRAWS
    count = budget.chains - len(runs)
    if np.isinf(left):
        return (count, usual, left) if count > 0 else None

    if not runs:  # a first run alone shows how many levels the others need
        share = left / min(budget.chains, max(left // (50 * settings.least_draws), 1))
        fitting = share / (_GUESSED_LEVELS * np.log(0.1) / np.log(settings.p0))
        draws = settings.draws or int(max(min(usual, fitting), 2 * settings.least_draws))
        return (1, draws, min(left, max(2 * share, 12 * draws))) if draws <= left else None
    if not any(run.pf for run in runs) and (count <= 0 or runs[-1].ending == "max_evals"):
        return None

    levels = max(sum(len(run.levels) for run in runs) / len(runs), len(runs[-1].levels)) + 0.3
    wanted: float = left if budget.fill else max(count, 0) * usual * levels
    if budget.target_cov is not None and count <= 0:
        missing = (pooled_cov(runs)[0] / budget.target_cov) ** 2 - 1
        done = sum(run.size for run in runs) * levels
        wanted = done * min(1.1 * missing + 0.1, 8.0) if missing > 0 else 0
    wanted = min(wanted, left)
    if settings.draws is not None:
        count, draws = int(wanted / (usual * levels) + 0.05), usual
        count = max(count, int(wanted > 0 and left > usual * levels))
    else:
        if count <= 0:  # runs far smaller than the earlier ones would add little
            count = min(budget.chains, int(wanted / levels / max(run.size for run in runs) + 0.5))
        count = min(count, int(wanted / levels / (5 * settings.least_draws)))
        count = max(count, int(wanted / levels / 100_000)) if count else 0
        draws = int(wanted / levels / max(count, 1) + 0.5)
    return (count, draws, left // count) if count > 0 else None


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
    rng: np.random.Generator, runs: Sequence[SubsetRun], settings: Subset, budget: Budget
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
    ratio = disagreement(summaries)
    others = sum(run.pf > 0 for run in runs) - 1
    found = [run.pf for run in runs if run.pf > 0]
    # A run with a single ancestor has so wide an error bar that it would excuse any gap.
    lone = others and max(found) > 50 * np.median(sorted(found)[:-1]) and runs[0].size >= 500
    if lone or (others and ratio > 1.5 * chdtri(others, 1e-3) / others):
        message = (
            f"The runs range from {min(found):.2g} to {max(found):.2g}, more than their error bars "
            'allow, so they may have found different regions. Use method="auto".'
        )
        warnings.append(StatusWarning("runs_disagree", message))
    return Estimate(
        Subset.name,
        min(sample.pf, 1.0),
        cov,
        sum(run.n_evals for run in runs),
        draws,
        sample,
        summaries,
        (*warnings, *missed_target(cov, budget)),
    )


def _ending(run: SubsetRun) -> StatusWarning:
    threshold = run.levels[-2].threshold if len(run.levels) > 1 else np.inf
    return StatusWarning(run.ending, _ENDINGS[run.ending].format(threshold=threshold))


def _bound_only(rng: np.random.Generator, runs: Sequence[SubsetRun]) -> Estimate:
    """No run saw a failure, so pf lies somewhere below the deepest level that was reached."""
    run = min(runs, key=lambda run: np.prod([level.probability for level in run.levels[:-1]]))
    reached = float(np.prod([level.probability for level in run.levels[:-1]]))
    spread = np.sqrt(np.expm1(sum(np.log1p(level.variance) for level in run.levels[:-1])))
    draws = posterior_of_no_failure(
        rng, posterior_around(rng, reached, spread, 10), run.levels[-1].ess
    )
    message = "No failure was found, so pf is reported as its 95% upper bound."
    return Estimate(
        Subset.name,
        upper_bound(draws),
        np.inf,
        sum(run.n_evals for run in runs),
        draws,
        FailureSample.empty(run.sample.u.shape[1]),
        tuple(run.summary for run in runs),
        (StatusWarning("no_failures", message), _ending(run)),
    )
