"""An independent look for failure regions that every Markov chain of a subset run missed."""

from dataclasses import replace

import numpy as np

from pymc_reliability.sampling import belief
from pymc_reliability.sampling.outcome import Outcome, Shortfall
from pymc_reliability.sampling.problem import Array, Problem
from pymc_reliability.sampling.proposal import Proposal
from pymc_reliability.sampling.regions import RegionSearch, find_regions
from pymc_reliability.sampling.settings import Subset

PROBE_EVALS = 600
# The probe is rough, so it must exceed the estimate by this factor to count.
PROBE_RATIO = 3.0


def probe_allowance(problem: Problem, settings: Subset) -> float:
    allowance = min(PROBE_EVALS + 2 * problem.gradient_cost, problem.remaining / 12)
    return allowance if settings.probe and allowance >= 100 else 0


def probe(
    rng: np.random.Generator, problem: Problem, outcome: Outcome, allowance: float
) -> Outcome:
    """``outcome``, with a warning and a wider posterior if a small search finds far more."""
    search = find_regions(rng, problem, 0.45 * allowance, 0.35 * allowance, patience=3)
    return replace(
        against_exploration(rng, outcome, search, 0.2 * allowance), n_evals=problem.n_evals
    )


def against_exploration(
    rng: np.random.Generator, outcome: Outcome, search: RegionSearch, draws: float = 0
) -> Outcome:
    """Compare with the exploration's own estimate, and with ``draws`` around its design points."""
    exploration, problem = search.exploration, search.problem
    exploration.refuse_undefined(outcome.pf)
    estimates = [exploration.weights(np.flatnonzero(exploration.g <= 0))]
    draws = int(min(draws, problem.remaining))
    suspect = not outcome.found_failure or search.first_order > PROBE_RATIO * outcome.pf
    if search.points and draws > 10 and suspect:
        mixture = Proposal.around(search.points, ()).mixture
        u = mixture.draw(rng, draws)
        estimates.append(mixture.importance_weights(u[problem.tolerant(u) <= 0]) / draws)
    # Without its largest weight, a rough estimate is seldom too high.
    floors = [weights.sum() - weights.max(initial=0.0) for weights in estimates]
    if search.points and not search.countless:
        floors[0] /= 3  # exploration is the rougher, and the design points should bear it out
    floor, weights = max(floors), estimates[int(np.argmax(floors))]
    outcome = replace(outcome, statistics=outcome.statistics | {"probe_pf": float(floor)})
    ceiling = np.quantile(outcome.belief, 0.99)
    if outcome.found_failure:
        ceiling = np.clip(ceiling, PROBE_RATIO * outcome.pf, 2 * PROBE_RATIO * outcome.pf)
    if floor <= ceiling:
        return outcome
    pf = float(weights.sum())
    other = belief.around(rng, pf, float(np.linalg.norm(weights / pf)), 5)
    message = (
        f"An independent probe puts pf near {pf:.2g}, far above this estimate, so the chains "
        'missed a failure region. The posterior spans both. Use method="auto".'
    )
    return _spanning(rng, outcome, other, Shortfall("missed_region", message))


def widened(
    rng: np.random.Generator, outcome: Outcome, pf: float, draws: Array, source: str
) -> Outcome:
    """``outcome`` with a posterior that also spans another estimate."""
    message = (
        f"This estimate, {outcome.pf:.2g}, disagrees with the {pf:.2g} from {source}, so the "
        "posterior spans both. Act on the larger, and raise max_evals."
    )
    return _spanning(rng, outcome, draws, Shortfall("estimates_disagree", message))


def _spanning(
    rng: np.random.Generator, outcome: Outcome, draws: Array, cause: Shortfall
) -> Outcome:
    return replace(
        outcome,
        belief=belief.spanning(rng, [outcome.belief, draws]),
        shortfalls=(cause, *outcome.shortfalls),
    )
