"""``estimate`` over the draws of an existing calibration."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_reliability.analyses.active.targets import Target
from pymc_reliability.analyses.calibration.draws.calibration_draws import (
    Calibration,
    chain_efficiency,
)
from pymc_reliability.analyses.calibration.draws.draw_error import (
    Support,
    beyond_the_draws,
    concentration,
    with_draw_error,
)
from pymc_reliability.analyses.calibration.draws.draw_function import GraphDrawFunction
from pymc_reliability.analyses.calibration.draws.matching import calibration_group, match
from pymc_reliability.analyses.calibration.draws.over_draws import (
    AtPoints,
    OverDraws,
    enumerated,
    margins,
    principal_order,
    severity,
    telling_points,
)
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.auto import Auto
from pymc_reliability.estimators.method import LEAST_ADAPTIVE_EVALS
from pymc_reliability.estimators.registry import require_calibration_support
from pymc_reliability.estimators.solve import solve
from pymc_reliability.results.tree import Naming, groups_of

# Enough for ``auto`` to find typical failures, at which the draws are then ranked.
_PILOT_EVALS = 1200


def estimate_given_posterior(session: Session, calibration: Calibration) -> xr.DataTree:
    require_calibration_support(session.method, "over posterior draws")
    matching = match(session.model, session.g, calibration)
    function = GraphDrawFunction.of(
        session.model, session.g, matching.variables, matching.values, session.backend
    )
    count = len(function.thetas)

    def analysis() -> tuple[Estimate, Callable[[Array], Array], Array]:
        """The estimate, the draw that each of its rows has, and how severe each draw is."""
        problem = Problem(AtPoints(function), session.max_evals, session.charge)
        if not function.dim:
            estimate = enumerated(session.rng, problem, count)
            failed = np.bincount(_numbers(estimate.sample.u), minlength=count).astype(float)
            session.rests_on(
                Target(OverDraws(function, np.argsort(failed, kind="stable")), pf=estimate.pf)
            )
            return estimate, _numbers, failed
        scores = _severity(session, function, problem)
        limit_state = OverDraws(function, np.argsort(scores, kind="stable"))
        return session.solve(limit_state, session.share(1)), limit_state.draws, scores

    estimate, draws_of, scores = session.run(
        analysis, lambda: OverDraws(function, principal_order(function.thetas)), most_targets=1
    )

    effective, draw_cov = 0.0, np.inf
    if len(sample := estimate.sample):
        carried = concentration(sample, draws_of(sample.u))
        if not function.dim:
            carried = 1 / (sample.pf * count)
        support = Support(count, carried, chain_efficiency(calibration, scores))
        effective, draw_cov = support.effective, support.cov
        estimate = with_draw_error(session.rng, estimate, support)
    else:
        estimate = beyond_the_draws(session.rng, estimate, count)

    root, name = session.model.root, function.function.name
    naming = Naming(
        name,
        [*function.function.labels(), "posterior draw"],
        lambda u: function.physical(u[:, :-1], draws_of(u)),
        root.named_vars_to_dims,
        root.coords,
    )
    # A design point is that of one draw, and so says little of their average.
    estimate = replace(estimate, n_evals=session.n_evals, design_points=())
    groups = groups_of(session.rng, estimate, naming)
    groups["estimate"] = groups["estimate"].assign(n_likelihood_evals=np.int64(0))
    statistics = {"effective_draws": effective, "draw_cov": draw_cov}
    groups["calibration"] = calibration_group(calibration, matching, statistics)
    notes = [*matching.notes, *estimate.notes]
    if effective:
        notes.append(
            f"cov is the simulation's error. The interval adds that of using {count:,} draws, a "
            f"c.o.v. of {draw_cov:.2g}; about {effective:,.0f} of them carry pf."
        )
    return session.finish(
        groups,
        f"The probability that {name} ≤ 0, averaged over the posterior of "
        f"{', '.join(matching.names)}.",
        [*estimate.warnings, *matching.warnings],
        notes,
        method_used=estimate.method,
    )


def _numbers(u: Array) -> Array:
    return u[:, -1].astype(int)


def _severity(session: Session, function: GraphDrawFunction, problem: Problem) -> Array:
    """How severe each draw is, judged at the failures of a small pilot run."""
    order = principal_order(function.thetas)
    cap = session.max_evals or session.method.default_cap
    pilot = min(_PILOT_EVALS + 10 * function.dim, cap // 8)
    if pilot < LEAST_ADAPTIVE_EVALS or session.method.reads_signs_only or len(order) < 3:
        return np.argsort(order).astype(float)
    budget = Budget(1, pilot, 0.3, report=session.charge)
    estimate = solve(session.rng.spawn(1)[0], OverDraws(function, order), Auto(), budget)
    points = telling_points(session.rng, estimate, function.dim)
    problem.stage = "ranking the draws"
    return severity(margins(session.rng, problem, function.thetas, points, cap / 8))
