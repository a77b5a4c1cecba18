"""One run of subset simulation: falling thresholds on g, on the level driver."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Literal

import numpy as np
from scipy.special import ndtri

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Allowance
from pymc_reliability.core.estimate import LevelStats, Run
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.memory import require_memory
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.progress import progress
from pymc_reliability.estimators.levels.driver import LevelSampler, LevelStep, Population
from pymc_reliability.estimators.levels.kernels import Below, kernel_for
from pymc_reliability.estimators.levels.settings import LevelSettings

# Far below any pf of interest, and far above underflow.
SMALLEST_PROBABILITY = 1e-40
# Discrete inputs make flat stretches that chains do leave, given a few levels.
PATIENCE = 3


type Ending = Literal["ok", "stalled", "max_levels", "max_evals"]


@dataclass(frozen=True)
class SubsetRun:
    """A run, and why it ended. ``deepest`` are the points of least g in its last level."""

    levels: tuple[LevelStats, ...]
    sample: FailureSample
    n_evals: int
    ending: Ending
    deepest: Array

    @property
    def pf(self) -> float:
        return self.sample.pf

    @property
    def size(self) -> float:
        """Draws per level: the harmonic mean, which is what sets the variance."""
        return len(self.levels) / sum(1 / level.draws for level in self.levels)

    @property
    def evals_per_draw(self) -> float:
        """What one more draw in every level would have cost."""
        return self.n_evals * len(self.levels) / sum(level.draws for level in self.levels)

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
        settings: LevelSettings,
        draws: int,
        eval_budget: float = np.inf,
        goal: float = 0.0,
    ) -> None:
        self.problem, self.settings, self.draws, self.goal = problem, settings, draws, goal
        self.allowance = Allowance(problem, eval_budget)
        self.max_levels = settings.max_levels or int(
            np.log(SMALLEST_PROBABILITY) / np.log(settings.p0) + 1.5
        )
        self.ending: Ending = "ok"

    def step(self, population: Population, levels: list[LevelStats]) -> LevelStep:
        g = population.g
        failed = g <= self.goal
        threshold, kept = next_threshold(
            g, population.u, self.settings.p0, self.settings.bias_correction
        )
        if threshold <= self.goal or np.count_nonzero(failed) >= np.count_nonzero(kept):
            return LevelStep(failed, self.goal)

        progress().reached(prod(level.probability for level in levels) * kept.mean())
        size = self._size(levels, threshold, float(kept.mean()))
        flat = sum(level.probability == 1 for level in levels[-PATIENCE:]) == PATIENCE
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
        left = min(self.problem.remaining, self.allowance.left)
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


def first_level(
    rng: np.random.Generator, problem: Problem, settings: LevelSettings, draws: int
) -> LevelSampler:
    """A sampler that holds independent draws of the inputs' law, with their g."""
    cause = f"{draws:,} draws of {problem.dim:,} inputs were asked for"
    require_memory(3 * draws * problem.dim, cause, "Use fewer draws and more chains.")
    u, kernel = problem.law.draw(rng, draws, problem.dim), kernel_for(problem.law, settings.kernel)
    return LevelSampler(rng, Population.independent(u, problem(u)), kernel, settings.chain_length)


def subset_run(
    rng: np.random.Generator,
    problem: Problem,
    settings: LevelSettings,
    draws: int,
    eval_budget: float = np.inf,
    index: int = 0,
) -> SubsetRun:
    """One run of ``draws`` samples a level, within ``eval_budget`` evaluations."""
    spent, schedule = problem.n_evals, SubsetSchedule(problem, settings, draws, eval_budget)
    sampler = first_level(rng, problem, settings, draws)
    last = sampler.follow(schedule)
    return ended_run(sampler, last, problem.n_evals - spent, schedule.ending, index)


def ended_run(
    sampler: LevelSampler, last: LevelStep, n_evals: int, ending: Ending, index: int
) -> SubsetRun:
    """The run of a sampler that has taken its ``last`` step."""
    population = sampler.population
    sample = passing(population, last.weights, sampler.levels[:-1], sampler.n_ancestors, index)
    deepest = population.u[np.argpartition(population.g, 2)[:3]]
    return SubsetRun(tuple(sampler.levels), sample, n_evals, ending, deepest)


def passing(
    population: Population,
    weights: Array,
    earlier: Sequence[LevelStats],
    n_ancestors: int,
    index: int,
) -> FailureSample:
    """The samples that have a weight, which is scaled by the product of the ``earlier`` levels."""
    rows = np.flatnonzero(weights)
    reached = np.prod([level.probability for level in earlier])
    return FailureSample(
        population.u[rows],
        population.g[rows],
        weights[rows] * (reached / len(population)),
        population.ancestor[rows],
        np.full(len(rows), index),
        n_ancestors,
    )
