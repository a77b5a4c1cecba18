"""Fit a surrogate for pf(θ) to one run of a model, and read its extremes."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, softmax

from pymc_reliability.analyses.parametric.extremes.cut_ends import End
from pymc_reliability.analyses.parametric.intervening.expansion import Expansion
from pymc_reliability.analyses.parametric.intervening.surrogate import (
    Surrogate,
    intervening_variables,
    linear_variables,
)
from pymc_reliability.analyses.parametric.problem import ParametricProblem
from pymc_reliability.analyses.reweighting.parameter_box import (
    Box,
    differenced,
    minima,
    slopes_by_differences,
)
from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample

# A surrogate cannot measure its own error. This part of its rise in Φ⁻¹(pf) stands in for it.
NOMINAL_ERROR = {"intervening": 0.1, "linear": 0.25}
# The nearest ones, which carry the slopes of pf where there is no score.
_DESIGN_POINTS = 4


@dataclass(frozen=True)
class Fit:
    """A surrogate about the run ``estimate``. ``gradient`` is that of Φ⁻¹(pf) in θ."""

    name: str
    surrogate: Surrogate
    estimate: Estimate
    gradient: Array
    covariance: Array

    def locate(self, rng: np.random.Generator, box: Box, side: int) -> Array:
        def values(thetas: Array) -> Array:
            return -side * self.surrogate.rise(thetas, self.gradient)

        return minima(rng, values, differenced(values, box), box)[0]

    def pf(self, point: Array) -> float:
        return float(
            ndtr(_probit(self.estimate.pf) + self.surrogate.rise(point[None], self.gradient)[0])
        )

    def end(self, rng: np.random.Generator, box: Box, side: int) -> End:
        """The surrogate's extreme. Its c.o.v. is the run's noise; its posterior is wider."""
        point, count = self.locate(rng, box, side), len(self.estimate.posterior)
        gradients = rng.multivariate_normal(
            self.gradient, self.covariance, count, check_valid="ignore"
        )
        rise = self.surrogate.rise(point[None], gradients)[:, 0]
        probit = _probit(self.estimate.posterior) + rise
        cov = float(np.std(log_ndtr(probit))) if np.isfinite(self.estimate.cov) else np.nan
        probit += NOMINAL_ERROR[self.name] * rise * rng.standard_normal(count)
        draws = np.maximum(ndtr(probit), TINY)
        none = FailureSample.empty(self.estimate.sample.u.shape[1])
        return End(point, Estimate(self.name, self.pf(point), cov, 0, draws, none))


def _probit(pf: Array | float) -> Array:
    return ndtri(np.clip(pf, TINY, 1 - 1e-16))


class Fitter:
    """The surrogate ``name`` about ``reference``. It takes at most ``cost`` evaluations of g."""

    def __init__(self, problem: ParametricProblem, name: str, reference: Array) -> None:
        self.problem, self.name, self.reference = problem, name, reference
        self.box = problem.hyper.cut()
        self.by_score = not problem.obstacle and not problem.moving.any()
        self.cost = 0 if self.by_score else _DESIGN_POINTS * (2 * self.box.size + 3)
        self.expansion = Expansion(problem, reference) if name == "intervening" else None
        self.cost += self.expansion.cost if self.expansion else 0

    def fit(self, estimate: Estimate) -> Fit | None:
        """Φ⁻¹(pf) as a linear function of intervening variables ξ(θ), from the run ``estimate``.

        None if the run gives no sensitivities. Where g has no expansion, θ itself serves as ξ.

        References
        ----------
        .. [1] Valdebenito, Beer, Jensen, Chen and Wei (2020), "Fuzzy failure probability
           estimation applying intervening variables", equations 8 to 20.
        """
        box, reference, expansion = self.box, self.reference, self.expansion
        # 1. The run gives pf at the reference (eq. 18), and its slopes in θ.
        if (sensitivities := self._sensitivities(estimate)) is None:
            return None
        # 2. g is approximated by a sum of powers of the inputs (eqs. 8 to 12).
        variables = None
        if expansion and (found := expansion.power_law()):
            # 3. The reliability index of that sum is linear in the variables ξ (eqs. 13 to 17).
            power_law, scale = found
            variables = intervening_variables(power_law, expansion.transform, scale, box, reference)
        # 4. The coefficients h of eq. 15 are those that give the run's slopes (eqs. 19 and 20).
        surrogate = Surrogate.of(*(variables or linear_variables(box)), box, reference)
        return Fit(self.name if variables else "linear", surrogate, estimate, *sensitivities)

    def _sensitivities(self, estimate: Estimate) -> tuple[Array, Array] | None:
        """The gradient of Φ⁻¹(pf) in θ and its covariance."""
        if self.by_score and len(estimate.sample) > 1 and estimate.pf < 1:
            function = self.problem.reweighted(self.reference, estimate)
            shares, scores = function.slopes(self.reference, self.box)
            probit = _probit(estimate.pf)
            mills = np.exp(log_ndtr(probit) + probit**2 / 2) * np.sqrt(2 * np.pi)
            errors = mills * function.by_family((scores - shares @ scores).T * shares)
            return mills * shares @ scores, errors @ errors.T
        points = [each for each in estimate.design_points if each.converged][:_DESIGN_POINTS]
        if self.by_score or not points:
            return None
        # With no score, each design point's half-space moves by the change of g over its slope.
        slopes = np.array([self._half_space_slopes(each.u, each.direction) for each in points])
        gradient = softmax(log_ndtr([-each.beta for each in points])) @ slopes
        return (gradient, np.zeros((len(gradient),) * 2)) if np.isfinite(gradient).all() else None

    def _half_space_slopes(self, u: Array, direction: Array) -> Array:
        def g(thetas: Array) -> Array:
            return self.problem.evaluate(np.tile(u, (len(thetas), 1)), thetas)

        across = u + 1e-4 * np.outer([-1, 1], direction)
        safe, failed = self.problem.evaluate(across, np.tile(self.reference, (2, 1)))
        with np.errstate(all="ignore"):
            return -slopes_by_differences(g, self.box, self.reference)[1] * 2e-4 / (safe - failed)
