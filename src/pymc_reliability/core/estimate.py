"""What every estimator returns."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.causes import Causes
from pymc_reliability.core.doubt import Doubt, widened
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import upper_bound
from pymc_reliability.core.states import Pins
from pymc_reliability.core.status import StatusWarning

# The method of an estimate that has no error.
EXACT = "exact"


@dataclass(frozen=True)
class LevelStats:
    """What one level measured. ``variance`` is the relative variance of ``probability``."""

    threshold: float
    probability: float
    variance: float
    draws: int
    ess: float
    acceptance: float
    ancestors: int


@dataclass(frozen=True)
class Run:
    """One independent run."""

    pf: float
    cov: float
    n_evals: int
    levels: tuple[LevelStats, ...] = ()


class Wedge(NamedTuple):
    """The failures behind a corner: its apex plus each row of ``edges`` times an exponential.

    ``faces`` are the inward normals of its sides, and it ends at ``reach`` along each.
    """

    apex: Array
    edges: Array
    faces: Array
    reach: Array

    def distance_outside(self, u: Array) -> Array:
        along = (u - self.apex) @ self.faces.T
        return np.asarray(np.maximum(-along, along - self.reach).max(axis=1))

    @property
    def mean(self) -> Array:
        return np.asarray(self.apex + self.edges.sum(axis=0))

    @property
    def spread(self) -> tuple[Array, Array]:
        """Orthonormal rows, and the variances along them."""
        _, sizes, axes = np.linalg.svd(self.edges, full_matrices=False)
        return axes[sizes > 1e-6], np.minimum(sizes[sizes > 1e-6] ** 2, 1.0)


@dataclass(frozen=True)
class DesignPoint:
    """A locally most likely failure. ``beta`` is negative if the medians fail.

    ``direction`` is the unit vector into the failure region. A point that has not ``converged``
    is the best that the search reached. One at which several surfaces meet has a ``wedge``. During
    a search, one that needs certain discrete states has them as ``pins``, and the rest is in
    terms of the continuous inputs. ``weight`` is the mean of the law's weights behind it. One that
    ``is_hollow`` has no failure close behind it, so it accounts for none.
    """

    u: Array
    direction: Array
    beta: float
    converged: bool
    wedge: Wedge | None = None
    pins: Pins = ()
    weight: float = 1.0
    is_hollow: bool = False

    @property
    def as_wedge(self) -> Wedge:
        """Its wedge, or the half-space behind it as a wedge of one face."""
        face = self.direction[None]
        return self.wedge or Wedge(
            self.u, face / (max(self.beta, 0.0) + 1.2), face, np.array([np.inf])
        )


class ModeSample(Protocol):
    """For a system, the values of its modes at each row of ``sample``, in their own units."""

    @property
    def labels(self) -> tuple[str, ...]: ...

    @property
    def sample(self) -> FailureSample: ...

    @property
    def margins(self) -> Array: ...

    def groups(self) -> dict[str, Any]:
        """What a result tree shows of them."""


@dataclass(frozen=True)
class Estimate:
    """An estimate of pf. ``posterior`` holds independent draws of pf from its posterior.

    If no failure was found, ``pf`` is an upper bound and ``cov`` is infinite. ``statistics`` are
    a method's own diagnostics, and ``notes`` say what it chose and why. Estimators only
    record their ``doubts``, by which ``solve`` then widens the posterior.
    """

    method: str
    pf: float
    cov: float
    n_evals: int
    posterior: Array
    sample: FailureSample
    runs: tuple[Run, ...] = ()
    warnings: tuple[StatusWarning, ...] = ()
    design_points: tuple[DesignPoint, ...] = ()
    statistics: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    modes: ModeSample | None = None
    doubts: tuple[Doubt, ...] = ()
    causes: Causes | None = None

    @property
    def found_failure(self) -> bool:
        return bool(np.isfinite(self.cov) or len(self.sample) or self.design_points)

    def doubted(self, warning: StatusWarning, rival: Array | None = None) -> "Estimate":
        """With one more doubt, whose warning leads. ``rival`` holds draws of what pf may be."""
        doubt = Doubt(warning, None if rival is None else rival / self.pf)
        return replace(self, warnings=(warning, *self.warnings), doubts=(*self.doubts, doubt))

    def widened(self, rng: np.random.Generator) -> "Estimate":
        return replace(self, posterior=widened(rng, self.posterior, self.pf, self.doubts))


def no_failures(
    method: str,
    posterior: Array,
    n_evals: int,
    sample: FailureSample,
    finding: str = "No failure was found",
    advice: str = "",
) -> Estimate:
    """The result when nothing failed: the upper bound that ``posterior`` gives, and a warning."""
    message = f"{finding}, so pf is reported as its 95% upper bound. {advice}".rstrip()
    warnings = (StatusWarning("no_failures", message),)
    return Estimate(
        method, upper_bound(posterior), np.inf, n_evals, posterior, sample, (), warnings
    )


def warnings_of_bounds(lower: Estimate, upper: Estimate) -> list[StatusWarning]:
    return [
        *(each.at("Lower bound") for each in lower.warnings),
        *(each.at("Upper bound") for each in upper.warnings),
    ]
