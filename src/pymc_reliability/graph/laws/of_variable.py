"""The law of a PyMC variable."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type_other import NoneConst

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.continuous import CONTINUOUS, interpolated
from pymc_reliability.graph.laws.derived import mixed, truncated
from pymc_reliability.graph.laws.discrete import DISCRETE
from pymc_reliability.graph.laws.law import Law

LAWS = CONTINUOUS | DISCRETE


def law_of(dist: Variable) -> tuple[Law, list[Variable]] | None:
    """The univariate law of a random variable and its parameters, if it has a CDF."""
    return law_at(dist.owner.op, dist)


@singledispatch
def law_at(op: Any, dist: Variable) -> tuple[Law, list[Variable]] | None:
    """Register a rule here for a new family."""
    inputs, name = dist.owner.inputs, type(op).__name__
    if name in ("FlatRV", "HalfFlatRV") or getattr(op, "ndim_supp", None) != 0:
        return None
    if name in LAWS:
        return LAWS[name], list(inputs[2:])
    if name == "InterpolatedRV":
        x, density = (value.ravel() for value in evaluate(inputs[2:4]))
        return interpolated(x, density), [pt.constant(density.min())]
    if isinstance(op, TruncatedRV):
        base = law_of(op.base_rv_op.make_node(*inputs[:-2]).default_output())
        return base and (truncated(base[0]), [*base[1], *inputs[-2:]])
    if isinstance(op, MixtureRV):
        return _mixture_law(inputs[1], inputs[2:])
    if isinstance(op, CensoredRV) or not isinstance(op, RandomVariable):
        return None
    return law_from_logcdf(dist)


def _mixture_law(
    weights: Variable, components: Sequence[Variable]
) -> tuple[Law, list[Variable]] | None:
    laws = [found for component in components if (found := law_of(component))]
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


def law_from_logcdf(dist: Variable) -> tuple[Law, list[Variable]] | None:
    """A law from PyMC's own ``logcdf``, for a family with scalar parameters that we do not know."""
    op = dist.owner.op
    if not any(isinstance(x.type, RandomType) for x in dist.owner.inputs):
        return None
    try:
        params = list(op.dist_params(dist.owner))
        scalars = [pt.dscalar() for _ in range(len(params) + 1)]
        typed = [x.astype(p.dtype) for x, p in zip(scalars, [dist, *params], strict=True)]
        if isinstance(op, RandomVariable):
            if any(op.ndims_params):
                return None
            probe = op.make_node(dist.owner.inputs[0], NoneConst, *typed[1:]).outputs[1]
        else:
            standins = (pt.shape_padleft(x, p.ndim) for x, p in zip(typed[1:], params, strict=True))
            swap = dict(zip(params, standins, strict=True))
            node = op.make_node(*(swap.get(x, x) for x in dist.owner.inputs))
            probe = node.outputs[dist.index]
        logcdf = pm.logcdf(probe, typed[0], warn_rvs=False)
    except (NotImplementedError, ValueError, TypeError):
        return None
    batched = Batched(scalars, [logcdf.ravel()[0] if logcdf.ndim else logcdf])

    def log_cdf(*args: Array) -> Array:
        arrays = np.broadcast_arrays(*args)
        return batched(*(x.ravel() for x in arrays))[0].reshape(arrays[0].shape)

    law = Law(
        type(op).__name__,
        "parameters that are numbers",
        lambda *p: abs(sum(p)) >= 0,
        lambda *args: np.exp(log_cdf(*args)),
        lambda *args: np.maximum(-np.expm1(log_cdf(*args)), 0.0),
        discrete=not dist.dtype.startswith("float"),
    )
    return (law, params) if params else None
