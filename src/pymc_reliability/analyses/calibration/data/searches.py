"""Searches for the failures that a descent from the posterior's bulk would miss."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from pymc_reliability.analyses.calibration.data.failure_fit import active_basis, fitted_proposal
from pymc_reliability.analyses.calibration.data.moves import TemperedTarget
from pymc_reliability.analyses.calibration.data.tempering import Tempered, temper
from pymc_reliability.analyses.calibration.data.updated_inputs import UpdatedInputs
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import GaussianMixture
from pymc_reliability.analyses.calibration.proposals.proposal import Proposal, stretched
from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.budget import Budget, TooFewEvaluations
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import Derived, LimitState, SearchHints
from pymc_reliability.core.problem import Problem
from pymc_reliability.errors import InputError, ReliabilityError
from pymc_reliability.estimators.auto import Auto
from pymc_reliability.estimators.form import FORM
from pymc_reliability.estimators.levels.driver import Population
from pymc_reliability.estimators.levels.kernels import KERNELS
from pymc_reliability.estimators.low_rank_mixture import Gaussian
from pymc_reliability.estimators.method import Method
from pymc_reliability.estimators.solve import solve

# The heaviest modes of the posterior that are searched from, and the design points that are kept.
_MOST_MODES, _MOST_POINTS = 4, 60
# With less, the share for pf under the prior is below what ``auto`` can work with.
_LEAST_UNIT_FOR_LIGHT_MODES = 2500


@dataclass(frozen=True)
class _InMode(Derived):
    """A limit state of standard normals that stand for one Gaussian mode of the posterior."""

    inner: LimitState
    mode: Gaussian

    def __call__(self, u: Array) -> Array:
        return self.inner(self.mode.draw(u))

    @property
    def has_gradient(self) -> bool:
        return self.inner.has_gradient

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        g, slope = self.inner.value_and_gradient(self.mode.draw(u))
        return g, stretched(self.mode, slope)

    @property
    def hints(self) -> SearchHints:
        return SearchHints(modes=[_InMode(each, self.mode) for each in self.inner.hints.modes])


def _attempt(
    rng: np.random.Generator, problem: Problem, limit_state: LimitState, method: Method, rows: float
) -> Estimate | None:
    """A side estimate. These leave the posterior, so where they fail that is no error of pf."""
    cap = int(min(rows, problem.remaining))
    budget = Budget(1, cap, 0.1, report=lambda _, evaluations: problem.charge(evaluations))
    try:
        return solve(rng, limit_state, method, budget)
    except TooFewEvaluations:
        return None
    except InputError:
        raise
    except ReliabilityError:
        return None


def design_gaussians(
    rng: np.random.Generator, problem: Problem, updated: UpdatedInputs, rows: float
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
    updated: UpdatedInputs,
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
    own = problem.view(problem.limit_state, 1.3 * rows)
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


class Scouted(NamedTuple):
    """``hints`` are Gaussians at design points. ``before_data`` is a rough pf under the prior."""

    hints: list[Gaussian]
    proposals: list[Proposal]
    before_data: Estimate | None
    notes: tuple[str, ...]


def scout(
    rng: np.random.Generator, problem: Problem, updated: UpdatedInputs, unit: float
) -> Scouted:
    """Look for failures from design points, and from the prior, in about 0.4 of ``unit``."""
    searching = min(0.1 * unit + 20 * problem.gradient_cost, 0.2 * max(problem.remaining, unit))
    hints, shares = design_gaussians(rng, problem, updated, searching)
    proposals = [Proposal.of(hints, shares)] if hints else []
    before = before_data(rng, problem, 0.09 * unit) if unit >= _LEAST_UNIT_FOR_LIGHT_MODES else None
    run = None
    if before is not None and len(prior := before.sample):
        basis = active_basis(updated, prior.u, prior.weight, np.inf, hints)
        run = failure_first(rng, problem, updated, prior, basis, 0.16 * unit)
    if run is None:
        note = (
            "No search was completed for failures in modes of the posterior too light to be "
            f"sampled. It takes a failure under the prior, and {_LEAST_UNIT_FOR_LIGHT_MODES:,} "
            "evaluations or, with subset simulation, twice as many."
        )
        return Scouted(hints, proposals, before, (note,))
    fitted = fitted_proposal(
        rng, updated, run.population.u, run.weights, run.effective_samples, hints
    )
    return Scouted(hints, [*proposals, fitted], before, ())
