"""One run of subset simulation: falling thresholds on g, on the level driver."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.checks import require_memory
from pymc_reliability.core.estimate import LevelStats, Run
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.levels.driver import LevelStep, Population, run_levels
from pymc_reliability.estimators.levels.kernels import Below
from pymc_reliability.estimators.method import Subset

SMALLEST_PROBABILITY = 1e-40
# Discrete inputs make flat stretches that chains do leave, given a few levels.
_PATIENCE = 3


@dataclass(frozen=True)
class SubsetRun:
    """A run, and why it ended: "ok", "stalled", "max_levels" or "max_evals".

    ``deepest`` are the points of least g in its last level.
    """

    levels: tuple[LevelStats, ...]
    sample: FailureSample
    n_evals: int
    ending: str
    deepest: Array

    @property
    def pf(self) -> float:
        return self.sample.pf

    @property
    def size(self) -> float:
        """Draws per level: the harmonic mean, which is what sets the variance."""
        return len(self.levels) / sum(1 / level.draws for level in self.levels)

    @property
    def cov(self) -> float:
        return run_cov(self.levels, self.sample)

    @property
    def summary(self) -> Run:
        return Run(self.pf, self.cov, self.n_evals, self.levels)


def run_cov(levels: tuple[LevelStats, ...], sample: FailureSample) -> float:
    """The c.o.v. of one run, from the shares of its first-level ancestors (Chan and Lai 2013).

    Those shares see correlation between levels. They cannot exceed 1, so they are unfolded as
    for a lognormal estimate; and being noisy, they are kept above the sum over levels.
    """
    if not len(sample):
        return np.inf
    by_level = np.expm1(sum(np.log1p(level.variance) for level in levels))
    shares = min(sample.cov**2, 0.8)
    return float(np.sqrt(max(by_level, shares / (1 - shares))))


def next_threshold(g: Array, u: Array, p0: float, bias_correction: bool) -> tuple[float, Array]:
    """The threshold that keeps about ``p0`` of the samples, and which ones it keeps."""
    k = int(np.clip(round(p0 * len(g)), 1, len(g) - 1))
    value = np.partition(g, k - 1 + bias_correction)[k - 1 + bias_correction]
    below, tied = g < value, np.flatnonzero(g == value)
    n_below = int(np.count_nonzero(below))
    # Repeats of one point come from a chain that stood still. Distinct points mean an atom of g.
    atom = bool((u[tied[:50]] != u[tied[0]]).any())
    if atom:
        with_atom = n_below + len(tied)
        strict = n_below > 0 and (with_atom == len(g) or n_below >= k / 2)
    else:
        strict = bias_correction and n_below > 0
    if strict:
        return float(np.nextafter(value, -np.inf)), below
    below[tied if atom or not n_below else tied[: k - n_below]] = True
    return float(value), below


class SubsetSchedule:
    """The schedule of subset simulation, down to ``goal``.

    With an ``eval_budget`` it shrinks its levels so as to arrive within that many evaluations.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Subset,
        draws: int,
        eval_budget: float = np.inf,
        goal: float = 0.0,
    ) -> None:
        self.problem, self.settings, self.draws, self.goal = problem, settings, draws, goal
        self.last_eval = problem.n_evals + eval_budget
        self.max_levels = settings.max_levels or int(
            np.log(SMALLEST_PROBABILITY) / np.log(settings.p0) + 1.5
        )
        self.ending = "ok"

    def step(self, population: Population, levels: list[LevelStats]) -> LevelStep:
        g = population.values
        failed = g <= self.goal
        threshold, kept = next_threshold(
            g, population.u, self.settings.p0, self.settings.bias_correction
        )
        if threshold <= self.goal or np.count_nonzero(failed) >= np.count_nonzero(kept):
            return LevelStep(failed, self.goal)

        size = self._size(levels, threshold, float(kept.mean()))
        flat = sum(level.probability == 1 for level in levels[-_PATIENCE:]) == _PATIENCE
        if flat and kept.all():
            self.ending = "stalled"
        elif len(levels) + 1 >= self.max_levels:
            self.ending = "max_levels"
        elif size < self.settings.least_draws:
            self.ending = "max_evals"
        else:
            return LevelStep(kept, threshold, Below(self.problem, threshold), size)
        return LevelStep(failed, self.goal)

    def _size(self, levels: list[LevelStats], threshold: float, probability: float) -> int:
        left = min(self.problem.remaining, self.last_eval - self.problem.n_evals)
        if np.isinf(left):
            return self.draws
        ahead = 3.0
        if levels and (fall := levels[-1].threshold - threshold) > 0 and np.isfinite(fall):
            # Extrapolate as if g were linear in the normal score.
            before = np.prod([level.probability for level in levels])
            score, earlier = -ndtri(before * probability), -ndtri(before)
            with np.errstate(all="ignore"):
                final = score + (score - earlier) * (threshold - self.goal) / fall
                ahead = (final**2 - score**2) / (-2 * np.log(self.settings.p0))
            ahead = float(np.clip(np.nan_to_num(ahead, nan=3.0), 0.0, 6.0))
        size = int(min(self.draws, left / (np.floor(ahead + 0.3) + 1.3)))
        return max(size, min(self.settings.least_draws, int(left)))


def subset_run(
    rng: np.random.Generator,
    problem: Problem,
    settings: Subset,
    draws: int,
    eval_budget: float = np.inf,
    run: int = 0,
) -> SubsetRun:
    """One run of ``draws`` samples a level, within ``eval_budget`` evaluations."""
    require_memory(
        3 * draws * problem.dim,
        f"{draws:,} draws of {problem.dim:,} inputs were asked for",
        "Use fewer draws and more chains.",
    )
    spent = problem.n_evals
    schedule = SubsetSchedule(problem, settings, draws, eval_budget)
    u = rng.standard_normal((draws, problem.dim))
    ladder = run_levels(
        rng, Population.independent(u, problem(u)), schedule, settings.kernel, settings.chain_length
    )
    del u
    levels = []
    for population, step, level in ladder:
        levels.append(level)
        if not step.size:
            sample = last_sample(population, step, levels, draws, run)
            deepest = population.u[np.argpartition(population.values, 2)[:3]]
        del population
    return SubsetRun(tuple(levels), sample, problem.n_evals - spent, schedule.ending, deepest)


def last_sample(
    population: Population, step: LevelStep, levels: list[LevelStats], n_ancestors: int, run: int
) -> FailureSample:
    """The samples that pass the last cut, weighted to sum to the product of the levels."""
    rows = np.flatnonzero(step.weights)
    reached = np.prod([level.probability for level in levels[:-1]])
    g = population.values if population.values.ndim == 1 else population.values[:, 0]
    return FailureSample(
        population.u[rows],
        g[rows],
        step.weights[rows] * (reached / len(population)),
        population.ancestor[rows],
        np.full(len(rows), run),
        n_ancestors,
    )
