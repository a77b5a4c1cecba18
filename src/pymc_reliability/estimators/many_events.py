"""pf where g reads many discrete events, and no diagram can be had of how it does."""

from collections.abc import Callable
from dataclasses import replace
from math import prod

import numpy as np

from pymc_reliability.core.arrays import TINY, Array, resample
from pymc_reliability.core.budget import Budget, more_samples
from pymc_reliability.core.doubt import with_sampling_error
from pymc_reliability.core.estimate import Estimate, no_failures
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import as_searched
from pymc_reliability.core.posterior import POSTERIOR_DRAWS, posterior_of_no_failure
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.enumeration import over_every_state
from pymc_reliability.estimators.events.cut_set_search import CutSetSearch
from pymc_reliability.estimators.events.proposal import EventProposal, Uncounted
from pymc_reliability.estimators.events.space import EventSpace
from pymc_reliability.estimators.monte_carlo import monte_carlo_instead
from pymc_reliability.estimators.weighting.sampler import ImportanceSampler

_METHOD = "importance"
# So few combinations of states are all evaluated.
_MOST_COMBINATIONS = 5000
# With fewer events the usual search visits each way to fail, and with more states than this in a
# column they are better taken in order.
_MANY_EVENTS, _MOST_STATES = 10, 8
# Each stage's share of the cap, and the most that it takes.
_PLAIN, _SEARCHING, _LEARNING, _REACHING = (
    (0.01, 1000),
    (0.3, 60_000),
    (0.25, 25_000),
    (0.1, 10_000),
)
_BESIDE_OTHER_INPUTS = (0.08, 8000)
# Plain draws are the better method if so many of the first ones fail.
_PLAIN_FAILURES = 15
# The search confirms an estimate if no cut set that it could have missed has this share of pf.
_HARMLESS = 0.05
# A cut set has relatives, so what is hidden may be this many times the likeliest one.
_RELATIVES = 10.0
# Small families of cut sets that no chain reaches leave pf low by about so much, or by nothing.
_UNREACHED = 0.05
_LEAST_REACH = 0.5
# The parts of the target c.o.v. for the weights and for the chains.
_WEIGHTS_SHARE, _CHAINS_SHARE = 0.6, 0.7
# The lengths of excursions are so skewed that they understate their own error.
_SKEW_ALLOWANCE = 1.5
_UNCOUNTED_DRAWS, _ORDINARY_DRAWS = 200, 1000
# Chances that vary must leave this share of the effective size, or their own tail may decide pf.
_LEAST_EVENNESS = 0.1
_CHANCES_VARY = StatusWarning(
    "heavy_weights",
    "The events' chances vary widely with the other inputs, whose own tails were not searched, so "
    "pf may be too low. The posterior is widened. Write the logic as a PyMC graph, so that the "
    "events can be summed out.",
)


def _size(stage: tuple[float, int], cap: float) -> float:
    return min(stage[0] * cap, stage[1])


def with_many_events(
    rng: np.random.Generator,
    problem: Problem,
    budget: Budget,
    usual: Callable[[], Estimate],
    draws: int | None = None,
) -> Estimate:
    """The ``usual`` estimate, unless g reads many events. ``draws`` fixes those of each run."""
    law = problem.law
    events = problem.limit_state.hints.events(
        lambda: law.placed(law.draw(rng, _ORDINARY_DRAWS, problem.dim))
    )
    states, is_fixed = events.states, not len(events.varying) and law.is_standard_normal
    are_few = prod(np.diff(states.first).tolist()) <= min(_MOST_COMBINATIONS, problem.remaining)
    if len(states) == problem.dim and is_fixed and are_few and draws is None:
        return over_every_state(rng, problem, states)
    if len(states) <= _MANY_EVENTS or np.diff(states.first).max() > _MOST_STATES:
        return usual()
    if events.are_all:
        return _by_events(rng, EventSpace(problem, events), budget, draws)
    space = EventSpace(problem.following(as_searched(problem.limit_state)), events)
    search = CutSetSearch(rng, space, _size(_BESIDE_OTHER_INPUTS, problem.remaining))
    return _against_cut_sets(rng, usual(), search)


def _by_events(
    rng: np.random.Generator, space: EventSpace, budget: Budget, draws: int | None
) -> Estimate:
    problem, cap = space.problem, space.problem.remaining
    problem.stage, plain = "exploring", int(_size(_PLAIN, cap))
    # These only choose the method. To count them too would favour the runs that had many.
    plain_failures = np.count_nonzero(problem(problem.law.draw(rng, plain, problem.dim)) <= 0)
    if plain_failures >= max(_PLAIN_FAILURES * plain / _PLAIN[1], 3):
        return monte_carlo_instead(rng, problem, budget, draws=draws)
    search = CutSetSearch(rng, space, _size(_SEARCHING, cap))
    if not len(search.cut_sets):
        return _nothing_found(rng, problem, plain)

    proposal = EventProposal(rng, space, search, _size(_LEARNING, cap))
    for_reach = _size(_REACHING, cap)
    own = Problem(problem.limit_state, int(problem.remaining - for_reach), problem.report)
    sharper = replace(budget, target_cov=budget.target_cov and _WEIGHTS_SHARE * budget.target_cov)
    sampler = ImportanceSampler(rng, own, proposal, sharper)
    sampler.finish(draws)
    sampler.budget = replace(budget, target_cov=None)
    if not (estimate := sampler.estimate(_METHOD, always_k=False)).found_failure:
        return _nothing_found(rng, problem, plain)
    if estimate.sample.ess < _LEAST_EVENNESS * proposal.size_at_mean_chances:
        estimate = estimate.doubted(_CHANCES_VARY)
    estimate = _with_uncounted(
        rng, estimate, space, _uncounted(problem, proposal, for_reach, budget)
    )
    estimate = replace(estimate, warnings=(*estimate.warnings, *budget.missed_target(estimate.cov)))
    return _against_search(rng, estimate, search)


def _nothing_found(rng: np.random.Generator, problem: Problem, plain: int) -> Estimate:
    posterior, none = posterior_of_no_failure(rng, 1.0, plain), FailureSample.empty(problem.dim)
    advice = "Check whether any combination of the events can fail the system."
    return no_failures(_METHOD, posterior, problem.n_evals, none, advice=advice)


def _uncounted(
    problem: Problem, proposal: EventProposal, evaluations: float, budget: Budget
) -> Uncounted:
    """With a second set of excursions if the first leaves too large an error."""
    problem.stage = "checking the reach"
    first = proposal.uncounted(0.95 * evaluations)
    more = more_samples(evaluations, _cov_of(first), _CHAINS_SHARE * (budget.target_cov or np.inf))
    if not more or problem.remaining < evaluations / 2:
        return first
    more = min(max(more, evaluations), 0.95 * problem.remaining)
    return first.pooled(proposal.uncounted(more), more / (more + evaluations))


def _cov_of(beyond: Uncounted) -> float:
    return float(_SKEW_ALLOWANCE * beyond.error / (1 + beyond.weights.sum()))


def _with_uncounted(
    rng: np.random.Generator, estimate: Estimate, space: EventSpace, beyond: Uncounted
) -> Estimate:
    sample, reach = estimate.sample, 1 / (1 + beyond.weights.sum())
    pf, error = min(estimate.pf / reach, 1.0), _cov_of(beyond)
    # Long excursions are rare, so more are missed the more that were seen.
    low_by = _UNREACHED + 2 * reach * beyond.unfinished + (1 - reach) / 2
    draws = estimate.posterior / reach * (1 + low_by * rng.laplace(size=POSTERIOR_DRAWS).clip(0))
    # Half of the draws have moved up, so the others must reach further to keep the lower end.
    spread = float(np.hypot(error, 0.7 * np.hypot(estimate.cov, error)))

    if count := int(min(len(beyond.weights), _UNCOUNTED_DRAWS, space.problem.remaining)):
        u, _ = space.drawn(rng, beyond.failures[resample(rng, beyond.weights, count)])
        weights, numbers = np.full(count, (pf - estimate.pf) / count), np.arange(count)
        runs = numbers % (1 + sample.run.max())
        more = FailureSample(u, space.problem.tolerant(u), weights, numbers, runs, count)
        sample = FailureSample.pooled([sample, more], [1, 1])
    estimate = replace(
        estimate,
        pf=pf,
        cov=float(np.hypot(estimate.cov, error)),
        posterior=with_sampling_error(rng, np.minimum(draws, 1.0), spread, 10),
        sample=replace(sample, weight=sample.weight * (pf / sample.pf)),
        runs=tuple(replace(run, pf=run.pf / reach) for run in estimate.runs),
        statistics=estimate.statistics | {"reach": reach},
        notes=(f"The events were sampled by importance, which reached {reach:.0%} of pf.",),
    )
    if reach >= _LEAST_REACH:
        return estimate
    message = (
        f"The importance density reaches only {reach:.0%} of the failures that Markov chains "
        "found, so pf may be too low. The posterior is widened. Raise max_evals."
    )
    return estimate.doubted(
        StatusWarning("heavy_weights", message), pf * 5 ** rng.random(POSTERIOR_DRAWS)
    )


def _against_search(rng: np.random.Generator, estimate: Estimate, search: CutSetSearch) -> Estimate:
    statistics = {"cut_sets_found": len(search.cut_sets), "hidden_pf": search.hidden}
    estimate = replace(estimate, statistics=estimate.statistics | statistics)
    if search.hidden <= _HARMLESS * estimate.pf:
        note = "A search among the safe states left no room for a likely cut set that is unknown."
        return replace(estimate, notes=(*estimate.notes, note))
    cause, remedy = "The search could not rule out", "Raise max_evals, or write"
    if not search.is_coherent:
        cause, remedy = "Some events make the system safer, so no search can rule out", "Write"
    message = (
        f"{cause} an unknown cut set with a probability of {search.hidden:.1g}, and pf may be too "
        f"low. The posterior is widened to reach that. {remedy} the logic as a PyMC graph, which "
        "gives pf exactly unless it is very large."
    )
    return estimate.doubted(
        StatusWarning("unconfirmed", message), _up_to(rng, estimate, search.hidden)
    )


def _up_to(rng: np.random.Generator, estimate: Estimate, hidden: float) -> Array:
    """Draws that are even in the logarithm. Their last tenth lies beyond ``hidden``."""
    pf = max(estimate.pf, TINY)
    share = rng.random(POSTERIOR_DRAWS) / 0.9
    beyond = _RELATIVES ** (np.maximum(share - 1, 0) * 9)
    return np.minimum(estimate.posterior * (1 + hidden / pf) ** np.minimum(share, 1) * beyond, 1.0)


def _against_cut_sets(
    rng: np.random.Generator, estimate: Estimate, search: CutSetSearch
) -> Estimate:
    """For an estimate by the usual search, which favours cut sets that form in many ways."""
    if not (len(search.cut_sets) and estimate.found_failure):
        return estimate
    known = float(search.probabilities.sum())
    if max(known, search.hidden) <= _HARMLESS * estimate.pf or estimate.method == "monte_carlo":
        return estimate
    message = (
        f"With the other inputs at their medians, combinations of events that fail have about "
        f"{known:.1g}. Nothing confirms that all the likely ones were sampled, so pf may be too "
        "low. The posterior is widened. Write the logic as a PyMC graph, so that the events can be "
        "summed out."
    )
    least, most = max(estimate.pf, known / 2), _RELATIVES * max(estimate.pf, known, search.hidden)
    rival = np.minimum(least * (most / least) ** rng.random(POSTERIOR_DRAWS), 1.0)
    return estimate.doubted(StatusWarning("unconfirmed", message), rival)
