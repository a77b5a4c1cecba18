"""The minimum-type Gumbel distribution."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_reliability.graph.laws.continuous import location_scale
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.laws.of_variable import law_at
from pymc_reliability.inputs.arguments import at_size

_LAW = location_scale(
    "GumbelMin",
    lambda t: -np.expm1(-np.exp(t)),
    lambda t: np.exp(-np.exp(t)),
    lambda p: np.log(-np.log1p(-p)),
    lambda q: np.log(-np.log(q)),
)


class GumbelMinRV(RandomVariable):
    name = "gumbel_min"
    signature = "(),()->()"
    dtype = "floatX"
    _print_name: ClassVar = ("GumbelMin", "\\operatorname{GumbelMin}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, mu: Any, beta: Any, size: Any) -> Any:
        return -np.asarray(rng.gumbel(-mu, beta, size=size))


@law_at.register
def _law(op: GumbelMinRV, dist: Variable) -> tuple[Law, list[Variable]]:
    return _LAW, list(dist.owner.inputs[2:])


class GumbelMin(Continuous):
    """The law of minima, F(x) = 1 − exp(−exp((x − mu)/beta)).

    Parameters
    ----------
    mu : tensor_like
        Location, which is the mode. The mean is ``mu - 0.5772 * beta``.
    beta : tensor_like
        Scale, above 0.
    """

    rv_op = GumbelMinRV()

    @classmethod
    def dist(cls, mu: Any, beta: Any, **kwargs: Any) -> Any:
        return super().dist([pt.as_tensor(mu), pt.as_tensor(beta)], **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, beta: Any) -> Any:
        return at_size(mu - np.euler_gamma * beta, size)

    def logp(value: Any, mu: Any, beta: Any) -> Any:
        t = (value - mu) / beta
        return check_parameters(t - pt.exp(t) - pt.log(beta), beta > 0, msg="beta > 0")

    def logcdf(value: Any, mu: Any, beta: Any) -> Any:
        return check_parameters(pt.log1mexp(-pt.exp((value - mu) / beta)), beta > 0, msg="beta > 0")

    def logccdf(value: Any, mu: Any, beta: Any) -> Any:
        return check_parameters(-pt.exp((value - mu) / beta), beta > 0, msg="beta > 0")

    def icdf(value: Any, mu: Any, beta: Any) -> Any:
        x = check_icdf_value(mu + beta * pt.log(-pt.log1p(-value)), value)
        return check_icdf_parameters(x, beta > 0, msg="beta > 0")
