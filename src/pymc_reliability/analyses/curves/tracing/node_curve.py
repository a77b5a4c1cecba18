"""Separate estimates at nodes, joined into one curve with its posterior and its warnings."""

import numpy as np
from scipy.optimize import isotonic_regression

from pymc_reliability.analyses.curves.curve import CURVE_DRAWS, Curve, CurveEstimate
from pymc_reliability.analyses.curves.tracing.node_search import (
    NodeSearch,
    errors_between,
    is_resolved,
)
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.posterior import upper_bound
from pymc_reliability.core.status import Status, StatusWarning
from pymc_reliability.estimators.susi.family import Family, not_monotone, scan_budget, turns


def node_curve(search: NodeSearch, cov_limit: float, direction: int = 0) -> CurveEstimate:
    """Run the search and join its nodes. A ``direction`` that is known is not checked."""
    rng, family = search.rng, search.family
    scanning = 0 if direction else scan_budget(search.problem.remaining)
    search.run(scanning, min(cov_limit, 2 * (search.budget.target_cov or 0.05)))
    y, log_q, noise, found = search.table()
    warnings = []
    if not direction:
        ways = turns(rng, search.problem, family, search.failures(), scanning)
        direction, odd = _direction(y, log_q, noise, found, ways)
        if odd is not None:
            consequence = (
                "The nodes hold, but a peak between them may be missed and the staircases are no "
                "bounds. Split span where the trend turns."
            )
            warnings.append(not_monotone(family, odd, consequence))

    draws = np.log([each.posterior[:CURVE_DRAWS] for each in search.estimates.values()]).T
    if direction:
        log_q, draws = _monotone(log_q, draws, noise, found, direction)
    # Between nodes the posterior mixes their errors linearly, which a cubic does less evenly.
    error = np.hypot(errors_between(y, log_q, noise, found), 0.2 * (noise[:-1] + noise[1:]))
    wiggle = error * rng.standard_normal((CURVE_DRAWS, len(error)))
    curve = Curve(y, log_q, found, draws, wiggle, direction, family.integer)

    relevant = _relevant(search, curve)
    warnings += _warnings(search, relevant, cov_limit)
    notes = [f"The curve joins {len(y)} separate estimates."]
    if found.any() and not found.all():
        notes.append("Where cov is infinite no failure was found, and pf is an upper bound.")
    return CurveEstimate(
        curve,
        ", ".join(sorted({each.method for each in search.estimates.values()})),
        {f"node_{k}": relevant[at] for k, at in enumerate(y[:: family.sign]) if at in relevant},
        tuple(warnings),
        tuple(notes),
    )


def _direction(
    y: Array, log_q: Array, noise: Array, found: Array, ways: dict[int, float]
) -> tuple[int, float | None]:
    """The way that q goes, or 0 and a y at which samples or nodes go against the trend."""
    level = np.where(found, log_q, -np.inf)
    trend = 1 if level[-1] > level[0] else -1
    if len(ways) == 1:
        [trend] = ways
    if -trend in ways:
        return 0, ways[-trend]
    y, log_q, noise = y[found], log_q[found], noise[found]
    against = -trend * np.diff(log_q) - 4.5 * np.hypot(noise[:-1], noise[1:]) - 0.02
    if (against > 0).any():
        return 0, float(y[1:][np.argmax(against)])
    return trend, None


def _monotone(
    log_q: Array, draws: Array, noise: Array, found: Array, direction: int
) -> tuple[Array, Array]:
    """Take out the inversions that noise made, and let each node bound those safer than it."""
    rows = np.vstack([log_q, draws])
    for row in rows:
        if (direction * np.diff(row[found]) < 0).any():
            weights = 1 / np.maximum(noise[found], 1e-3) ** 2
            row[found] = isotonic_regression(
                row[found], weights=weights, increasing=direction > 0
            ).x
    falling = rows[:, ::-direction]
    for k in np.flatnonzero(~found[::-direction]).tolist():
        falling[:, k] = np.minimum(falling[:, k], falling[:, max(k - 1, 0)])
        safer = falling[:, k + 1 :][:, found[::-direction][k + 1 :]]
        falling[:, k] = np.maximum(falling[:, k], safer.max(axis=1, initial=-np.inf))
    return rows[0], rows[1:]


def _relevant(search: NodeSearch, curve: Curve) -> dict[float, Estimate]:
    """The estimates whose quality matters, because pf may lie above ``p_min`` there."""
    return {
        y: estimate
        for (y, estimate), log_q in zip(search.estimates.items(), curve.log_q, strict=True)
        if not curve.found.any()
        or (np.log(upper_bound(estimate.posterior)) if is_resolved(estimate) else log_q)
        > search.floor
    }


def first_of_each_kind(family: Family, estimates: dict[float, Estimate]) -> list[StatusWarning]:
    """Each kind of trouble once, at the first place that had it. Precision is judged apart."""
    first: dict[Status, StatusWarning] = {}
    for y, estimate in estimates.items():
        for each in estimate.warnings:
            if each.status != "max_evals":
                first.setdefault(each.status, each.at(f"At {family.label(y)}"))
    return list(first.values())


def _warnings(
    search: NodeSearch, relevant: dict[float, Estimate], cov_limit: float
) -> list[StatusWarning]:
    warnings = first_of_each_kind(search.family, relevant)
    worst = max([search.doubt, *(x.cov for x in relevant.values() if np.isfinite(x.cov))])
    if worst > cov_limit:
        message = (
            f"With {len(search.estimates)} nodes the curve's c.o.v. is still {worst:.2g} in "
            f"places, above {cov_limit:.2g}. Raise max_evals, or narrow span."
        )
        warnings.append(StatusWarning("max_evals", message))
    return warnings
