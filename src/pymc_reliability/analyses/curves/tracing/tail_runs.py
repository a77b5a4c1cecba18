"""A distribution's lower tail from every sample of subset simulation (Blandfort 2021, Alg. 3)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from pymc_reliability.analyses.curves.curve import CurveEstimate
from pymc_reliability.analyses.curves.tracing.pooling import Task, Trace, pooled_curve, traced_runs
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import LevelStats
from pymc_reliability.core.limit_state import LimitState, Wrapper
from pymc_reliability.core.problem import Problem
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.levels.driver import LevelStep, Population, measure, run_levels
from pymc_reliability.estimators.levels.kernels import Below
from pymc_reliability.estimators.levels.subset_run import (
    SubsetRun,
    SubsetSchedule,
    last_sample,
    next_threshold,
    run_cov,
)
from pymc_reliability.estimators.method import Subset
from pymc_reliability.estimators.probe import probe_budget
from pymc_reliability.estimators.susi.family import Family

# The first level is read at these shares of its samples, and later ones at this ratio of shares.
_BODY = ndtr(np.arange(3.5, -3.5, -0.15))
_RATIO = 0.7


@dataclass(frozen=True)
class Margin(Wrapper):
    """``sign * (x - value)``, where x is what ``inner`` computes."""

    inner: LimitState
    sign: int
    value: float

    forwarded = ("has_gradient", "describe")

    def __call__(self, u: Array) -> Array:
        return self.sign * (self.inner(u) - self.value)

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        x, slope = self.inner.value_and_gradient(u)  # type: ignore[attr-defined]
        return self.sign * (x - self.value), self.sign * slope


class _TailSchedule(SubsetSchedule):
    """Falling thresholds that end at a probability, and not at a value."""

    def __init__(self, problem: Problem, settings: Subset, draws: int, p_min: float) -> None:
        super().__init__(problem, settings, draws, goal=-np.inf)
        self.p_min = p_min

    def step(self, population: Population, levels: list[LevelStats]) -> LevelStep:
        settings = self.settings
        threshold, kept = next_threshold(
            population.values, population.u, settings.p0, settings.bias_correction
        )
        reached = np.prod([level.probability for level in levels]) * kept.mean()
        ahead = np.ceil(np.log(self.p_min / reached) / np.log(settings.p0) - 1e-9)
        if ahead <= 0:
            return LevelStep(kept, threshold)
        size = int(min(self.draws, self.problem.remaining / ahead))
        size = max(size, int(min(settings.least_draws, self.problem.remaining)))
        if kept.all() and [level.probability for level in levels[-3:]] == [1, 1, 1]:
            self.ending = "stalled"
        elif len(levels) + 1 >= (settings.max_levels or np.inf):
            self.ending = "max_levels"
        elif size < settings.least_draws:
            self.ending = "max_evals"
        else:
            return LevelStep(kept, threshold, Below(self.problem, threshold), size)
        return LevelStep(kept, threshold)


def _readings(population: Population, step: LevelStep, first: bool) -> Array:
    """The falling values at which to read one level's empirical distribution."""
    x = np.sort(population.values)
    kept = np.count_nonzero(step.weights)
    shares = _BODY if first else _RATIO ** np.arange(1, 40)
    ranks = np.unique(np.append(np.ceil(shares * len(x)), len(x)).astype(int))
    ranks = ranks[(ranks > 1.1 * kept) & (first | (ranks < len(x)))]
    values = x[np.append(kept, ranks) - 1]
    values = values[np.isfinite(values)]
    # An atom is a step, which needs a node at its foot as well as on its top.
    points = (population.u[np.flatnonzero(population.values == v)[:50]] for v in values)
    atoms = values[[bool((u != u[0]).any()) for u in points]]
    if len(atoms):
        distinct = np.unique(x[np.isfinite(x)])
        atoms = np.append(atoms, distinct if len(distinct) <= 100 else [])
        feet = atoms - 1e-9 * np.maximum(np.abs(atoms), np.ptp(distinct))
        values = np.concatenate([values, atoms, feet])
        values = values[values >= x[kept - 1]]
    return np.unique(values)[::-1]


def tail_run(limit_state: LimitState, settings: Subset, p_min: float, task: Task) -> Trace:
    """P(x ≤ -y) at rising y, where x is what ``limit_state`` computes."""
    problem = Problem(limit_state, task.eval_budget)
    schedule = _TailSchedule(problem, settings, task.draws, p_min)
    start = task.first_level(problem)
    levels: list[LevelStats] = []
    nodes: list[tuple[float, float, float]] = []
    ladder = run_levels(task.rng, start, schedule, settings.kernel, settings.chain_length)
    for population, step, level in ladder:
        thin = replace(population, u=population.u[:, :0])
        for value in _readings(population, step, first=not levels):
            if nodes and -value <= nodes[-1][0]:
                continue
            reading = LevelStep(population.values <= value, value)
            through = [*levels, measure(population, reading)]
            sample = last_sample(thin, reading, through, task.draws, task.index)
            variance = np.log1p(run_cov(tuple(through), sample) ** 2) + 0.25 / task.draws**2
            nodes.append((-value, np.log(sample.pf), variance))
        levels.append(level)
    sample = last_sample(population, step, levels, task.draws, task.index)
    run = SubsetRun(tuple(levels), sample, problem.n_evals, schedule.ending, sample.u[:3])
    y, log_q, variances = np.array(nodes).reshape(-1, 3).T
    return Trace(y, log_q, variances, run, sample.u[:3])


def tail_family(limit_state: LimitState, sign: int, name: str, span: tuple[float, float]) -> Family:
    """The events ``sign * x ≤ -y``, whose probability falls with y."""
    return Family(partial(Margin, limit_state, sign), span, name, sign=-sign)


def tail_curve(
    rng: np.random.Generator,
    limit_state: LimitState,
    sign: int,
    name: str,
    settings: Subset,
    budget: Budget,
    p_min: float,
) -> CurveEstimate:
    """The falling curve of :func:`tail_family`, from the body of x down to ``p_min``."""
    signed = Margin(limit_state, sign, 0.0)
    problem = Problem(signed, budget.max_evals, budget.report)
    problem.stage = "subset simulation"
    probing = probe_budget(problem, settings)
    run = partial(tail_run, signed, settings, p_min)
    traces = traced_runs(rng, problem, settings, budget, run, probing)
    if max(len(each.y) for each in traces) < 2:
        raise InputError(
            f"Every sample of '{name}' had the same value, so there is no tail to follow. Use "
            "pmr.estimate on a margin that varies."
        )
    traces = [each for each in traces if len(each.y) > 1]
    family = tail_family(limit_state, sign, name, (-np.inf, np.inf))
    return pooled_curve(rng, problem, family, traces, budget, p_min * (1 + 1e-6), probing)
