"""The default estimator, and plain importance sampling, which is the same without the check."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import NanAs
from pymc_reliability.core.posterior import posterior_around
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.design_points.exploration import UNDEFINED_SHARE
from pymc_reliability.estimators.design_points.regions import RegionSearch, find_regions
from pymc_reliability.estimators.levels.pooling import pool, subset_runs
from pymc_reliability.estimators.levels.subset_run import SubsetRun, subset_run
from pymc_reliability.estimators.method import Auto, Importance, MonteCarlo, Subset
from pymc_reliability.estimators.monte_carlo import monte_carlo
from pymc_reliability.estimators.probe import against_exploration, widened
from pymc_reliability.estimators.weighting.sampler import ImportanceSampler, Round, trustworthy

# Estimates further apart than this many standard errors, in log pf, disagree.
DISAGREEMENT = 3.5
# Where this share of all inputs fails, no weighting can do much better than none.
_COMMON = 0.4
_UNDEFINED = -np.finfo(float).max
_CHECK = Subset(probe=False)


@dataclass(frozen=True)
class Plan:
    """Rows of g allowed for each stage before the final sampling."""

    exploring: float
    searching: float
    checking: float
    round: int
    adapting: float

    @classmethod
    def within(cls, problem: Problem, budget: Budget) -> "Plan":
        cap = problem.remaining
        # With a target to stop at, preparation is sized for a typical run and not for the cap.
        unit = (
            cap
            if budget.target_cov is None
            else min(cap, 10_000 * max(1, 0.05 / budget.target_cov))
        )
        unit = min(unit, np.sqrt(10_000 * unit))
        return cls(
            0.07 * unit,
            min(0.36 * cap, 0.36 * unit + 60 * problem.gradient_cost),
            0.15 * unit,
            max(int(0.06 * unit), 4),
            min(0.19 * cap, 0.19 * unit + 30 * problem.dim),
        )


def importance(
    rng: np.random.Generator, problem: Problem, settings: Importance, budget: Budget
) -> Estimate:
    plan = Plan.within(problem, budget)
    search = find_regions(rng, problem, plan.exploring, plan.searching)
    if search.exploration.plain_rate > _COMMON:
        return _plain(rng, problem, settings.draws, budget)
    guide = None
    if not any(point.converged for point in search.points):
        guide = _subset_check(rng, search, plan).sample
    sampler = ImportanceSampler(rng, search, budget.chains, guide)
    sampler.adapt(plan.round, plan.adapting)
    sampler.finish(budget, settings.draws)
    return sampler.estimate(settings.name, budget)


def auto(rng: np.random.Generator, problem: Problem, settings: Auto, budget: Budget) -> Estimate:
    plan = Plan.within(problem, budget)
    search = find_regions(rng, problem, plan.exploring, plan.searching)
    if search.exploration.plain_rate > _COMMON:
        return _plain(rng, problem, None, budget)
    check = _subset_check(rng, search, plan)
    if not (search.points or len(check.sample) or len(search.exploration.failures)):
        # With no failure in sight more of the same is unlikely to help, so stop soon.
        modest = replace(budget, chains=1, fill=False) if check.ending == "stalled" else budget
        return _fall_back(rng, search, check, None, modest, "exploration found no failure")

    sampler = ImportanceSampler(rng, search, budget.chains, check.sample)
    # Where the other methods are cheap already, one round must show that weighting is better.
    doubtful = search.too_many_regions and len(check.sample) and _rival_variance(check) < 400
    trial = sampler.adapt(plan.round, plan.round if doubtful else plan.adapting)
    if cause := _subset_is_better(sampler, trial, check):
        return _fall_back(rng, search, check, sampler, budget, cause)
    sampler.finish(budget)
    return _checked(rng, sampler, _by_importance(sampler, budget), check)


def _by_importance(sampler: ImportanceSampler, budget: Budget) -> Estimate:
    return replace(sampler.estimate(Auto.name, budget), method=Importance.name)


def _plain(
    rng: np.random.Generator,
    problem: Problem,
    draws: int | None,
    budget: Budget,
    reason: str = "failure is common",
) -> Estimate:
    estimate = monte_carlo(rng, problem, MonteCarlo(draws=draws), budget)
    return replace(estimate, notes=(f"Plain Monte Carlo was chosen: {reason}.",))


def _tolerant(problem: Problem) -> Problem:
    """A view that draws chains toward NaN too, so that its probability can be weighed."""
    return problem.view(NanAs(problem.limit_state, _UNDEFINED))


def _without_undefined(problem: Problem, runs: list[SubsetRun]) -> list[SubsetRun]:
    """Take NaN out of the failures, or stop if there is enough of it to matter."""
    masks = [run.sample.g == _UNDEFINED for run in runs]
    undefined = sum(run.sample.weight[mask].sum() for run, mask in zip(runs, masks, strict=True))
    if undefined > UNDEFINED_SHARE * sum(run.pf for run in runs):
        where = np.concatenate([run.sample.u[mask] for run, mask in zip(runs, masks, strict=True)])
        raise problem.undefined_at(where[0])
    return [
        replace(run, sample=run.sample.select(~mask)) for run, mask in zip(runs, masks, strict=True)
    ]


def _subset_check(rng: np.random.Generator, search: RegionSearch, plan: Plan) -> SubsetRun:
    """A small subset run. It reaches regions that scaling misses, and checks the other estimate."""
    problem = search.problem
    problem.stage = "subset check"
    levels = (
        np.clip(0.8 - np.log10(max(search.first_order_pf, 1e-20)), 3, 20) if search.points else 7
    )
    draws = int(max(plan.checking / levels, min(150, plan.checking / 6), _CHECK.least_draws))
    eval_budget = min(2.2 * plan.checking, problem.remaining / 2)
    # Short chains keep a small run wide enough to feed parallel solvers.
    settings = replace(_CHECK, chain_length=int(np.clip(draws // 15, 3, _CHECK.chain_length)))
    run = subset_run(rng, _tolerant(problem), settings, min(draws, int(eval_budget)), eval_budget)
    defined = run.sample.select(run.sample.g != _UNDEFINED)
    if len(defined):
        search.explain(defined.thinned(rng, 30).u, judge=False)
    elif not search.points and search.g_origin > 0:
        search.descend_from(run.deepest[:2])
    return replace(run, sample=defined)


def _apart(a: float, cov_a: float, b: float, cov_b: float) -> float:
    """How many standard errors log ``a`` lies above log ``b``."""
    if not (a > 0 and b > 0):
        return 0.0
    return float(np.log(a / b) / np.sqrt(np.log1p(cov_a**2) + np.log1p(cov_b**2) + 1e-6))


def _unreached(sampler: ImportanceSampler, check: SubsetRun, pf: float, draws: float) -> float:
    """The probability, by the subset run, of failures that ``draws`` would seldom come near."""
    if not len(check.sample):
        return 0.0
    weights = sampler.proposal.mixture.importance_weights(check.sample.u)
    return float(check.sample.weight[weights > 0.2 * draws * pf].sum())


def _rival_variance(check: SubsetRun) -> float:
    """The relative variance for one evaluation, by subset simulation or plain Monte Carlo."""
    return min(check.n_evals * check.cov**2, 1 / check.pf)


def _subset_is_better(sampler: ImportanceSampler, trial: Round, check: SubsetRun) -> str | None:
    sample = trial.sample
    if not sample.pf > 0:
        return "the importance density met no failure"
    apart = _apart(sample.pf, sample.cov, check.pf, check.cov) if sample.ess > 5 else 0.0
    if not len(check.sample) or apart > 2.5 or sampler.typical_pf > 30 * check.pf:
        return None  # subset simulation misses most of pf
    if sample.ess < (20 if sampler.search.too_many_regions else 8):
        return f"importance weights had an effective size of only {sample.ess:.0f}"
    if trial.unit_variance > 0.7 * _rival_variance(check) and len(check.levels) > 1:
        return "it had the smaller variance for each evaluation"
    failures = sampler.search.exploration.failures
    if (
        sampler.search.gradients_uninformative
        and sampler.search.g_origin > 0
        and len(failures) > 10
        and sampler.proposal.faces(failures).mean() < 0.8
    ):
        return "exploration met failures in directions that the importance density does not cover"
    ahead = min(sampler.problem.remaining, 10 * trial.size)
    if _unreached(sampler, check, sample.pf, ahead) > 0.1 * max(sample.pf, check.pf):
        return "it found failures that the importance density does not reach"
    return None


def _fall_back(
    rng: np.random.Generator,
    search: RegionSearch,
    check: SubsetRun,
    sampler: ImportanceSampler | None,
    budget: Budget,
    reason: str,
) -> Estimate:
    problem = search.problem
    if len(check.sample) and 1 / check.pf < 0.8 * check.n_evals * check.cov**2:
        return _plain(
            rng, problem, None, budget, f"it is as efficient as subset simulation, and {reason}"
        )
    problem.stage = "subset simulation"
    # The check's own value helped to make the choice, but it is too costly to leave out.
    runs = [check]
    if problem.remaining > 2 * _CHECK.least_draws:
        # Small runs are wasteful, so a tight cap is shared among fewer than were asked for.
        affordable = 1 + problem.remaining // (600 * len(check.levels))
        planned = replace(budget, chains=int(max(min(budget.chains, affordable), 2)))
        runs = subset_runs(rng, _tolerant(problem), _CHECK, planned, earlier=runs)
    estimate = replace(
        pool(rng, _without_undefined(problem, runs), _CHECK, budget),
        n_evals=problem.n_evals,
        design_points=search.reported,
        notes=(f"Subset simulation was chosen over importance sampling: {reason}.",),
    )
    if sampler is None:
        return against_exploration(rng, estimate, search)
    other = _by_importance(sampler, replace(budget, target_cov=None))
    estimate = replace(estimate, statistics={"check_pf": other.pf, "check_cov": other.cov})
    if not other.found_failure:
        return estimate
    if not estimate.found_failure:
        return replace(other, notes=("Subset simulation was tried too, and found no failure.",))
    # Weights that are too heavy make importance sampling low, which is no evidence against subset.
    if _apart(other.pf, min(other.cov, 0.5), estimate.pf, estimate.cov) > DISAGREEMENT:
        if sampler.typical_pf < 5 * estimate.pf:
            return widened(rng, estimate, other.pf, other.posterior, "importance sampling")
        other = replace(other, notes=("Subset simulation was tried too, and gave far less.",))
        return widened(rng, other, estimate.pf, estimate.posterior, "subset simulation")
    return estimate


def _checked(
    rng: np.random.Generator, sampler: ImportanceSampler, estimate: Estimate, check: SubsetRun
) -> Estimate:
    """The importance estimate, set against the subset run."""
    count = len(estimate.design_points)
    notes = [f"Importance sampling was chosen, around {count} design point{'s' * (count != 1)}."]
    estimate = replace(
        estimate, statistics=estimate.statistics | {"check_pf": check.pf, "check_cov": check.cov}
    )
    apart = _apart(check.pf, check.cov, estimate.pf, estimate.cov)
    unreached = _unreached(sampler, check, estimate.pf, estimate.sample.n_families)
    thinly_reached = (
        _unreached(sampler, check, estimate.pf, estimate.sample.n_families / 20) > 0.1 * check.pf
    )
    if not len(check.sample):
        notes.append("The subset run reached no failure, so it could not check the estimate.")
    elif apart < -DISAGREEMENT and trustworthy(estimate.sample):
        # Sound weights cannot overstate pf like this, whereas subset runs often miss a region.
        notes.append(f"A subset run gave only {check.pf:.2g}: it missed the main failure region.")
    elif (
        DISAGREEMENT < apart < 2 * DISAGREEMENT
        and trustworthy(estimate.sample)
        and not thinly_reached
    ):
        # Small subset runs are now and then far too high, and this one found nothing new.
        notes.append(f"A subset run gave {check.pf:.2g}, from failures that are all well sampled.")
    elif abs(apart) > DISAGREEMENT or unreached > max(0.5 * estimate.pf, 0.1 * check.pf):
        other = max(check.pf, estimate.pf + unreached) if apart > -DISAGREEMENT else check.pf
        estimate = widened(
            rng, estimate, other, posterior_around(rng, other, check.cov, 8), "subset simulation"
        )
    else:
        notes.append(f"A subset run agreed, at {check.pf:.2g} with a c.o.v. of {check.cov:.2g}.")
    return replace(estimate, notes=tuple(notes))
