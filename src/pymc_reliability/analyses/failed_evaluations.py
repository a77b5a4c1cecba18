"""Bounds on pf where g has no value: such points count once as safe and once as failed."""

import copy
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import NanAs
from pymc_reliability.errors import InputError
from pymc_reliability.results.tree import (
    BOUND_COORDS,
    as_part,
    estimate_group,
    groups_of,
    posterior_group,
)


def bound_failed(session: Session) -> xr.DataTree:
    """The finished tree of ``estimate(on_error="bound")``."""
    if not session.method.draws_samples:
        raise InputError(
            f'on_error="bound" needs a sampling method, since {session.method.name.upper()} cannot '
            'weigh the region in which g has no value. Use method="auto".'
        )
    with session:
        limit_state = session.limit_state(session.function())

        # With common random numbers the two runs share many points, which a solver sees only once.
        rng, share = session.rng.spawn(1)[0], session.share(2)
        ends = [NanAs(limit_state, value) for value in (np.inf, -np.inf)]
        lower, upper = session.run(
            lambda: [session.solve(end, share, rng=copy.deepcopy(rng)) for end in ends],
            lambda: limit_state,
            most_targets=2,
        )
    notes = [
        "Points at which g has no value count as safe in the lower bound and as failed in the "
        "upper."
    ]
    if upper.pf < lower.pf:
        upper = replace(upper, pf=lower.pf, cov=lower.cov, posterior=lower.posterior)
        notes.append("The upper run came out below the lower, so both bounds take the larger.")

    draws = np.sort(np.column_stack([lower.posterior, upper.posterior]), axis=0)
    groups = {
        "estimate": estimate_group(
            [lower.pf, upper.pf], [lower.cov, upper.cov], session.n_evals, BOUND_COORDS
        ),
        # Paired by rank, so that the two ends of a draw are in order.
        "posterior": posterior_group(
            session.rng.permutation(np.maximum.accumulate(draws, axis=1)), BOUND_COORDS
        ),
    }
    naming = session.naming(limit_state)
    for label, estimate in (("lower", lower), ("upper", upper)):
        groups |= as_part(label, groups_of(session.rng, _with_nan(estimate), naming, 0))
    only_lower = [each for each in lower.warnings if each not in upper.warnings]
    return session.finish(
        groups,
        f"Bounds on the probability that {limit_state.function.name} ≤ 0, given that it cannot be "
        "evaluated everywhere.",
        [*upper.warnings, *(each.at("With failed evaluations as safe") for each in only_lower)],
        notes,
    )


def _with_nan(estimate: Estimate) -> Estimate:
    g = estimate.sample.g
    return replace(estimate, sample=replace(estimate.sample, g=np.where(g == -np.inf, np.nan, g)))
