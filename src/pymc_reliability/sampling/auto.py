"""The default estimator, and plain importance sampling, which is the same without the check."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.sampling import belief
from pymc_reliability.sampling.exploration import UNDEFINED_SHARE
from pymc_reliability.sampling.importance import (
    ImportanceSampler,
    Round,
    trustworthy,
)
from pymc_reliability.sampling.monte_carlo import monte_carlo
from pymc_reliability.sampling.outcome import Outcome
from pymc_reliability.sampling.probe import against_exploration, widened
from pymc_reliability.sampling.problem import Effort, NanAs, Problem
from pymc_reliability.sampling.regions import RegionSearch, find_regions
from pymc_reliability.sampling.settings import Auto, Importance, MonteCarlo, Subset
from pymc_reliability.sampling.subset import pool, subset_runs
from pymc_reliability.sampling.subset_run import SubsetRun, subset_run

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
    def within(cls, problem: Problem, effort: Effort) -> "Plan":
        cap = problem.remaining
        # With a target to stop at, preparation is sized for a typical run and not for the cap.
        unit = (
            cap
            if effort.target_cov is None
            else min(cap, 10_000 * max(1, 0.05 / effort.target_cov))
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
    rng: np.random.Generator, problem: Problem, settings: Importance, effort: Effort
) -> Outcome:
    plan = Plan.within(problem, effort)
    search = find_regions(rng, problem, plan.exploring, plan.searching)
    if search.exploration.plain_rate > _COMMON:
        return _plain(rng, problem, settings.draws, effort)
    guide = None
    if not any(point.converged for point in search.points):
        guide = _subset_check(rng, search, plan).sample
    sampler = ImportanceSampler(rng, search, effort.chains, guide)
    sampler.adapt(plan.round, plan.adapting)
    sampler.finish(effort, settings.draws)
    return sampler.outcome(settings.name, effort)


def auto(rng: np.random.Generator, problem: Problem, settings: Auto, effort: Effort) -> Outcome:
    plan = Plan.within(problem, effort)
    search = find_regions(rng, problem, plan.exploring, plan.searching)
    if search.exploration.plain_rate > _COMMON:
        return _plain(rng, problem, None, effort)
    check = _subset_check(rng, search, plan)
    if not (search.points or len(check.sample) or len(search.exploration.failures)):
        # With no failure in sight more of the same is unlikely to help, so stop soon.
        modest = replace(effort, chains=1, fill=False) if check.ending == "stalled" else effort
        return _fall_back(rng, search, check, None, modest, "exploration found no failure")

    sampler = ImportanceSampler(rng, search, effort.chains, check.sample)
    # Where the other methods are cheap already, one round must show that weighting is better.
    doubtful = search.countless and len(check.sample) and _rival_variance(check) < 400
    trial = sampler.adapt(plan.round, plan.round if doubtful else plan.adapting)
    if cause := _subset_is_better(sampler, trial, check):
        return _fall_back(rng, search, check, sampler, effort, cause)
    sampler.finish(effort)
    return _checked(rng, sampler, _by_importance(sampler, effort), check)


def _by_importance(sampler: ImportanceSampler, effort: Effort) -> Outcome:
    return replace(sampler.outcome(Auto.name, effort), method=Importance.name)


def _plain(
    rng: np.random.Generator,
    problem: Problem,
    draws: int | None,
    effort: Effort,
    reason: str = "failure is common",
) -> Outcome:
    outcome = monte_carlo(rng, problem, MonteCarlo(draws=draws), effort)
    return replace(outcome, notes=(f"Plain Monte Carlo was chosen: {reason}.",))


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
    levels = np.clip(0.8 - np.log10(max(search.first_order, 1e-20)), 3, 20) if search.points else 7
    draws = int(max(plan.checking / levels, min(150, plan.checking / 6), _CHECK.least_draws))
    allowance = min(2.2 * plan.checking, problem.remaining / 2)
    # Short chains keep a small run wide enough to feed parallel solvers.
    settings = replace(_CHECK, chain_length=int(np.clip(draws // 15, 3, _CHECK.chain_length)))
    run = subset_run(rng, _tolerant(problem), settings, min(draws, int(allowance)), allowance)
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
    if sample.ess < (20 if sampler.search.countless else 8):
        return f"importance weights had an effective size of only {sample.ess:.0f}"
    if trial.unit_variance > 0.7 * _rival_variance(check) and len(check.levels) > 1:
        return "it had the smaller variance for each evaluation"
    failures = sampler.search.exploration.failures
    if (
        sampler.search.rough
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
    effort: Effort,
    reason: str,
) -> Outcome:
    problem = search.problem
    if len(check.sample) and 1 / check.pf < 0.8 * check.n_evals * check.cov**2:
        return _plain(
            rng, problem, None, effort, f"it is as efficient as subset simulation, and {reason}"
        )
    problem.stage = "subset simulation"
    # The check's own value helped to make the choice, but it is too costly to leave out.
    runs = [check]
    if problem.remaining > 2 * _CHECK.least_draws:
        # Small runs are wasteful, so a tight cap is shared among fewer than were asked for.
        affordable = 1 + problem.remaining // (600 * len(check.levels))
        planned = replace(effort, chains=int(max(min(effort.chains, affordable), 2)))
        runs = subset_runs(rng, _tolerant(problem), _CHECK, planned, earlier=runs)
    outcome = replace(
        pool(rng, _without_undefined(problem, runs), _CHECK, effort),
        n_evals=problem.n_evals,
        design_points=search.reported,
        notes=(f"Subset simulation was chosen over importance sampling: {reason}.",),
    )
    if sampler is None:
        return against_exploration(rng, outcome, search)
    other = _by_importance(sampler, replace(effort, target_cov=None))
    outcome = replace(outcome, statistics={"check_pf": other.pf, "check_cov": other.cov})
    if not other.found_failure:
        return outcome
    if not outcome.found_failure:
        return replace(other, notes=("Subset simulation was tried too, and found no failure.",))
    # Weights that are too heavy make importance sampling low, which is no evidence against subset.
    if _apart(other.pf, min(other.cov, 0.5), outcome.pf, outcome.cov) > DISAGREEMENT:
        if sampler.typical_pf < 5 * outcome.pf:
            return widened(rng, outcome, other.pf, other.belief, "importance sampling")
        other = replace(other, notes=("Subset simulation was tried too, and gave far less.",))
        return widened(rng, other, outcome.pf, outcome.belief, "subset simulation")
    return outcome


def _checked(
    rng: np.random.Generator, sampler: ImportanceSampler, outcome: Outcome, check: SubsetRun
) -> Outcome:
    """The importance estimate, set against the subset run."""
    count = len(outcome.design_points)
    notes = [f"Importance sampling was chosen, around {count} design point{'s' * (count != 1)}."]
    outcome = replace(
        outcome, statistics=outcome.statistics | {"check_pf": check.pf, "check_cov": check.cov}
    )
    apart = _apart(check.pf, check.cov, outcome.pf, outcome.cov)
    unreached = _unreached(sampler, check, outcome.pf, outcome.sample.n_families)
    thinly_reached = (
        _unreached(sampler, check, outcome.pf, outcome.sample.n_families / 20) > 0.1 * check.pf
    )
    if not len(check.sample):
        notes.append("The subset run reached no failure, so it could not check the estimate.")
    elif apart < -DISAGREEMENT and trustworthy(outcome.sample):
        # Sound weights cannot overstate pf like this, whereas subset runs often miss a region.
        notes.append(f"A subset run gave only {check.pf:.2g}: it missed the main failure region.")
    elif (
        DISAGREEMENT < apart < 2 * DISAGREEMENT
        and trustworthy(outcome.sample)
        and not thinly_reached
    ):
        # Small subset runs are now and then far too high, and this one found nothing new.
        notes.append(f"A subset run gave {check.pf:.2g}, from failures that are all well sampled.")
    elif abs(apart) > DISAGREEMENT or unreached > max(0.5 * outcome.pf, 0.1 * check.pf):
        other = max(check.pf, outcome.pf + unreached) if apart > -DISAGREEMENT else check.pf
        outcome = widened(
            rng, outcome, other, belief.around(rng, other, check.cov, 8), "subset simulation"
        )
    else:
        notes.append(f"A subset run agreed, at {check.pf:.2g} with a c.o.v. of {check.cov:.2g}.")
    return replace(outcome, notes=tuple(notes))
