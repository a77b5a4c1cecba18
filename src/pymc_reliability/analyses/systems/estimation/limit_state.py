"""Run any estimator on a system: modes on one scale, each a start, and each one's value kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from pymc_reliability.analyses.systems.estimation.cut_sets import Planes, corner_points
from pymc_reliability.analyses.systems.estimation.rescaling import (
    PILOT_SPREAD,
    Rescaling,
    rescaling,
)
from pymc_reliability.analyses.systems.gates import Gate
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import FunctionLimitState, LimitState, Wrapper
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.method import FORM, Auto, MonteCarlo, Subset

type Estimator = Callable[[np.random.Generator, Problem, Any, Budget], Estimate]

_MOST_CUT_SETS = 1000
_PILOT_EVALS = 200
RESCALED = (
    "The modes differ in scale, so each was rescaled to be near 1 at the medians. This leaves pf "
    "as it is. Thresholds of levels are on that scale; all else is in the model's units."
)


@dataclass(frozen=True)
class System:
    """What a limit state's ``system`` hook holds.

    ``margins(u)`` has a column for each mode, and ``mode(i)`` is one of them alone. If they are
    ``costly``, no point is evaluated a second time to learn which modes failed there.
    """

    gate: Gate
    labels: tuple[str, ...]
    margins: Callable[[Array], Array]
    mode: Callable[[int], LimitState]
    costly: bool


class Ledger:
    """The modes' values at every failure that has been evaluated."""

    def __init__(self) -> None:
        self._keys: list[Array] = []
        self._margins: list[Array] = []

    @staticmethod
    def _key(u: Array) -> Array:
        bits = np.ascontiguousarray(u, dtype=float).view(np.uint64)
        odd = np.random.default_rng(0).integers(2**63, size=u.shape[1], dtype=np.uint64) * 2 + 1
        return ((bits ^ bits >> 32) * odd).sum(axis=1)

    def record(self, u: Array, margins: Array) -> None:
        self._keys.append(self._key(u))
        self._margins.append(margins)

    def recall(self, u: Array, modes: int) -> Array:
        """NaN for a row that was never recorded."""
        found, wanted = np.full((len(u), modes), np.nan), self._key(u)
        if sum(len(keys) for keys in self._keys):
            keys, first = np.unique(np.concatenate(self._keys), return_index=True)
            at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            known = keys[at] == wanted
            found[known] = np.concatenate(self._margins)[first[at[known]]]
        return found


@dataclass(frozen=True)
class SystemLimitState(Wrapper):
    """``inner``, computed from its modes after ``rescaling``."""

    inner: Any
    parts: System
    rescaling: Rescaling | None = None
    ledger: Ledger | None = field(default=None, compare=False)
    design_points: Sequence[DesignPoint] = ()

    forwarded = ("spent", "describe", "starts", "has_gradient", "in_process")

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
            rows, mode = deciding == i, self.parts.mode(i)
            slopes[rows] = mode.value_and_gradient(u[rows])[1]  # type: ignore[attr-defined]
            if self.rescaling is not None:
                slopes[rows] *= self.rescaling.slope(i, margins[rows, i])[:, None]
        return g, slopes

    @property
    def modes(self) -> Sequence[LimitState]:
        """The modes that fail the system alone, or all if the cut sets are too many to list."""
        count = len(self.parts.labels)
        cuts = self.parts.gate.cut_sets(_MOST_CUT_SETS + count) or [(i,) for i in range(count)]
        return [self.parts.mode(cut[0]) for cut in cuts if len(cut) == 1 and count > 1]


@dataclass(frozen=True)
class ModeSample:
    """The modes' values, in their own units, at each row of ``sample``."""

    gate: Gate
    labels: tuple[str, ...]
    sample: FailureSample
    margins: Array


@dataclass(frozen=True)
class SystemEstimate(Estimate):
    modes: ModeSample | None = None


def mode_sample(estimate: Estimate) -> ModeSample | None:
    return estimate.modes if isinstance(estimate, SystemEstimate) else None


class ModeAware:
    """Changes ``problem`` for one estimate, if its limit state has a ``system``.

    Pass the estimate to :meth:`finish`, which puts it back in the model's units.
    """

    def __init__(
        self, rng: np.random.Generator, problem: Problem, method: Any, corners: bool = True
    ) -> None:
        inner, self.problem = problem.limit_state, problem
        self.system: System | None = getattr(inner, "system", None)
        if self.system is not None:
            self.scale = _pilot(rng, problem, self.system, method)
            self.ledger = Ledger() if self.system.costly else None
            points = _corners(problem, self.system, method) if corners else []
            problem.limit_state = SystemLimitState(
                inner, self.system, self.scale, self.ledger, points
            )

    def finish(self, estimate: Estimate) -> Estimate:
        if (system := self.system) is None:
            return estimate
        sample, modes = estimate.sample, None
        if len(sample):
            margins = _margins(system, self.ledger, sample.u)
            sample = replace(sample, g=system.gate(margins))
            modes = ModeSample(system.gate, system.labels, sample, margins)
        elif estimate.design_points and np.isnan(estimate.cov):
            modes = _at_design_points(self.problem, system, estimate)
        rescaled = self.scale is not None and any(run.levels for run in estimate.runs)
        changes = {
            "sample": sample,
            "n_evals": self.problem.n_evals,
            "notes": estimate.notes + (RESCALED,) * rescaled,
        }
        return SystemEstimate(**vars(estimate) | changes, modes=modes)


def aware_of_modes(estimator: Estimator) -> Estimator:
    def run(rng: np.random.Generator, problem: Problem, method: Any, budget: Budget) -> Estimate:
        modes = ModeAware(rng, problem, method)
        return modes.finish(estimator(rng, problem, method, budget))

    return run


def _margins(system: System, ledger: Ledger | None, u: Array) -> Array:
    return system.margins(u) if ledger is None else ledger.recall(u, len(system.labels))


def counted_margins(problem: Problem, system: System, u: Array) -> Array:
    """The modes at each row of ``u``, charged to ``problem``."""
    return problem.view(FunctionLimitState(system.margins, problem.dim)).tolerant(u)


def _pilot(
    rng: np.random.Generator, problem: Problem, system: System, method: Any
) -> Rescaling | None:
    """Monte Carlo reads signs alone, and searches need only a rough scale; levels need more."""
    if isinstance(method, MonteCarlo) or len(system.labels) == 1 or problem.remaining < 20:
        return None
    size = int(min(_PILOT_EVALS, problem.remaining / 40))
    problem.stage = "scaling the modes"
    if size < 45 or not isinstance(method, Auto | Subset):
        u, near = np.zeros((1, problem.dim)), 1
    else:
        u, near = rng.standard_normal((size, problem.dim)), size // 3
        u[near:] *= PILOT_SPREAD
    margins = counted_margins(problem, system, u)
    return rescaling(margins[:near], margins[near:])


def _corners(problem: Problem, system: System, method: Any) -> list[DesignPoint]:
    if isinstance(method, MonteCarlo | Subset):
        return []
    cuts = system.gate.cut_sets(_MOST_CUT_SETS + len(system.labels)) or []
    problem.stage = "design points"
    planes = Planes(problem, system.margins, system.mode, problem.remaining / 6)
    tolerance = 1e-3 if isinstance(method, FORM) else 0.1
    return corner_points(planes, [cut for cut in cuts if len(cut) > 1], tolerance)


def _at_design_points(problem: Problem, system: System, estimate: Estimate) -> ModeSample | None:
    """For FORM and SORM: the modes just past each design point, weighted by Φ(−β)."""
    points = estimate.design_points
    if problem.remaining < len(points) or min(point.beta for point in points) <= 0:
        return None
    u = np.array([point.u + 0.02 * point.direction for point in points])
    margins = counted_margins(problem, system, u)
    g, none = system.gate(margins), np.zeros(len(u), dtype=int)
    weight = ndtr(-np.array([point.beta for point in points])) * (g <= 0)
    sample = FailureSample(u, g, weight, none, none, 0)
    return ModeSample(system.gate, system.labels, sample, margins) if weight.any() else None
