"""A law's quantile and score as elementwise PyTensor operations, and the law of a variable."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Variable

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.array_op import ElementwiseOp, summed_to
from pymc_reliability.graph.backends.stabilising import known_to_be_stable
from pymc_reliability.graph.laws.continuous import LOGNORMAL, NORMAL
from pymc_reliability.graph.laws.law import MAX_SCORE, Law
from pymc_reliability.graph.traversal import is_constant


class Stated(NamedTuple):
    """The distribution in PyMC that a law was read from, with the parameters that were read."""

    name: str
    dist: Variable
    params: Sequence[Variable]

    def holds_for(self, params: Sequence[Variable]) -> bool:
        """A copy of the model, as ``pm.do`` makes, may have put other parameters in their place."""
        pairs = zip(params, self.params, strict=True)
        return all(new is old or is_constant(new, old) for new, old in pairs)


class LawOp(ElementwiseOp):
    """``law.quantile`` or ``law.score``, or its slope in the input numbered ``slope``.

    Both rise with their first input. Slopes are central differences of the law's own formula,
    so they cost no evaluation of g.
    """

    __props__ = ("law", "formula", "slope")

    # What to check the law against, where the graph does not hold its distribution.
    stated: Stated | None = None

    def __init__(self, law: Law, formula: str, slope: int | None = None) -> None:
        self.law, self.formula, self.slope = law, formula, slope

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"stated": None}

    def __str__(self) -> str:
        return f"{self.law.name}.{self.formula}"

    def compute(self, *inputs: Array) -> Array:
        formula = getattr(self.law, self.formula)
        if self.slope is None:
            value = formula(*inputs)
        else:
            at = inputs[self.slope]
            is_score = self.slope == 0 and self.formula == "quantile"
            step = 1e-5 if is_score else 1e-6 * np.where(at == 0, 1.0, np.abs(at))
            before, after = inputs[: self.slope], inputs[self.slope + 1 :]
            with np.errstate(all="ignore"):
                rise = formula(*before, at + step, *after) - formula(*before, at - step, *after)
                value = np.where(np.isinf(at), 0.0, rise / (2 * step))
        shape = np.broadcast(*inputs).shape if len(inputs) < 32 else value.shape
        return value if value.shape == shape else np.broadcast_to(value, shape).copy()

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        if self.slope is not None:
            return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        if self.law.discrete:
            return [x.zeros_like() for x in inputs]
        slopes = [LawOp(self.law, self.formula, i)(*inputs) for i in range(len(inputs))]
        return [
            summed_to(x, cotangents[0] * slope) for x, slope in zip(inputs, slopes, strict=True)
        ]


def is_always(x: Variable, value: float) -> bool:
    found = pt.get_underlying_scalar_constant_value(x, raise_not_constant=False)
    return not isinstance(found, Variable) and found == value


def quantile(law: Law, z: Variable, params: Sequence[Variable]) -> Variable:
    """The value at normal score ``z``, which must already have the full shape."""
    if law in (NORMAL, LOGNORMAL):
        mu, sigma = params
        x = z if is_always(sigma, 1) else sigma * z
        x = x if is_always(mu, 0) else mu + x
        return x if law is NORMAL else known_to_be_stable(pt.exp(x))
    return LawOp(law, "quantile")(z, *params)


def score(law: Law, x: Variable, params: Sequence[Variable]) -> Variable:
    """The normal score of the value ``x``."""
    if law is NORMAL:
        return (x - params[0]) / params[1]
    return LawOp(law, "score")(x, *params)


def categorical(z: Variable, p: Variable) -> Variable:
    """The category at normal score ``z``, with rare categories at either end kept exact."""
    z = pt.clip(z, -MAX_SCORE, MAX_SCORE)[..., None]
    tail = 0.5 * known_to_be_stable(pt.erfc(abs(z) / np.sqrt(2.0)))
    below = pt.cumsum(p, axis=-1)[..., :-1]
    above = pt.cumsum(p[..., ::-1], axis=-1)[..., ::-1][..., 1:]
    return pt.switch(z <= 0, tail > below, tail < above).sum(axis=-1)
