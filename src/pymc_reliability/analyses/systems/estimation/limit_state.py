"""Run any estimator on a system: modes on one scale, each a start, and each one's value kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.special import ndtr

from pymc_reliability.analyses.systems.estimation.contributions import ModeValues
from pymc_reliability.analyses.systems.estimation.cut_sets import Planes, corner_points
from pymc_reliability.analyses.systems.estimation.ledger import Ledger
from pymc_reliability.analyses.systems.estimation.rescaling import (
    PILOT_SPREAD,
    Rescaling,
    rescaling,
)
from pymc_reliability.analyses.systems.gates import Gate
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import (
    FunctionLimitState,
    LimitState,
    NanAs,
    SearchHints,
    Wrapper,
)
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.system import ModeScaling, System

# Beyond this, listing the cut sets takes longer than searching without them.
_MOST_CUT_SETS = 1000
# A fine scale takes this many evaluations, and is not worth fewer than the second number.
_PILOT_EVALS, _LEAST_PILOT_EVALS = 200, 45
RESCALED = (
    "The modes differ in scale, so each was rescaled to be near 1 at the medians. This leaves pf "
    "as it is. Thresholds of levels are on that scale; all else is in the model's units."
)


@dataclass(frozen=True)
class GatedSystem(System):
    """Named modes under a ``gate``. If they are ``costly``, no point is evaluated a second time.

    ``margins(u)`` has a column for each mode, and ``mode(i)`` is one of them alone.
    """

    margins: Callable[[Array], Array]
    mode: Callable[[int], LimitState]
    gate: Gate
    labels: tuple[str, ...]
    costly: bool

    def _cut_sets(self) -> list[tuple[int, ...]] | None:
        return self.gate.cut_sets(_MOST_CUT_SETS + len(self.labels))

    def lone_modes(self) -> Sequence[LimitState]:
        """The modes that fail the system alone, or all if the cut sets are too many to list."""
        count = len(self.labels)
        cuts = self._cut_sets() or [(i,) for i in range(count)]
        return [self.mode(cut[0]) for cut in cuts if len(cut) == 1 and count > 1]

    def with_nan_as(self, value: float) -> Self:
        def margins(u: Array) -> Array:
            own = self.margins(u)
            return np.where(np.isnan(own).any(axis=1, keepdims=True), value, own)

        return replace(
            super().with_nan_as(value), margins=margins, mode=lambda i: NanAs(self.mode(i), value)
        )

    def prepare(
        self,
        rng: np.random.Generator,
        problem: Problem,
        scaling: ModeScaling,
        design_point_tolerance: float | None,
    ) -> Callable[[Estimate], Estimate]:
        scale = self._rescaling(rng, problem, scaling)
        corners = self._corners(problem, design_point_tolerance)
        ledger = Ledger() if self.costly else None
        problem.limit_state = prepared = _FromModes(
            problem.limit_state, self, scale, ledger, corners
        )
        return partial(prepared.in_model_units, problem)

    def _rescaling(
        self, rng: np.random.Generator, problem: Problem, scaling: ModeScaling
    ) -> Rescaling | None:
        """A rough scale comes from the medians, and a fine one from plain and widened draws."""
        if scaling == "none" or len(self.labels) == 1 or problem.remaining < 20:
            return None
        size = int(min(_PILOT_EVALS, problem.remaining / 40))
        problem.stage = "scaling the modes"
        if size < _LEAST_PILOT_EVALS or scaling == "rough":
            u, near = np.zeros((1, problem.dim)), 1
        else:
            u, near = rng.standard_normal((size, problem.dim)), size // 3
            u[near:] *= PILOT_SPREAD
        margins = _counted_margins(problem, self, u)
        return rescaling(margins[:near], margins[near:])

    def _corners(self, problem: Problem, tolerance: float | None) -> list[DesignPoint]:
        if tolerance is None:
            return []
        problem.stage = "design points"
        planes = Planes(problem, self.margins, self.mode, problem.remaining / 6)
        cuts = [cut for cut in self._cut_sets() or [] if len(cut) > 1]
        return corner_points(planes, cuts, tolerance)


@dataclass(frozen=True)
class _FromModes(Wrapper):
    """``inner``, computed from its modes after ``rescaling``."""

    inner: LimitState
    parts: GatedSystem
    rescaling: Rescaling | None
    ledger: Ledger | None
    corners: Sequence[DesignPoint]

    def _scaled(self, margins: Array) -> Array:
        return margins if self.rescaling is None else self.rescaling(margins)

    def __call__(self, u: Array) -> Array:
        margins = self.parts.margins(u)
        g = self.parts.gate(self._scaled(margins))
        if self.ledger is not None and (failed := g <= 0).any():
            self.ledger.record(u[failed], margins[failed])
        return g

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        margins = self.parts.margins(u)
        scaled = self._scaled(margins)
        g, slopes = self.parts.gate(scaled), np.empty_like(u)
        deciding = np.argmax(scaled == g[:, None], axis=1)
        for i in np.unique(deciding):
            rows = deciding == i
            slopes[rows] = self.parts.mode(i).value_and_gradient(u[rows])[1]
            if self.rescaling is not None:
                slopes[rows] *= self.rescaling.slope(i, margins[rows, i])[:, None]
        return g, slopes

    @property
    def system(self) -> System:
        """The gates are dealt with already."""
        return System(elements=self.parts.elements)

    @property
    def hints(self) -> SearchHints:
        return replace(self.inner.hints, design_points=self.corners)

    def in_model_units(self, problem: Problem, estimate: Estimate) -> Estimate:
        """``estimate`` with g as the model has it, and with the modes at each failure."""
        system, sample, modes = self.parts, estimate.sample, None
        if len(sample):
            if self.ledger is None:
                margins = system.margins(sample.u)
            else:
                margins = self.ledger.recall(sample.u, len(system.labels))
            sample = replace(sample, g=system.gate(margins))
            modes = ModeValues(system.gate, system.labels, sample, margins)
        elif estimate.design_points and np.isnan(estimate.cov):
            modes = _at_design_points(problem, system, estimate)
        rescaled = self.rescaling is not None and any(run.levels for run in estimate.runs)
        notes = estimate.notes + (RESCALED,) * rescaled
        return replace(estimate, sample=sample, notes=notes, modes=modes)


def _counted_margins(problem: Problem, system: GatedSystem, u: Array) -> Array:
    """The modes at each row of ``u``, charged to ``problem``."""
    return problem.view(FunctionLimitState(system.margins, problem.dim)).tolerant(u)


def _at_design_points(
    problem: Problem, system: GatedSystem, estimate: Estimate
) -> ModeValues | None:
    """For FORM and SORM: the modes just past each design point, weighted by Φ(−β)."""
    points = estimate.design_points
    if problem.remaining < len(points) or min(point.beta for point in points) <= 0:
        return None
    u = np.array([point.u + 0.02 * point.direction for point in points])
    margins = _counted_margins(problem, system, u)
    g, none = system.gate(margins), np.zeros(len(u), dtype=int)
    weight = ndtr(-np.array([point.beta for point in points])) * (g <= 0)
    sample = FailureSample(u, g, weight, none, none, 0)
    return ModeValues(system.gate, system.labels, sample, margins) if weight.any() else None
