"""The laws of extremes: the generalised extreme value and generalised Pareto distributions.

Both are written in the reduced variate y = log(1 + xi t) / xi of t = (x − mu) / sigma, which is
standard Gumbel for the first and standard exponential for the second, and is t at xi = 0.
"""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.laws.of_variable import BoundLaw, law_at
from pymc_reliability.inputs.arguments import at_size
from pymc_reliability.inputs.score_transform import atoms_of

# Below this size of xi t, four terms of the series are exact to rounding.
_SERIES = 1e-4


def _reduced(x: Array, mu: Array, sigma: Array, xi: Array) -> Array:
    t = (x - mu) / sigma
    return np.where(xi * t == 0, t, np.log1p(np.maximum(xi * t, -1)) / xi)


def _restored(y: Array, mu: Array, sigma: Array, xi: Array) -> Array:
    return mu + sigma * y * special.exprel(xi * y)


def _far_end(mu: Array, sigma: Array, xi: Array, side: int) -> Array:
    """The end of the support on that side, where the shape gives it one."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.where(side * xi < 0, mu - np.divide(sigma, xi), side * np.inf)


def _valid(mu: Any, sigma: Any, xi: Any) -> Any:
    return (sigma > 0) & (abs(xi) < np.inf)


_GEV = Law(
    "GEV",
    "sigma > 0",
    _valid,
    lambda x, *p: np.exp(-np.exp(-_reduced(x, *p))),
    lambda x, *p: -np.expm1(-np.exp(-_reduced(x, *p))),
    lambda level, *p: _restored(-np.log(-np.log(level)), *p),
    lambda level, *p: _restored(-np.log(-np.log1p(-level)), *p),
    lambda *p: (_far_end(*p, -1), _far_end(*p, 1)),  # type: ignore[call-arg]
)
_GENERALIZED_PARETO = Law(
    "GeneralizedPareto",
    "sigma > 0",
    _valid,
    lambda x, *p: -np.expm1(-_reduced(x, *p)),
    lambda x, *p: np.exp(-_reduced(x, *p)),
    lambda level, *p: _restored(-np.log1p(-level), *p),
    lambda level, *p: _restored(-np.log(level), *p),
    lambda mu, sigma, xi: (mu, _far_end(mu, sigma, xi, 1)),
)


def _reduced_graph(x: Any, mu: Any, sigma: Any, xi: Any) -> tuple[Variable, Variable]:
    """y, and whether it exists. Branches not taken get harmless operands, for the gradient."""
    t = (x - mu) / sigma
    exists, small = xi * t > -1, abs(xi * t) < _SERIES
    s, near = pt.switch(small | ~exists, 1.0, xi * t), pt.switch(small, xi * t, 0.0)
    ratio = pt.switch(small, 1 - near / 2 + near**2 / 3 - near**3 / 4, pt.log1p(s) / s)
    return pt.switch(exists, t * ratio, 0.0), exists


def restored_graph(y: Any, mu: Any, sigma: Any, xi: Any) -> Variable:
    small = abs(xi * y) < _SERIES
    near, shape = pt.switch(small, xi * y, 0.0), pt.switch(small | pt.eq(xi, 0), 1.0, xi)
    series = y * (1 + near / 2 + near**2 / 6 + near**3 / 24)
    return mu + sigma * pt.switch(small | pt.eq(xi, 0), series, pt.expm1(shape * y) / shape)


def _checked(value: Variable, sigma: Any) -> Variable:
    return check_parameters(value, sigma > 0, msg="sigma > 0")


def _quantile_graph(y: Any, level: Any, mu: Any, sigma: Any, xi: Any) -> Variable:
    x = check_icdf_value(restored_graph(y, mu, sigma, xi), level)
    return check_icdf_parameters(x, sigma > 0, msg="sigma > 0")


class ExtremeRV(RandomVariable):
    signature = "(),(),()->()"
    dtype = "floatX"
    law: ClassVar[Law]

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, mu: Any, sigma: Any, xi: Any, size: Any) -> Any:
        size = np.broadcast(mu, sigma, xi).shape if size is None else size
        return cls.law.quantile(rng.standard_normal(size), mu, sigma, xi)


class GEVRV(ExtremeRV):
    name = "gev"
    law = _GEV
    _print_name: ClassVar = ("GEV", "\\operatorname{GEV}")


class GeneralizedParetoRV(ExtremeRV):
    name = "generalized_pareto"
    law = _GENERALIZED_PARETO
    _print_name: ClassVar = ("GeneralizedPareto", "\\operatorname{GPD}")


@law_at.register
def _law(op: ExtremeRV, dist: Variable) -> BoundLaw:
    return op.law, list(dist.owner.inputs[2:])


@atoms_of.register
def _atoms(op: ExtremeRV, dist: Variable) -> Array:
    return np.empty(0)


def _parameters(*values: Any) -> list[Variable]:
    return [pt.as_tensor(x).astype("floatX") for x in values]


class GEV(Continuous):
    """The generalised extreme value distribution, F(x) = exp(−(1 + xi (x − mu)/sigma)^(−1/xi)).

    It is the law of the largest of many values, such as a year's highest wave.

    Parameters
    ----------
    mu : tensor_like
        Location.
    sigma : tensor_like
        Scale, above 0.
    xi : tensor_like
        Shape. Above 0 the upper tail is heavy, at 0 it is Gumbel's, and below 0 it ends at
        ``mu - sigma / xi``. SciPy's ``genextreme`` has ``c = -xi``.
    """

    rv_op = GEVRV()

    @classmethod
    def dist(cls, mu: Any, sigma: Any, xi: Any, **kwargs: Any) -> Any:
        return super().dist(_parameters(mu, sigma, xi), **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, sigma: Any, xi: Any) -> Any:
        return at_size(restored_graph(-np.log(np.log(2)), mu, sigma, xi), size)

    def logp(value: Any, mu: Any, sigma: Any, xi: Any) -> Any:
        y, inside = _reduced_graph(value, mu, sigma, xi)
        logp = -pt.log(sigma) - (1 + xi) * y - pt.exp(-y)
        return _checked(pt.switch(inside, logp, -np.inf), sigma)

    def logcdf(value: Any, mu: Any, sigma: Any, xi: Any) -> Any:
        y, inside = _reduced_graph(value, mu, sigma, xi)
        return _checked(
            pt.switch(inside & ~pt.isinf(value), -pt.exp(-y), pt.switch(value > mu, 0.0, -np.inf)),
            sigma,
        )

    def logccdf(value: Any, mu: Any, sigma: Any, xi: Any) -> Any:
        y, inside = _reduced_graph(value, mu, sigma, xi)
        tail = pt.switch(y > 40, -y, pt.log1mexp(-pt.exp(-pt.minimum(y, 40))))
        return _checked(
            pt.switch(inside & ~pt.isinf(value), tail, pt.switch(value > mu, -np.inf, 0.0)), sigma
        )

    def icdf(value: Any, mu: Any, sigma: Any, xi: Any) -> Any:
        return _quantile_graph(-pt.log(-pt.log(value)), value, mu, sigma, xi)


class GeneralizedPareto(Continuous):
    """The generalised Pareto distribution, 1 − F(x) = (1 + xi (x − mu)/sigma)^(−1/xi), x ≥ mu.

    It is the law of the peaks over a high threshold.

    Parameters
    ----------
    mu : tensor_like
        The threshold.
    sigma : tensor_like
        Scale, above 0.
    xi : tensor_like
        Shape. Above 0 the tail is heavy, at 0 it is exponential, and below 0 it ends at
        ``mu - sigma / xi``.
    """

    rv_op = GeneralizedParetoRV()

    @classmethod
    def dist(cls, mu: Any, sigma: Any, xi: Any, **kwargs: Any) -> Any:
        return super().dist(_parameters(mu, sigma, xi), **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, sigma: Any, xi: Any) -> Any:
        return at_size(restored_graph(np.log(2), mu, sigma, xi), size)

    def logp(value: Any, mu: Any, sigma: Any, xi: Any) -> Any:
        y, inside = _reduced_graph(value, mu, sigma, xi)
        logp = -pt.log(sigma) - (1 + xi) * y
        return _checked(pt.switch(inside & (value >= mu), logp, -np.inf), sigma)

    def logcdf(value: Any, mu: Any, sigma: Any, xi: Any) -> Any:
        y, inside = _reduced_graph(value, mu, sigma, xi)
        within = pt.switch(inside & (value < np.inf), pt.log1mexp(-pt.switch(y > 0, y, 1.0)), 0.0)
        return _checked(pt.switch(value > mu, within, -np.inf), sigma)

    def logccdf(value: Any, mu: Any, sigma: Any, xi: Any) -> Any:
        y, inside = _reduced_graph(value, mu, sigma, xi)
        within = pt.switch(inside & (value < np.inf), -y, -np.inf)
        return _checked(pt.switch(value > mu, within, 0.0), sigma)

    def icdf(value: Any, mu: Any, sigma: Any, xi: Any) -> Any:
        return _quantile_graph(-pt.log1p(-value), value, mu, sigma, xi)


class ReducedVariate(Transform):
    """Lets a sampler move in y, or in log y where y is positive, whatever ends the support has."""

    name = "reduced"
    ndim_supp = 0

    def __init__(self, positive: bool) -> None:
        self.positive = positive

    def forward(self, value: Any, *inputs: Any) -> Any:
        y, inside = _reduced_graph(value, *inputs[2:])
        return pt.switch(inside, pt.log(y) if self.positive else y, np.nan)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return restored_graph(pt.exp(value) if self.positive else value, *inputs[2:])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        _, sigma, xi = inputs[2:]
        return pt.log(sigma) + (xi * pt.exp(value) + value if self.positive else xi * value)


@_default_transform.register
def _reduced_transform(op: ExtremeRV, rv: Variable) -> Transform:
    return ReducedVariate(positive=isinstance(op, GeneralizedParetoRV))
