"""Plain Monte Carlo, in batches of bounded size."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate, Run
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.posterior import (
    missed_target,
    posterior_of_count,
    posterior_of_no_failure,
    upper_bound,
)
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.method import MonteCarlo

_BATCH_NUMBERS = 2**20
# Failures are counted in full, but only about this many numbers of them are kept per run.
_KEPT_NUMBERS = 2**21


def monte_carlo(
    rng: np.random.Generator, problem: Problem, settings: MonteCarlo, budget: Budget
) -> Estimate:
    streams = rng.spawn(budget.chains)
    parts: list[FailureSample] = []
    trials, hits, spent = np.zeros((3, budget.chains), dtype=int)
    while size := _next_size(problem, settings, budget, trials.sum(), hits.sum()):
        sizes = np.diff(np.linspace(0, size, budget.chains + 1).round()).astype(int)
        tasks = [(k, n, streams[k].spawn(1)[0]) for k, n in enumerate(sizes) if n]
        for run, part, n_evals in budget.map(partial(_draw, problem.limit_state), tasks):
            problem.charge(n_evals)
            parts.append(part)
            trials[run] += part.n_families
            hits[run] += round(part.pf * part.n_families)
            spent[run] += n_evals

    n, failures = int(trials.sum()), int(hits.sum())
    runs = tuple(
        Run(k / t, _cov(k, t), int(s)) for k, t, s in zip(hits, trials, spent, strict=True) if t
    )
    sample = FailureSample.pooled(parts, [part.n_families for part in parts])
    estimate = Estimate(
        settings.name,
        failures / n,
        _cov(failures, n),
        problem.n_evals,
        posterior_of_count(rng, failures, n),
        sample,
        runs,
    )
    if failures:
        return replace(estimate, warnings=missed_target(estimate.cov, budget))
    draws = posterior_of_no_failure(rng, 1.0, n)
    message = (
        f"None of {n:,} samples failed, so pf is reported as its 95% upper bound. Use "
        'method="auto", or raise max_evals.'
    )
    return replace(
        estimate,
        pf=upper_bound(draws),
        posterior=draws,
        warnings=(StatusWarning("no_failures", message),),
    )


def _cov(hits: int, trials: int) -> float:
    return float(np.sqrt(1 / hits - 1 / trials)) if hits else np.inf


def _next_size(
    problem: Problem, settings: MonteCarlo, budget: Budget, trials: int, hits: int
) -> int:
    if settings.draws is not None:
        wanted = float(settings.draws * budget.chains - trials)
    elif budget.target_cov is None:
        wanted = problem.remaining
    elif not trials:
        wanted = 1000
    elif _cov(hits, trials) <= budget.target_cov:
        wanted = 0
    else:
        missing = (_cov(hits, trials) / budget.target_cov) ** 2 - 1
        wanted = trials * min(1.05 * missing + 0.02, 4.0)
    return int(min(wanted, problem.remaining))


def _draw(
    limit_state: LimitState, task: tuple[int, int, np.random.Generator]
) -> tuple[int, FailureSample, int]:
    run, size, rng = task
    problem = Problem(limit_state)
    batch, room = max(_BATCH_NUMBERS // problem.dim, 1), max(_KEPT_NUMBERS // problem.dim, 100)
    hits, kept = 0, []
    for start in range(0, size, batch):
        u = rng.standard_normal((min(batch, size - start), problem.dim))
        g = problem(u)
        rows = np.flatnonzero(g <= 0)
        keep = rows[: max(room - hits, 0)]
        kept.append((u[keep], g[keep], start + keep))
        hits += len(rows)
    u, g, family = (np.concatenate(column) for column in zip(*kept, strict=True))
    weight = np.full(len(g), hits / size / max(len(g), 1))
    return run, FailureSample(u, g, weight, family, np.full(len(g), run), size), problem.n_evals
