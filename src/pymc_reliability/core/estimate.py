"""What every estimator returns."""

from dataclasses import dataclass, field

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.status import StatusWarning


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


@dataclass(frozen=True)
class DesignPoint:
    """A locally most likely failure. ``beta`` is negative if the medians fail.

    ``direction`` is the unit vector into the failure region. A point that has not ``converged``
    is the best that the search reached.
    """

    u: Array
    direction: Array
    beta: float
    converged: bool


@dataclass(frozen=True)
class Estimate:
    """An estimate of pf. ``posterior`` holds independent draws of pf from its posterior.

    If no failure was found, ``pf`` is an upper bound and ``cov`` is infinite. ``statistics`` are
    a method's own diagnostics, and ``notes`` say what it chose and why.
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

    @property
    def found_failure(self) -> bool:
        return bool(np.isfinite(self.cov) or len(self.sample) or self.design_points)
