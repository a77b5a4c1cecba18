"""Uniform levels and their normal scores.

A level rounds to 1 from a score of 8.3. So a copula is lowered to ``Level(score)``, a variable
that uses it asks for ``NormalScore(level)``, and the two cancel when the graph is batched.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import _vectorize_node
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor
from scipy import special

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.array_op import ElementwiseOp
from pymc_reliability.graph.laws.continuous import CONTINUOUS
from pymc_reliability.graph.laws.ops import LawOp, is_always

_REARRANGING = (Subtensor, AdvancedSubtensor, DimShuffle, Reshape, SpecifyShape, TypeCastingOp)


class RisingOp(ElementwiseOp):
    """A rising function of one input."""

    __props__ = ()


def _density(z: Variable) -> Variable:
    return pt.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


class Level(RisingOp):
    def compute(self, x: Array) -> Array:
        return special.ndtr(x)

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * _density(inputs[0])]


class NormalScore(RisingOp):
    def compute(self, x: Array) -> Array:
        return special.ndtri(x)

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] / _density(outputs[0])]


def score_of(level: Variable) -> Variable:
    """The normal score of a level, taken from before the rounding wherever the graph has it."""
    node = level.owner
    op = node and node.op
    if isinstance(op, Level):
        return node.inputs[0]
    if isinstance(op, _REARRANGING):
        return op.make_node(score_of(node.inputs[0]), *node.inputs[1:]).outputs[0]
    if isinstance(getattr(op, "scalar_op", None), ps.Sub) and is_always(node.inputs[0], 1):
        return -score_of(node.inputs[1]) + pt.zeros_like(node.inputs[0], dtype="float64")
    if op == LawOp(CONTINUOUS[pm.Uniform], "quantile"):
        z, lower, upper = node.inputs
        if is_always(lower, 0) and is_always(upper, 1):
            return z
    return NormalScore()(level)


@_vectorize_node.register(NormalScore)
def _vectorize_score(op: NormalScore, node: Apply, level: Variable) -> list[Variable]:
    return [score_of(level)]
