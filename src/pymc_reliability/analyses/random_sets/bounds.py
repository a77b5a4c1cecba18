"""Bounds on pf when imprecise nodes range over their focal sets, sample by sample."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_reliability.analyses.random_sets import exceedance
from pymc_reliability.analyses.random_sets.bound_pair import (
    BoundPair,
    as_zero,
    box_statistics,
    report_unresolved,
)
from pymc_reliability.analyses.random_sets.enumeration import JointSets, enumerate_bounds
from pymc_reliability.analyses.random_sets.images.box_search import BoxSearch
from pymc_reliability.analyses.random_sets.images.branch_and_bound import BranchAndBound
from pymc_reliability.analyses.random_sets.images.limit_state import (
    ImageLimitState,
    contradicted,
    try_out,
)
from pymc_reliability.analyses.random_sets.images.options import ImageOptions, calls_solver, explain
from pymc_reliability.analyses.random_sets.images.range_bounding import (
    GREATEST,
    LEAST,
    RangeBounder,
)
from pymc_reliability.analyses.random_sets.interval_monte_carlo import Screened
from pymc_reliability.analyses.random_sets.nodes.focal_function import FocalFunction, focal_function
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.analyses.systems.focal_boxes.scales import on_one_scale
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import POSTERIOR_DRAWS
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.method import Auto, Importance, Line, MonteCarlo
from pymc_reliability.estimators.solve import LEAST_ADAPTIVE_EVALS

_SIDES = (GREATEST, LEAST)  # the end of the image that each bound is about
# With no cap, finite structures are enumerated up to this many evaluations of a graph or a solver.
_ENUMERATED_EVALS, _ENUMERATED_CALLS = 30_000_000, 20_000
_TRIAL_BOXES = 24
# Of a cap, the shares for the trial, for dear boxes, and for the exceedance curves.
_TRIAL_SHARE, _RESERVED_SHARE, _CURVE_SHARE = 0.06, 0.12, 0.08
_CURVE_BOXES, _LEAST_CURVE_BOXES = 1000, 60
# A proof is worth up to this many times the least that a search would cost.
_DEAREST_PROOF = 4


def random_set_pair(
    session: Session,
    g: Variable,
    max_evals: int | None,
    curve: bool = False,
    image_options: ImageOptions | None = None,
    bounder: RangeBounder | None = None,
) -> BoundPair:
    """Both bounds for ``g``, within ``max_evals``. Call it inside ``with session:``.

    ``bounder`` replaces the choice that ``image_options`` would make.
    """
    image_options = image_options or ImageOptions()
    start = session.n_evals
    scaled = g if bounder else on_one_scale(session, g)
    curve = curve and scaled is g  # thresholds would not be in the model's units
    function = focal_function(session.model, scaled, session.backend)
    run = _Run(session, function, bounder or image_options.bounder(function), max_evals, start)
    run.check_declarations()
    sets = run.joint_sets()
    if sets is None or sets.count > _TRIAL_BOXES:
        run.measure_cost(may_search=image_options.method == "auto")
    if sets is not None and run.can_enumerate(sets):
        pair = run.enumerated(sets, curve)
    else:
        pair = run.sampled(curve)
    proved = run.bounder.proves and not run.bounder.directions.any()
    pair.attrs = {
        "image_method": run.bounder.name,
        "images_proved": int(proved and not np.any(pair.statistics["n_unresolved"])),
        "method_used": " and ".join(dict.fromkeys([pair.lower.method, pair.upper.method])),
    }
    if scaled is not g:
        pair.notes.append(
            "The modes differ in scale, so each was divided by its size at the medians. This "
            "leaves the bounds as they are."
        )
    pair.notes[:0] = explain(run.bounder, function, image_options.method)
    return pair


class _Run:
    """One pair of bounds, and the evaluations that are left for it."""

    def __init__(
        self,
        session: Session,
        function: FocalFunction,
        bounder: RangeBounder,
        max_evals: int | None,
        start: int,
    ) -> None:
        self.session, self.function, self.bounder = session, function, bounder
        self.rng = session.rng.spawn(1)[0]
        self.capped, self.start = max_evals is not None, start
        self.cap = np.inf if max_evals is None else max_evals
        self.cost = dict.fromkeys(_SIDES, bounder.least_cost)

    @property
    def used(self) -> int:
        return self.session.n_evals - self.start

    @property
    def left(self) -> float:
        return self.cap - self.used

    def check_declarations(self) -> None:
        declared = np.count_nonzero(self.bounder.directions)
        rows = int(min(4, _TRIAL_SHARE * self.cap / (declared + 1)))
        if declared and rows:
            wrong, evaluations = contradicted(self.rng, self.bounder, rows)
            self.session.charge("checking directions", evaluations)
            if len(wrong):
                raise InputError(
                    f"'{self.function.function.name}' does not move with "
                    f"'{self.function.node_at(wrong[0])}' as monotone= declares. Give 1 if g "
                    "rises with it and -1 if g falls, or leave it out."
                )

    def joint_sets(self) -> JointSets | None:
        """The sets to enumerate, unless the user has asked for a way of sampling them."""
        wanted = isinstance(self.session.method, Auto) or not self.function.dim
        masses = self.function.finite_masses() if wanted else None
        return None if masses is None else JointSets(masses)

    def measure_cost(self, may_search: bool) -> None:
        bounder = self.bounder
        encloses = isinstance(bounder, BranchAndBound)
        if not encloses and not (isinstance(bounder, BoxSearch) and self.capped):
            return
        eval_budget = min(_TRIAL_SHARE * self.cap, 20_000)
        rows = int(min(_TRIAL_BOXES, eval_budget / (12 * bounder.least_cost)))
        trial = try_out(self.rng, bounder, rows, eval_budget)
        self.session.charge("trying boxes", trial.evaluations)
        self.cost = trial.cost
        dearest = max(trial.cost.values())
        if encloses and may_search and dearest > 4 * bounder.least_cost:
            search = BoxSearch(bounder.function, bounder.directions)
            if dearest > search.least_cost * (1 if trial.unresolved > 0.1 else _DEAREST_PROOF):
                self.bounder = search
                self.measure_cost(may_search=False)

    def can_enumerate(self, sets: JointSets) -> bool:
        usual = _ENUMERATED_CALLS if calls_solver(self.function) else _ENUMERATED_EVALS
        needed = sets.count * sum(self.cost.values())
        if not self.function.dim and needed > self.left:
            raise InputError(f"max_evals is too small: one box takes at least {needed}. Raise it.")
        return not self.function.dim or needed <= (self.left if self.capped else usual)

    def enumerated(self, sets: JointSets, curve: bool) -> BoundPair:
        found = enumerate_bounds(self.bounder, sets, self.left, self.session.charge)
        nothing = FailureSample.empty(self.function.dim)
        lower, upper = (
            Estimate("enumeration", float(pf), 0.0, int(n), np.full(POSTERIOR_DRAWS, pf), nothing)
            for pf, n in zip(found.pf, found.evaluations, strict=True)
        )
        statistics = box_statistics(found.evaluations, found.boxes, found.n_unresolved)
        pair = BoundPair(self.function, lower, upper, statistics)
        pair.notes.append(f"All {sets.count:,} joint focal sets were enumerated, with no sampling.")
        report_unresolved(pair, found.unresolved / np.maximum(found.pf + found.unresolved, 1e-300))
        if curve and sets.count <= 4 * _CURVE_BOXES and not calls_solver(self.function):
            u, masses = map(np.concatenate, zip(*sets.batches(self.function.width), strict=True))
            pair.curves = self._curves(u, masses, exact=True)
        elif curve:
            pair.curves = self._sampled_curves(pair)
        return pair

    def _limit_state(
        self, side: int, share: float, evals_per_box: int
    ) -> tuple[ImageLimitState, Any]:
        """The limit state, and its estimator's cap in boxes, which is None if the user set none."""
        varies = isinstance(self.bounder, BranchAndBound | BoxSearch)
        reserved_evals = _RESERVED_SHARE * share if varies else 0
        report = partial(self.session.charge, "imaging")
        limit_state = ImageLimitState(self.bounder, side, evals_per_box, reserved_evals, report)
        if not self.capped:
            return limit_state, None
        boxes = int((share - reserved_evals) / evals_per_box)
        adaptive = isinstance(self.session.method, Auto | Importance | Line)
        if boxes < (least := LEAST_ADAPTIVE_EVALS if adaptive else 2):
            raise InputError(
                f'max_evals is too small for method="{self.session.method.name}", which needs '
                f"{least} focal boxes for each bound, at about {evals_per_box} evaluations each. Raise it "
                f"to {3 * least * max(self.cost.values()):,} or more, or declare monotone=."
            )
        return limit_state, boxes

    def _solve(self, limit_state: Any, boxes: int | None, rng: np.random.Generator) -> Estimate:
        """An estimate, with its counts of work turned from boxes into evaluations."""
        before = self.used
        estimate = self.session.solve(limit_state, boxes, rng=rng)
        evals_per_box = (self.used - before) / max(estimate.n_evals, 1)
        runs = tuple(
            replace(run, n_evals=int(run.n_evals * evals_per_box)) for run in estimate.runs
        )
        warnings = tuple(
            StatusWarning(status, message.replace(" evaluations was reached", " boxes was reached"))
            for status, message in estimate.warnings
        )
        return replace(estimate, n_evals=self.used - before, runs=runs, warnings=warnings)

    def sampled(self, curve: bool) -> BoundPair:
        for_curves = min(_CURVE_SHARE * self.cap, _CURVE_BOXES * sum(self.cost.values())) * curve
        half, rng = (self.left - for_curves) / 2, self.rng.spawn(1)[0]
        if not self.function.width:
            least, boxes = self._limit_state(LEAST, 2 * half, 1)
            greatest = least
            lower = upper = self._solve(least, boxes, rng)
        elif isinstance(self.session.method, MonteCarlo):
            evals_per_box = max(self.cost.values())
            (greatest, boxes), (least, _) = (
                self._limit_state(x, half, evals_per_box) for x in _SIDES
            )
            both = Screened(least, greatest)
            lower = replace(self._solve(both, boxes and 2 * boxes, rng), n_evals=greatest.used)
            upper = both.upper(self.rng, lower.method)
        else:
            # Common random numbers keep bounds that are close from crossing by chance.
            least, boxes = self._limit_state(LEAST, half, self.cost[LEAST])
            upper = self._solve(least, boxes, copy.deepcopy(rng))
            rest = self.left - for_curves
            greatest, boxes = self._limit_state(GREATEST, rest, self.cost[GREATEST])
            lower = self._solve(greatest, boxes, rng)

        sides = (greatest, least)
        counts = ([getattr(x, name) for x in sides] for name in ("used", "boxes", "unresolved"))
        pair = BoundPair(self.function, lower, upper, box_statistics(*counts))
        if not lower.found_failure or any(x.status == "no_failures" for x in lower.warnings):
            as_zero(pair, self.rng)
        for label, estimate in (("Lower", pair.lower), ("Upper", upper)):
            pair.notes += [f"{label} bound: {note}" for note in estimate.notes]
            pair.warnings += [
                StatusWarning(status, f"{label} bound: {message}")
                for status, message in estimate.warnings
            ]
        if pair.lower.pf > upper.pf:
            pair.notes.append("Sampling error crossed the two estimates; they are shown in order.")
        report_unresolved(pair, np.array([x.unresolved / max(x.failed, 1) for x in sides]))
        pair.curves = self._sampled_curves(pair) if curve else None
        return pair

    def _sampled_curves(self, pair: BoundPair) -> exceedance.Curves | None:
        # The work goes to the question that was asked, and the curves stay a small extra.
        each = sum(self.cost.values())
        share = self.used / 10 if calls_solver(self.function) else max(self.used / 5, 300 * each)
        rows = int(min(_CURVE_BOXES, min(share, self.left) / each))
        if rows < _LEAST_CURVE_BOXES:
            return None
        estimates = (pair.lower, pair.upper)
        u, weights = exceedance.towards_failure(self.rng, estimates, self.function.dim, rows)
        return self._curves(u, weights, exact=False)

    def _curves(self, u: Array, weights: Array, exact: bool) -> exceedance.Curves | None:
        least = 2 * self.bounder.least_cost * len(u)
        if least > self.left:
            return None
        eval_budget = min(self.left, 1.5 * sum(self.cost.values()) * len(u) + 2000 * exact)
        ends, evaluations = exceedance.box_images(self.bounder, u, max(eval_budget, least))
        self.session.charge("exceedance curves", evaluations)
        return exceedance.curves(ends, weights, exact)
