"""Second opinions on an estimate, and what follows when they differ from it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import NanAs
from pymc_reliability.core.posterior import posterior_around
from pymc_reliability.core.problem import UNDEFINED_SHARE, Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.levels.planning import RunKind, RunTask, SubsetRuns
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.levels.subset_run import SubsetRun, subset_run
from pymc_reliability.estimators.survey import Survey
from pymc_reliability.estimators.susi.robust import is_lost
from pymc_reliability.estimators.weighting.sampler import ImportanceSampler, Round
from pymc_reliability.estimators.weighting.weights import trustworthy

# Estimates further apart than this many standard errors, in log pf, disagree.
DISAGREEMENT = 3.5
# Stands for NaN in a subset run. It draws the chains there, so that its probability is weighed.
UNDEFINED = -np.finfo(float).max
# A rough run shows that NaN matters if it holds this share of what the run reached.
_SURELY_UNDEFINED = 5 * UNDEFINED_SHARE
# A failure is out of reach if one draw there would carry this share of the estimate.
_OUT_OF_REACH = 0.2
# A subset run confirms an estimate at the first c.o.v., and at the second if no more can be had.
TELLING_COV, USABLE_COV = 0.7, 1.0
# A subset run that confirms nothing is followed by one this many times as large, up to a size.
CHECK_GROWTH, LARGEST_CHECK = 2.5, 25_000
# A trial round of this effective size shows that a subset run has missed most of pf if it is so
# many standard errors above it, or so many times as large without its heaviest draws.
_TELLING_ESS, _CLEARLY_ABOVE, _FAR_ABOVE = 5, 2.5, 30
# Weighting must have under this share of the variance of subset simulation, to be worth its risks.
_WORTHWHILE = 0.7
# So many more rounds may leave this share of the subset run's failures out of reach.
_ROUNDS_AHEAD, _MOST_UNREACHED = 10, 0.1

CHECK_SETTINGS = LevelSettings(probe=False)


class Check(NamedTuple):
    """A subset run without its points where g is NaN, and the ``kind`` of run that it was."""

    run: SubsetRun
    kind: RunKind[Any]


def subset_check(
    rng: np.random.Generator, problem: Problem, survey: Survey, size: float = 1.0
) -> Check:
    """A small subset run. It reaches regions that a survey misses, and checks the estimate.

    Descent on g passes some regions by. So if the survey has unexplained failures, a second run
    starts from those and narrows the inputs, and the one that finds more is kept.
    """
    problem.stage = "subset check"
    settings, draws, eval_budget = survey.check_design(CHECK_SETTINGS)
    draws, eval_budget = int(size * draws), min(size * eval_budget, problem.remaining / 2)
    tolerant = NanAs(problem.limit_state, UNDEFINED)
    run = subset_run(rng, problem.view(tolerant), settings, draws, eval_budget)
    check = Check(run, SubsetRuns(CHECK_SETTINGS, tolerant))
    narrowing = survey.narrowing(tolerant, CHECK_SETTINGS)
    if (
        narrowing is not None
        and (evaluations := min(2 * eval_budget, problem.remaining / 4)) > 8 * draws
    ):
        other = narrowing(RunTask(rng, 0, draws, evaluations, ()))
        problem.charge(other.n_evals)
        if (
            not is_lost(other)
            and errors_apart(other.pf, other.cov, max(run.pf, TINY), min(run.cov, 2)) > 1.5
        ):
            check = Check(other, narrowing)
    defined = check.run.sample.select(check.run.sample.g != UNDEFINED)
    if not problem.law.is_standard_normal:
        _refuse_undefined(problem, check.run.sample)
    survey.learn_from(check.run, defined)
    return check._replace(run=replace(check.run, sample=defined))


def _refuse_undefined(problem: Problem, sample: FailureSample) -> None:
    """Given evidence the search passes over NaN, so this run is what shows it."""
    undefined = sample.select(sample.g == UNDEFINED)
    if undefined.pf > _SURELY_UNDEFINED * sample.pf:
        raise problem.undefined_at(undefined.u[np.argmax(undefined.weight)])


def checks_until_sure(
    rng: np.random.Generator, problem: Problem, survey: Survey, first: Check | None = None
) -> Check:
    """Look further, and make larger subset runs, until one of the two can confirm an estimate."""
    (check, kind), size = first or subset_check(rng, problem, survey), 1.0
    while not (survey.confirmation or check.cov <= TELLING_COV):
        wanted = CHECK_GROWTH * check.n_evals
        survey.look_further(min(wanted, problem.remaining / 3))
        in_vain = not (survey.found_failure or len(check.sample)) or (
            check.ending == "stalled" and size > 1
        )
        # Where both searches point to the same regions, a tight cap is better spent on sampling.
        share = 1 / 8 if len(check.sample) and survey.excludes_others(check.pf) else 1 / 2
        if survey.confirmation or in_vain or wanted > min(share * problem.remaining, LARGEST_CHECK):
            break
        size *= CHECK_GROWTH
        check, kind = subset_check(rng, problem, survey, size)
    return Check(check, kind)


def rival_variance(check: SubsetRun) -> float:
    """The relative variance for one evaluation, by subset simulation or plain Monte Carlo."""
    return min(check.n_evals * check.cov**2, 1 / check.pf) if check.pf > 0 else np.inf


def errors_apart(a: float, cov_a: float, b: float, cov_b: float) -> float:
    """How many standard errors log ``a`` lies above log ``b``."""
    if not (a > 0 and b > 0):
        return 0.0
    return float(np.log(a / b) / np.sqrt(np.log1p(cov_a**2) + np.log1p(cov_b**2) + 1e-6))


def unreached(sampler: ImportanceSampler, check: SubsetRun, pf: float, draws: float) -> float:
    """The probability, by the subset run, of failures that ``draws`` would seldom come near."""
    if not len(check.sample):
        return 0.0
    weights = sampler.weights(check.sample.u)
    return float(check.sample.weight[weights > _OUT_OF_REACH * draws * pf].sum())


def subset_is_better(sampler: ImportanceSampler, trial: Round[Any], check: SubsetRun) -> str | None:
    """Why importance sampling should be given up after its last ``trial`` round, if it should."""
    sample = trial.sample
    if not sample.pf > 0:
        return "the importance density met no failure"
    apart = (
        errors_apart(sample.pf, sample.cov, check.pf, check.cov)
        if sample.ess > _TELLING_ESS
        else 0.0
    )
    if (
        not len(check.sample)
        or apart > _CLEARLY_ABOVE
        or sampler.typical_pf > _FAR_ABOVE * check.pf
    ):
        return None  # subset simulation misses most of pf
    if sample.ess < sampler.proposal.least_trial_ess:
        return f"importance weights had an effective size of only {sample.ess:.0f}"
    if len(check.levels) > 1 and trial.unit_variance > _WORTHWHILE * rival_variance(check):
        return "it had the smaller variance for each evaluation"
    ahead = min(sampler.problem.remaining, _ROUNDS_AHEAD * trial.size)
    if unreached(sampler, check, sample.pf, ahead) > _MOST_UNREACHED * max(sample.pf, check.pf):
        return "it found failures that the importance density does not reach"
    return None


class Comparison(NamedTuple):
    """An importance ``estimate`` with the note or the doubt that a subset run gives it.

    The run ``agrees`` if it is precise enough to tell, and ``is_low`` if it missed the main region.
    It ``is_reached`` if the draws come near nearly all of its failures.
    """

    estimate: Estimate
    is_in_doubt: bool
    agrees: bool = False
    is_low: bool = False
    is_reached: bool = False


def compared(sampler: ImportanceSampler, estimate: Estimate, check: SubsetRun) -> Comparison:
    statistics = estimate.statistics | {"check_pf": check.pf, "check_cov": check.cov}
    estimate, draws = replace(estimate, statistics=statistics), estimate.sample.n_families
    apart = errors_apart(check.pf, check.cov, estimate.pf, estimate.cov)
    missed = unreached(sampler, check, estimate.pf, draws)
    if not len(check.sample):
        note = "A subset run reached no failure."
    elif apart < -DISAGREEMENT and trustworthy(estimate.sample):
        # Sound weights cannot overstate pf like this, whereas subset runs often miss a region.
        note = f"A subset run gave only {check.pf:.2g}: it missed the main failure region."
    elif (
        DISAGREEMENT < apart < 2 * DISAGREEMENT
        and trustworthy(estimate.sample)
        and unreached(sampler, check, estimate.pf, draws / 20) <= 0.1 * check.pf
    ):
        # Small subset runs are now and then far too high, and this one found nothing new.
        note = f"A subset run gave {check.pf:.2g}, from failures that are all well sampled."
    elif abs(apart) > DISAGREEMENT or missed > max(0.5 * estimate.pf, 0.1 * check.pf):
        other = max(check.pf, estimate.pf + missed) if apart > -DISAGREEMENT else check.pf
        posterior = posterior_around(sampler.rng, other, check.cov, 8)
        return Comparison(disagreeing(estimate, other, posterior, "subset simulation"), True)
    elif check.cov <= USABLE_COV:
        note = f"A subset run agreed, at {check.pf:.2g} with a c.o.v. of {check.cov:.2g}."
    else:
        note = (
            f"A subset run gave {check.pf:.2g}, which says little at a c.o.v. of {check.cov:.2g}."
        )
    return Comparison(
        replace(estimate, notes=(*estimate.notes, note)),
        is_in_doubt=False,
        agrees=check.cov <= USABLE_COV and apart >= -DISAGREEMENT,
        is_low=apart < -DISAGREEMENT or not len(check.sample),
        is_reached=len(check.sample) > 0 and missed <= _MOST_UNREACHED * max(check.pf, estimate.pf),
    )


def against_subset_run(
    sampler: ImportanceSampler, estimate: Estimate, check: SubsetRun, survey: Survey
) -> Estimate:
    """An importance estimate, with notes on what has confirmed it, or a warning."""
    if not estimate.found_failure:
        return estimate
    result = compared(sampler, estimate, check)
    if result.is_in_doubt:
        return result.estimate
    estimate, found = result.estimate, survey.confirmation
    if not (found or result.agrees or result.is_low) and survey.excludes_others(estimate.pf):
        found = "Widened draws met no other region, and a subset run ended in the sampled ones."
    if is_confirmed := bool(found and survey.accounts_for(estimate.pf)):
        estimate = replace(estimate, notes=(*estimate.notes, str(found)))
    if (is_confirmed or result.agrees) and not survey.cut_short:
        return estimate
    return unconfirmed(estimate, survey.cut_short)


def unconfirmed(estimate: Estimate, cut_short: bool) -> Estimate:
    cause = (
        "The evaluations ran out before the search for failure regions was complete"
        if cut_short
        else "No independent check could confirm that every likely failure region was found"
    )
    message = f"{cause}, so pf may be too low. The posterior is widened upward. Raise max_evals."
    return estimate.doubted(StatusWarning("unconfirmed", message))


def disagreeing(estimate: Estimate, pf: float, posterior: Array, source: str) -> Estimate:
    """``estimate`` with the doubt that another estimate, ``pf``, may be the right one."""
    message = (
        f"This estimate, {estimate.pf:.2g}, disagrees with the {pf:.2g} from {source}, so the "
        "posterior spans both. Act on the larger, and raise max_evals."
    )
    return estimate.doubted(StatusWarning("estimates_disagree", message), posterior)
