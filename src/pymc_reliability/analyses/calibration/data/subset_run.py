"""Subset simulation that starts from a posterior and keeps to it on the way to failure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_reliability.analyses.calibration.data.moves import (
    CountedLikelihood,
    G,
    Preconditioned,
    Strides,
    TemperedTarget,
)
from pymc_reliability.analyses.calibration.data.tempering import Posterior, population_ess
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import fit_gaussian_mixture
from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.checks import require_memory
from pymc_reliability.core.estimate import LevelStats
from pymc_reliability.core.problem import Problem
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.levels.driver import LevelStep, Population, run_chains, run_levels
from pymc_reliability.estimators.levels.kernels import Chains, Kernel
from pymc_reliability.estimators.levels.pooling import DEFAULT_DRAWS, pooled_cov
from pymc_reliability.estimators.levels.subset_run import SubsetRun, SubsetSchedule, last_sample
from pymc_reliability.estimators.method import Subset

# The levels to allow for before any run has shown how many there are.
_GUESSED_LEVELS = 8


@dataclass(frozen=True)
class Updated:
    """The posterior of all ``dim`` columns. Those that the data do not inform stay standard."""

    data: CountedLikelihood
    posterior: Posterior
    dim: int

    @cached_property
    def basis(self) -> Array:
        """The informed columns, as rows."""
        return (self.data.columns[:, None] == np.arange(self.dim)).astype(float)

    @cached_property
    def target(self) -> TemperedTarget:
        return TemperedTarget(
            self.data, self.data.columns, self.posterior.gaussian_mixture.defensive(self.basis)
        )

    @cached_property
    def inner(self) -> TemperedTarget:
        """The posterior of the informed columns alone."""
        columns = np.arange(len(self.data.columns))
        return TemperedTarget(self.data, columns, self.posterior.gaussian_mixture.defensive())

    @property
    def curved(self) -> bool:
        """Whether some mode is far from Gaussian, in enough dimensions for that to slow chains."""
        gaussian_mixture = self.posterior.gaussian_mixture
        bent = len(gaussian_mixture.weights) > len(gaussian_mixture.modes().weights)
        return len(self.data.columns) > 3 and (bent or gaussian_mixture.transported is not None)

    def population(
        self, rng: np.random.Generator, problem: Problem, kernel: Kernel, draws: int, run: int
    ) -> Population:
        """Draws with their g, from the end of one of the tempering runs."""
        posterior, inner = self.posterior, self.inner
        tempered = posterior.runs[run % len(posterior.runs)]
        seeds = resample(rng, tempered.weights, draws)
        x = tempered.population.u[seeds]
        chains = Chains(x, inner.rebased(x, tempered.population.values[seeds]))
        # Copies of one seed part ways here, and modes regain their due weights.
        moves, width = Preconditioned(kernel, inner.proposal), np.array([0.6 * kernel.widest])
        for _ in range(posterior.chain_length // 2):
            moved = run_chains(rng, moves, inner, chains, seeds, width, draws)
            chains = Chains(moved.u, moved.values)
            width = width * (0.6 if moved.acceptance < 0.2 else 1.0)
        u = rng.standard_normal((draws, self.dim))
        u[:, self.data.columns] = chains.u
        values = chains.values.copy()
        values[:, G] = problem(u)
        return Population.independent(u, values)


class _SubsetScheduleGivenData:
    """Falling thresholds, with moves that keep to the posterior."""

    def __init__(
        self,
        rng: np.random.Generator,
        thresholds: SubsetSchedule,
        updated: Updated,
        kernel: Kernel,
    ) -> None:
        self.rng, self.thresholds, self.updated = rng, thresholds, updated
        self.kernel: Kernel = Preconditioned(kernel, updated.target.proposal)
        if updated.curved:
            self.kernel = Strides(kernel, updated.inner, thresholds.problem, np.inf)

    def step(self, population: Population, levels: list[LevelStats]) -> LevelStep:
        step = self.thresholds.step(replace(population, values=population.values[:, G]), levels)
        if not isinstance(strides := self.kernel, Strides):
            problem = self.thresholds.problem
            return step._replace(
                target=replace(self.updated.target, problem=problem, threshold=step.threshold)
            )
        strides.threshold = step.threshold
        if step.size and levels:
            # The reference follows the ridge. It is fitted to a whole level and not to the seeds
            # alone, which it would flatter.
            inner, frame = self.updated.inner, self.updated.posterior.gaussian_mixture.frame
            level = replace(population, u=population.u[:, inner.data.columns])
            weights, effective_samples = np.ones(len(level)), 2 * population_ess(level)
            fitted = fit_gaussian_mixture(
                self.rng, level.u, weights, frame, inner.data.hierarchy, effective_samples
            )
            proposal = Proposal.blend([fitted.defensive(), inner.proposal], [0.6, 0.4])
            strides.inner = replace(inner, proposal=proposal)
        return step._replace(target=strides)


def subset_run(
    rng: np.random.Generator,
    problem: Problem,
    updated: Updated,
    settings: Subset,
    draws: int,
    eval_budget: float,
    run: int = 0,
) -> SubsetRun:
    """One run of ``draws`` samples a level, within ``eval_budget`` rows of g."""
    require_memory(
        6 * draws * problem.dim,
        f"{draws:,} draws of {problem.dim:,} inputs were asked for",
        "Use fewer draws and more chains.",
    )
    spent = problem.n_evals
    thresholds = SubsetSchedule(problem, settings, draws, eval_budget)
    schedule = _SubsetScheduleGivenData(rng, thresholds, updated, settings.kernel)
    kernel = schedule.kernel
    start = updated.population(rng, problem, settings.kernel, draws, run)
    levels = []
    for population, step, level in run_levels(rng, start, schedule, kernel, settings.chain_length):
        levels.append(level)
        if not step.size:
            sample = last_sample(population, step, levels, draws, run)
            deepest = population.u[np.argpartition(population.values[:, G], 2)[:3]]
    return SubsetRun(tuple(levels), sample, problem.n_evals - spent, thresholds.ending, deepest)


def subset_runs(
    rng: np.random.Generator,
    problem: Problem,
    updated: Updated,
    settings: Subset,
    budget: Budget,
    earlier: Sequence[SubsetRun] = (),
) -> list[SubsetRun]:
    """``budget.chains`` runs, then more while the target or the cap asks for them."""
    problem.stage = "subset simulation"
    runs = list(earlier)
    while draws := _next_draws(problem.remaining, settings, budget, runs):
        left = problem.remaining
        runs.append(subset_run(rng, problem, updated, settings, draws, left, len(runs)))
    if not runs:
        raise InputError(
            f"max_evals={budget.max_evals} is too few for one run of subset simulation with these "
            "settings. Raise it, or lower draws."
        )
    return runs


def _next_draws(left: float, settings: Subset, budget: Budget, runs: Sequence[SubsetRun]) -> int:
    usual, owed = settings.draws or DEFAULT_DRAWS, budget.chains - len(runs)
    if owed <= 0:
        missed = budget.target_cov is not None and pooled_cov(runs)[0] > budget.target_cov
        if np.isinf(left) or not (budget.fill or missed) or not any(run.pf for run in runs):
            return 0
    if runs and runs[-1].ending == "max_evals" and len(runs) > 1:
        return 0
    # Proposals that the likelihood refuses cost no evaluation of g.
    per_draw = max((run.n_evals / run.size + 1 for run in runs), default=_GUESSED_LEVELS)
    if settings.draws is not None:
        return usual if usual * (per_draw if runs else 1) <= left else 0
    least = 5 * settings.least_draws
    share = left / per_draw / max(min(owed, left / per_draw / least), 1)
    draws = int(share if budget.fill and owed > 0 and runs else min(share, usual))
    if not runs:
        return int(min(max(draws, least), left / 2)) if left > 2 * settings.least_draws else 0
    return min(draws, 100_000) if draws >= least else 0
