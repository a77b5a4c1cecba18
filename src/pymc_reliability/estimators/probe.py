"""A small search beside a method that makes none of its own."""

from dataclasses import replace

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.posterior import posterior_around
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.design_points.finder import FailureFinder
from pymc_reliability.estimators.design_points.regions import RegionSearch
from pymc_reliability.estimators.stage_sizes import EVALS_PER_INPUT, StageSizes
from pymc_reliability.estimators.weighting.region_mixture import RegionMixture

# What a probe takes, and the least with which it is worth making.
PROBE_EVALS, _LEAST_PROBE_EVALS = 600, 100
# A probe is rough, so it must exceed the estimate by this factor to count. Twice as much counts
# however wide the estimate's posterior is.
PROBE_RATIO = 3.0


def probe_budget(problem: Problem) -> float:
    """The evaluations to keep back for :func:`probe`; 0 if too few can be spared."""
    wanted = PROBE_EVALS + 2 * problem.gradient_cost + EVALS_PER_INPUT * problem.dim
    eval_budget = min(wanted, problem.remaining / 12)
    return eval_budget if eval_budget >= _LEAST_PROBE_EVALS else 0


def _small_search(
    rng: np.random.Generator, problem: Problem, evals: float
) -> tuple[FailureFinder, float]:
    """The first steps of ``auto``, and the evaluations that they leave for draws."""
    usual = min(evals, PROBE_EVALS)
    draws = 0.15 * usual
    sizes = StageSizes(0.4 * usual, 0.15 * evals, evals - 0.75 * usual, 0.35 * evals, reserve=draws)
    return FailureFinder(rng, problem.view(problem.limit_state, evals), sizes), draws


def aim_roughly(rng: np.random.Generator, problem: Problem, budget: Budget) -> None:
    """Tell a law that is made of draws where to look among them."""
    if problem.law.has_draws and (evals := probe_budget(problem)):
        finder, _ = _small_search(rng, problem, evals)
        problem.take_law(problem.law.aimed(rng, finder.aim, budget))


def probe(
    rng: np.random.Generator, problem: Problem, estimate: Estimate, eval_budget: float
) -> Estimate:
    """A subset estimate, with a doubt if an independent search finds far more."""
    # Where a single level sufficed the estimate is plain Monte Carlo, which misses nothing.
    plain = all(len(run.levels) == 1 for run in estimate.runs)
    if plain or (evals := min(eval_budget, problem.remaining)) < _LEAST_PROBE_EVALS:
        return estimate
    finder, draws = _small_search(rng, problem, evals)
    return against_exploration(rng, estimate, finder.search, draws)


def against_exploration(
    rng: np.random.Generator, estimate: Estimate, search: RegionSearch, draws: float = 0
) -> Estimate:
    """Compare with the exploration's own estimate, and with ``draws`` around its design points."""
    exploration, problem = search.exploration, search.problem
    exploration.refuse_undefined(estimate.pf)
    u, weights = exploration.weighted(exploration.g <= 0)
    weights = weights * search.known.law_weights(u)
    floor = _floor(weights)
    if search.points and not search.too_many_regions:
        floor /= 3  # exploration is the rougher, and the design points should bear it out
    draws = int(min(draws, problem.remaining))
    suspect = not estimate.found_failure or search.first_order_pf > PROBE_RATIO * estimate.pf
    if search.points and draws > 10 and suspect:
        mixture = RegionMixture.around(search.points, (), search.states).mixture
        u = mixture.draw(rng, draws)
        u = u[problem.tolerant(u) <= 0]
        near = mixture.importance_weights(u) * search.known.law_weights(u) / draws
        if _floor(near) > floor:
            weights, floor = near, _floor(near)
    return _against_weights(rng, estimate, weights, floor)


def _floor(weights: Array) -> float:
    """A rough estimate without its largest weight, which is seldom too high."""
    return float(weights.sum() - weights.max(initial=0.0))


def _against_weights(
    rng: np.random.Generator, estimate: Estimate, weights: Array, floor: float
) -> Estimate:
    """``estimate``, with a doubt if the ``floor`` of a probe's ``weights`` is far above it."""
    estimate = replace(estimate, statistics=estimate.statistics | {"probe_pf": floor})
    ceiling = np.quantile(estimate.posterior, 0.99)
    if estimate.found_failure:
        ceiling = np.clip(ceiling, PROBE_RATIO * estimate.pf, 2 * PROBE_RATIO * estimate.pf)
    if floor <= ceiling:
        return estimate
    pf = float(weights.sum())
    other = posterior_around(rng, pf, float(np.linalg.norm(weights / pf)), 5)
    message = (
        f"An independent probe puts pf near {pf:.2g}, far above this estimate, so the chains "
        'missed a failure region. The posterior spans both. Use method="auto".'
    )
    return estimate.doubted(StatusWarning("missed_region", message), other)
