"""A distribution's lower tail from every sample of subset simulation (Blandfort 2021, Alg. 3)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from pymc_reliability.analyses.curves.curve import CurveEstimate
from pymc_reliability.analyses.curves.tracing.aiming import aimed_roughly
from pymc_reliability.analyses.curves.tracing.pooling import pooled_curve
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import LevelStats
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.problem import Problem
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.levels.driver import LevelStep, Population
from pymc_reliability.estimators.levels.kernels import Below
from pymc_reliability.estimators.levels.planning import RunTask, planned_runs
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.levels.subset_run import (
    PATIENCE,
    SubsetSchedule,
    ended_run,
    first_level,
    next_threshold,
)
from pymc_reliability.estimators.probe import probe_budget
from pymc_reliability.estimators.susi.family import Family
from pymc_reliability.estimators.susi.trace import Node, Trace, TracingRuns, node_at

# The first level is read at these shares of its samples, and later ones at this ratio of shares.
_BODY = ndtr(np.arange(3.5, -3.5, -0.15))
_RATIO = 0.7


class _TailSchedule(SubsetSchedule):
    """Falling thresholds that end at a probability, and not at a value."""

    def __init__(self, problem: Problem, settings: LevelSettings, draws: int, p_min: float) -> None:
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
        if kept.all() and [level.probability for level in levels[-PATIENCE:]] == [1] * PATIENCE:
            self.ending = "stalled"
        elif len(levels) + 1 >= (settings.max_levels or np.inf):
            self.ending = "max_levels"
        elif size < settings.least_draws:
            self.ending = "max_evals"
        else:
            return LevelStep(kept, threshold, Below(self.problem, threshold), size)
        return LevelStep(kept, threshold)


def _node_values(population: Population, step: LevelStep, first: bool) -> Array:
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


@dataclass(frozen=True)
class _TailRuns(TracingRuns):
    limit_state: LimitState
    p_min: float

    def __call__(self, task: RunTask[Trace]) -> Trace:
        """P(x ≤ -y) at rising y, where x is what the limit state computes.

        References
        ----------
        .. [1] Blandfort (2021), "Subset Simulation and Interpolation", doctoral thesis,
           Algorithm 3: every sample of every level gives a point of the distribution.
        """
        settings, problem = self.settings, Problem(self.limit_state, task.eval_budget)
        schedule = _TailSchedule(problem, settings, task.draws, self.p_min)
        sampler = first_level(task.rng, problem, settings, task.draws)
        nodes: list[Node] = []
        while True:
            population = sampler.population
            step = schedule.step(population, sampler.levels)
            without_u = replace(population, u=population.u[:, :0])  # a node needs none
            for value in _node_values(population, step, first=not sampler.levels):
                if not nodes or -value > nodes[-1].y:
                    below = population.values <= value
                    nodes.append(node_at(-value, without_u, below, sampler, task.index)[0])
            sampler.take(step)
            if not step.size:
                break
        run = ended_run(sampler, step, problem.n_evals, schedule.ending, task.index)
        y, log_q, variance = np.array(nodes).reshape(-1, 3).T
        return Trace(**vars(run), y=y, log_q=log_q, variance=variance, failures=run.sample.u[:3])


def tail_curve(
    rng: np.random.Generator,
    family: Family,
    settings: LevelSettings,
    budget: Budget,
    p_min: float,
) -> CurveEstimate:
    """The falling curve of ``family``, whose member at y fails where the value is at most -y."""
    problem = Problem(family.at(0.0), budget.max_evals, budget.report)
    family = aimed_roughly(rng, problem, family, budget, p_min)
    problem.stage = "subset simulation"
    probing = probe_budget(problem) * settings.probe
    traces = planned_runs(rng, problem, _TailRuns(settings, family.at(0.0), p_min), budget, probing)
    if max(len(each.y) for each in traces) < 2:
        raise InputError(
            f"Every sample of '{family.name}' had the same value, so there is no tail to follow. "
            "Use pmr.estimate on a margin that varies."
        )
    traces = [each for each in traces if len(each.y) > 1]
    return pooled_curve(rng, problem, family, traces, budget, p_min * (1 + 1e-6), probing)
