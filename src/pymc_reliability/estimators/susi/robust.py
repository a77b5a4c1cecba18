"""Robust subset simulation (Blandfort 2021, §6.2.3): widen the inputs, then narrow them again.

It is Subset Simulation Interpolation in y = -log(scale), which ends at the problem itself.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import Derived, LimitState, SearchHints
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.system import ONE_MODE, System
from pymc_reliability.estimators.design_points.exploration import Exploration
from pymc_reliability.estimators.levels.planning import planned_runs
from pymc_reliability.estimators.levels.pooling import pool
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.levels.subset_run import SMALLEST_PROBABILITY
from pymc_reliability.estimators.susi.family import Family
from pymc_reliability.estimators.susi.run import SusiRuns
from pymc_reliability.estimators.susi.trace import Trace

# Enough widened draws to find a scale at which failure is common.
_EXPLORING_EVALS = 360
# Below this, a run's levels are too small to be of use.
_LEAST_EVALS = 1000


class ScalingFails(Exception):
    """Narrowing the inputs gives no estimate. The argument says why."""


@dataclass(frozen=True)
class Widened(Derived):
    """g of the inputs times ``scale``. NaN counts as failure, so it dies out unless it matters."""

    inner: LimitState
    scale: float

    def __call__(self, u: Array) -> Array:
        g = self.inner(self.scale * u)
        return np.where(np.isnan(g), -np.finfo(float).max, g)

    @property
    def system(self) -> System:
        return ONE_MODE  # only Markov chains run on it

    @property
    def hints(self) -> SearchHints:
        return SearchHints()


def _member(limit_state: LimitState, y: float) -> LimitState:
    return Widened(limit_state, np.exp(-y)) if y else limit_state


def is_lost(trace: Trace) -> bool:
    return not len(trace.y) or trace.y[-1] < 0 or trace.ending == "stalled"


class _NarrowingRuns(SusiRuns):
    def gives_up(self, first: Trace) -> bool:
        return is_lost(first)


def narrowing_runs(limit_state: LimitState, settings: LevelSettings, scale: float) -> SusiRuns:
    """Runs that start with the inputs widened by ``scale``."""
    family = Family(partial(_member, limit_state), (-np.log(scale), 0.0), "-log(scale)")
    return _NarrowingRuns(settings, family, SMALLEST_PROBABILITY)


def robust_subset(
    rng: np.random.Generator,
    problem: Problem,
    settings: LevelSettings,
    budget: Budget,
    reserved_evals: float,
) -> Estimate:
    """The estimate, with ``reserved_evals`` of the cap left unspent."""
    if not problem.law.is_standard_normal:
        raise ScalingFails("calibrated inputs cannot be widened")
    if problem.remaining - reserved_evals < _LEAST_EVALS:
        raise ScalingFails(f"it needs at least {_LEAST_EVALS:,} evaluations")
    exploration = Exploration(rng, problem).run(min(_EXPLORING_EVALS, problem.remaining / 12))
    if not np.any(np.mean(exploration.failures**2, axis=1) > 0.8):
        raise ScalingFails("no widened draw failed")
    problem.stage = "robust subset simulation"
    kind = narrowing_runs(problem.limit_state, settings, exploration.scale)
    traces = planned_runs(rng, problem, kind, budget, reserved_evals)
    runs = [each for each in traces if not is_lost(each)]
    if not runs and traces[0].ending == "max_evals":
        short = replace(traces[0], sample=FailureSample.empty(problem.dim))
        return pool(rng, [short], settings, budget)
    if not runs:
        raise ScalingFails("the failure set did not shrink steadily as the inputs narrowed")
    return replace(pool(rng, runs, settings, budget), statistics={"start_scale": exploration.scale})
