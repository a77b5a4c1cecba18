"""Searches for the failures that a descent from the posterior's bulk would miss."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from pymc_reliability.errors import InputError, ReliabilityError
from pymc_reliability.sampling.calibration.clusters import Clusters
from pymc_reliability.sampling.calibration.moves import Conditioned
from pymc_reliability.sampling.calibration.reference import stretched
from pymc_reliability.sampling.calibration.subset import Updated
from pymc_reliability.sampling.calibration.tempering import Tempered, temper
from pymc_reliability.sampling.kernels import KERNELS
from pymc_reliability.sampling.levels import Population, resample
from pymc_reliability.sampling.mixture import Gaussian
from pymc_reliability.sampling.outcome import FailureSample, Outcome
from pymc_reliability.sampling.problem import Array, Effort, LimitState, Problem, Wrapper
from pymc_reliability.sampling.settings import FORM, Auto, Method
from pymc_reliability.sampling.solve import solve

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
) -> Outcome | None:
    """A side estimate. These leave the posterior, so where they fail that is no error of pf."""
    cap = int(min(rows, problem.remaining))
    effort = Effort(1, cap, 0.1, report=lambda _, evaluations: problem.charge(evaluations))
    try:
        return solve(rng, limit_state, method, effort)
    except ReliabilityError as error:
        if isinstance(error, InputError) and "max_evals" not in str(error):
            raise
        return None


def design_gaussians(
    rng: np.random.Generator, problem: Problem, updated: Updated, rows: float
) -> tuple[list[Gaussian], Array]:
    """Each mode of the posterior moved to each of its design points, with a share for each."""
    problem.stage = "design points"
    modes = updated.posterior.clusters.modes()
    gaussians = modes.gaussians(updated.basis)[:_MOST_MODES]
    found, logs = [], []
    for mode, weight in zip(gaussians, modes.weights, strict=False):
        inner = _InMode(problem.limit_state, mode)
        outcome = _attempt(rng, problem, inner, FORM(), rows / len(gaussians))
        for point in outcome.design_points if outcome else ():
            beyond = point.u + point.direction / (max(point.beta, 0.0) + 1.2)
            found.append(replace(mode, mean=mode.draw(beyond)))
            logs.append(np.log(weight) + log_ndtr(-point.beta))
    order = np.argsort(logs)[::-1][:_MOST_POINTS]
    # A Gaussian can be far off in a posterior's tail, so the shares are flattened.
    shares = np.exp(0.5 * (np.array(logs)[order] - max(logs, default=0.0)))
    return [found[i] for i in order], shares / max(shares.sum(), 1.0)


def before_data(rng: np.random.Generator, problem: Problem, rows: float) -> Outcome | None:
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
    reference = Clusters.standard(len(basis)).defensive(basis)
    data = updated.data
    target = Conditioned(data, data.columns, reference, 0.0, problem=own, threshold=0.0)
    picks = resample(rng, prior.weight, 2 * draws)
    start = Population.independent(prior.u[picks], target.values(prior.u[picks], prior.g[picks]))
    try:
        return temper(rng, start, target, KERNELS["conditional_sampling"], draws, 5, basis)
    except InputError:
        raise
    except ReliabilityError:  # g may be undefined where only the prior reaches
        return None
