"""Runs that each trace a whole falling curve: planning them, and pooling them into one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import chdtri

from pymc_reliability.analyses.curves.curve import CURVE_DRAWS, Curve, CurveEstimate
from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.checks import require_memory
from pymc_reliability.core.estimate import Estimate, Run
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import disagreement, missed_target, posterior_around
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.levels.driver import Population
from pymc_reliability.estimators.levels.pooling import DEFAULT_DRAWS, pooled_cov
from pymc_reliability.estimators.levels.subset_run import SubsetRun
from pymc_reliability.estimators.method import Subset
from pymc_reliability.estimators.probe import probe
from pymc_reliability.estimators.susi.family import Family
from pymc_reliability.estimators.susi.interpolation import interpolate, interpolation_error

# Evaluations for each draw of a level, summed over the levels, before any run has shown them.
_GUESSED_COST = 30
_LARGEST_RUN = 100_000


@dataclass(frozen=True)
class Trace:
    """One run's log q at rising ``y``, with its variance; ``run`` holds its last failures.

    ``failures`` has a few failing points from each level. ``bound`` is a y beyond the last node
    at which no failure was found, with the probability that the search had come down to.
    ``escapes`` is the share of failures that were safe at the level before, at its worst, and
    the y of that level.
    """

    y: Array
    log_q: Array
    variance: Array
    run: SubsetRun
    failures: Array
    bound: tuple[float, float] | None = None
    escapes: tuple[float, float] = (0.0, np.nan)


@dataclass(frozen=True)
class Task:
    """What one run is given. ``earlier`` are the runs that had ended before it began."""

    rng: np.random.Generator
    index: int
    draws: int
    eval_budget: float
    earlier: tuple[Trace, ...]

    def first_level(self, problem: Problem) -> Population:
        require_memory(
            3 * self.draws * problem.dim,
            f"{self.draws:,} draws of {problem.dim:,} inputs were asked for",
            "Use fewer draws and more chains.",
        )
        u = self.rng.standard_normal((self.draws, problem.dim))
        return Population.independent(u, problem(u))


def traced_runs(
    rng: np.random.Generator,
    problem: Problem,
    settings: Subset,
    budget: Budget,
    trace: Callable[[Task], Trace],
    reserved_evals: float = 0,
    give_up: Callable[[Trace], bool] = lambda _: False,
) -> list[Trace]:
    """A first run to learn the cost, then as many as ``budget`` asks for."""
    traces: list[Trace] = []
    while wave := _next_wave(problem.remaining - reserved_evals, settings, budget, traces):
        count, draws, eval_budget = wave
        task = partial(Task, draws=draws, eval_budget=eval_budget, earlier=tuple(traces[:8]))
        tasks = [task(own, index) for index, own in enumerate(rng.spawn(count), len(traces))]
        for each in budget.map(trace, tasks):
            problem.charge(each.run.n_evals)
            traces.append(each)
        if give_up(traces[0]):
            break
    if not traces:
        raise InputError(
            f"max_evals={budget.max_evals} is too few for one run of subset simulation with these "
            "settings. Raise it, or lower draws."
        )
    return traces


def _next_wave(
    left: float, settings: Subset, budget: Budget, traces: Sequence[Trace]
) -> tuple[int, int, float] | None:
    """How many runs to start now, their draws, and the rows that each may evaluate."""
    usual, least = settings.draws or DEFAULT_DRAWS, 5 * settings.least_draws
    if not traces:
        fitting = max(left / budget.chains / _GUESSED_COST, min(least, left / _GUESSED_COST))
        draws = settings.draws or int(max(min(usual, fitting), settings.least_draws))
        return (1, draws, left) if 2 * draws <= left else None
    runs = [each.run for each in traces]
    count, done = budget.chains - len(runs), sum(run.size for run in runs)
    reached = any(len(each.y) for each in traces)
    if runs[-1].ending == "max_evals" or (count <= 0 and not reached):
        return None
    # A run that needs a level more than the others shrinks its last ones, and arrives too.
    unit = sum(run.n_evals for run in runs) / done
    wanted = left / unit if budget.fill else max(count, 0) * usual
    if budget.target_cov is not None and count <= 0:
        missing = (worst_cov(traces) / budget.target_cov) ** 2 - 1
        wanted = done * min(1.1 * missing + 0.1, 8.0) if missing > 0 else 0
    wanted = min(wanted, left / unit)
    if settings.draws is not None:
        count = min(int(np.ceil(wanted / usual - 1e-9)), int(min(left / unit / usual, 1e6)))
    else:
        if count <= 0:  # runs far smaller than the earlier ones would add little
            count = min(budget.chains, int(wanted / max(run.size for run in runs) + 0.5))
        worth_one = wanted >= max(runs[0].size / 2, settings.least_draws)
        count = min(count, max(int(wanted / least), int(worth_one)))
        count = max(count, int(wanted / _LARGEST_RUN)) if count else 0
    if count < 1:
        return None
    return count, settings.draws or int(wanted / count), left if np.isinf(left) else left // count


def worst_cov(traces: Sequence[Trace]) -> float:
    reached = [each for each in traces if len(each.y)]
    return float(np.sqrt(np.expm1(averaged(reached)[2][-1]))) if reached else np.inf


def averaged(traces: Sequence[Trace]) -> tuple[Array, Array, Array, Array]:
    """The nodes of the furthest run, with log q of the mean, its variance, and each run's log q.

    A run that ended sooner goes on in proportion to the furthest, and adds no more precision.
    """
    furthest = max(traces, key=lambda each: (each.y[-1], len(each.y)))
    y = furthest.y
    sizes = np.array([each.run.size for each in traces])
    log_q, steps = np.empty((2, len(traces), len(y)))
    covers = np.array([y <= each.y[-1] for each in traces])
    for k, each in enumerate(traces):
        beyond = furthest.log_q - interpolate(y, furthest.log_q, each.y[-1:])
        log_q[k] = interpolate(each.y, each.log_q, y) + np.where(covers[k], 0.0, beyond)
        steps[k] = np.diff(np.interp(y, each.y, each.variance), prepend=0.0) * sizes[k]
    covers[:, 0] = True
    within = np.cumsum((steps * covers).sum(axis=0) / covers.sum(axis=0) / (sizes @ covers))
    shares, top = sizes / sizes.sum(), log_q.max(axis=0)
    mean = top + np.log(shares @ np.exp(log_q - top))
    between = shares @ np.expm1(log_q - mean) ** 2 / max(len(traces) - 1, 1)
    variance = np.maximum.accumulate(np.maximum(within, np.log1p(between)))
    return y, np.minimum.accumulate(np.minimum(mean, 0.0)), variance, log_q


def pooled_curve(
    rng: np.random.Generator,
    problem: Problem,
    family: Family,
    traces: Sequence[Trace],
    budget: Budget,
    p_min: float,
    probing: float,
) -> CurveEstimate:
    """One falling curve from independent runs, as far as the end of the span if that is finite."""
    reached = [each for each in traces if len(each.y)]
    if not reached:
        return _bound_only(rng, family, traces)
    y, log_q, variance, by_run = averaged(reached)
    # Errors add up level by level, so log q wanders like a random walk along the curve.
    steps = np.sqrt(np.diff(variance, prepend=0.0)) * rng.standard_normal((CURVE_DRAWS, len(y)))
    degrees_of_freedom = np.clip(pooled_cov([each.run for each in reached])[1], 4.0, 1e6)
    walk = np.cumsum(steps, axis=1) / np.sqrt(
        rng.chisquare(degrees_of_freedom, (CURVE_DRAWS, 1)) / degrees_of_freedom
    )
    draws = log_q + variance / 2 + walk

    last = _last_node(rng, reached, log_q[-1], variance[-1], by_run[:, -1])
    if probing and problem.remaining >= 100 and len(reached[0].run.levels) > 1:
        own = problem.view(family.at(y[-1]))
        probed = probe(rng, own, last, min(probing, problem.remaining))
        if probed.warnings != last.warnings:
            # The missed region may matter anywhere above the node at which it was seen.
            excess = np.log(probed.posterior[:CURVE_DRAWS]) - log_q[-1]
            draws = np.maximum(draws, log_q + excess[:, None] * log_q / min(log_q[-1], -1e-9))
        last = replace(probed, n_evals=last.n_evals)
    draws = np.minimum.accumulate(np.minimum(draws, 0.0), axis=1)
    error = interpolation_error(y, log_q, np.sqrt(np.diff(variance, prepend=0.0)))

    warnings = [
        each._replace(message=f"At {family.label(y[-1])}: {each.message}") for each in last.warnings
    ]
    warnings += missed_target(last.cov, budget)
    found, notes = np.ones(len(y), dtype=bool), []
    if y[-1] < family.span[1]:
        bound = min(
            (each.bound for each in reached if each.bound and each.bound[0] > y[-1]),
            default=(family.span[1], np.exp(log_q[-1])),
        )
        log_bound = min(np.log(max(bound[1], TINY)), log_q[-1])
        if log_bound > np.log(p_min):
            warnings.append(_cut_short(family, y[-1], log_bound, reached))
        elif np.isfinite(family.span[1]):
            notes.append(f"Beyond {family.label(y[-1])}, pf is reported as an upper bound.")
        for beyond in np.unique([end for end in (bound[0], family.span[1]) if np.isfinite(end)]):
            below = draws[:, found.sum() - 1] - log_q[found.sum() - 1] + log_bound
            below = below + np.log1p(-rng.random(CURVE_DRAWS))
            y, log_q = np.append(y, beyond), np.append(log_q, log_bound)
            found, error = np.append(found, False), np.append(error, 0.0)
            draws = np.column_stack([draws, np.minimum(below, draws[:, -1])])
    wiggle = error * rng.standard_normal((CURVE_DRAWS, len(error)))
    curve = Curve(y, log_q, found, draws, wiggle, -1, family.integer)
    return CurveEstimate(curve, Subset.name, {"last_node": last}, tuple(warnings), tuple(notes))


def _last_node(
    rng: np.random.Generator, traces: Sequence[Trace], log_q: float, variance: float, by_run: Array
) -> Estimate:
    """The estimate at the far end, which rests on every level of every run."""
    runs = tuple(
        Run(float(np.exp(own)), each.run.cov, each.run.n_evals, each.run.levels)
        for each, own in zip(traces, by_run, strict=True)
    )
    warnings = []
    others = len(runs) - 1
    if others and disagreement(runs) > 1.5 * chdtri(others, 1e-3) / others:
        message = (
            f"The runs range from {np.exp(by_run.min()):.2g} to {np.exp(by_run.max()):.2g}, more "
            "than their error bars allow, so they may have found different regions. Use "
            'method="importance".'
        )
        warnings.append(StatusWarning("runs_disagree", message))
    pf, cov = float(np.exp(log_q)), float(np.sqrt(np.expm1(variance)))
    return Estimate(
        Subset.name,
        pf,
        cov,
        sum(run.n_evals for run in runs),
        posterior_around(rng, pf, cov, 10),
        FailureSample.empty(traces[0].failures.shape[1]),
        runs,
        tuple(warnings),
    )


def _cut_short(
    family: Family, y: float, log_bound: float, traces: Sequence[Trace]
) -> StatusWarning:
    known = f"Beyond {family.label(y)} it is only known to lie below {np.exp(log_bound):.2g}."
    endings = {each.run.ending for each in traces}
    if "max_evals" in endings:
        remedy = "Raise max_evals or p_min, or use fewer chains or draws."
        return StatusWarning(
            "max_evals", f"The evaluations ran out along the curve. {known} {remedy}"
        )
    if "max_levels" in endings:
        remedy = "Raise max_levels or p_min."
        return StatusWarning("max_levels", f"The level limit ended the curve. {known} {remedy}")
    remedy = "Check whether any lower probability is possible."
    return StatusWarning("stalled", f"The levels stalled along the curve. {known} {remedy}")


def _bound_only(rng: np.random.Generator, family: Family, traces: Sequence[Trace]) -> CurveEstimate:
    """No run met a failure even at the riskier end."""
    bound = max(min(each.bound[1] for each in traces if each.bound), TINY)
    draws = np.log(bound) + np.log1p(-rng.random((CURVE_DRAWS, 1))) * np.ones(2)
    curve = Curve(
        np.array(family.span),
        np.full(2, np.log(bound)),
        np.zeros(2, dtype=bool),
        draws,
        np.zeros((CURVE_DRAWS, 1)),
        -1,
        family.integer,
    )
    message = (
        f"No failure was found even at {family.label(family.span[0])}, so the curve is an upper "
        "bound. Check whether the system can fail there; widen span, or raise max_evals."
    )
    return CurveEstimate(curve, Subset.name, {}, (StatusWarning("no_failures", message),))
