"""Lower and upper P(g ≤ threshold), from the body of the distribution down to failure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_reliability.analyses.random_sets.box_costs import BoxCosts
from pymc_reliability.analyses.random_sets.images.options import calls_solver
from pymc_reliability.analyses.random_sets.images.range_bounding import (
    GREATEST,
    LEAST,
    ImageRequest,
    RangeBounder,
)
from pymc_reliability.analyses.random_sets.nodes.joint_sets import JointSets
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate

# Enough for a smooth line in a plot.
_THRESHOLDS = 101
# Boxes are drawn about these shares of the way from the medians to each bound's failures.
_STATIONS = np.array([0.35, 0.7, 1.0])
# A point of a curve that rests on fewer boxes, or is rougher, is left out.
_LEAST_SUPPORT, _MOST_COV = 5, 0.45
# The work goes to the question that was asked, and the curves stay a small extra: at most this
# share of a cap, and a number of boxes in this range.
_CAP_SHARE, _LEAST_BOXES, _MOST_BOXES = 0.08, 60, 1000


class ExceedanceCurves(NamedTuple):
    """``pf`` and ``cov`` by bound and by threshold, NaN where too few boxes bear on them."""

    threshold: Array
    pf: Array
    cov: Array
    exact: bool


def reserved_for_curves(boxes: BoxCosts) -> float:
    return min(_CAP_SHARE * boxes.allowance.size, _MOST_BOXES * boxes.cost_of_both)


def exceedance_curves(
    boxes: BoxCosts, estimates: Sequence[Estimate], enumerated: JointSets | None
) -> ExceedanceCurves | None:
    """From all of a few ``enumerated`` sets, or from boxes drawn on the way to failure."""
    function, each = boxes.function, boxes.cost_of_both
    exact = False
    if enumerated and enumerated.count <= 4 * _MOST_BOXES and not calls_solver(function):
        u, weights = map(np.concatenate, zip(*enumerated.batches(function.width), strict=True))
        exact = True
    else:
        evals = (
            boxes.allowance.used / 10
            if calls_solver(function)
            else max(boxes.allowance.used / 5, 300 * each)
        )
        rows = int(min(_MOST_BOXES, min(evals, boxes.allowance.left) / each))
        if rows < _LEAST_BOXES:
            return None
        u, weights = _towards_failure(boxes.rng, estimates, function.dim, rows)
        law = function.at_centres.law
        u, weights = law.placed(u), weights * law.weights(u)
        weights /= weights.sum()
    least = 2 * boxes.bounder.least_cost * len(u)
    if least > boxes.allowance.left:
        return None
    eval_budget = min(boxes.allowance.left, 1.5 * each * len(u) + 2000 * exact)
    ends, evaluations = box_images(boxes.bounder, u, max(eval_budget, least))
    boxes.session.charge("exceedance curves", evaluations)
    return _tabulated(ends, weights, exact)


def _towards_failure(
    rng: np.random.Generator, estimates: Sequence[Estimate], dim: int, rows: int
) -> tuple[Array, Array]:
    """Rows of u along the way to failure, with importance weights that sum to 1."""
    anchors = []
    for estimate in estimates:
        found = [p for p in estimate.design_points if p.converged and p.beta > 0]
        nearest = min((p.beta for p in found), default=0.0)
        points = [p.u for p in found if p.beta < nearest + 1][:3]
        if not points and len(sample := estimate.sample):
            mean = np.average(sample.u, axis=0, weights=sample.weight)
            points = list(sample.thinned(rng, 3).u) if dim <= 6 else [mean]
        anchors += points if estimate.pf < 0.02 else []
    stations = [share * anchor for anchor in anchors for share in _STATIONS]
    centres = np.array([*[np.zeros(dim)] * (len(stations) // 2 + 1), *stations])
    picks = np.arange(rows) % len(centres)
    u = centres[picks] + rng.standard_normal((rows, dim))
    log_ratio = u @ centres.T - np.sum(centres**2, axis=1) / 2
    weights = np.exp(-logsumexp(log_ratio, b=np.bincount(picks, minlength=len(centres)), axis=1))
    return u, weights / weights.sum()


def box_images(bounder: RangeBounder, u: Array, eval_budget: float) -> tuple[Array, int]:
    """The greatest and the least g over each box, as closely as a plot needs them."""
    ends, evaluations = [], 0
    head = min(len(u), 20)
    for side in (GREATEST, LEAST):
        # The first few boxes give the scale for the precision of the rest.
        first = bounder(u[:head], side, ImageRequest(eval_budget / 2 * head / len(u), per_box=200))
        values, evaluations = [first.value], evaluations + first.evaluations
        if len(u) > head:
            precision = 0.1 * float(np.std(np.nan_to_num(first.value, posinf=0, neginf=0)))
            request = ImageRequest(
                eval_budget / 2 - first.evaluations, 200, precision=precision or np.inf
            )
            rest = bounder(u[head:], side, request)
            values, evaluations = [first.value, rest.value], evaluations + rest.evaluations
        ends.append(np.concatenate(values))
    return np.array([np.maximum(*ends), np.minimum(*ends)]), evaluations


def _tabulated(ends: Array, weights: Array, exact: bool) -> ExceedanceCurves:
    """From the ends of weighted boxes. A box where g is NaN counts in the upper curve alone."""
    finite = ends[np.isfinite(ends)]
    if exact:
        threshold = np.unique([*finite, 0.0])
    else:
        low, high = np.quantile(finite, [0.005, 0.995]) if len(finite) else (0.0, 0.0)
        threshold = np.unique([*np.linspace(low, high, _THRESHOLDS), 0.0])
    ends = np.where(np.isnan(ends), [[np.inf], [-np.inf]], ends)
    sums = np.empty((3, 2, len(threshold)))
    for bound, values in enumerate(ends):
        order = np.argsort(values)
        reached = np.searchsorted(values[order], threshold, side="right")
        for power in range(3):
            sums[power, bound] = np.append(0.0, np.cumsum(weights[order] ** power))[reached]
    count, pf, squares = sums[0], np.minimum(sums[1], 1.0), sums[2]
    if exact:
        return ExceedanceCurves(threshold, pf, np.zeros_like(pf), exact)
    with np.errstate(invalid="ignore", divide="ignore"):
        cov = np.sqrt(squares * (1 - pf) ** 2 + (weights @ weights - squares) * pf**2) / pf
    thin = (count < _LEAST_SUPPORT) | ~(cov < _MOST_COV)
    return ExceedanceCurves(
        threshold, np.where(thin, np.nan, pf), np.where(thin, np.nan, cov), exact
    )
