"""FORM and SORM: the failure set approximated at its design points."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import null_space
from scipy.special import log_ndtr, ndtr, owens_t

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import posterior_around, posterior_of_count
from pymc_reliability.core.problem import GRADIENT_COST, Problem, difference_step
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import ReliabilityError
from pymc_reliability.estimators.design_points.exploration import Exploration
from pymc_reliability.estimators.design_points.regions import RegionSearch, incomplete
from pymc_reliability.estimators.design_points.starts import suggested_starts
from pymc_reliability.estimators.method import Method
from pymc_reliability.estimators.weighting.sampler import nothing_found

# In standard normal units. It leaves Φ(−β) within a per cent as far as β = 9.
_TOLERANCE = 1e-3
# Enough widened draws to hit each region that matters.
_EXPLORING_EVALS = 300


@dataclass(frozen=True, kw_only=True)
class FORM(Method):
    """The first-order approximation: a half-space at each design point.

    Parameters
    ----------
    explore : bool
        Search for several design points. ``False`` takes the one reached from the medians.

    References
    ----------
    .. [1] Hasofer and Lind (1974), "Exact and invariant second-moment code format", as cited by
       Blandfort (2021). A design point at distance β stands for a probability of Φ(−β).
    .. [2] Ditlevsen (1979), "Narrow reliability bounds for structural systems", likewise. Several
       half-spaces are joined by the upper bound Σ (pᵢ − max pᵢⱼ), with the maximum over j < i.
    """

    name = "form"
    draws_samples = False
    supports_calibration = False
    design_point_tolerance = _TOLERANCE
    # An approximation cannot measure its own error, so its posterior gets a nominal c.o.v.
    nominal_cov: ClassVar[float] = 1.0

    explore: bool = True

    def rows_held(self, budget: Budget) -> float:
        return _EXPLORING_EVALS if self.explore else 10

    def run(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Estimate:
        exploration = Exploration(rng, problem)
        if self.explore:
            exploration.run(min(_EXPLORING_EVALS, problem.remaining / 4))
        hints = problem.limit_state.hints
        starts = suggested_starts(exploration, 0.4 * problem.remaining, 0, self.explore)
        # No direction is known more finely than the differences that gave it.
        tolerance = max(_TOLERANCE, difference_step())
        search = RegionSearch(exploration, problem.remaining, tolerance).run(
            starts, hints.design_points
        )
        sign = 1.0 if search.g_origin > 0 else -1.0
        if sign < 0:  # the medians fail, so approximate the safe set
            search.descend_from(np.zeros((1, problem.dim)), sign)
        points = sorted((p for p in search.points if p.converged), key=lambda point: point.beta)
        if not points:
            return self._without_design_point(rng, search)

        factors, warnings = self._corrections(problem, points, sign)
        mass = min(float(factors @ _added_masses(points)), 1.0)
        pf = mass if sign > 0 else 1 - mass
        exploration.refuse_undefined(pf)
        draws = posterior_around(rng, max(mass, TINY), self.nominal_cov)
        note = (
            f"{self.name.upper()} is an approximation that cannot measure its own error; the "
            'posterior has a nominal width. Check it with method="auto".'
        )
        return Estimate(
            self.name,
            pf,
            np.nan,
            problem.n_evals,
            draws if sign > 0 else np.maximum(1 - draws, TINY),
            FailureSample.empty(problem.dim),
            warnings=(*_search_warnings(search, points), *warnings),
            design_points=tuple(
                DesignPoint(p.u, sign * p.direction, sign * p.beta, True) for p in points
            ),
            notes=(note,),
        )

    def _corrections(
        self, problem: Problem, points: list[DesignPoint], sign: float
    ) -> tuple[Array, list[StatusWarning]]:
        """A factor on the probability of each half-space."""
        return np.ones(len(points)), []

    def _without_design_point(self, rng: np.random.Generator, search: RegionSearch) -> Estimate:
        problem, exploration = search.problem, search.exploration
        if self.explore and not (search.points or len(exploration.failures)):
            return nothing_found(rng, problem, self.name, exploration.plain_trials)
        if not (self.explore and (exploration.g <= 0).all()):
            raise ReliabilityError(
                f"{self.name.upper()} found no design point: g may be flat, stepwise or never "
                'zero, or max_evals too small. Use method="auto", which needs none, and raise '
                "max_evals if it is small."
            )
        trials = exploration.plain_trials
        draws = posterior_of_count(rng, trials, trials)
        note = "Every input that was tried fails, and the safe set has no design point in reach."
        empty = FailureSample.empty(problem.dim)
        return Estimate(self.name, 1.0, 0.0, problem.n_evals, draws, empty, notes=(note,))


@dataclass(frozen=True, kw_only=True)
class SORM(FORM):
    """The second-order approximation: a paraboloid at each design point.

    Parameters
    ----------
    explore : bool
        Search for several design points. ``False`` takes the one reached from the medians.

    References
    ----------
    .. [1] Breitung (1984), "Asymptotic approximations for multinormal integrals", as cited by
       Blandfort (2021), in the form of Hohenbichler and Rackwitz. Each half-space of FORM is
       multiplied by Π (1 + κᵢ φ(β)/Φ(−β))^(−1/2), for principal curvatures κᵢ.
    """

    name = "sorm"
    nominal_cov = 0.5

    def _corrections(
        self, problem: Problem, points: list[DesignPoint], sign: float
    ) -> tuple[Array, list[StatusWarning]]:
        masses, factors = ndtr(-np.array([point.beta for point in points])), np.ones(len(points))
        for i in np.flatnonzero(masses > 1e-4 * masses[0]):  # the others cannot matter
            factors[i] = _curvature_factor(problem, points[i], sign)
        if not np.isnan(factors).any():
            return factors, []
        message = (
            "The second-order formula does not hold at a design point (the surface curves too "
            "much or has an edge), or max_evals ran out, so its first-order value was kept. "
            'Use method="auto".'
        )
        return np.nan_to_num(factors, nan=1.0), [StatusWarning("not_converged", message)]


def _search_warnings(search: RegionSearch, points: list[DesignPoint]) -> list[StatusWarning]:
    warnings = [incomplete(search)] if search.missing > 0.05 or search.too_many_regions else []
    if any(_left_out(p, points) for p in search.points if not p.converged):
        message = (
            'A search stopped short of its design point, so pf may be too low. Use method="auto".'
        )
        warnings.append(StatusWarning("not_converged", message))
    return warnings


def _left_out(failure: DesignPoint, points: list[DesignPoint]) -> bool:
    """Whether a failure is likely enough to matter, and not just the curved flank of a region."""
    if failure.beta < points[0].beta:
        return True
    flank = any(failure.u @ point.direction > 0.7 * point.beta for point in points)
    return failure.beta < points[0].beta + 1 and not flank


def _added_masses(points: list[DesignPoint]) -> Array:
    """What each half-space adds to those before it: Ditlevsen's upper bound on their union."""
    betas = np.array([point.beta for point in points])
    directions = np.array([point.direction for point in points])
    joint = both_exceed(betas[:, None], betas, directions @ directions.T)
    return np.maximum(ndtr(-betas) - np.tril(joint, -1).max(axis=1), 0.0)


def both_exceed(a: Array, b: Array, correlation: Array) -> Array:
    """P(X > a, Y > b) for standard normals, with a and b positive (Owen 1956)."""
    a, b = np.maximum(a, 1e-12), np.maximum(b, 1e-12)
    root = np.sqrt(np.maximum(1 - correlation**2, 1e-30))
    joint = (ndtr(-a) + ndtr(-b)) / 2
    joint -= owens_t(a, (b / a - correlation) / root) + owens_t(b, (a / b - correlation) / root)
    return np.maximum(joint, 0.0)


def _curvature_factor(problem: Problem, point: DesignPoint, sign: float) -> float:
    """Hohenbichler and Rackwitz's correction for the principal curvatures, or NaN."""
    dim = problem.dim
    if dim == 1:
        return 1.0
    tangents = null_space(point.direction[None]).T
    exact = problem.gradient_cost == GRADIENT_COST and dim != GRADIENT_COST
    if problem.remaining < (4 * dim if exact else dim * dim + 2):
        return np.nan
    if exact:
        step = 1e-4
        u = point.u + step * np.concatenate([tangents, -tangents, np.zeros((1, dim))])
        slopes = problem.gradient(u, np.zeros(len(u)))
        hessian = (slopes[: dim - 1] - slopes[dim - 1 : -1]) @ tangents.T / (2 * step)
        fall = -slopes[-1] @ point.direction
    else:
        step = max(0.02, 4 * difference_step())
        i, j = np.triu_indices(dim - 1, 1)
        moves = np.concatenate([tangents, tangents[i] + tangents[j], point.direction[None]])
        g = problem.tolerant(point.u + step * np.concatenate([moves, -moves, np.zeros((1, dim))]))
        forward, backward = g[: len(moves)], g[len(moves) : -1]
        second = (forward + backward - 2 * g[-1]) / step**2
        hessian = np.diag(second[: dim - 1])
        hessian[i, j] = hessian[j, i] = (second[dim - 1 : -1] - second[i] - second[j]) / 2
        fall = (backward[-1] - forward[-1]) / (2 * step)
    if not (np.isfinite(hessian).all() and sign * fall > 0):
        return np.nan
    curvatures = np.linalg.eigvalsh(hessian + hessian.T) / (2 * fall)
    hazard = np.exp(-(point.beta**2) / 2 - log_ndtr(-point.beta)) / np.sqrt(2 * np.pi)
    terms = 1 + hazard * curvatures
    # A curvature that rivals the difference step is an edge.
    if terms.min() < 0.02 or curvatures.max() > 0.2 / step:
        return np.nan
    return float(np.exp(-0.5 * np.log(terms).sum()))
