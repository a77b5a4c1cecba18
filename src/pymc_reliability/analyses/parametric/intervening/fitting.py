"""Fit a surrogate for pf(θ) to one run of a model, and read its extremes."""

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy.special import log_ndtr, ndtr, ndtri, softmax
from scipy.stats import qmc

from pymc_reliability.analyses.parametric.extremes.cut_ends import End
from pymc_reliability.analyses.parametric.intervening.surrogate import (
    PowerLaw,
    Surrogate,
    intervening,
    linear,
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
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.cache import cached
from pymc_reliability.graph.columns import join_columns, split_columns
from pymc_reliability.graph.model_function import ModelFunction

# A surrogate cannot measure its own error. This part of its rise in Φ⁻¹(pf) stands in for it.
NOMINAL_ERROR = {"intervening": 0.1, "linear": 0.25}
_DESIGN_POINTS = 4
_STEP = 1e-2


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
        if name == "intervening":
            self._inputs, self._of_inputs = cached(
                problem.session.model, (Fitter, problem.function), [problem.g], self._split
            )
            self.cost += 2 * self._x(np.zeros((1, problem.function.dim)), reference[None]).size + 1

    def _split(self) -> tuple[Batched, ModelFunction]:
        """x as a function of u and θ, and g as one of x: all that g is written in, θ included."""
        model, g, function = self.problem.session.model, self.problem.g, self.problem.function
        reached = set(ancestors([g], blockers=model.root.free_RVs))
        lowered = {x: function.lowering.lowered(x) for x in model.root.free_RVs if x in reached}
        lowered = {x: each for x, each in lowered.items() if each is not None}
        stand_ins = {
            x: pt.tensor(x.name, dtype=x.dtype, shape=function.lowering.shape_of(x))
            for x in lowered
        }
        margin = stand_ins[g] if g in stand_ins else graph_replace(g, stand_ins, strict=False)
        inputs = Batched(function.inputs, list(lowered.values()))
        return inputs, ModelFunction(model, margin, list(stand_ins.values()))

    def fit(self, estimate: Estimate) -> Fit | None:
        """None if the run gives no sensitivities."""
        if (found := self._sensitivities(estimate)) is None:
            return None
        fit = Fit("linear", linear(self.box, self.reference), estimate, *found)
        if self.name == "intervening" and (surrogate := self._intervening()):
            return replace(fit, name=self.name, surrogate=surrogate)
        return fit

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
        slopes = np.array([self._first_order(each.u, each.direction) for each in points])
        gradient = softmax(log_ndtr([-each.beta for each in points])) @ slopes
        return (gradient, np.zeros((len(gradient),) * 2)) if np.isfinite(gradient).all() else None

    def _first_order(self, u: Array, direction: Array) -> Array:
        def g(thetas: Array) -> Array:
            return self.problem.evaluate(np.tile(u, (len(thetas), 1)), thetas)

        across = u + 1e-4 * np.outer([-1, 1], direction)
        safe, failed = self.problem.evaluate(across, np.tile(self.reference, (2, 1)))
        with np.errstate(all="ignore"):
            return -slopes_by_differences(g, self.box, self.reference)[1] * 2e-4 / (safe - failed)

    def _x(self, u: Array, thetas: Array) -> Array:
        given = split_columns(thetas, self.problem.function.placeholders)
        return join_columns(self._inputs(u, *given), len(u))

    def _transform(self, thetas: Array) -> tuple[Array, Array]:
        """The inputs at u = 0 and their Jacobian in u, by row of ``thetas``."""
        dim = self.problem.function.dim
        u = _STEP * np.concatenate([np.zeros((1, dim)), np.eye(dim), -np.eye(dim)])
        step = max(2**20 // u.size, 1)
        x = np.concatenate(
            [
                self._x(np.tile(u, (len(piece), 1)), np.repeat(piece, len(u), axis=0))
                for piece in (thetas[i : i + step] for i in range(0, len(thetas), step))
            ]
        ).reshape(len(thetas), len(u), -1)
        return x[:, 0], (x[:, 1 : 1 + dim] - x[:, 1 + dim :]) / (2 * _STEP)

    def _intervening(self) -> Surrogate | None:
        problem, function = self.problem, self._of_inputs
        # The expansion point is the mean, by quasi-random points in mirrored pairs.
        u = ndtri(qmc.Halton(problem.function.dim, rng=np.random.default_rng(0)).random(1024))
        x = self._x(np.concatenate([u, -u]), np.tile(self.reference, (2 * len(u), 1)))
        scan = self.box.scan(problem.session.rng, 8)
        medians = self._x(np.zeros((len(scan), u.shape[1])), scan)
        kinds = [np.full(x.type.shape, x.dtype[0] == "f")[None] for x in function.placeholders]
        smooth = join_columns(kinds, 1)[0] > 0
        point = np.where(smooth, x.mean(axis=0), np.round(np.median(x, axis=0)))
        reach = np.maximum(np.abs(medians - point).max(axis=0), 1e-3 * x.std(axis=0))
        scale = np.maximum(x.std(axis=0), reach)
        scale = np.where(scale > 0, scale, 1.0)

        steps = np.diag(_STEP * scale * smooth)
        rows = np.concatenate([point[None], point + steps, point - steps])
        problem.session.charge("expanding", len(rows))
        given = split_columns(rows, function.placeholders)
        [g] = function.batched(
            np.zeros((len(rows), function.dim)), *given, backend=problem.session.backend
        )
        if not np.isfinite(g).all():
            return None
        ahead, behind = g[1:].reshape(2, -1)
        slope = (ahead - behind) / (2 * _STEP * scale)
        curvature = (ahead + behind - 2 * g[0]) / (_STEP * scale) ** 2
        law = PowerLaw.matching(point, float(g[0]), slope, curvature, np.maximum(reach, 1e-300))
        return intervening(law, self._transform, scale, self.box, self.reference)
