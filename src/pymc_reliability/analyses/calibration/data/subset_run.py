"""Subset simulation that starts from a posterior and keeps to it on the way to failure."""

from dataclasses import replace

import numpy as np

from pymc_reliability.analyses.calibration.data.moves import (
    Preconditioned,
    Strides,
)
from pymc_reliability.analyses.calibration.data.tempering import population_ess
from pymc_reliability.analyses.calibration.data.updated_inputs import UpdatedInputs
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import fit_gaussian_mixture
from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.core.estimate import LevelStats
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.levels.driver import (
    LevelSampler,
    LevelStep,
    Population,
)
from pymc_reliability.estimators.levels.kernels import Kernel
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.levels.subset_run import (
    SubsetRun,
    SubsetSchedule,
    ended_run,
    require_level_memory,
)


class _SubsetScheduleGivenData:
    """Falling thresholds, with moves that keep to the posterior."""

    def __init__(
        self,
        rng: np.random.Generator,
        thresholds: SubsetSchedule,
        updated: UpdatedInputs,
        kernel: Kernel,
    ) -> None:
        self.rng, self.thresholds, self.updated = rng, thresholds, updated
        self.kernel: Kernel = Preconditioned(kernel, updated.target.proposal)
        if updated.curved:
            self.kernel = Strides(kernel, updated.inner, thresholds.problem, np.inf)

    def step(self, population: Population, levels: list[LevelStats]) -> LevelStep:
        step = self.thresholds.step(population, levels)
        if not isinstance(strides := self.kernel, Strides):
            problem = self.thresholds.problem
            return step._replace(
                target=replace(self.updated.target, problem=problem, threshold=step.threshold)
            )
        strides.threshold = step.threshold
        if step.size and levels:
            # The proposal follows the ridge. It is fitted to a whole level and not to the seeds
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


def subset_run_given_data(
    rng: np.random.Generator,
    problem: Problem,
    updated: UpdatedInputs,
    settings: LevelSettings,
    draws: int,
    eval_budget: float,
    index: int = 0,
) -> SubsetRun:
    """One run of ``draws`` samples a level, within ``eval_budget`` rows of g."""
    require_level_memory(6 * draws * problem.dim, draws, problem.dim)
    spent, thresholds = problem.n_evals, SubsetSchedule(problem, settings, draws, eval_budget)
    schedule = _SubsetScheduleGivenData(rng, thresholds, updated, settings.kernel)
    start = updated.population(rng, problem, settings.kernel, draws, index)
    sampler = LevelSampler(rng, start, schedule.kernel, settings.chain_length)
    last = sampler.follow(schedule)
    return ended_run(sampler, last, problem.n_evals - spent, thresholds.ending, index)
