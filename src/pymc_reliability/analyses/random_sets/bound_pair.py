"""A lower and an upper estimate, and how they are put into a tree."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_reliability.analyses.random_sets.exceedance import ExceedanceCurves
from pymc_reliability.analyses.random_sets.nodes.focal_function import FocalFunction
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate, warnings_of_bounds
from pymc_reliability.core.posterior import upper_bound
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.results.tree import (
    BOUND_COORDS,
    WEIGHTED_NUMBERS,
    Groups,
    Naming,
    as_part,
    estimate_group,
    groups_of,
    posterior_group,
)

# Unresolved boxes up to this share of the failed ones widen a bound by less than its error.
_HARMLESS_SHARE = 0.02


@dataclass
class BoundPair:
    """The two estimates behind the bounds, with how their images were found.

    ``statistics`` holds pairs of numbers, for the lower bound and the upper.
    """

    function: FocalFunction
    lower: Estimate
    upper: Estimate
    statistics: dict[str, Any]
    attrs: dict[str, Any] = field(default_factory=dict)
    image_warnings: list[StatusWarning] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    curves: ExceedanceCurves | None = None

    @property
    def warnings(self) -> list[StatusWarning]:
        return [*warnings_of_bounds(self.lower, self.upper), *self.image_warnings]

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
        lower, upper = self.lower.posterior, self.upper.posterior
        if np.any(lower > upper):
            # Pairing by rank leaves each bound's own posterior as it was, wherever that can be.
            lower = np.sort(lower)[np.argsort(np.argsort(upper, kind="stable"))]
        return np.sort(np.column_stack([lower, upper]), axis=1)

    def groups(self, session: Session) -> Groups:
        groups = {
            "estimate": estimate_group(self.pf, self.cov, session.n_evals, BOUND_COORDS),
            "posterior": posterior_group(self.draws, BOUND_COORDS),
            "statistics": xr.Dataset(
                {k: ("bound", v) for k, v in self.statistics.items()}, BOUND_COORDS
            ),
        }
        groups["estimate"].attrs["pf_is_upper_bound"] = int(not self.upper.found_failure)
        for label, estimate in (("lower", self.lower), ("upper", self.upper)):
            naming = _naming(session, self.function) if len(estimate.sample) else None
            part = groups_of(session.rng, estimate, naming, WEIGHTED_NUMBERS // 4)
            groups |= as_part(label, part)
        if "parts/upper/failure" in groups:
            groups["failure"] = groups["parts/upper/failure"]
        if self.curves is not None:
            dims = ("bound", "threshold")
            groups["exceedance"] = xr.Dataset(
                {"pf": (dims, self.curves.pf), "cov": (dims, self.curves.cov)},
                {**BOUND_COORDS, "threshold": self.curves.threshold},
                {"exact": int(self.curves.exact)},
            )
        return groups


def _naming(session: Session, function: FocalFunction) -> Naming:
    root, own = session.model.root, function.function
    dims = dict(root.named_vars_to_dims)
    for name in function.graph.shown[1]:
        dims[name] = (*(dims.get(name) or [None] * root[name].ndim), "focal_end")
    coords = {**root.coords, "focal_end": ("lower", "upper")}
    return Naming(own.name, own.labels(), function.physical, dims, coords)


def box_statistics(evaluations: Any, boxes: Any, unresolved: Any) -> dict[str, Array]:
    return {
        "n_boxes": np.array(boxes, dtype=np.int64),
        "evals_per_box": np.divide(evaluations, np.maximum(boxes, 1)),
        "n_unresolved": np.array(unresolved, dtype=np.int64),
    }


def as_zero(pair: BoundPair, rng: np.random.Generator) -> None:
    """With no box wholly failed, 0 is a sure lower bound, though perhaps not the best one."""
    possible = np.minimum(pair.lower.posterior, pair.upper.posterior)
    pair.lower = replace(
        pair.lower,
        pf=0.0,
        cov=0.0,
        posterior=np.where(rng.random(len(possible)) < 0.5, 0.0, possible),
        runs=(),
        warnings=(),
        statistics={},
        notes=(
            "no box was found that lies wholly in the failure region, so it is 0. Such boxes, if "
            f"any, have a probability below about {upper_bound(possible):.1g}.",
        ),
    )


def report_unresolved(pair: BoundPair, shares: Array) -> None:
    count = int(np.sum(pair.statistics["n_unresolved"]))
    text = (
        f"The images of {count:,} focal boxes were not resolved within their budget. Each "
        "was counted on the side that widens the bounds."
    )
    if shares.max() > _HARMLESS_SHARE:
        remedy = (
            " Raise max_evals, write g so that each imprecise input appears fewer times, declare "
            'monotone=, or use images="search".'
        )
        pair.image_warnings.append(StatusWarning("unresolved_images", text + remedy))
    elif count:
        pair.notes.append(text)
