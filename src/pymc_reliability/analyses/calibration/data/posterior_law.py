"""The posterior as a law of u, on which the ordinary methods run."""

from dataclasses import replace

import numpy as np

from pymc_reliability.analyses.calibration.data.conditioning import condition
from pymc_reliability.analyses.calibration.data.failure_fit import fitted_proposal
from pymc_reliability.analyses.calibration.data.failure_proposal import (
    FailureProposal,
    FixedProposal,
)
from pymc_reliability.analyses.calibration.data.moves import CountedLikelihood, Likelihood
from pymc_reliability.analyses.calibration.data.searches import Scouted, scout
from pymc_reliability.analyses.calibration.data.subset_run import subset_run_given_data
from pymc_reliability.analyses.calibration.data.updated_inputs import UpdatedInputs
from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.core.budget import DEFAULT_TARGET_COV, Budget, TooFewEvaluations, in_turn
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.posterior import posterior_around
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.core.widening import higher_by_decades, widened
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.cross_check import CHECK_SETTINGS, against_probe, probe_floor
from pymc_reliability.estimators.input_law import CheckDesign, InputLaw, Survey
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.levels.subset_run import SubsetRun
from pymc_reliability.estimators.method import Method
from pymc_reliability.estimators.registry import require_calibration_support
from pymc_reliability.estimators.solve import solve
from pymc_reliability.estimators.weighting.sampler import ImportanceSampler

# The least cap for a method that searches. With data it searches in three ways.
_LEAST_SEARCHING_EVALS = 500
# The searches are sized as shares of a "unit" of evaluations. For a probe it lies in this range,
# and the probe spends this share of it.
_PROBE_UNITS, _PROBE_SHARE = (1000, 9000), 0.45
# Chains that lag along a ridge have been seen this many decades too low.
_LAG_DECADES = 4


class PosteriorLaw(InputLaw):
    """``scouted`` is what the searches for failure have found, once they are made."""

    is_standard_normal = False

    def __init__(self, updated: UpdatedInputs) -> None:
        self.updated = updated
        self.scouted = Scouted([], [], None, ())

    @property
    def chains_lag(self) -> bool:
        return self.updated.curved

    def survey(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Survey:
        # Preparation is sized for a typical run, and not for a cap that is far above it.
        unit = min(problem.remaining, 15_000 + 500 * len(self.updated.basis))
        self.scouted = scout(rng, problem, self.updated, unit)
        return _PosteriorSurvey(rng, problem, self.updated, self.scouted, unit)

    def subset_run(
        self,
        rng: np.random.Generator,
        problem: Problem,
        settings: LevelSettings,
        draws: int,
        eval_budget: float,
        index: int = 0,
    ) -> SubsetRun:
        return subset_run_given_data(
            rng, problem, self.updated, settings, draws, eval_budget, index
        )

    def probe_budget(self, problem: Problem) -> float:
        unit = min(problem.remaining / 2, _PROBE_UNITS[1])
        return _PROBE_SHARE * unit if unit >= _PROBE_UNITS[0] else 0

    def probe(
        self, rng: np.random.Generator, problem: Problem, estimate: Estimate, eval_budget: float
    ) -> Estimate:
        """A few draws around the failures that the other searches find."""
        if not (unit := eval_budget / _PROBE_SHARE):
            return estimate
        self.scouted = scout(rng, problem, self.updated, unit)
        weights = np.empty(0)
        if (found := self.scouted.proposals) and problem.remaining >= 1:
            proposal = FixedProposal(self.updated, Proposal.blend(found, [1.0] * len(found)))
            sampler = ImportanceSampler(rng, problem, proposal, Budget(chains=1))
            weights = sampler.draw(0.04 * unit).sample.weight
        return against_probe(rng, estimate, weights, probe_floor(weights))

    def stand_in(self) -> FixedProposal:
        return FixedProposal(self.updated, self.updated.target.proposal)


class _PosteriorSurvey(Survey):
    def __init__(
        self,
        rng: np.random.Generator,
        problem: Problem,
        updated: UpdatedInputs,
        scouted: Scouted,
        unit: float,
    ) -> None:
        self.rng, self.problem, self.updated, self.unit = rng, problem, updated, unit
        self.hints, self.proposals = scouted.hints, list(scouted.proposals)

    @property
    def found_failure(self) -> bool:
        return bool(self.proposals)

    @property
    def confirmation(self) -> str | None:
        count = len(self.proposals)
        return (
            f"{count} independent searches reached failure, and all are sampled."
            if count > 1
            else None
        )

    def check_design(self) -> CheckDesign:
        draws = max(int(0.22 * self.unit / 7), 2 * CHECK_SETTINGS.least_draws)
        return CheckDesign(CHECK_SETTINGS, draws, min(0.4 * self.unit, self.problem.remaining / 2))

    def learn_from(self, check: SubsetRun, defined: FailureSample) -> None:
        """Points where g is NaN are fitted too, so that their probability is weighed later."""
        if len(found := check.sample):
            self.proposals.append(
                fitted_proposal(
                    self.rng, self.updated, found.u, found.weight, len(found) / 3, self.hints
                )
            )

    def proposal(
        self, guide: FailureSample | None, rival_variance: float = np.inf
    ) -> FailureProposal:
        size = max(0.07 * self.unit, 50)
        return FailureProposal(
            self.rng, self.problem, self.updated, self.proposals, self.hints, size
        )


def conditioned(
    rng: np.random.Generator, dim: int, likelihood: Likelihood, method: Method, budget: Budget
) -> UpdatedInputs:
    """The law of all ``dim`` inputs given the data, as closely as ``budget`` needs it."""
    settings = method.level_settings or CHECK_SETTINGS
    _refuse_before_conditioning(method, settings, budget)
    data = CountedLikelihood(likelihood)
    precision = budget.target_cov or DEFAULT_TARGET_COV / 2
    posterior = condition(rng, data, settings.kernel, budget.chains, precision, budget.report)
    return UpdatedInputs(data, posterior, dim)


def solve_given_data(
    rng: np.random.Generator,
    limit_state: LimitState,
    updated: UpdatedInputs,
    method: Method,
    budget: Budget,
) -> tuple[Estimate, PosteriorLaw]:
    """Estimate P(g ≤ 0 | data). ``budget.max_evals`` caps g; the likelihood is counted apart."""
    law, posterior = PosteriorLaw(updated), updated.posterior
    # Runs stay in this process, where the likelihood is counted.
    estimate = solve(rng, limit_state, method, replace(budget, map=in_turn), law)

    if any(run.levels for run in estimate.runs):
        estimate = _allowing_for_lag(rng, law.updated, estimate)
    if posterior.warnings and estimate.found_failure:
        cov = 3 * max(estimate.cov, posterior.evidence_cov, 1.0)
        estimate = widened(rng, estimate, posterior_around(rng, estimate.pf, cov, 4))
    warnings, notes = posterior.warnings + estimate.warnings, estimate.notes + law.scouted.notes
    return replace(estimate, warnings=warnings, notes=notes), law


def _refuse_before_conditioning(method: Method, settings: LevelSettings, budget: Budget) -> None:
    require_calibration_support(method, "on a posterior")
    if settings.robust:
        raise InputError("Subset(robust=True) cannot condition on data. Leave out robust.")
    searches = method.design_point_tolerance is not None
    if searches and (budget.max_evals or np.inf) < _LEAST_SEARCHING_EVALS:
        raise TooFewEvaluations(
            f"max_evals must be at least {_LEAST_SEARCHING_EVALS} for a model with data."
        )


def _allowing_for_lag(
    rng: np.random.Generator, updated: UpdatedInputs, estimate: Estimate
) -> Estimate:
    """Chains that must travel along a thin ridge fall behind in every run alike, unseen."""
    if not updated.curved or not len(sample := estimate.sample):
        return estimate
    fit = updated.posterior.gaussian_mixture
    shift = sample.weight @ sample.u[:, updated.data.columns] / sample.pf - fit.weights @ fit.means
    if np.all(shift**2 < np.diag(fit.frame)):
        return estimate
    message = (
        "Failure lies far along a curved ridge of the posterior, as in a hierarchical model. "
        "Subset simulation lags there, so pf may be too low by orders of magnitude, and its "
        'posterior is widened. Use method="auto" with max_evals of 100,000 or more.'
    )
    higher = higher_by_decades(rng, estimate.posterior, _LAG_DECADES)
    return widened(rng, estimate, higher, StatusWarning("poor_mixing", message))
