"""An independent look for failure regions that every Markov chain of a subset run missed."""

from dataclasses import replace

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.posterior import posterior_around, spanning
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.design_points.regions import RegionSearch, find_regions
from pymc_reliability.estimators.method import Subset
from pymc_reliability.estimators.weighting.region_mixture import RegionMixture

PROBE_EVALS = 600
# The probe is rough, so it must exceed the estimate by this factor to count.
PROBE_RATIO = 3.0


def probe_budget(problem: Problem, settings: Subset) -> float:
    eval_budget = min(PROBE_EVALS + 2 * problem.gradient_cost, problem.remaining / 12)
    return eval_budget if settings.probe and eval_budget >= 100 else 0


def probe(
    rng: np.random.Generator, problem: Problem, estimate: Estimate, eval_budget: float
) -> Estimate:
    """``estimate``, with a warning and a wider posterior if a small search finds far more."""
    search = find_regions(rng, problem, 0.45 * eval_budget, 0.35 * eval_budget, patience=3)
    return replace(
        against_exploration(rng, estimate, search, 0.2 * eval_budget), n_evals=problem.n_evals
    )


def against_exploration(
    rng: np.random.Generator, estimate: Estimate, search: RegionSearch, draws: float = 0
) -> Estimate:
    """Compare with the exploration's own estimate, and with ``draws`` around its design points."""
    exploration, problem = search.exploration, search.problem
    exploration.refuse_undefined(estimate.pf)
    weights_by_source = [exploration.weights(np.flatnonzero(exploration.g <= 0))]
    draws = int(min(draws, problem.remaining))
    suspect = not estimate.found_failure or search.first_order_pf > PROBE_RATIO * estimate.pf
    if search.points and draws > 10 and suspect:
        mixture = RegionMixture.around(search.points, ()).mixture
        u = mixture.draw(rng, draws)
        weights_by_source.append(mixture.importance_weights(u[problem.tolerant(u) <= 0]) / draws)
    # Without its largest weight, a rough estimate is seldom too high.
    floors = [weights.sum() - weights.max(initial=0.0) for weights in weights_by_source]
    if search.points and not search.too_many_regions:
        floors[0] /= 3  # exploration is the rougher, and the design points should bear it out
    floor, weights = max(floors), weights_by_source[int(np.argmax(floors))]
    estimate = replace(estimate, statistics=estimate.statistics | {"probe_pf": float(floor)})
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
    return _spanning(rng, estimate, other, StatusWarning("missed_region", message))


def widened(
    rng: np.random.Generator, estimate: Estimate, pf: float, draws: Array, source: str
) -> Estimate:
    """``estimate`` with a posterior that also spans another estimate."""
    message = (
        f"This estimate, {estimate.pf:.2g}, disagrees with the {pf:.2g} from {source}, so the "
        "posterior spans both. Act on the larger, and raise max_evals."
    )
    return _spanning(rng, estimate, draws, StatusWarning("estimates_disagree", message))


def _spanning(
    rng: np.random.Generator, estimate: Estimate, draws: Array, cause: StatusWarning
) -> Estimate:
    return replace(
        estimate,
        posterior=spanning(rng, [estimate.posterior, draws]),
        warnings=(cause, *estimate.warnings),
    )
