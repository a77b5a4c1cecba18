"""Sum the events out by a decision diagram, and sample only the inputs that are left."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget, in_turn
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.logic import Logic
from pymc_reliability.core.problem import Problem, UndefinedLimitState
from pymc_reliability.estimators.design_points.planes import anchor
from pymc_reliability.estimators.diagrams.building import MOST_NODES
from pymc_reliability.estimators.diagrams.event_sum import EventSum
from pymc_reliability.estimators.diagrams.explaining import Explanation
from pymc_reliability.estimators.diagrams.kept_inputs import KeptInputs
from pymc_reliability.estimators.enumeration import averaged, exact, impossible
from pymc_reliability.estimators.method import LEAST_ADAPTIVE_EVALS

# Draws of the events given failure: where g is cheap, and where it runs a solver or a loop.
_FAILURES = {True: 2000, False: 200}
# Each takes up to so many evaluations in all, and one in the second number is checked nearby.
_EVALS_PER_FAILURE, _CHECKED = 3, 5
_SHARE_OF_CAP = 0.25
_DESIGN_POINTS = 50

type Estimator = Callable[[Problem, Budget], Estimate]


class NoDiagram(Exception):
    """Why the events have to be sampled after all."""


def by_diagram(
    rng: np.random.Generator, problem: Problem, logic: Logic, budget: Budget, estimator: Estimator
) -> Estimate:
    """``estimator`` makes a whole estimate, for the limit state of the inputs that are left."""
    problem.stage = "building the diagram"
    problem.charge(1)
    typical = logic.chances(np.zeros((1, len(logic.kept))))
    if (events := EventSum.of(logic, typical[0])) is None:
        raise NoDiagram(f"its decision diagram grew beyond {MOST_NODES:,} nodes")
    wanted = _FAILURES[logic.is_cheap]
    size = max(int(min(wanted, _SHARE_OF_CAP * problem.remaining / _EVALS_PER_FAILURE)), 1)
    if logic.is_fixed:
        estimate = _exact(rng, problem, events, typical, size)
    else:
        estimate = _over_kept_inputs(rng, problem, events, budget, estimator, size)
    statistics = estimate.statistics | {"diagram_nodes": len(events.diagram)}
    estimate = replace(estimate, statistics=statistics)
    if not len(estimate.sample):
        return replace(estimate, sample=FailureSample.empty(problem.dim), design_points=())
    problem.stage = "drawing failures"
    return _in_all_inputs(rng, problem, events, estimate, typical, size)


def _exact(
    rng: np.random.Generator, problem: Problem, events: EventSum, chances: Array, size: int
) -> Estimate:
    if np.isnan(pf := float(events.pf(chances)[0])):
        raise NoDiagram("the chance of an event is undefined")
    width = len(events.logic.kept)
    if not pf:
        return impossible(width)
    kept, rows = problem.law.placed(problem.law.draw(rng, size, width)), np.arange(size)
    sample = FailureSample(kept, np.zeros(size), np.full(size, pf / size), rows, 0 * rows, size)
    return exact(
        rng, pf, sample, f"a decision diagram of {len(events.diagram):,} nodes sums every event"
    )


def _over_kept_inputs(
    rng: np.random.Generator,
    problem: Problem,
    events: EventSum,
    budget: Budget,
    estimator: Estimator,
    size: int,
) -> Estimate:
    left = int(problem.remaining - _EVALS_PER_FAILURE * size - _DESIGN_POINTS // 2)
    if left < LEAST_ADAPTIVE_EVALS:
        raise NoDiagram("max_evals is too small to sample the other inputs apart")
    limit_state = KeptInputs(events, problem.law)
    own = Problem(limit_state, left, problem.report)
    try:
        estimate = _over_every_draw(rng, own, limit_state, budget)
        estimate = estimate or estimator(own, replace(budget, map=in_turn))
    except UndefinedLimitState:  # it may lie in a branch that g does not take
        raise NoDiagram("the chance of an event is undefined in places") from None
    note = (
        f"A decision diagram of {len(events.diagram):,} nodes gave pf exactly for each value of "
        "the other inputs, and only those were sampled."
    )
    return replace(estimate, notes=(note, *estimate.notes))


def _over_every_draw(
    rng: np.random.Generator, problem: Problem, limit_state: KeptInputs, budget: Budget
) -> Estimate | None:
    """Where the kept inputs are a posterior's draws, and the cap allows a look at each."""
    law = problem.law
    rows = law.every_draw() if problem.dim == law.columns + 1 else None
    if rows is None or len(rows) > problem.remaining:
        return None
    problem.charge(len(rows))
    if np.isnan(pf := limit_state.pf_given(rows)).any():
        raise UndefinedLimitState("")
    return law.concluded(rng, averaged(rng, rows, pf), budget)


def _in_all_inputs(
    rng: np.random.Generator,
    problem: Problem,
    events: EventSum,
    estimate: Estimate,
    typical: Array,
    size: int,
) -> Estimate:
    """With the events drawn for each failure, at which g itself must agree with the diagram."""
    logic, sample = events.logic, estimate.sample.thinned(rng, size)
    kept = sample.u[:, : len(logic.kept)]

    def chances_at(kept: Array) -> Array:
        if logic.is_fixed:
            return typical
        problem.charge(len(kept))
        return logic.chances(kept)

    chances = chances_at(kept)
    states = events.draw_failures(rng, chances, len(kept) // len(chances))
    u = _rows(rng, problem.dim, events, kept, chances, states)
    g = problem.tolerant(u)
    if not (np.all(g <= 0) and _agrees_nearby(rng, problem, events, kept, chances, states)):
        raise NoDiagram("g differs from its diagram, as rounding at a threshold can make it")

    if logic.is_fixed:
        explanation = Explanation(events, typical, np.array([estimate.pf]))
        cuts = explanation.cut_sets(_DESIGN_POINTS)
        places = [(np.zeros(len(logic.kept)), typical, cut) for cut in cuts]
    else:
        drawn = problem.law.draw(rng, 1 + len(kept) // 2, len(logic.kept) + 1)
        ordinary = chances_at(problem.law.placed(drawn)[:, :-1])
        ordinary = ordinary[~np.isnan(ordinary).any(axis=1)]
        explanation, places = Explanation(events, np.vstack([chances, ordinary]), sample.weight), []
        for point in estimate.design_points[: _DESIGN_POINTS // 5]:
            own = chances_at(point.u[None, :-1])
            places += [(point.u[:-1], own, cut) for cut in explanation.cut_sets(1, own[0])]
    points = [
        _design_point(problem.dim, events, at, own, explanation.states_in(cut))
        for at, own, cut in places
    ]
    return replace(
        estimate,
        sample=replace(sample, u=u, g=g),
        design_points=tuple(sorted(points, key=lambda point: point.beta)),
        causes=explanation.causes(),
    )


def _rows(
    rng: np.random.Generator, dim: int, events: EventSum, kept: Array, chances: Array, states: Array
) -> Array:
    scores = events.scores(chances, states, rng.uniform(1e-6, 1 - 1e-6, states.shape))
    return events.rows(rng.standard_normal((len(kept), dim)), kept, states, scores)


def _agrees_nearby(
    rng: np.random.Generator,
    problem: Problem,
    events: EventSum,
    kept: Array,
    chances: Array,
    states: Array,
) -> bool:
    """With one event of each failure undone, g must fail just where the diagram does."""
    kept, chances, states = kept[::_CHECKED], chances[::_CHECKED], states[::_CHECKED].copy()
    can_be_undone = (states != events.usual) & (chances[:, events.usual] > 1e-6)
    chosen = np.argmax(can_be_undone * rng.random(states.shape), axis=1)
    rows = np.flatnonzero(can_be_undone.any(axis=1))
    states[rows, chosen[rows]] = events.usual[chosen[rows]]
    g = problem.tolerant(_rows(rng, problem.dim, events, kept, chances, states))
    return not np.isnan(g).any() and np.array_equal(g <= 0, events.fails(states))


def _design_point(
    dim: int, events: EventSum, kept: Array, chances: Array, states: Array
) -> DesignPoint:
    scores = events.scores(chances, states[None])
    [u] = events.rows(np.zeros((1, dim)), kept[None], states[None], scores)
    return replace(anchor(u), converged=events.logic.is_fixed)
