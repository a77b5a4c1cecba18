"""A law's quantile and score as elementwise PyTensor operations, and the law of a variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.replace import _vectorize_node

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.laws.continuous import LOGNORMAL, NORMAL
from pymc_reliability.graph.laws.law import MAX_SCORE, Law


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


def categorical(z: Variable, p: Variable) -> Variable:
    """The category at normal score ``z``, with rare categories at either end kept exact."""
    z = pt.clip(z, -MAX_SCORE, MAX_SCORE)[..., None]
    tail = 0.5 * pt.erfc(abs(z) / np.sqrt(2.0))
    below = pt.cumsum(p, axis=-1)[..., :-1]
    above = pt.cumsum(p[..., ::-1], axis=-1)[..., ::-1][..., 1:]
    return pt.switch(z <= 0, tail > below, tail < above).sum(axis=-1)
