"""A distribution's lower tail from every sample of subset simulation (Blandfort 2021, Alg. 3)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr

from pymc_reliability.errors import InputError
from pymc_reliability.sampling.curves.curve import CurveOutcome
from pymc_reliability.sampling.curves.family import Family
from pymc_reliability.sampling.curves.traces import (
    Task,
    Trace,
    pooled_curve,
    traced_runs,
)
from pymc_reliability.sampling.kernels import Below
from pymc_reliability.sampling.levels import Cut, Level, Population, climb, measure
from pymc_reliability.sampling.probe import probe_allowance
from pymc_reliability.sampling.problem import Array, Effort, LimitState, Problem, Wrapper
from pymc_reliability.sampling.settings import Subset
from pymc_reliability.sampling.subset_run import (
    FallingThresholds,
    SubsetRun,
    last_sample,
    next_threshold,
    run_cov,
)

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


class _DownTo(FallingThresholds):
    """Falling thresholds that end at a probability, and not at a value."""

    def __init__(self, problem: Problem, settings: Subset, draws: int, p_min: float) -> None:
        super().__init__(problem, settings, draws, goal=-np.inf)
        self.p_min = p_min

    def cut(self, population: Population, levels: list[Level]) -> Cut:
        settings = self.settings
        threshold, kept = next_threshold(
            population.values, population.u, settings.p0, settings.bias_correction
        )
        reached = np.prod([level.probability for level in levels]) * kept.mean()
        ahead = np.ceil(np.log(self.p_min / reached) / np.log(settings.p0) - 1e-9)
        if ahead <= 0:
            return Cut(kept, threshold)
        size = int(min(self.draws, self.problem.remaining / ahead))
        size = max(size, int(min(settings.least_draws, self.problem.remaining)))
        if kept.all() and [level.probability for level in levels[-3:]] == [1, 1, 1]:
            self.ending = "stalled"
        elif len(levels) + 1 >= (settings.max_levels or np.inf):
            self.ending = "max_levels"
        elif size < settings.least_draws:
            self.ending = "max_evals"
        else:
            return Cut(kept, threshold, Below(self.problem, threshold), size)
        return Cut(kept, threshold)


def _readings(population: Population, cut: Cut, first: bool) -> Array:
    """The falling values at which to read one level's empirical distribution."""
    x = np.sort(population.values)
    kept = np.count_nonzero(cut.weights)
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
    problem = Problem(limit_state, task.allowance)
    schedule = _DownTo(problem, settings, task.draws, p_min)
    start = task.first_level(problem)
    levels: list[Level] = []
    nodes: list[tuple[float, float, float]] = []
    ladder = climb(task.rng, start, schedule, settings.kernel, settings.chain_length)
    for population, cut, level in ladder:
        thin = replace(population, u=population.u[:, :0])
        for value in _readings(population, cut, first=not levels):
            if nodes and -value <= nodes[-1][0]:
                continue
            reading = Cut(population.values <= value, value)
            through = [*levels, measure(population, reading)]
            sample = last_sample(thin, reading, through, task.draws, task.index)
            variance = np.log1p(run_cov(tuple(through), sample) ** 2) + 0.25 / task.draws**2
            nodes.append((-value, np.log(sample.pf), variance))
        levels.append(level)
    sample = last_sample(population, cut, levels, task.draws, task.index)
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
    effort: Effort,
    p_min: float,
) -> CurveOutcome:
    """The falling curve of :func:`tail_family`, from the body of x down to ``p_min``."""
    signed = Margin(limit_state, sign, 0.0)
    problem = Problem(signed, effort.max_evals, effort.report)
    problem.stage = "subset simulation"
    probing = probe_allowance(problem, settings)
    run = partial(tail_run, signed, settings, p_min)
    traces = traced_runs(rng, problem, settings, effort, run, probing)
    if max(len(each.y) for each in traces) < 2:
        raise InputError(
            f"Every sample of '{name}' had the same value, so there is no tail to follow. Use "
            "pmr.estimate on a margin that varies."
        )
    traces = [each for each in traces if len(each.y) > 1]
    family = tail_family(limit_state, sign, name, (-np.inf, np.inf))
    return pooled_curve(rng, problem, family, traces, effort, p_min * (1 + 1e-6), probing)
