"""The default estimator."""

from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from pymc_reliability.core.budget import DEFAULT_TARGET_COV, Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.problem import UNDEFINED_SHARE, Problem
from pymc_reliability.estimators.cross_check import (
    CHECK_SETTINGS,
    DISAGREEMENT,
    UNDEFINED,
    against_subset_run,
    checks_until_sure,
    disagreeing,
    errors_apart,
    rival_variance,
    subset_check,
    subset_is_better,
)
from pymc_reliability.estimators.design_points.exploration import COMMON_FAILURE
from pymc_reliability.estimators.importance import Importance
from pymc_reliability.estimators.levels.planning import RunKind, planned_runs
from pymc_reliability.estimators.levels.pooling import pool
from pymc_reliability.estimators.levels.subset_run import SubsetRun
from pymc_reliability.estimators.many_directions import by_learned_density, in_many_directions
from pymc_reliability.estimators.many_events import with_many_events
from pymc_reliability.estimators.method import LEAST_ADAPTIVE_EVALS, SAMPLING_TOLERANCE, Method
from pymc_reliability.estimators.monte_carlo import monte_carlo_instead
from pymc_reliability.estimators.series import by_modes
from pymc_reliability.estimators.survey import Survey
from pymc_reliability.estimators.weighting.sampler import ImportanceSampler, Round

# A fall-back shares its evaluations among runs of at least this many draws a level.
_LEAST_FALL_BACK_DRAWS = 600
# Plain draws that expect fewer failures could find none, and the check has found some.
_FEW_FAILURES = 10
_MOST_EXTENSIONS = 3


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Explore, sample by importance, check against subset simulation, and keep the better.

    References
    ----------
    .. [1] Blandfort (2021), "Subset Simulation and Interpolation", doctoral thesis. Section 6.2.3
       has the idea of finding regions by widening the inputs.
    """

    name = "auto"
    min_evals = LEAST_ADAPTIVE_EVALS
    leaves_choice = True
    mode_scaling = "fine"
    design_point_tolerance = SAMPLING_TOLERANCE

    def run(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Estimate:
        if found := by_modes(rng, problem, Importance.name, budget):
            return found
        return with_many_events(
            rng, problem, budget, lambda: self._by_regions(rng, problem, budget)
        )

    def _by_regions(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Estimate:
        survey = Survey(rng, problem, budget)
        if survey.failure_rate > COMMON_FAILURE:
            return monte_carlo_instead(rng, problem, budget)

        first = subset_check(rng, problem, survey)
        learns_first = in_many_directions(rng, problem, survey, first.run, budget)
        if learns_first and (found := by_learned_density(rng, problem, first.run, budget, survey)):
            return survey.checked(found)

        for extensions in count():
            check, kind = checks_until_sure(rng, problem, survey, None if extensions else first)
            fall_back = _FallBack(rng, problem, survey, check, kind)
            if not (survey.found_failure or len(check.sample)):
                # With no failure in sight more of the same is unlikely to help, so stop soon.
                is_stalled = check.ending == "stalled"
                modest = replace(budget, chains=1, fill=False) if is_stalled else budget
                return fall_back.estimate(modest, "exploration found no failure")

            proposal = survey.proposal(check.sample, rival_variance(check))
            sampler = ImportanceSampler(rng, problem, proposal, budget)
            trial = sampler.adapt()
            # The trial shows whether a posterior has draws enough, before the costly rounds.
            may_extend = extensions < _MOST_EXTENSIONS and problem.remaining > 2 * problem.n_evals
            if not (may_extend and problem.law.extend(rng, trial.sample, budget)):
                break
            survey.aim_law()

        reason = subset_is_better(sampler, trial, check)
        if (reason or _is_too_slow(trial, problem, budget)) and not learns_first:
            found = by_learned_density(rng, problem, check, budget, survey)
            # The trial is the second opinion: a density that follows g alone can miss a region.
            if found is not None and found.pf > sampler.typical_pf / 2:
                return found
        if reason:
            return fall_back.estimate(budget, reason, sampler)

        sampler.finish()
        estimate = _by_importance(sampler, survey)
        points = len(estimate.design_points)
        around = f", around {points} design point{'s' * (points != 1)}" if points else ""
        estimate = replace(estimate, notes=(f"Importance sampling was chosen{around}.",))
        return against_subset_run(sampler, estimate, check, survey)


def _is_too_slow(trial: Round[Any], problem: Problem, budget: Budget) -> bool:
    """Whether reaching the target would take over half of what is left."""
    target_cov = budget.target_cov or DEFAULT_TARGET_COV
    return trial.unit_variance / target_cov**2 > problem.remaining / 2


def _by_importance(sampler: ImportanceSampler, survey: Survey) -> Estimate:
    estimate = sampler.estimate(Importance.name, always_k=False)
    return replace(estimate, design_points=survey.design_points if estimate.found_failure else ())


@dataclass(frozen=True)
class _FallBack:
    """Spends the rest of the budget on subset simulation, or on Monte Carlo if that is as good."""

    rng: np.random.Generator
    problem: Problem
    survey: Survey
    check: SubsetRun
    kind: RunKind[Any]

    def estimate(
        self, budget: Budget, reason: str, given_up: ImportanceSampler | None = None
    ) -> Estimate:
        check = self.check
        plain_will_do = check.pf > 0 and 1 / check.pf < 0.8 * check.n_evals * check.cov**2
        if plain_will_do and self.problem.remaining > max(check.n_evals, _FEW_FAILURES / check.pf):
            reason = f"it is as efficient as subset simulation, and {reason}"
            return monte_carlo_instead(self.rng, self.problem, budget, reason)
        estimate = replace(
            pool(self.rng, self._runs(budget), CHECK_SETTINGS, budget),
            design_points=self.survey.design_points,
            notes=(f"Subset simulation was chosen over importance sampling: {reason}.",),
        )
        if given_up is None:
            return self.survey.checked(estimate)
        return self._against_importance(estimate, given_up)

    def _runs(self, budget: Budget) -> list[SubsetRun]:
        problem = self.problem
        problem.stage = "subset simulation"
        # The check's own value helped to make the choice, but it is too costly to leave out.
        runs = [self.check]
        if problem.remaining > 2 * CHECK_SETTINGS.least_draws:
            affordable = 1 + problem.remaining // (_LEAST_FALL_BACK_DRAWS * len(self.check.levels))
            budget = replace(budget, chains=int(max(min(budget.chains, affordable), 2)))
            runs = planned_runs(self.rng, problem, self.kind, budget, earlier=runs)
        return _without_undefined(problem, runs)

    def _against_importance(self, estimate: Estimate, sampler: ImportanceSampler) -> Estimate:
        """The trial rounds are the second opinion."""
        sampler.budget = replace(sampler.budget, target_cov=None)  # they never aimed at it
        other = _by_importance(sampler, self.survey)
        estimate = replace(estimate, statistics={"check_pf": other.pf, "check_cov": other.cov})
        if not other.found_failure:
            return estimate
        if not estimate.found_failure:
            return replace(other, notes=("Subset simulation was tried too, and found no failure.",))
        # Weights that are too heavy make importance sampling low, which is no evidence.
        if errors_apart(other.pf, min(other.cov, 0.5), estimate.pf, estimate.cov) <= DISAGREEMENT:
            return estimate
        if sampler.typical_pf < 5 * estimate.pf:
            return disagreeing(
                estimate, other.pf, other.widened(self.rng).posterior, "importance sampling"
            )
        other = replace(other, notes=("Subset simulation was tried too, and gave far less.",))
        return disagreeing(other, estimate.pf, estimate.posterior, "subset simulation")


def _without_undefined(problem: Problem, runs: list[SubsetRun]) -> list[SubsetRun]:
    """Take NaN out of the failures, or stop if there is enough of it to matter."""
    masks = [run.sample.g == UNDEFINED for run in runs]
    undefined = sum(run.sample.weight[mask].sum() for run, mask in zip(runs, masks, strict=True))
    if undefined > UNDEFINED_SHARE * sum(run.pf for run in runs):
        where = np.concatenate([run.sample.u[mask] for run, mask in zip(runs, masks, strict=True)])
        raise problem.undefined_at(where[0])
    return [
        replace(run, sample=run.sample.select(~mask)) for run, mask in zip(runs, masks, strict=True)
    ]
