"""The Gaussian and Student copulas."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.replace import _vectorize_node
from scipy import special

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.laws.continuous import CONTINUOUS
from pymc_reliability.graph.laws.law import MAX_SCORE
from pymc_reliability.graph.laws.level_scores import Level
from pymc_reliability.graph.laws.ops import quantile, score
from pymc_reliability.graph.lowering import Lowering, lower_random
from pymc_reliability.graph.multivariate import JITTER, cholesky_factor, correlated
from pymc_reliability.inputs.arguments import as_float, known_value
from pymc_reliability.inputs.copulas.base import (
    Copula,
    CopulaRV,
    centre,
    check_length,
    open_unit,
    within_cube,
)


def correlation_matrix(corr: Any) -> Array:
    """``corr`` as a symmetric matrix with a unit diagonal. A number stands for one pair."""
    corr = np.asarray(corr, dtype=float)
    if corr.ndim == 0:
        corr = np.array([[1.0, corr], [corr, 1.0]])
    if corr.ndim < 2 or corr.shape[-1] != corr.shape[-2]:
        fault = f"it has shape {corr.shape} and must be square"
    elif not np.all(np.abs(corr) <= 1 + 1e-8):
        fault = "its entries must lie between -1 and 1"
    elif not np.allclose(corr, corr.mT, rtol=0, atol=1e-8):
        fault = "it is not symmetric"
    elif not np.allclose(np.diagonal(corr, 0, -2, -1), 1, rtol=0, atol=1e-8):
        fault = "its diagonal is not all ones"
    else:
        return corr
    raise InputError(f"corr is not a correlation matrix: {fault}.")


def require_positive_definite(corr: Array) -> Array:
    """``corr``, drawn slightly toward independence if it is singular only by rounding."""
    least = np.linalg.eigvalsh(corr).min()
    if least >= 1e-14:
        return corr
    identity = np.eye(corr.shape[-1])
    if least < -JITTER / 2 or np.any(np.abs(corr - identity) >= 1):
        raise InputError(
            "corr is not a correlation matrix: it is not positive definite (its least eigenvalue "
            f"is {least:.3g}). Weaken the correlations; for perfect dependence, share one level."
        )
    return (corr + JITTER * identity) / (1 + JITTER)


def _as_correlation(corr: Any, shape: Any) -> Variable:
    if (known := known_value(corr)) is not None:
        corr = require_positive_definite(correlation_matrix(known))
    corr = as_float(corr)
    if corr.ndim == 0:
        corr = np.eye(2) + corr * (1 - np.eye(2))
    if corr.ndim < 2:
        raise InputError("corr must be a square matrix, or one number for a pair.")
    check_length(corr.type.shape[-1], shape)
    return corr


def has_correlation_form(corr: Variable) -> Variable:
    """Whether a symbolic matrix is symmetric with a unit diagonal."""
    unit = pt.all(abs(pt.diagonal(corr, axis1=-2, axis2=-1) - 1) < 1e-6)
    return unit & pt.all(abs(corr - corr.mT) < 1e-6)


def _correlated_normals(rng: np.random.Generator, corr: Array, batch: Any) -> Array:
    z = rng.standard_normal((*batch, corr.shape[-1], 1))
    return (np.linalg.cholesky(corr) @ z)[..., 0]


class GaussianCopulaRV(CopulaRV):
    name = "gaussian_copula"
    signature = "(n,n)->(n)"
    _print_name: ClassVar = ("GaussianCopula", "\\operatorname{GaussianCopula}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, corr: Array, size: Any) -> Array:
        batch = corr.shape[:-2] if size is None else size
        return open_unit(special.ndtr(_correlated_normals(rng, corr, batch)))


class GaussianCopula(Copula):
    """Levels whose normal scores are jointly normal. Extremes are independent in the limit.

    Parameters
    ----------
    corr : tensor_like
        The correlation matrix of the scores, or one number for a pair. See
        :func:`from_pearson` and :func:`from_kendall_tau`.
    """

    rv_op = GaussianCopulaRV()

    @classmethod
    def dist(cls, corr: Any, **kwargs: Any) -> Any:
        return super().dist([_as_correlation(corr, kwargs.get("shape"))], **kwargs)

    def support_point(rv: Any, size: Any, corr: Any) -> Any:
        return centre(rv)

    def logp(value: Any, corr: Any) -> Any:
        z = -np.sqrt(2) * pt.erfcinv(2 * value)
        joint = pm.MvNormal.logp(z, pt.zeros_like(corr[..., 0]), corr)
        logp = within_cube(value, joint + (z**2 + np.log(2 * np.pi)).sum(axis=-1) / 2)
        return check_parameters(logp, has_correlation_form(corr), msg="a correlation matrix")


class _StudentQuantile(Op):
    """Student's quantile, with the derivative in ``nu`` that PyTensor's ``betaincinv`` lacks."""

    __props__ = ()

    def make_node(self, level: Any, nu: Any) -> Apply:
        inputs = [x.astype("float64") for x in pt.broadcast_arrays(level, nu)]
        return Apply(self, inputs, [inputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.asarray(special.stdtrit(inputs[1], inputs[0]))

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0]]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        level, nu = inputs
        step = 1e-5 * nu
        in_nu = (self(level, nu + step) - self(level, nu - step)) / (2 * step)
        return [cotangents[0] * pt.exp(-_student_logp(outputs[0], nu)), cotangents[0] * in_nu]


@_vectorize_node.register(_StudentQuantile)
def _vectorize_student(op: _StudentQuantile, node: Apply, *inputs: Variable) -> Apply:
    return op.make_node(*inputs)


def _student_logp(x: Any, nu: Any) -> Any:
    scale = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(nu * np.pi) / 2
    return scale - (nu + 1) / 2 * pt.log1p(x**2 / nu)


class StudentTCopulaRV(CopulaRV):
    name = "student_t_copula"
    signature = "(n,n),()->(n)"
    _print_name: ClassVar = ("StudentTCopula", "\\operatorname{StudentTCopula}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, corr: Array, nu: Array, size: Any) -> Array:
        batch = np.broadcast_shapes(corr.shape[:-2], np.shape(nu)) if size is None else size
        nu = np.broadcast_to(nu, batch)[..., None]
        x = _correlated_normals(rng, corr, batch) * np.sqrt(nu / rng.chisquare(nu))
        return open_unit(special.stdtr(nu, x))


class StudentTCopula(Copula):
    """The levels of a multivariate Student t. Extremes come together, in both tails.

    Parameters
    ----------
    corr : tensor_like
        The correlation matrix, or one number for a pair.
    nu : tensor_like
        Degrees of freedom, above 0. The fewer, the stronger the dependence in the tails.
    """

    rv_op = StudentTCopulaRV()

    @classmethod
    def dist(cls, corr: Any, nu: Any, **kwargs: Any) -> Any:
        if (known := known_value(nu)) is not None and not np.all((known > 0) & (known < np.inf)):
            raise InputError(f"nu must be finite and above 0, not {known}.")
        return super().dist([_as_correlation(corr, kwargs.get("shape")), as_float(nu)], **kwargs)

    def support_point(rv: Any, size: Any, corr: Any, nu: Any) -> Any:
        return centre(rv)

    def logp(value: Any, corr: Any, nu: Any) -> Any:
        x = _StudentQuantile()(value, nu[..., None])
        joint = pm.MvStudentT.logp(x, nu, pt.zeros_like(corr[..., 0]), corr)
        logp = within_cube(value, joint - _student_logp(x, nu[..., None]).sum(axis=-1))
        return check_parameters(logp, has_correlation_form(corr), msg="a correlation matrix")


def _factor(variable: Variable, lowering: Lowering) -> Variable:
    corr = lowering.lower(variable.owner.inputs[2]).astype("float64")
    factor = cholesky_factor(corr)
    lowering.require(
        "corr must be a correlation matrix: symmetric and positive definite, with a unit diagonal",
        pt.all(~pt.isnan(factor)) & has_correlation_form(corr),
    )
    return factor


@lower_random.register
def _lower_gaussian(op: GaussianCopulaRV, variable: Variable, lowering: Lowering) -> Variable:
    factor = _factor(variable, lowering)
    shape = lowering.shape_of(variable)
    return Level()(pt.specify_shape(correlated(factor, lowering.normals(shape)), shape))


@lower_random.register
def _lower_student(op: StudentTCopulaRV, variable: Variable, lowering: Lowering) -> Variable:
    factor = _factor(variable, lowering)
    nu = lowering.lower(variable.owner.inputs[3]).astype("float64")[..., None]
    lowering.require("nu must be above 0", nu > 0)
    shape = lowering.shape_of(variable)
    law, standard = CONTINUOUS[pm.StudentT], [pt.constant(x, dtype="float64") for x in (0, 1)]
    # Given j earlier values x, the next is Student with nu + j degrees of freedom, scaled by
    # √((nu + Σx²)/(nu + j)). Each value multiplies nu + Σx² by its own factor.
    degrees_of_freedom = nu + np.arange(shape[-1])
    t = quantile(law, lowering.normals(shape), [degrees_of_freedom, *standard]) / pt.sqrt(
        degrees_of_freedom
    )
    t = pt.clip(t, -1e150, 1e150)
    growth = pt.log1p(t**2)
    before = pt.minimum(pt.cumsum(growth, axis=-1) - growth, 600.0)
    x = correlated(factor, t * pt.sqrt(nu) * pt.exp(before / 2))
    z = pt.clip(score(law, x, [nu, *standard]), -MAX_SCORE, MAX_SCORE)
    return Level()(pt.specify_shape(z, shape))
