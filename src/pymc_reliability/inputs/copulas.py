"""Copulas as PyMC distributions: vectors of dependent levels, each uniform on (0, 1)."""

from collections.abc import Sequence
from itertools import islice
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import LogOddsTransform
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import disconnected_grad
from pytensor.graph import Apply, Constant, Op, Variable
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pymc_reliability.errors import InputError
from pymc_reliability.inputs import archimedean
from pymc_reliability.inputs.archimedean import LEAST_THETA
from pymc_reliability.inputs.imprecise import as_float, known_value, naming_errors
from pymc_reliability.sampling.problem import Array


class CopulaRV(RandomVariable):
    dtype = "floatX"


class _LogOddsOfVector(LogOddsTransform):
    ndim_supp = 1

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -(pt.softplus(value) + pt.softplus(-value)).sum(axis=-1)


@_default_transform.register(CopulaRV)
def _copula_transform(op: CopulaRV, variable: Variable) -> Any:
    return _LogOddsOfVector()


class Copula(Continuous):
    """Base of the copulas. It names the node in errors, and checks its stated length."""

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        with naming_errors(name):
            levels = known_value(kwargs.get("observed"))
            if levels is not None and np.any((levels <= 0) | (levels >= 1)):
                raise InputError(
                    "observed levels must lie strictly between 0 and 1. Pass each value's CDF, "
                    "or its rank divided by n + 1."
                )
            return super().__new__(cls, name, *args, **kwargs)


def _check_length(dim: int | None, shape: Any) -> None:
    if shape is None or dim is None:
        return
    last = shape[-1] if isinstance(shape, Sequence) else shape
    length = last.get_value() if isinstance(last, SharedVariable) else known_value(last)
    if length is not None and length.ndim == 0 and length != dim:
        raise InputError(f"the copula has {dim} levels, but its last axis has length {length:g}.")


def _within_cube(value: Any, logp: Any) -> Any:
    return pt.switch(pt.all((value > 0) & (value < 1), axis=-1), logp, -np.inf)


def _centre(variable: Any) -> Any:
    return pt.full(variable.shape, 0.5)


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
    if (least := np.linalg.eigvalsh(corr).min()) < 1e-14:
        raise InputError(
            "corr is not a correlation matrix: it is not positive definite (its least eigenvalue "
            f"is {least:.3g}). Weaken the correlations; for perfect dependence, share one level."
        )
    return corr


def _as_correlation(corr: Any, shape: Any) -> Variable:
    if (known := known_value(corr)) is not None:
        corr = require_positive_definite(correlation_matrix(known))
    corr = as_float(corr)
    if corr.ndim == 0:
        corr = np.eye(2) + corr * (1 - np.eye(2))
    if corr.ndim < 2:
        raise InputError("corr must be a square matrix, or one number for a pair.")
    _check_length(corr.type.shape[-1], shape)
    return corr


def has_correlation_form(corr: Variable) -> Variable:
    """Whether a symbolic matrix is symmetric with a unit diagonal."""
    unit = pt.all(abs(pt.diagonal(corr, axis1=-2, axis2=-1) - 1) < 1e-6)
    return unit & pt.all(abs(corr - corr.mT) < 1e-6)


def _correlated_normals(rng: np.random.Generator, corr: Array, batch: Any) -> Array:
    z = rng.standard_normal((*batch, corr.shape[-1], 1))
    return (np.linalg.cholesky(corr) @ z)[..., 0]


def _open_unit(levels: Array) -> Array:
    return np.clip(levels, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)


class GaussianCopulaRV(CopulaRV):
    name = "gaussian_copula"
    signature = "(n,n)->(n)"
    _print_name: ClassVar = ("GaussianCopula", "\\operatorname{GaussianCopula}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, corr: Array, size: Any) -> Array:
        batch = corr.shape[:-2] if size is None else size
        return _open_unit(special.ndtr(_correlated_normals(rng, corr, batch)))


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
        return _centre(rv)

    def logp(value: Any, corr: Any) -> Any:
        z = -np.sqrt(2) * pt.erfcinv(2 * value)
        joint = pm.MvNormal.logp(z, pt.zeros_like(corr[..., 0]), corr)
        logp = _within_cube(value, joint + (z**2 + np.log(2 * np.pi)).sum(axis=-1) / 2)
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
        return _open_unit(special.stdtr(nu, x))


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
        return _centre(rv)

    def logp(value: Any, corr: Any, nu: Any) -> Any:
        x = _StudentQuantile()(value, nu[..., None])
        joint = pm.MvStudentT.logp(x, nu, pt.zeros_like(corr[..., 0]), corr)
        logp = _within_cube(value, joint - _student_logp(x, nu[..., None]).sum(axis=-1))
        return check_parameters(logp, has_correlation_form(corr), msg="a correlation matrix")


class ArchimedeanRV(CopulaRV):
    """Parameters: theta, and a vector of zeros that only carries the number of levels."""

    signature = "(),(n)->(n)"
    least_theta: ClassVar[float]
    scores: ClassVar[Any]  # the family's transform in archimedean

    @classmethod
    def theta_floor(cls, dim: int) -> float:
        return cls.least_theta

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, theta: Array, zeros: Array, size: Any) -> Array:
        batch, dim = np.shape(theta) if size is None else size, zeros.shape[-1]
        if not np.all(theta >= cls.theta_floor(dim)):
            raise InputError(f"{cls.name} needs theta ≥ {cls.theta_floor(dim):g}, not {theta}.")
        z = rng.standard_normal((*batch, dim))
        return _open_unit(special.ndtr(cls.scores(z, np.broadcast_to(theta, batch))))


class Archimedean(Copula):
    @classmethod
    def dist(cls, theta: Any, dim: int = 2, **kwargs: Any) -> Any:
        if isinstance(dim, bool) or not isinstance(dim, Integral) or dim < 2:
            raise InputError(f"dim must be a whole number of at least 2, not {dim!r}.")
        _check_length(dim, kwargs.get("shape"))
        least, known = cls.rv_op.theta_floor(dim), known_value(theta)
        if known is not None and not np.all((known >= least) & np.isfinite(known)):
            raise InputError(
                f"theta must be finite and at least {least:g} in {dim} dimensions, not {known}."
            )
        return super().dist([as_float(theta), pt.constant(np.zeros(dim))], **kwargs)


def _log_one_minus_exp(x: Any) -> Any:
    return pt.log1mexp(-x)


def _log_sum(logs: Any) -> Any:
    """Over the last axis, which is kept. PyTensor's own is stable only after its rewrites."""
    peak = disconnected_grad(logs.max(axis=-1, keepdims=True))
    return peak + pt.log(pt.exp(logs - peak).sum(axis=-1, keepdims=True))


def _checked(op: type[ArchimedeanRV], value: Any, theta: Any, dim: int, logp: Any) -> Any:
    least = op.theta_floor(dim)
    return check_parameters(_within_cube(value, logp), theta >= least, msg=f"theta >= {least:g}")


def _length(zeros: Variable) -> int:
    return int(zeros.data.shape[-1] if isinstance(zeros, Constant) else zeros.type.shape[-1])


class ClaytonCopulaRV(ArchimedeanRV):
    name = "clayton_copula"
    _print_name: ClassVar = ("ClaytonCopula", "\\operatorname{ClaytonCopula}")
    least_theta = 0.0
    scores = staticmethod(archimedean.clayton_scores)


class ClaytonCopula(Archimedean):
    """Levels that are low together: suits strengths with a common cause of weakness.

    Parameters
    ----------
    theta : tensor_like
        At least 0, which is independence. Kendall's tau is ``theta / (theta + 2)``.
    dim : int
        The number of levels.
    """

    rv_op = ClaytonCopulaRV()

    def support_point(rv: Any, size: Any, theta: Any, zeros: Any) -> Any:
        return _centre(rv)

    def logp(value: Any, theta: Any, zeros: Any) -> Any:
        dim, each = _length(zeros), pt.maximum(theta, LEAST_THETA)[..., None]
        powers = -each * pt.log(value)
        log_sum = _log_sum(powers + _log_one_minus_exp(powers))[..., 0]
        logp = (
            pt.log1p(each * np.arange(dim)).sum(axis=-1)
            + (powers - pt.log(value)).sum(axis=-1)
            - (1 / each[..., 0] + dim) * pt.softplus(log_sum)
        )
        return _checked(ClaytonCopulaRV, value, theta, dim, logp)


class FrankCopulaRV(ArchimedeanRV):
    name = "frank_copula"
    _print_name: ClassVar = ("FrankCopula", "\\operatorname{FrankCopula}")
    scores = staticmethod(archimedean.frank_scores)

    @classmethod
    def theta_floor(cls, dim: int) -> float:
        return -np.inf if dim == 2 else 0.0


class FrankCopula(Archimedean):
    """Levels that go together in the middle of their range, and not in the tails.

    Parameters
    ----------
    theta : tensor_like
        0 is independence. It may be negative for a pair.
    dim : int
        The number of levels.
    """

    rv_op = FrankCopulaRV()

    def support_point(rv: Any, size: Any, theta: Any, zeros: Any) -> Any:
        return _centre(rv)

    def logp(value: Any, theta: Any, zeros: Any) -> Any:
        dim, strength = _length(zeros), pt.maximum(abs(theta), LEAST_THETA)
        mirrored = (theta < 0)[..., None] & (np.arange(dim) == 1)
        scaled = strength[..., None] * pt.switch(mirrored, 1 - value, value)
        log_product = _log_one_minus_exp(scaled).sum(axis=-1)
        log_x = log_product - (dim - 1) * _log_one_minus_exp(strength)
        log_r = log_x - pt.log1mexp(log_x)
        [logs] = islice(archimedean.frank_coefficients(), dim - 1, dim)
        logp = (
            _log_sum(logs + np.arange(1, dim + 1) * log_r[..., None])[..., 0]
            + (dim - 1) * pt.log(strength)
            - scaled.sum(axis=-1)
            - log_product
        )
        return _checked(FrankCopulaRV, value, theta, dim, logp)


class GumbelCopulaRV(ArchimedeanRV):
    name = "gumbel_copula"
    _print_name: ClassVar = ("GumbelCopula", "\\operatorname{GumbelCopula}")
    least_theta = 1.0
    scores = staticmethod(archimedean.gumbel_scores)


class GumbelCopula(Archimedean):
    """Levels that are high together: suits loads with a common cause.

    Parameters
    ----------
    theta : tensor_like
        At least 1, which is independence. Kendall's tau is ``1 - 1 / theta``.
    dim : int
        The number of levels.
    """

    rv_op = GumbelCopulaRV()

    def support_point(rv: Any, size: Any, theta: Any, zeros: Any) -> Any:
        return _centre(rv)

    def logp(value: Any, theta: Any, zeros: Any) -> Any:
        dim, alpha = _length(zeros), pt.minimum(1 / theta, 1 - LEAST_THETA)[..., None]
        # The coefficients of archimedean.gumbel_scores, in rows padded with negligible ones.
        k, log_alpha = np.arange(1.0, dim + 1), pt.log(alpha)
        logs = log_alpha + np.where(k == 1, 0.0, -1e30)
        for j in range(1, dim):
            stay = logs + pt.log(j - alpha * np.minimum(k, j))
            climb = logs[..., np.arange(dim) - 1] + log_alpha
            gap = stay - climb
            logs = pt.switch(gap > 0, stay + pt.softplus(-gap), climb + pt.softplus(gap))
        log_log = pt.log(-pt.log(value))
        log_sum = _log_sum(log_log / alpha)
        logp = (
            _log_sum(logs + (alpha * k - dim) * log_sum)[..., 0]
            - pt.exp(alpha * log_sum)[..., 0]
            + ((1 / alpha - 1) * log_log - pt.log(alpha) - pt.log(value)).sum(axis=-1)
        )
        return _checked(GumbelCopulaRV, value, theta, dim, logp)
