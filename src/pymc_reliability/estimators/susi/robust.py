"""Robust subset simulation (Blandfort 2021, §6.2.3): widen the inputs, then narrow them again.

It is Subset Simulation Interpolation in y = -log(scale), which ends at the problem itself.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_reliability.analyses.curves.tracing.pooling import Trace, traced_runs
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import LimitState, Wrapper
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.design_points.exploration import Exploration
from pymc_reliability.estimators.levels.pooling import pool
from pymc_reliability.estimators.levels.subset_run import SMALLEST_PROBABILITY
from pymc_reliability.estimators.method import Subset
from pymc_reliability.estimators.susi.family import Family
from pymc_reliability.estimators.susi.run import susi_run

_EXPLORING = 360
# Below this, a run's levels are too small to be of use.
LEAST_EVALS = 1000


@dataclass(frozen=True)
class Widened(Wrapper):
    """g of the inputs times ``scale``. NaN counts as failure, so it dies out unless it matters."""

    inner: LimitState
    scale: float

    def __call__(self, u: Array) -> Array:
        g = self.inner(self.scale * u)
        return np.where(np.isnan(g), -np.finfo(float).max, g)


def _member(limit_state: LimitState, y: float) -> LimitState:
    return Widened(limit_state, np.exp(-y)) if y else limit_state


def _lost(trace: Trace) -> bool:
    return not len(trace.y) or trace.y[-1] < 0 or trace.run.ending == "stalled"


def robust_subset(
    rng: np.random.Generator,
    problem: Problem,
    settings: Subset,
    budget: Budget,
    reserved_evals: float,
) -> Estimate | str:
    """The estimate, or why scaling cannot give one. ``reserved_evals`` rows of the cap stay unspent."""
    if problem.remaining - reserved_evals < LEAST_EVALS:
        return f"it needs at least {LEAST_EVALS:,} evaluations"
    exploration = Exploration(rng, problem).run(min(_EXPLORING, problem.remaining / 12))
    if not np.any(np.mean(exploration.failures**2, axis=1) > 0.8):
        return "no widened draw failed"
    problem.stage = "robust subset simulation"
    member = partial(_member, problem.limit_state)
    family = Family(member, (-np.log(exploration.scale), 0.0), "-log(scale)")
    run = partial(susi_run, family, settings, SMALLEST_PROBABILITY)
    traces = traced_runs(rng, problem, settings, budget, run, reserved_evals, give_up=_lost)
    runs = [each.run for each in traces if not _lost(each)]
    if not runs and traces[0].run.ending == "max_evals":
        short = replace(traces[0].run, sample=FailureSample.empty(problem.dim))
        return pool(rng, [short], settings, budget)
    if not runs:
        return "the failure set did not shrink steadily as the inputs narrowed"
    estimate = pool(rng, runs, settings, budget)
    statistics = {"start_scale": exploration.scale}
    return replace(estimate, n_evals=problem.n_evals, statistics=statistics)
