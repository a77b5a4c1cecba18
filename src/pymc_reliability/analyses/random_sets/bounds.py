"""Bounds on pf when imprecise nodes range over their focal sets, sample by sample."""

import copy
from dataclasses import replace

import numpy as np
from pytensor.graph import Variable

from pymc_reliability.analyses.random_sets.bound_pair import (
    BoundPair,
    as_zero,
    box_statistics,
    report_unresolved,
)
from pymc_reliability.analyses.random_sets.box_costs import TRIAL_BOXES, BoxCosts
from pymc_reliability.analyses.random_sets.enumeration import enumerated_pair
from pymc_reliability.analyses.random_sets.exceedance import exceedance_curves, reserved_for_curves
from pymc_reliability.analyses.random_sets.images.options import ImageOptions, explain
from pymc_reliability.analyses.random_sets.images.range_bounding import (
    GREATEST,
    LEAST,
    RangeBounder,
)
from pymc_reliability.analyses.random_sets.interval_monte_carlo import Screened
from pymc_reliability.analyses.random_sets.nodes.focal_function import FocalFunction, focal_function
from pymc_reliability.analyses.random_sets.nodes.joint_sets import JointSets
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.limit_state import OverRanges


def random_set_pair(
    session: Session, g: Variable, max_evals: int | None, options: ImageOptions, curves: bool
) -> BoundPair:
    """Both bounds for ``g``, within ``max_evals``. Call it inside ``with session:``.

    References
    ----------
    .. [1] Alvarez, Uribe and Hurtado (2018), "Estimation of the lower and upper bounds on the
       probability of failure using subset simulation and random set theory", equations 6 and
       9 to 12.
    """
    if session.is_rough:
        options, curves = replace(options, method="monotone"), False
    # 1. Each row of standard normals picks a focal box (eq. 12).
    function = focal_function(session.model, g, session.backend, session.evidence.coordinates)
    # 2. A box's image is the least and the greatest g over it (eq. 6).
    boxes = BoxCosts(session, function, options.bounder(function), max_evals)
    boxes.check_declarations()
    sets = _joint_sets(session, function)
    if sets is None or sets.count > TRIAL_BOXES:
        boxes.measure_cost(may_search=options.method == "auto")
    # 3. The upper bound is the probability that the least g fails, and the lower bound that the
    #    greatest does (eq. 9): a sum over finite structures, or else two ordinary estimates.
    if sets is not None and boxes.can_enumerate(sets):
        pair = enumerated_pair(boxes, sets)
    else:
        sets, pair = None, _sampled_pair(boxes, reserved_for_curves(boxes) * curves)
    # 4. The same at other thresholds than 0.
    if curves:
        pair.curves = exceedance_curves(boxes, (pair.lower, pair.upper), sets)
    _describe_images(pair, boxes.bounder, options)
    return pair


def over_focal_boxes(session: Session) -> OverRanges:
    """g at random places in the focal boxes."""
    function = focal_function(
        session.model, session.g, session.backend, session.evidence.coordinates
    )
    return OverRanges(
        function,
        function.dim,
        function.at_centres.law,
        np.zeros(function.width),
        np.ones(function.width),
    )


def _joint_sets(session: Session, function: FocalFunction) -> JointSets | None:
    """The sets to enumerate, unless the user has asked for a way of sampling them."""
    wanted = session.method.leaves_choice or not function.dim
    masses = function.finite_masses() if wanted else None
    return None if masses is None else JointSets(masses)


def _sampled_pair(boxes: BoxCosts, reserved_evals: float) -> BoundPair:
    half, rng = (boxes.allowance.left - reserved_evals) / 2, boxes.rng.spawn(1)[0]
    if not boxes.function.width:  # every box is a point
        least, cap = boxes.limit_state(LEAST, 2 * half, 1)
        greatest = least
        lower = upper = boxes.solve(least, cap, rng)
    elif (
        boxes.session.method.reads_signs_only and not boxes.session.has_evidence
    ):  # interval Monte Carlo (eq. 10)
        each = max(boxes.cost.values())
        greatest, cap = boxes.limit_state(GREATEST, half, each)
        least, _ = boxes.limit_state(LEAST, half, each)
        both = Screened(least, greatest)
        lower = replace(boxes.solve(both, cap and 2 * cap, rng), n_evals=greatest.used)
        upper = both.upper(boxes.rng)
    else:  # eq. 11, with common random numbers so that close bounds do not cross by chance
        least, cap = boxes.limit_state(LEAST, half)
        upper = boxes.solve(least, cap, copy.deepcopy(rng))
        greatest, cap = boxes.limit_state(GREATEST, boxes.allowance.left - reserved_evals)
        lower = boxes.solve(greatest, cap, rng)

    sides = (greatest, least)
    counts = zip(*((x.used, x.boxes, x.unresolved) for x in sides), strict=True)
    pair = BoundPair(boxes.function, lower, upper, box_statistics(*counts))
    if not lower.found_failure or any(x.status == "no_failures" for x in lower.warnings):
        as_zero(pair, boxes.rng)
    for label, estimate in (("Lower", pair.lower), ("Upper", upper)):
        pair.notes += [f"{label} bound: {note}" for note in estimate.notes]
    if pair.lower.pf > upper.pf:
        pair.notes.append("Sampling error crossed the two estimates; they are shown in order.")
    report_unresolved(pair, np.array([x.unresolved / max(x.failed, 1) for x in sides]))
    return pair


def _describe_images(pair: BoundPair, bounder: RangeBounder, options: ImageOptions) -> None:
    proved = bounder.proves and not bounder.directions.any()
    pair.attrs = {
        "image_method": bounder.name,
        "images_proved": int(proved and not np.any(pair.statistics["n_unresolved"])),
        "method_used": " and ".join(dict.fromkeys([pair.lower.method, pair.upper.method])),
    }
    pair.notes[:0] = explain(bounder, pair.function, options.method)
