"""pf averaged over draws of the parameters, with the number of the draw as one more input."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_reliability.analyses.active.targets import Target
from pymc_reliability.analyses.calibration.draws.draw_function import GraphDrawFunction
from pymc_reliability.analyses.calibration.draws.over_draws import (
    AtPoints,
    OverDraws,
    distances,
    enumerated,
    margins,
    principal_order,
    severity,
    telling_points,
)
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.auto import Auto
from pymc_reliability.estimators.method import LEAST_ADAPTIVE_EVALS
from pymc_reliability.estimators.solve import solve
from pymc_reliability.results.tree import Naming

# Enough for ``auto`` to find typical failures, at which the draws are then ranked.
_PILOT_EVALS = 1200


class Average(NamedTuple):
    """``draws_of`` gives the draw in each row of the sample, and ``severity`` orders the draws.

    ``typical`` is as for :class:`Naming`.
    """

    estimate: Estimate
    draws_of: Callable[[Array], Array]
    severity: Array
    typical: Callable[[np.random.Generator, int], Array] | None = None


def average_over_draws(
    session: Session,
    function: GraphDrawFunction,
    max_evals: int | None,
    masses: Array | None = None,
    guess: Array | None = None,
) -> Average:
    """With no ``masses`` the draws are equally likely. ``guess`` roughly orders them."""
    problem, start = Problem(AtPoints(function), max_evals, session.charge), session.n_evals
    if not function.dim:
        estimate, scores = enumerated(session.rng, problem, function.count, masses)
        order = np.argsort(scores, kind="stable")
        session.rests_on(Target(OverDraws(function, order, masses), pf=estimate.pf))
        chances = np.ones(function.count) if masses is None else masses
        return Average(
            estimate, _numbers, scores, lambda rng, n: resample(rng, chances, n)[:, None]
        )
    order = (
        principal_order(function.features) if guess is None else np.argsort(guess, kind="stable")
    )
    scores = _severity(session, OverDraws(function, order, masses), problem)
    limit_state = OverDraws(function, np.argsort(scores, kind="stable"), masses)
    left = max_evals and max_evals - (session.n_evals - start)
    return Average(session.solve(limit_state, left), limit_state.draws, scores)


def _numbers(u: Array) -> Array:
    return u[:, -1].astype(int)


def _severity(session: Session, roughly: OverDraws, problem: Problem) -> Array:
    """How severe each draw is, judged at the failures of a small pilot run."""
    function, cap = roughly.function, min(problem.max_evals, session.method.default_cap)
    pilot = int(min(_PILOT_EVALS + 10 * function.dim, cap // 8))
    if pilot < LEAST_ADAPTIVE_EVALS or session.method.reads_signs_only or len(roughly.order) < 3:
        return np.argsort(roughly.order).astype(float)
    budget = Budget(1, pilot, 0.3, report=session.charge)
    estimate = solve(session.rng.spawn(1)[0], roughly, Auto(), budget)
    points = telling_points(session.rng, estimate, function.dim)
    problem.stage = "ranking the draws"
    points = np.vstack([points, np.zeros(function.dim)])
    table = margins(session.rng, problem, function.features, points, cap / 8)
    return severity(distances(table[:, :-1], table[:, -1]), roughly.masses)


def naming_over_draws(model: pm.Model, function: GraphDrawFunction, average: Average) -> Naming:
    return Naming(
        function.function.name,
        [*function.function.labels(), "posterior draw"],
        lambda u: function.physical(u[:, :-1], average.draws_of(u)),
        model.root.named_vars_to_dims,
        model.root.coords,
        average.typical,
    )
