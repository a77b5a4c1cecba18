"""The Clayton, Frank and Gumbel copulas."""

from itertools import islice
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.gradient import disconnected_grad
from pytensor.graph import Constant, Variable
from scipy import special

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.laws.level_scores import Level
from pymc_reliability.graph.lowering import Lowering, lower_random
from pymc_reliability.inputs.arguments import as_float, known_value
from pymc_reliability.inputs.copulas.base import (
    Copula,
    CopulaRV,
    centre,
    check_length,
    open_unit,
    within_cube,
)
from pymc_reliability.inputs.copulas.rosenblatt import (
    LEAST_THETA,
    Rosenblatt,
    clayton_scores,
    frank_coefficients,
    frank_scores,
    gumbel_scores,
)


class ArchimedeanRV(CopulaRV):
    """Parameters: theta, and a vector of zeros that only carries the number of levels."""

    signature = "(),(n)->(n)"
    least_theta: ClassVar[float]
    scores: ClassVar[Any]  # the family's inverse Rosenblatt transform

    @classmethod
    def theta_floor(cls, dim: int) -> float:
        return cls.least_theta

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, theta: Array, zeros: Array, size: Any) -> Array:
        batch, dim = np.shape(theta) if size is None else size, zeros.shape[-1]
        if not np.all(theta >= cls.theta_floor(dim)):
            raise InputError(f"{cls.name} needs theta ≥ {cls.theta_floor(dim):g}, not {theta}.")
        z = rng.standard_normal((*batch, dim))
        return open_unit(special.ndtr(cls.scores(z, np.broadcast_to(theta, batch))))


class Archimedean(Copula):
    @classmethod
    def dist(cls, theta: Any, dim: int = 2, **kwargs: Any) -> Any:
        if isinstance(dim, bool) or not isinstance(dim, Integral) or dim < 2:
            raise InputError(f"dim must be a whole number of at least 2, not {dim!r}.")
        check_length(dim, kwargs.get("shape"))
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
    return check_parameters(within_cube(value, logp), theta >= least, msg=f"theta >= {least:g}")


def _length(zeros: Variable) -> int:
    return int(zeros.data.shape[-1] if isinstance(zeros, Constant) else zeros.type.shape[-1])


class ClaytonCopulaRV(ArchimedeanRV):
    name = "clayton_copula"
    _print_name: ClassVar = ("ClaytonCopula", "\\operatorname{ClaytonCopula}")
    least_theta = 0.0
    scores = staticmethod(clayton_scores)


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
        return centre(rv)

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
    scores = staticmethod(frank_scores)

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
        return centre(rv)

    def logp(value: Any, theta: Any, zeros: Any) -> Any:
        dim, strength = _length(zeros), pt.maximum(abs(theta), LEAST_THETA)
        mirrored = (theta < 0)[..., None] & (np.arange(dim) == 1)
        scaled = strength[..., None] * pt.switch(mirrored, 1 - value, value)
        log_product = _log_one_minus_exp(scaled).sum(axis=-1)
        log_x = log_product - (dim - 1) * _log_one_minus_exp(strength)
        log_r = log_x - pt.log1mexp(log_x)
        [logs] = islice(frank_coefficients(), dim - 1, dim)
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
    scores = staticmethod(gumbel_scores)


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
        return centre(rv)

    def logp(value: Any, theta: Any, zeros: Any) -> Any:
        dim, alpha = _length(zeros), pt.minimum(1 / theta, 1 - LEAST_THETA)[..., None]
        # The coefficients of gumbel_scores, in rows padded with negligible ones.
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


@lower_random.register
def _lower_archimedean(op: ArchimedeanRV, variable: Variable, lowering: Lowering) -> Variable:
    theta = lowering.lower(variable.owner.inputs[2]).astype("float64")
    shape = lowering.shape_of(variable)
    least = op.theta_floor(shape[-1])
    lowering.require(f"theta must be at least {least:g}", theta >= least)
    return Level()(Rosenblatt(op.scores)(lowering.normals(shape), theta[..., None]))
