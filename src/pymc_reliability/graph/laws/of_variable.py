"""The law of a PyMC variable, found by the exact class of its operation."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV, InterpolatedRV
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph import Variable
from pytensor.tensor.random import basic as rv
from pytensor.tensor.random.op import RandomVariable

from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.continuous import CONTINUOUS, GENERALIZED_GAMMA, interpolated
from pymc_reliability.graph.laws.derived import affine, mixed, truncated
from pymc_reliability.graph.laws.discrete import DISCRETE
from pymc_reliability.graph.laws.from_logcdf import law_from_logcdf
from pymc_reliability.graph.laws.law import Law

# A law and its parameters.
type BoundLaw = tuple[Law, list[Variable]]

FAMILIES: dict[type, Any] = {family.rv_type: family for family in CONTINUOUS | DISCRETE}
LAWS: dict[type, Law] = {family.rv_type: law for family, law in (CONTINUOUS | DISCRETE).items()}

_ZERO, _ONE = pt.constant(0.0, dtype="float64"), pt.constant(1.0, dtype="float64")
_SHIFTED_HALF_CAUCHY = affine(CONTINUOUS[pm.HalfCauchy])
_CUT_EXPONENTIAL = affine(truncated(CONTINUOUS[pm.Exponential]))
# PyTensor's own families, some of which share a name with one of PyMC's but not its parameters.
_OF_PYTENSOR: dict[type, Callable[..., BoundLaw]] = {
    rv.WeibullRV: lambda shape: (CONTINUOUS[pm.Weibull], [shape, _ONE]),
    rv.WaldRV: lambda mean, scale: (CONTINUOUS[pm.Wald], [mean, scale, _ZERO]),
    rv.HalfCauchyRV: lambda loc, scale: (_SHIFTED_HALF_CAUCHY, [scale, loc, _ONE]),
    rv.TruncExponentialRV: lambda b, loc, scale: (_CUT_EXPONENTIAL, [_ONE, _ZERO, b, loc, scale]),
    rv.GenGammaRV: lambda *params: (GENERALIZED_GAMMA, list(params)),
    rv.IntegersRV: lambda low, high: (DISCRETE[pm.DiscreteUniform], [low, high - _ONE]),
}


def law_of(dist: Variable) -> BoundLaw | None:
    """The univariate law of a random variable. None also if its own graph says how to draw it."""
    return law_at(dist.owner.op, dist)


@singledispatch
def law_at(op: Any, dist: Variable) -> BoundLaw | None:
    """Register a rule here for a new family."""
    inputs, kind = dist.owner.inputs, type(op)
    if kind in (FlatRV, HalfFlatRV) or getattr(op, "ndim_supp", None) != 0:
        return None
    if kind in LAWS:
        return LAWS[kind], list(inputs[2:])
    if kind in _OF_PYTENSOR:
        return _OF_PYTENSOR[kind](*inputs[2:])
    if kind is InterpolatedRV:
        x, density = (value.ravel() for value in evaluate(inputs[2:4]))
        return interpolated(x, density), [pt.constant(density.min())]
    if isinstance(op, TruncatedRV):
        return truncated_law(dist, law_of)
    if isinstance(op, MixtureRV):
        return mixture_law(dist, law_of)
    return law_from_logcdf(dist) if isinstance(op, RandomVariable) else None


def truncated_law(dist: Variable, find: Callable[[Variable], BoundLaw | None]) -> BoundLaw | None:
    node = dist.owner
    base = find(node.op.base_rv_op.make_node(*node.inputs[:-2]).default_output())
    return base and (truncated(base[0]), [*base[1], *node.inputs[-2:]])


def mixture_law(dist: Variable, find: Callable[[Variable], BoundLaw | None]) -> BoundLaw | None:
    _, weights, *components = dist.owner.inputs
    laws = [found for component in components if (found := find(component))]
    if len(laws) < len(components) or len({law.discrete for law, _ in laws}) > 1:
        return None
    if len(laws) == 1:
        [(law, stacked)] = laws
        count = weights.type.shape[-1] or components[0].type.shape[-1]
        if count is None:
            return None
        stacked = [pt.atleast_1d(p) for p in stacked]
        laws = [
            (law, [p[..., 0 if p.broadcastable[-1] else k] for p in stacked]) for k in range(count)
        ]
    params = [p for k, (_, own) in enumerate(laws) for p in (weights[..., k], *own)]
    return mixed([(law, len(own)) for law, own in laws]), params
