"""Bounds on pf when imprecise nodes range over their focal sets, sample by sample."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.imaging import Imaging, calls_solver, explain
from pymc_reliability.analyses.session import Session
from pymc_reliability.errors import InputError
from pymc_reliability.graph.focal import FocalFunction, focal_function
from pymc_reliability.results.tree import (
    WEIGHTED_NUMBERS,
    Groups,
    Naming,
    as_part,
    estimate_group,
    outcome_groups,
    posterior_group,
)
from pymc_reliability.sampling import exceedance
from pymc_reliability.sampling.belief import BELIEF_DRAWS, upper_bound
from pymc_reliability.sampling.box_search import BoxSearch
from pymc_reliability.sampling.branch_and_bound import BranchAndBound
from pymc_reliability.sampling.enumeration import JointSets, enumerate_bounds
from pymc_reliability.sampling.image_limit_state import ImageLimitState, contradicted, try_out
from pymc_reliability.sampling.images import GREATEST, LEAST, Imager
from pymc_reliability.sampling.interval_monte_carlo import Screened
from pymc_reliability.sampling.outcome import FailureSample, Outcome, Shortfall
from pymc_reliability.sampling.problem import Array
from pymc_reliability.sampling.settings import Auto, MonteCarlo

BOUNDS = {"bound": ["lower", "upper"]}
_SIDES = (GREATEST, LEAST)  # the end of the image that each bound is about
# With no cap, finite structures are enumerated up to this many evaluations of a graph or a solver.
_ENUMERATED_EVALS, _ENUMERATED_CALLS = 30_000_000, 20_000
_TRIAL_BOXES = 24
# Of a cap, the shares for the trial, for dear boxes, and for the exceedance curves.
_TRIAL_SHARE, _RESERVE_SHARE, _CURVE_SHARE = 0.06, 0.12, 0.08
_CURVE_BOXES, _LEAST_CURVE_BOXES = 1000, 60
# Unresolved boxes up to this share of the failed ones widen a bound by less than its error.
_HARMLESS_SHARE = 0.02


@dataclass
class BoundPair:
    """The two estimates behind the bounds, with how their images were found.

    ``statistics`` holds pairs of numbers, for the lower bound and the upper.
    """

    function: FocalFunction
    lower: Outcome
    upper: Outcome
    statistics: dict[str, Any]
    attrs: dict[str, Any] = field(default_factory=dict)
    shortfalls: list[Shortfall] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    curves: exceedance.Curves | None = None

    @property
    def _order(self) -> Array:
        return np.argsort([self.lower.pf, self.upper.pf], kind="stable")

    @property
    def pf(self) -> Array:
        """In rising order, even if sampling error has crossed the two estimates."""
        return np.array([self.lower.pf, self.upper.pf])[self._order]

    @property
    def cov(self) -> Array:
        return np.array([self.lower.cov, self.upper.cov])[self._order]

    @property
    def draws(self) -> Array:
        """Posterior draws by draw and bound, none of which cross."""
        lower, upper = self.lower.belief, self.upper.belief
        if np.any(lower > upper):
            # Pairing by rank leaves each bound's own posterior as it was, wherever that can be.
            lower = np.sort(lower)[np.argsort(np.argsort(upper, kind="stable"))]
        return np.sort(np.column_stack([lower, upper]), axis=1)

    def groups(self, session: Session) -> Groups:
        groups = {
            "estimate": estimate_group(self.pf, self.cov, session.n_evals, BOUNDS),
            "posterior": posterior_group(self.draws, BOUNDS),
            "statistics": xr.Dataset({k: ("bound", v) for k, v in self.statistics.items()}, BOUNDS),
        }
        groups["estimate"].attrs["pf_is_upper_bound"] = int(not self.upper.found_failure)
        for label, outcome in (("lower", self.lower), ("upper", self.upper)):
            naming = _naming(session, self.function) if len(outcome.sample) else None
            part = outcome_groups(session.rng, outcome, naming, WEIGHTED_NUMBERS // 4)
            groups |= as_part(label, part)
        if "parts/upper/failure" in groups:
            groups["failure"] = groups["parts/upper/failure"]
        if self.curves is not None:
            dims = ("bound", "threshold")
            groups["exceedance"] = xr.Dataset(
                {"pf": (dims, self.curves.pf), "cov": (dims, self.curves.cov)},
                {**BOUNDS, "threshold": self.curves.threshold},
            )
        return groups


def _naming(session: Session, function: FocalFunction) -> Naming:
    root, own = session.model.root, function.function
    dims = dict(root.named_vars_to_dims)
    for name in function.graph.shown[1]:
        dims[name] = (*(dims.get(name) or [None] * root[name].ndim), "focal_end")
    coords = {**root.coords, "focal_end": ("lower", "upper")}
    return Naming(own.name, own.labels(), function.physical, dims, coords)


def random_set_pair(
    session: Session,
    g: Variable,
    max_evals: int | None,
    curve: bool = False,
    imaging: Imaging | None = None,
    imager: Imager | None = None,
) -> BoundPair:
    """Both bounds for ``g``, within ``max_evals``. Call it inside ``with session:``.

    ``imager`` replaces the choice that ``imaging`` would make.
    """
    imaging = imaging or Imaging()
    function = focal_function(session.model, g, session.backend)
    run = _Run(session, function, imager or imaging.imager(function), max_evals)
    run.check_declarations()
    sets = run.joint_sets()
    if sets is None or sets.count > _TRIAL_BOXES:
        run.measure_cost(may_search=imaging.method == "auto")
    if sets is not None and run.can_enumerate(sets):
        pair = run.enumerated(sets, curve)
    else:
        pair = run.sampled(curve)
    proved = run.imager.proves and not run.imager.directions.any()
    pair.attrs = {
        "image_method": run.imager.name,
        "images_proved": int(proved and not np.any(pair.statistics["n_unresolved"])),
        "method_used": " and ".join(dict.fromkeys([pair.lower.method, pair.upper.method])),
    }
    pair.notes[:0] = explain(run.imager, function, imaging.method)
    return pair


class _Run:
    """One pair of bounds, and the evaluations that are left for it."""

    def __init__(
        self, session: Session, function: FocalFunction, imager: Imager, max_evals: int | None
    ) -> None:
        self.session, self.function, self.imager = session, function, imager
        self.rng = session.rng.spawn(1)[0]
        self.capped, self.start = max_evals is not None, session.n_evals
        self.cap = np.inf if max_evals is None else max_evals
        self.cost = dict.fromkeys(_SIDES, imager.least_cost)

    @property
    def used(self) -> int:
        return self.session.n_evals - self.start

    @property
    def left(self) -> float:
        return self.cap - self.used

    def check_declarations(self) -> None:
        declared = np.count_nonzero(self.imager.directions)
        rows = int(min(4, _TRIAL_SHARE * self.cap / (declared + 1)))
        if declared and rows:
            wrong, evaluations = contradicted(self.rng, self.imager, rows)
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
        imager = self.imager
        encloses = isinstance(imager, BranchAndBound)
        if not encloses and not (isinstance(imager, BoxSearch) and self.capped):
            return
        allowance = min(_TRIAL_SHARE * self.cap, 20_000)
        rows = int(min(_TRIAL_BOXES, allowance / (12 * imager.least_cost)))
        trial = try_out(self.rng, imager, rows, allowance)
        self.session.charge("trying boxes", trial.evaluations)
        self.cost = trial.cost
        if encloses and may_search and trial.unresolved > 0.2:
            search = BoxSearch(imager.function, imager.directions)
            if max(trial.cost.values()) > search.least_cost:
                self.imager = search
                self.measure_cost(may_search=False)

    def can_enumerate(self, sets: JointSets) -> bool:
        usual = _ENUMERATED_CALLS if calls_solver(self.function) else _ENUMERATED_EVALS
        needed = sets.count * sum(self.cost.values())
        if not self.function.dim and needed > self.left:
            raise InputError(f"max_evals is too small: one box takes at least {needed}. Raise it.")
        return not self.function.dim or needed <= (self.left if self.capped else usual)

    def enumerated(self, sets: JointSets, curve: bool) -> BoundPair:
        found = enumerate_bounds(self.imager, sets, self.left, self.session.charge)
        nothing = FailureSample.empty(self.function.dim)
        lower, upper = (
            Outcome("enumeration", float(pf), 0.0, int(n), np.full(BELIEF_DRAWS, pf), nothing)
            for pf, n in zip(found.pf, found.evaluations, strict=True)
        )
        statistics = _statistics(found.evaluations, found.boxes, found.n_unresolved)
        pair = BoundPair(self.function, lower, upper, statistics)
        pair.notes.append(f"All {sets.count:,} joint focal sets were enumerated, with no sampling.")
        _report_unresolved(pair, found.unresolved / np.maximum(found.pf + found.unresolved, 1e-300))
        if curve and sets.count <= 4 * _CURVE_BOXES and not calls_solver(self.function):
            u, masses = map(np.concatenate, zip(*sets.batches(self.function.width), strict=True))
            pair.curves = self._curves(u, masses, exact=True)
        elif curve:
            pair.curves = self._sampled_curves(pair)
        return pair

    def _limit_state(self, side: int, share: float) -> tuple[ImageLimitState, int | None]:
        """The limit state, and the cap for its estimator. With no cap, a box counts as one."""
        if not self.capped:
            return ImageLimitState(self.imager, side, 1, np.inf), None
        varies = isinstance(self.imager, BranchAndBound | BoxSearch)
        reserve = int(_RESERVE_SHARE * share) if varies else 0
        return ImageLimitState(self.imager, side, self.cost[side], reserve), int(share - reserve)

    def _settle(self, outcome: Outcome, limit_state: ImageLimitState) -> Outcome:
        self.session.charge("imaging", limit_state.overdraft)
        return replace(outcome, n_evals=limit_state.used)

    def sampled(self, curve: bool) -> BoundPair:
        session = self.session
        for_curves = min(_CURVE_SHARE * self.cap, _CURVE_BOXES * sum(self.cost.values())) * curve
        half = (self.left - for_curves) / 2
        least, cap = self._limit_state(LEAST, half)
        if not self.function.width:
            greatest = least
            lower = upper = self._settle(session.solve(least, cap and 2 * cap), least)
        elif isinstance(session.method, MonteCarlo):
            greatest, _ = self._limit_state(GREATEST, half)
            both = Screened(least, greatest)
            lower = self._settle(session.solve(both, cap and 2 * cap), greatest)
            upper = self._settle(both.upper(self.rng, lower.method), least)
        else:
            # Common random numbers keep bounds that are close from crossing by chance.
            common = self.rng.spawn(1)[0]
            upper = self._settle(session.solve(least, cap, rng=copy.deepcopy(common)), least)
            greatest, cap = self._limit_state(GREATEST, self.left - for_curves)
            lower = self._settle(session.solve(greatest, cap, rng=common), greatest)

        sides = (greatest, least)
        counts = ([getattr(x, name) for x in sides] for name in ("used", "boxes", "unresolved"))
        pair = BoundPair(self.function, lower, upper, _statistics(*counts))
        if not lower.found_failure:
            _as_zero(pair, self.rng)
        for label, outcome in (("Lower", pair.lower), ("Upper", upper)):
            pair.notes += [f"{label} bound: {note}" for note in outcome.notes]
            pair.shortfalls += [
                Shortfall(status, f"{label} bound: {message}")
                for status, message in outcome.shortfalls
            ]
        if lower.found_failure and lower.pf > upper.pf:
            pair.notes.append("Sampling error crossed the two estimates; they are shown in order.")
        _report_unresolved(pair, np.array([x.unresolved / max(x.failed, 1) for x in sides]))
        pair.curves = self._sampled_curves(pair) if curve else None
        return pair

    def _sampled_curves(self, pair: BoundPair) -> exceedance.Curves | None:
        # A solver's time goes to the question that was asked, so its curves stay a small extra.
        share = self.used / 10 if calls_solver(self.function) else np.inf
        rows = int(min(_CURVE_BOXES, min(share, self.left) / sum(self.cost.values())))
        if rows < _LEAST_CURVE_BOXES:
            return None
        outcomes = (pair.lower, pair.upper)
        u, weights = exceedance.towards_failure(self.rng, outcomes, self.function.dim, rows)
        return self._curves(u, weights, exact=False)

    def _curves(self, u: Array, weights: Array, exact: bool) -> exceedance.Curves | None:
        least = 2 * self.imager.least_cost * len(u)
        if least > self.left:
            return None
        allowance = min(self.left, 1.5 * sum(self.cost.values()) * len(u) + 2000 * exact)
        ends, evaluations = exceedance.box_images(self.imager, u, max(allowance, least))
        self.session.charge("exceedance curves", evaluations)
        return exceedance.curves(ends, weights, exact)


def _statistics(evaluations: Any, boxes: Any, unresolved: Any) -> dict[str, Array]:
    return {
        "n_boxes": np.array(boxes, dtype=np.int64),
        "evals_per_box": np.divide(evaluations, np.maximum(boxes, 1)),
        "n_unresolved": np.array(unresolved, dtype=np.int64),
    }


def _as_zero(pair: BoundPair, rng: np.random.Generator) -> None:
    """With no box wholly failed, 0 is a sure lower bound, though perhaps not the best one."""
    possible = np.minimum(pair.lower.belief, pair.upper.belief)
    pair.lower = replace(
        pair.lower,
        pf=0.0,
        cov=0.0,
        belief=np.where(rng.random(len(possible)) < 0.5, 0.0, possible),
        runs=(),
        shortfalls=(),
        statistics={},
        notes=(
            "no box was found that lies wholly in the failure region, so it is 0. Such boxes, if "
            f"any, have a probability below about {upper_bound(possible):.1g}.",
        ),
    )


def _report_unresolved(pair: BoundPair, shares: Array) -> None:
    count = int(np.sum(pair.statistics["n_unresolved"]))
    text = (
        f"The images of {count:,} focal boxes were not resolved within their allowance. Each "
        "was counted on the side that widens the bounds."
    )
    if shares.max() > _HARMLESS_SHARE:
        remedy = (
            " Raise max_evals, write g so that each imprecise input appears fewer times, declare "
            'monotone=, or use images="search".'
        )
        pair.shortfalls.append(Shortfall("unresolved_images", text + remedy))
    elif count:
        pair.notes.append(text)
