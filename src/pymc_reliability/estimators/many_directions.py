"""pf where failure spreads over many directions, so that design points say little of it."""

from dataclasses import replace

import numpy as np

from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.cross_check import compared, subset_is_better, unconfirmed
from pymc_reliability.estimators.learned.proposal import (
    GOOD_VARIANCE,
    LEVEL_DRAWS,
    MOST_INPUTS,
    LearnedProposal,
)
from pymc_reliability.estimators.levels.subset_run import SubsetRun
from pymc_reliability.estimators.low_rank_mixture import Gaussian, LowRankMixture
from pymc_reliability.estimators.survey import Survey
from pymc_reliability.estimators.weighting.sampler import ImportanceSampler

# Learning has up to so many rounds, and is not begun with room for fewer than the second number.
_MOST_ROUNDS, _LEAST_ROUNDS = 22, 6
# A failure is out of reach where a draw would weigh this many times pf. So many draws around the
# design points that are out of reach measure those failures, which may hold this share of pf.
_OUT_OF_REACH, _DRAWS_AROUND, _MOST_UNREACHED = 1000.0, 500, 0.05


def in_many_directions(
    rng: np.random.Generator, problem: Problem, survey: Survey, check: SubsetRun, budget: Budget
) -> bool:
    """Whether a learned density should be tried before the design points are."""
    if survey.search.exploration.in_few_inputs or not _can_learn(problem, check):
        return False
    return not _design_points_serve(rng, problem, survey, check, budget)


def _can_learn(problem: Problem, check: SubsetRun) -> bool:
    has_room = problem.remaining / 2 >= _LEAST_ROUNDS * LEVEL_DRAWS
    return has_room and problem.dim <= MOST_INPUTS and len(check.sample) > 0


def by_learned_density(
    rng: np.random.Generator,
    problem: Problem,
    check: SubsetRun,
    budget: Budget,
    survey: Survey | None = None,
) -> Estimate | None:
    """None if it would not serve. ``check`` is an independent subset run."""
    if not _can_learn(problem, check):
        return None
    proposal = LearnedProposal(rng, problem, min(problem.remaining / 2, _MOST_ROUNDS * LEVEL_DRAWS))
    if not proposal.has_arrived:
        return None
    sampler = ImportanceSampler(rng, problem, proposal, budget)
    if subset_is_better(sampler, sampler.adapt(), check):
        return None
    if survey is not None and _misses_design_points(sampler, survey):
        return None
    sampler.finish()
    if not (estimate := sampler.estimate("importance", always_k=False)).found_failure:
        return None
    note = "Importance sampling was chosen, with a density that was learned level by level."
    points = () if survey is None else survey.design_points
    result = compared(sampler, replace(estimate, design_points=points, notes=(note,)), check)
    cut_short = survey is not None and survey.cut_short
    # Each found its way from the inputs' own law, so it is evidence that they ended alike.
    if result.is_in_doubt or (result.is_reached and not cut_short):
        return result.estimate
    return unconfirmed(result.estimate, cut_short)


def _design_points_serve(
    rng: np.random.Generator, problem: Problem, survey: Survey, check: SubsetRun, budget: Budget
) -> bool:
    if survey.search.too_many_regions or survey.needs_guide:
        return False
    problem.stage = "adapting"
    sampler = ImportanceSampler(rng, problem, survey.proposal(check.sample), budget)
    trial = sampler.draw(survey.stages.round)
    return trial.unit_variance < GOOD_VARIANCE and not subset_is_better(sampler, trial, check)


def _misses_design_points(sampler: ImportanceSampler, survey: Survey) -> bool:
    """As it does where a branch of g fails by itself, and g does not fall toward that."""
    problem, rng, pf = sampler.problem, survey.rng, sampler.typical_pf
    means = [point.as_wedge.mean for point in survey.design_points if point.converged]
    centres = [u for u in means if sampler.weights(u[None])[0] > _OUT_OF_REACH * pf]
    size = int(min(_DRAWS_AROUND, problem.remaining))
    if not (len(centres) and size):
        return len(centres) > 0
    # A first-order probability is too rough to judge by, in many directions or under evidence.
    around = LowRankMixture([Gaussian.sphere(u) for u in centres], np.ones(len(centres)))
    u = around.draw(rng, size)
    is_missed = (problem.tolerant(u) <= 0) & (sampler.weights(u) > _OUT_OF_REACH * pf)
    return bool(sampler.weights(u, around)[is_missed].sum() / size > _MOST_UNREACHED * pf)
