"""Exact bounds on pf, by going through every joint focal set of finite structures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_reliability.analyses.random_sets.bound_pair import (
    BoundPair,
    box_statistics,
    report_unresolved,
)
from pymc_reliability.analyses.random_sets.box_costs import BoxCosts
from pymc_reliability.analyses.random_sets.images.range_bounding import (
    GREATEST,
    LEAST,
    ImageRequest,
    RangeBounder,
)
from pymc_reliability.analyses.random_sets.nodes.joint_sets import JointSets
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import POSTERIOR_DRAWS
from pymc_reliability.core.problem import UndefinedLimitState


@dataclass(frozen=True)
class Enumerated:
    """``pf`` is (lower, upper). ``unresolved`` is the mass that went to the safe side."""

    pf: Array
    unresolved: Array
    n_unresolved: Array
    evaluations: Array
    boxes: Array


def enumerate_bounds(
    bounder: RangeBounder, sets: JointSets, eval_budget: float, report: Callable[[str, int], None]
) -> Enumerated:
    """Belief and plausibility of failure. The greatest g is sought only where the least fails."""
    pf, unresolved, n_unresolved, evaluations, boxes = np.zeros((5, 2))
    ahead = sets.count
    for u, mass in sets.batches(bounder.function.width):
        rows, ahead = len(u), ahead - len(u)
        for bound, side in ((1, LEAST), (0, GREATEST)):
            if not len(u):
                break
            # Every box still to come keeps the least that it needs.
            owed = bounder.least_cost * (2 * ahead + bound * rows + len(u))
            spare = eval_budget - evaluations.sum() - owed
            share = bounder.least_cost * len(u) + spare * len(u) / (
                2 * ahead + (1 + bound) * len(u)
            )
            images = bounder(u, side, ImageRequest(share, per_box=max(1000, 50_000 // sets.count)))
            report("enumerating", images.evaluations)
            if (undefined := np.isnan(images.value)).any():
                first = np.argmax(undefined)
                where = bounder.function.describe(u[first], images.at[first])
                raise undefined_in_box(where)
            evaluations[bound] += images.evaluations
            boxes[bound] += len(u)
            unresolved[bound] += mass[images.unresolved].sum()
            n_unresolved[bound] += images.unresolved.sum()
            u, mass = u[images.value <= 0], mass[images.value <= 0]
            pf[bound] += mass.sum()
    pf = np.where(pf > 1 - 1e-12, 1.0, pf)  # the sum of all masses, but for rounding
    return Enumerated(pf, unresolved, n_unresolved, evaluations, boxes)


def undefined_in_box(where: str) -> UndefinedLimitState:
    return UndefinedLimitState(
        f"The limit state is NaN at {where}, which lies in a focal box.",
        "Define g there, or narrow the imprecise inputs.",
    )


def enumerated_pair(boxes: BoxCosts, sets: JointSets) -> BoundPair:
    found = enumerate_bounds(boxes.bounder, sets, boxes.allowance.left, boxes.session.charge)
    nothing = FailureSample.empty(boxes.function.dim)
    lower, upper = (
        Estimate("enumeration", float(pf), 0.0, int(n), np.full(POSTERIOR_DRAWS, pf), nothing)
        for pf, n in zip(found.pf, found.evaluations, strict=True)
    )
    statistics = box_statistics(found.evaluations, found.boxes, found.n_unresolved)
    pair = BoundPair(boxes.function, lower, upper, statistics)
    pair.notes.append(f"All {sets.count:,} joint focal sets were enumerated, with no sampling.")
    report_unresolved(pair, found.unresolved / np.maximum(found.pf + found.unresolved, 1e-300))
    return pair
