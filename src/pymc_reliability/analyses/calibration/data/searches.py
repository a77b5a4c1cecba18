"""Searches for the failures that a descent from the posterior's bulk would miss."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from pymc_reliability.analyses.calibration.data.moves import TemperedTarget
from pymc_reliability.analyses.calibration.data.subset_run import Updated
from pymc_reliability.analyses.calibration.data.tempering import Tempered, temper
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import GaussianMixture
from pymc_reliability.analyses.calibration.proposals.proposal import stretched
from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import LimitState, Wrapper
from pymc_reliability.core.problem import Problem
from pymc_reliability.errors import InputError, ReliabilityError
from pymc_reliability.estimators.levels.driver import Population
from pymc_reliability.estimators.levels.kernels import KERNELS
from pymc_reliability.estimators.method import FORM, Auto, Method
from pymc_reliability.estimators.solve import solve
from pymc_reliability.estimators.weighting.low_rank_mixture import Gaussian

_MOST_MODES = 4
_MOST_POINTS = 60


@dataclass(frozen=True)
class _InMode(Wrapper):
    """A limit state of standard normals that stand for one Gaussian mode of the posterior."""

    inner: Any
    mode: Gaussian

    forwarded = ("spent", "has_gradient")

    @property
    def modes(self) -> list["_InMode"]:
        return [_InMode(each, self.mode) for each in getattr(self.inner, "modes", ())]

    def __call__(self, u: Array) -> Array:
        return self.inner(self.mode.draw(u))

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        g, slope = self.inner.value_and_gradient(self.mode.draw(u))
        return g, stretched(self.mode, slope)


def _attempt(
    rng: np.random.Generator, problem: Problem, limit_state: LimitState, method: Method, rows: float
) -> Estimate | None:
    """A side estimate. These leave the posterior, so where they fail that is no error of pf."""
    cap = int(min(rows, problem.remaining))
    budget = Budget(1, cap, 0.1, report=lambda _, evaluations: problem.charge(evaluations))
    try:
        return solve(rng, limit_state, method, budget)
    except ReliabilityError as error:
        if isinstance(error, InputError) and "max_evals" not in str(error):
            raise
        return None


def design_gaussians(
    rng: np.random.Generator, problem: Problem, updated: Updated, rows: float
) -> tuple[list[Gaussian], Array]:
    """Each mode of the posterior moved to each of its design points, with a share for each."""
    problem.stage = "design points"
    modes = updated.posterior.gaussian_mixture.modes()
    gaussians = modes.gaussians(updated.basis)[:_MOST_MODES]
    found, logs = [], []
    for mode, weight in zip(gaussians, modes.weights, strict=False):
        inner = _InMode(problem.limit_state, mode)
        estimate = _attempt(rng, problem, inner, FORM(), rows / len(gaussians))
        for point in estimate.design_points if estimate else ():
            beyond = point.u + point.direction / (max(point.beta, 0.0) + 1.2)
            found.append(replace(mode, mean=mode.draw(beyond)))
            logs.append(np.log(weight) + log_ndtr(-point.beta))
    order = np.argsort(logs)[::-1][:_MOST_POINTS]
    # A Gaussian can be far off in a posterior's tail, so the shares are flattened.
    shares = np.exp(0.5 * (np.array(logs)[order] - max(logs, default=0.0)))
    return [found[i] for i in order], shares / max(shares.sum(), 1.0)


def before_data(rng: np.random.Generator, problem: Problem, rows: float) -> Estimate | None:
    """pf under the prior, roughly."""
    problem.stage = "pf before the data"
    return _attempt(rng, problem, problem.limit_state, Auto(), rows)


def failure_first(
    rng: np.random.Generator,
    problem: Problem,
    updated: Updated,
    prior: FailureSample,
    basis: Array,
    rows: float,
) -> Tempered | None:
    """Reach failure under the prior and only then bring in the data.

    This finds a mode of the posterior that is too light to survive tempering by itself, but in
    which failure is so likely that it decides pf.
    """
    problem.stage = "conditioning the failures"
    levels = 2 + max(len(run.levels) for run in updated.posterior.runs)
    draws = int(min(rows / levels / 0.7, 400 + 40 * len(basis)))
    if draws < 50:
        return None
    own = Problem(
        problem.limit_state,
        min(1.3 * rows, problem.remaining),
        lambda _, evaluations: problem.charge(evaluations),
    )
    proposal = GaussianMixture.standard(len(basis)).defensive(basis)
    data = updated.data
    target = TemperedTarget(data, data.columns, proposal, 0.0, problem=own, threshold=0.0)
    picks = resample(rng, prior.weight, 2 * draws)
    start = Population.independent(prior.u[picks], target.values(prior.u[picks], prior.g[picks]))
    try:
        return temper(rng, start, target, KERNELS["conditional_sampling"], draws, 5, basis)
    except InputError:
        raise
    except ReliabilityError:  # g may be undefined where only the prior reaches
        return None
