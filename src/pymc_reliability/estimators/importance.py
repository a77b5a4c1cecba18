"""Adaptive importance sampling, which is ``auto`` without its choice of method."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.cross_check import (
    against_subset_run,
    checks_until_sure,
)
from pymc_reliability.estimators.design_points.exploration import COMMON_FAILURE
from pymc_reliability.estimators.many_events import with_many_events
from pymc_reliability.estimators.method import (
    LEAST_ADAPTIVE_EVALS,
    SAMPLING_TOLERANCE,
    DrawingMethod,
)
from pymc_reliability.estimators.monte_carlo import monte_carlo_instead
from pymc_reliability.estimators.survey import Survey
from pymc_reliability.estimators.weighting.sampler import ImportanceSampler


@dataclass(frozen=True, kw_only=True)
class Importance(DrawingMethod):
    """Importance sampling from an adaptive Gaussian mixture on the design points.

    Parameters
    ----------
    draws : int, optional
        Samples in each run, after search and adaptation. By default sampling goes on to
        ``target_cov`` or ``max_evals``.

    References
    ----------
    .. [1] Yuan et al. (2021), on bounds of pf by the augmented space integral, section 3.3. pf is
       the mean, over draws of a density h, of the indicator of failure times f/h.
    """

    name = "importance"
    min_evals = LEAST_ADAPTIVE_EVALS
    design_point_tolerance = SAMPLING_TOLERANCE

    def run(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Estimate:
        usual = partial(self._by_regions, rng, problem, budget)
        return with_many_events(rng, problem, budget, usual, self.draws)

    def _by_regions(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Estimate:
        survey = Survey(rng, problem, budget)
        if survey.failure_rate > COMMON_FAILURE:
            return monte_carlo_instead(rng, problem, budget, draws=self.draws)
        sure = survey.confirmation and not (survey.needs_guide or survey.cut_short)
        # Weights may favour a region that the search took for negligible.
        sure = sure and not len(problem.law.uneven_directions(problem.dim))
        check = None if sure else checks_until_sure(rng, problem, survey).run
        proposal = survey.proposal(None if check is None else check.sample)
        sampler = ImportanceSampler(rng, problem, proposal, budget)
        sampler.adapt()
        sampler.finish(self.draws)
        estimate = sampler.estimate(self.name)
        if not estimate.found_failure:
            return estimate
        estimate = replace(estimate, design_points=survey.design_points)
        return estimate if check is None else against_subset_run(sampler, estimate, check, survey)
