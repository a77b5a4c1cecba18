"""One curve, with its posterior, from runs that each traced it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_reliability.analyses.curves.curve import CURVE_DRAWS, Curve, CurveEstimate
from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.doubt import raised_toward_end
from pymc_reliability.core.estimate import Estimate, Run
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import posterior_around
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.levels.pooling import (
    SUBSET,
    pooled_cov,
    runs_disagree,
)
from pymc_reliability.estimators.probe import probe
from pymc_reliability.estimators.susi.family import Family
from pymc_reliability.estimators.susi.interpolation import interpolation_error
from pymc_reliability.estimators.susi.trace import Trace, averaged


def pooled_curve(
    rng: np.random.Generator,
    problem: Problem,
    family: Family,
    traces: Sequence[Trace],
    budget: Budget,
    p_min: float,
    probing: float,
) -> CurveEstimate:
    """One falling curve from independent runs, as far as the end of the span if that is finite."""
    reached = [each for each in traces if len(each.y)]
    if not reached:
        return _bound_only(rng, family, traces)
    y, log_q, variance, by_run = averaged(reached)
    # Errors add up level by level, so log q wanders like a random walk along the curve.
    steps = np.sqrt(np.diff(variance, prepend=0.0)) * rng.standard_normal((CURVE_DRAWS, len(y)))
    degrees_of_freedom = np.clip(pooled_cov(reached)[1], 4.0, 1e6)
    walk = np.cumsum(steps, axis=1) / np.sqrt(
        rng.chisquare(degrees_of_freedom, (CURVE_DRAWS, 1)) / degrees_of_freedom
    )
    draws = log_q + variance / 2 + walk

    last = _last_node(rng, reached, log_q[-1], variance[-1], by_run[:, -1])
    if not problem.law.is_standard_normal:
        last, draws = _under_law(rng, problem, budget, last, reached, draws, log_q)
    if probing:
        probed = probe(rng, problem.view(family.at(y[-1])), last, probing)
        if probed.warnings != last.warnings:
            draws = raised_toward_end(draws, log_q, probed.widened(rng).posterior)
        last = probed.widened(rng)
    draws = np.minimum.accumulate(np.minimum(draws, 0.0), axis=1)
    error = interpolation_error(y, log_q, np.sqrt(np.diff(variance, prepend=0.0)))

    warnings = [each.at(f"At {family.label(y[-1])}") for each in last.warnings]
    warnings += budget.missed_target(last.cov)
    found, notes = np.ones(len(y), dtype=bool), []
    if y[-1] < family.span[1]:
        bound = min(
            (each.bound for each in reached if each.bound and each.bound[0] > y[-1]),
            default=(family.span[1], np.exp(log_q[-1])),
        )
        log_bound = min(np.log(max(bound[1], TINY)), log_q[-1])
        if log_bound > np.log(p_min):
            warnings.append(_cut_short(family, y[-1], log_bound, reached))
        elif np.isfinite(family.span[1]):
            notes.append(f"Beyond {family.label(y[-1])}, pf is reported as an upper bound.")
        for beyond in np.unique([end for end in (bound[0], family.span[1]) if np.isfinite(end)]):
            below = draws[:, found.sum() - 1] - log_q[found.sum() - 1] + log_bound
            below = below + np.log1p(-rng.random(CURVE_DRAWS))
            y, log_q = np.append(y, beyond), np.append(log_q, log_bound)
            found, error = np.append(found, False), np.append(error, 0.0)
            draws = np.column_stack([draws, np.minimum(below, draws[:, -1])])
    wiggle = error * rng.standard_normal((CURVE_DRAWS, len(error)))
    curve = Curve(y, log_q, found, draws, wiggle, -1, family.integer)
    return CurveEstimate(curve, SUBSET, {"last_node": last}, tuple(warnings), tuple(notes))


def _under_law(
    rng: np.random.Generator,
    problem: Problem,
    budget: Budget,
    last: Estimate,
    traces: Sequence[Trace],
    draws: Array,
    log_q: Array,
) -> tuple[Estimate, Array]:
    """The law's own errors are judged at the far end, and grow toward it."""
    sample = FailureSample.pooled([each.sample for each in traces], [each.size for each in traces])
    judged = problem.law.concluded(rng, replace(last, sample=sample), budget).widened(rng)
    if judged.doubts:
        draws = raised_toward_end(draws, log_q, judged.posterior)
    else:
        error = np.sqrt(max(np.log(judged.posterior).var() - np.log(last.posterior).var(), 0.0))
        draws = draws + error * rng.standard_normal((len(draws), 1)) * log_q / min(log_q[-1], -1e-9)
    return replace(judged, sample=last.sample, doubts=()), draws


def _last_node(
    rng: np.random.Generator, traces: Sequence[Trace], log_q: float, variance: float, by_run: Array
) -> Estimate:
    """The estimate at the far end, which rests on every level of every run."""
    runs = tuple(
        Run(float(np.exp(own)), each.cov, each.n_evals, each.levels)
        for each, own in zip(traces, by_run, strict=True)
    )
    warnings = []
    if runs_disagree(runs):
        message = (
            f"The runs range from {np.exp(by_run.min()):.2g} to {np.exp(by_run.max()):.2g}, more "
            "than their error bars allow, so they may have found different regions. Use "
            'method="importance".'
        )
        warnings.append(StatusWarning("runs_disagree", message))
    pf, cov = float(np.exp(log_q)), float(np.sqrt(np.expm1(variance)))
    return Estimate(
        SUBSET,
        pf,
        cov,
        sum(run.n_evals for run in runs),
        posterior_around(rng, pf, cov, 10),
        FailureSample.empty(traces[0].failures.shape[1]),
        runs,
        tuple(warnings),
    )


def _cut_short(
    family: Family, y: float, log_bound: float, traces: Sequence[Trace]
) -> StatusWarning:
    known = f"Beyond {family.label(y)} it is only known to lie below {np.exp(log_bound):.2g}."
    endings = {each.ending for each in traces}
    if "max_evals" in endings:
        remedy = "Raise max_evals or p_min, or use fewer chains or draws."
        return StatusWarning(
            "max_evals", f"The evaluations ran out along the curve. {known} {remedy}"
        )
    if "max_levels" in endings:
        remedy = "Raise max_levels or p_min."
        return StatusWarning("max_levels", f"The level limit ended the curve. {known} {remedy}")
    remedy = "Check whether any lower probability is possible."
    return StatusWarning("stalled", f"The levels stalled along the curve. {known} {remedy}")


def _bound_only(rng: np.random.Generator, family: Family, traces: Sequence[Trace]) -> CurveEstimate:
    """No run met a failure even at the riskier end."""
    bound = max(min(each.bound[1] for each in traces if each.bound), TINY)
    draws = np.log(bound) + np.log1p(-rng.random((CURVE_DRAWS, 1))) * np.ones(2)
    curve = Curve(
        np.array(family.span),
        np.full(2, np.log(bound)),
        np.zeros(2, dtype=bool),
        draws,
        np.zeros((CURVE_DRAWS, 1)),
        -1,
        family.integer,
    )
    message = (
        f"No failure was found even at {family.label(family.span[0])}, so the curve is an upper "
        "bound. Check whether the system can fail there; widen span, or raise max_evals."
    )
    return CurveEstimate(curve, SUBSET, {}, (StatusWarning("no_failures", message),))
