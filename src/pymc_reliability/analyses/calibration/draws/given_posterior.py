"""``estimate`` over the draws of an existing calibration."""

from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_reliability.analyses.calibration.draws.average import (
    average_over_draws,
    naming_over_draws,
)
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
    OverDraws,
    principal_order,
)
from pymc_reliability.analyses.calibration.parameter_shifts import shifts_among_draws
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.estimators.registry import require_calibration_support
from pymc_reliability.results.tree import groups_of


def estimate_given_posterior(session: Session, calibration: Calibration) -> xr.DataTree:
    require_calibration_support(session.method, "over posterior draws")
    matching = match(session.model, session.g, calibration)
    function = GraphDrawFunction.of(
        session.model, session.g, matching.variables, matching.values, session.backend
    )
    count = function.count
    average = session.run(
        lambda: average_over_draws(session, function, session.max_evals),
        lambda: OverDraws(function, principal_order(function.features)),
        most_targets=1,
    )
    estimate, draws_of, scores = average.estimate, average.draws_of, average.severity

    effective, draw_cov = 0.0, np.inf
    if len(sample := estimate.sample):
        carried = concentration(sample, draws_of(sample.u))
        if not function.dim:
            carried, scores = (
                1 / (sample.pf * count),
                np.bincount(draws_of(sample.u), minlength=count),
            )
        support = Support(count, carried, chain_efficiency(calibration, scores))
        effective, draw_cov = support.effective, support.cov
        estimate = with_draw_error(session.rng, estimate, support)
    else:
        estimate = beyond_the_draws(session.rng, estimate, count)

    name, naming = function.function.name, naming_over_draws(session.model, function, average)
    # A design point is that of one draw, and so says little of their average.
    estimate = replace(estimate, n_evals=session.n_evals, design_points=())
    groups = groups_of(session.rng, estimate, naming)
    groups["estimate"] = groups["estimate"].assign(n_likelihood_evals=np.int64(0))
    statistics = {"effective_draws": effective, "draw_cov": draw_cov}
    groups["calibration"] = calibration_group(calibration, matching, statistics)
    groups |= shifts_among_draws(function, average, None)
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
