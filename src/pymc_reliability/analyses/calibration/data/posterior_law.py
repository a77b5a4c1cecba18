"""The probability of failure given data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_reliability.analyses.calibration.data import searches
from pymc_reliability.analyses.calibration.data.failure_proposal import (
    PosteriorSampler,
    active_basis,
    fitted_proposal,
)
from pymc_reliability.analyses.calibration.data.moves import CountedLikelihood, Likelihood
from pymc_reliability.analyses.calibration.data.subset_run import Updated, subset_run, subset_runs
from pymc_reliability.analyses.calibration.data.tempering import condition
from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.analyses.systems.estimation.limit_state import ModeAware
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import LimitState, NanAs
from pymc_reliability.core.posterior import (
    posterior_around,
    posterior_of_no_failure,
    spanning,
    upper_bound,
)
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import EvaluationError, InputError
from pymc_reliability.estimators.levels.pooling import pool
from pymc_reliability.estimators.levels.subset_run import SubsetRun
from pymc_reliability.estimators.method import Auto, Importance, Method, MonteCarlo, Subset
from pymc_reliability.estimators.probe import widened
from pymc_reliability.estimators.solve import DEFAULT_TARGET_COV, default_cap
from pymc_reliability.estimators.weighting.low_rank_mixture import Gaussian
from pymc_reliability.estimators.weighting.sampler import trustworthy

LEAST_EVALS = 500
# Estimates further apart than this many standard errors, in log pf, disagree.
_DISAGREEMENT = 3.5
# Above this pf, counting posterior draws beats a ratio of two weighted sums.
_COMMON = 0.5
_CHECK = Subset(probe=False)


@dataclass(frozen=True)
class Update:
    """pf given the data, the posterior behind it, and perhaps a rough pf before the data."""

    estimate: Estimate
    updated: Updated
    before: Estimate | None = None


def check_method(method: Method, situation: str) -> None:
    if not isinstance(method, Auto | Importance | Subset | MonteCarlo):
        raise InputError(
            f'method="{method.name}" needs standard normal inputs, so it cannot work {situation}. '
            'Use "auto", "importance", "subset" or "monte_carlo".'
        )


def update(
    rng: np.random.Generator,
    limit_state: LimitState,
    likelihood: Likelihood,
    method: Method,
    budget: Budget,
) -> Update:
    """Estimate P(g ≤ 0 | data). ``budget.max_evals`` caps g; the likelihood is counted apart."""
    check_method(method, "on a posterior")
    if getattr(method, "robust", False):
        raise InputError("Subset(robust=True) cannot condition on data. Leave out robust.")
    draws = getattr(method, "draws", None)
    if budget.max_evals is None and (budget.target_cov or not isinstance(method, Subset)):
        planned = (draws or 0) * budget.chains * (30 if isinstance(method, Subset) else 1)
        budget = replace(budget, max_evals=default_cap(method) + planned)
    problem = Problem(limit_state, budget.max_evals, budget.report)
    if isinstance(method, Auto | Importance) and problem.remaining < LEAST_EVALS:
        raise InputError(f"max_evals must be at least {LEAST_EVALS} for a model with data.")

    modes = ModeAware(rng, problem, method, corners=False)
    data = CountedLikelihood(likelihood)
    settings = method if isinstance(method, Subset) else _CHECK
    precision = budget.target_cov or DEFAULT_TARGET_COV / 2
    posterior = condition(rng, data, settings.kernel, budget.chains, precision, budget.report)
    updated = Updated(data, posterior, problem.dim)
    before = None
    if isinstance(method, Subset):
        estimate, before = _subset(rng, problem, updated, method, budget)
    elif isinstance(method, MonteCarlo):
        estimate = _monte_carlo(rng, problem, updated, budget, draws)
    else:
        estimate, before = _adaptive(rng, problem, updated, method, budget)
    if estimate.method == Subset.name:
        estimate = _allowing_for_lag(rng, updated, estimate)
    if posterior.warnings and estimate.found_failure:
        wide = posterior_around(
            rng, estimate.pf, 3 * max(estimate.cov, posterior.evidence_cov, 1.0), 4
        )
        estimate = replace(estimate, posterior=spanning(rng, [estimate.posterior, wide]))
    warnings = (*posterior.warnings, *estimate.warnings)
    estimate = modes.finish(replace(estimate, warnings=warnings, n_evals=problem.n_evals))
    return Update(estimate, updated, before)


def _allowing_for_lag(rng: np.random.Generator, updated: Updated, estimate: Estimate) -> Estimate:
    """Chains that must travel along a thin ridge fall behind in every run alike, unseen."""
    if not updated.curved or not len(sample := estimate.sample):
        return estimate
    gaussian_mixture = updated.posterior.gaussian_mixture
    shift = sample.weight @ sample.u[:, updated.data.columns] / sample.pf
    shift -= gaussian_mixture.weights @ gaussian_mixture.means
    if np.all(shift**2 < np.diag(gaussian_mixture.frame)):
        return estimate
    message = (
        "Failure lies far along a curved ridge of the posterior, as in a hierarchical model. "
        "Subset simulation lags there, so pf may be too low by orders of magnitude, and its "
        'posterior is widened. Use method="auto" with max_evals of 100,000 or more.'
    )
    higher = np.minimum(estimate.posterior * 10 ** rng.uniform(0, 4, len(estimate.posterior)), 1.0)
    return replace(
        estimate,
        posterior=spanning(rng, [estimate.posterior, higher]),
        warnings=(StatusWarning("poor_mixing", message), *estimate.warnings),
    )


def _monte_carlo(
    rng: np.random.Generator, problem: Problem, updated: Updated, budget: Budget, draws: int | None
) -> Estimate:
    """Draws from the fitted posterior, with weights that correct the fit."""
    sampler = PosteriorSampler(rng, problem, updated, updated.target.proposal, budget.chains)
    sampler.finish(budget, draws, adapting=False)
    if estimate := sampler.estimate(MonteCarlo.name, budget):
        return estimate
    bound = posterior_of_no_failure(rng, 1.0, sampler.pooled().n_families / 2)
    message = 'No failure was found, so pf is reported as its 95% upper bound. Use method="auto".'
    return Estimate(
        MonteCarlo.name,
        upper_bound(bound),
        np.inf,
        problem.n_evals,
        bound,
        FailureSample.empty(problem.dim),
        warnings=(StatusWarning("no_failures", message),),
    )


def _subset(
    rng: np.random.Generator, problem: Problem, updated: Updated, settings: Subset, budget: Budget
) -> tuple[Estimate, Estimate | None]:
    """A subset estimate, set against a few draws around the failures that other searches find."""
    found, rough = _Scouted([], [], None, ()), FailureSample.empty(problem.dim)
    if settings.probe and (unit := min(problem.remaining / 2, 9000)) >= 1000:
        found = _scout(rng, problem, updated, unit)
    if found.proposals:
        first = Proposal.blend(found.proposals, [1.0] * len(found.proposals))
        rough = PosteriorSampler(rng, problem, updated, first, 1).draw(0.04 * unit)
    estimate = pool(rng, subset_runs(rng, problem, updated, settings, budget), settings, budget)
    # Without its largest weight, a rough estimate is seldom too high.
    floor = rough.pf - rough.weight.max(initial=0.0)
    estimate = replace(estimate, statistics={"probe_pf": floor}, notes=found.notes)
    if floor > np.clip(np.quantile(estimate.posterior, 0.99), 3 * estimate.pf, 5 * estimate.pf):
        other = posterior_around(rng, rough.pf, rough.cov, 5)
        estimate = widened(rng, estimate, rough.pf, other, "an independent probe")
    return estimate, found.before


class _Scouted(NamedTuple):
    hints: list[Gaussian]
    proposals: list[Proposal]
    before: Estimate | None
    notes: tuple[str, ...]


def _scout(rng: np.random.Generator, problem: Problem, updated: Updated, unit: float) -> _Scouted:
    """Look for failures from design points, and from the prior, in about a third of ``unit``."""
    searching = min(0.1 * unit + 20 * problem.gradient_cost, 0.2 * problem.remaining)
    hints, shares = searches.design_gaussians(rng, problem, updated, searching)
    proposals = [Proposal.of(hints, shares)] if hints else []
    before = searches.before_data(rng, problem, 0.09 * unit) if unit >= 2500 else None
    run = None
    if before is not None and len(prior := before.sample):
        basis = active_basis(updated, prior.u, prior.weight, np.inf, hints)
        run = searches.failure_first(rng, problem, updated, prior, basis, 0.16 * unit)
    if run is None:
        note = (
            "No search was completed for failures in modes of the posterior too light to be "
            "sampled, which takes some 5,000 evaluations and a failure under the prior."
        )
        return _Scouted(hints, proposals, before, (note,))
    fitted = fitted_proposal(
        rng, updated, run.population.u, run.weights, run.effective_samples, hints
    )
    return _Scouted(hints, [*proposals, fitted], before, ())


def _adaptive(
    rng: np.random.Generator, problem: Problem, updated: Updated, method: Method, budget: Budget
) -> tuple[Estimate, Estimate | None]:
    """Find the failures in three independent ways, then sample them all by importance."""
    # Preparation is sized for a typical run, and not for a cap that is far above it.
    unit = min(problem.remaining, 15_000 + 500 * len(updated.basis))
    found = _scout(rng, problem, updated, unit)
    estimate = _from_searches(rng, problem, updated, method, budget, found, unit)
    return replace(estimate, notes=estimate.notes + found.notes), found.before


def _from_searches(
    rng: np.random.Generator,
    problem: Problem,
    updated: Updated,
    method: Method,
    budget: Budget,
    scouted: _Scouted,
    unit: float,
) -> Estimate:
    hints, proposals = scouted.hints, list(scouted.proposals)
    problem.stage = "subset check"
    # Chains are drawn toward NaN too, so that its probability can be weighed later.
    tolerant = NanAs(problem.limit_state, -np.finfo(float).max)
    draws = max(int(0.22 * unit / 7), 2 * _CHECK.least_draws)
    eval_budget = min(0.4 * unit, problem.remaining / 2)
    check = subset_run(rng, problem.view(tolerant), updated, _CHECK, draws, eval_budget)
    if len(found := check.sample):
        proposals.append(
            fitted_proposal(rng, updated, found.u, found.weight, len(found) / 3, hints)
        )

    earlier = [] if tolerant.met else [check]
    if earlier and check.pf > _COMMON and isinstance(method, Auto):
        return _by_subset(rng, problem, updated, earlier, budget, "failure is common")
    if not proposals:
        modest = replace(budget, chains=1, fill=False) if check.ending == "stalled" else budget
        return _by_subset(rng, problem, updated, earlier, modest, "no search met a failure")

    first = Proposal.blend(proposals, [1.0] * len(proposals))
    sampler = PosteriorSampler(rng, problem, updated, first, budget.chains, hints)
    trial = sampler.adapt(
        max(0.07 * unit, 50), (0.7 if updated.curved else 0.4) * problem.remaining
    )
    reason = _subset_is_better(trial, check, updated)
    if reason is None or isinstance(method, Importance):
        sampler.finish(budget, getattr(method, "draws", None))
        if estimate := sampler.estimate(Importance.name, budget):
            return estimate if tolerant.met else _checked(rng, estimate, check)
        reason = "the importance density met no failure"
    other = sampler.estimate(Importance.name, budget)
    estimate = _by_subset(rng, problem, updated, earlier, budget, reason)
    if other is not None and not estimate.found_failure:
        return other
    # Heavy weights make importance sampling low, so only a higher value is evidence.
    if other and _apart(other.pf, min(other.cov, 0.5), estimate.pf, estimate.cov) > _DISAGREEMENT:
        estimate = widened(rng, estimate, other.pf, other.posterior, "importance sampling")
    return estimate


def _apart(a: float, cov_a: float, b: float, cov_b: float) -> float:
    """How many standard errors log ``a`` lies above log ``b``."""
    if not (a > 0 and b > 0):
        return 0.0
    return float(np.log(a / b) / np.sqrt(np.log1p(cov_a**2) + np.log1p(cov_b**2) + 1e-6))


def _subset_is_better(trial: FailureSample, check: SubsetRun, updated: Updated) -> str | None:
    if not trial.pf > 0:
        return "the importance density met no failure"
    above = trial.ess > 5 and _apart(trial.pf, trial.cov, check.pf, check.cov) > 2.5
    if above or not len(check.sample):
        return None
    if trial.ess < min(12, trial.n_families / 20):
        return f"importance weights had an effective size of only {trial.ess:.0f}"
    if updated.posterior.evidence_cov > max(check.cov / 3, 0.1):
        return "the evidence, which scales the importance weights, is too uncertain"
    return None


def _by_subset(
    rng: np.random.Generator,
    problem: Problem,
    updated: Updated,
    earlier: list[SubsetRun],
    budget: Budget,
    reason: str,
) -> Estimate:
    try:
        runs = subset_runs(rng, problem, updated, _CHECK, budget, earlier)
    except InputError as error:  # the only run so far met NaN, and no evaluations are left
        raise EvaluationError(
            "The limit state is NaN at some inputs, and the evaluations ran out before their "
            "probability was known. Raise max_evals."
        ) from error
    note = f"Subset simulation was chosen over importance sampling: {reason}."
    return replace(pool(rng, runs, _CHECK, budget), notes=(note,))


def _checked(rng: np.random.Generator, estimate: Estimate, check: SubsetRun) -> Estimate:
    """The importance estimate, set against the subset run."""
    statistics = estimate.statistics | {"check_pf": check.pf, "check_cov": check.cov}
    estimate = replace(estimate, statistics=statistics)
    apart = _apart(check.pf, check.cov, estimate.pf, estimate.cov)
    if not len(check.sample):
        note = "A subset run reached no failure, so it could not check the estimate."
    elif abs(apart) <= _DISAGREEMENT:
        note = f"A subset run agreed, at {check.pf:.2g} with a c.o.v. of {check.cov:.2g}."
    elif apart < 0 and trustworthy(estimate.sample):
        note = f"A subset run gave only {check.pf:.2g}: it missed the main failure region."
    else:
        other = posterior_around(rng, check.pf, check.cov, 8)
        return widened(rng, estimate, check.pf, other, "subset simulation")
    return replace(estimate, notes=(note,))
