"""A law's quantile and score as elementwise PyTensor operations, and the law of a variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type_other import NoneConst

from pymc_reliability.graph.batched import Batched
from pymc_reliability.graph.discrete_families import DISCRETE
from pymc_reliability.graph.families import CONTINUOUS, LOGNORMAL, NORMAL, interpolated
from pymc_reliability.graph.laws import MAX_SCORE, Law, mixed, truncated
from pymc_reliability.graph.numpy_backend import evaluate
from pymc_reliability.sampling.problem import Array

LAWS = CONTINUOUS | DISCRETE


class LawOp(Op):
    """``law.quantile`` or ``law.score``, or its slope in the input numbered ``slope``.

    Both rise with their first input. Slopes are central differences of the law's own formula,
    so they cost no evaluation of g.
    """

    __props__ = ("law", "formula", "slope")

    def __init__(self, law: Law, formula: str, slope: int | None = None) -> None:
        self.law, self.formula, self.slope = law, formula, slope

    def __str__(self) -> str:
        return f"{self.law.name}.{self.formula}"

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(x).astype("float64") for x in inputs]
        ndim = max(x.ndim for x in tensors)
        tensors = [pt.shape_padleft(x, ndim - x.ndim) for x in tensors]
        return Apply(self, tensors, [pt.add(*tensors).type()])

    def compute(self, *inputs: Array) -> Array:
        formula = getattr(self.law, self.formula)
        if self.slope is None:
            value = formula(*inputs)
        else:
            at = inputs[self.slope]
            is_score = self.slope == 0 and self.formula == "quantile"
            step = 1e-5 if is_score else 1e-6 * np.where(at == 0, 1.0, np.abs(at))
            before, after = inputs[: self.slope], inputs[self.slope + 1 :]
            with np.errstate(invalid="ignore"):
                rise = formula(*before, at + step, *after) - formula(*before, at - step, *after)
                value = np.where(np.isinf(at), 0.0, rise / (2 * step))
        shape = np.broadcast(*inputs).shape if len(inputs) < 32 else value.shape
        return value if value.shape == shape else np.broadcast_to(value, shape).copy()

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.ascontiguousarray(self.compute(*inputs)).reshape(
            np.broadcast_shapes(*(x.shape for x in inputs))
        )

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [pt.broadcast_shape(*shapes, arrays_are_shapes=True)]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        if self.slope is not None:
            return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if self.law.discrete:
            return [x.zeros_like() for x in inputs]
        terms = []
        for i, x in enumerate(inputs):
            term = cotangents[0] * LawOp(self.law, self.formula, i)(*inputs)
            spread = [axis for axis, flat in enumerate(x.broadcastable) if flat]
            terms.append(term.sum(axis=spread, keepdims=True) if spread else term)
        return terms


@_vectorize_node.register(LawOp)
def _vectorize_law(op: LawOp, node: Apply, *inputs: Variable) -> Apply:
    return op.make_node(*inputs)


def _is_constant(x: Variable, value: float) -> bool:
    found = pt.get_underlying_scalar_constant_value(x, raise_not_constant=False)
    return not isinstance(found, Variable) and found == value


def quantile(law: Law, z: Variable, params: Sequence[Variable]) -> Variable:
    """The value at normal score ``z``, which must already have the full shape."""
    if law in (NORMAL, LOGNORMAL):
        mu, sigma = params
        x = z if _is_constant(sigma, 1) else sigma * z
        x = x if _is_constant(mu, 0) else mu + x
        return x if law is NORMAL else pt.exp(x)
    return LawOp(law, "quantile")(z, *params)


def score(law: Law, x: Variable, params: Sequence[Variable]) -> Variable:
    """The normal score of the value ``x``."""
    if law is NORMAL:
        return (x - params[0]) / params[1]
    return LawOp(law, "score")(x, *params)


def law_of(dist: Variable) -> tuple[Law, list[Variable]] | None:
    """The univariate law of a random variable and its parameters, if it has a CDF."""
    op, inputs = dist.owner.op, dist.owner.inputs
    name = type(op).__name__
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


def categorical(z: Variable, p: Variable) -> Variable:
    """The category at normal score ``z``, with rare categories at either end kept exact."""
    z = pt.clip(z, -MAX_SCORE, MAX_SCORE)[..., None]
    tail = 0.5 * pt.erfc(abs(z) / np.sqrt(2.0))
    below = pt.cumsum(p, axis=-1)[..., :-1]
    above = pt.cumsum(p[..., ::-1], axis=-1)[..., ::-1][..., 1:]
    return pt.switch(z <= 0, tail > below, tail < above).sum(axis=-1)
