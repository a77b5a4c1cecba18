"""Open up the minima and maxima at the top of a graph, so that it is the least of many values."""

from collections.abc import Callable, Container
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Variable
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Max, Min
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.traversal import is_constant, scalar_op

LEAST, GREATEST = -1, 1
_REDUCTION = {LEAST: Min, GREATEST: Max}
_PAIRWISE = {LEAST: ps.Minimum, GREATEST: ps.Maximum}
# These are defined everywhere, as they must be for the parts that an absolute value opens into.
_RISING = (ps.Add, ps.Exp, ps.Expm1, ps.Sinh, ps.Tanh, ps.ArcTan, ps.Erf, ps.Sigmoid, ps.Softplus)
# Unrolled loops make deep graphs, and their extremes lie near the top.
_DEEPEST = 60
# Where extremes share their operands, the parts can double at each layer.
_MOST_PARTS = 2000

type Opener = Callable[[Variable, int, int], list[Variable]]


class Extremes:
    """Each method gives arrays whose least or greatest element, by ``side``, is that of x.

    They are made of the same ``leaves``, so that a proof of linearity in those holds for them.
    """

    def __init__(self, varying: Container[Variable], leaves: Container[Variable]) -> None:
        self._varying, self._leaves = varying, leaves
        self._opened: dict[tuple[Any, Variable, int], list[Variable]] = {}

    def _once(self, opener: Opener, x: Variable, side: int, depth: int) -> list[Variable]:
        if (key := (opener, x, side)) not in self._opened:
            parts = list(dict.fromkeys(opener(x, side, depth)))
            self._opened[key] = parts if len(parts) <= _MOST_PARTS else [x]
        return self._opened[key]

    def _opens(self, x: Variable, depth: int) -> bool:
        is_inner = x.owner is not None and x not in self._leaves
        return is_inner and x in self._varying and depth < _DEEPEST

    def anywhere(self, x: Variable, side: int, depth: int = 0) -> list[Variable]:
        """Over all the elements of x, in any layout."""
        return self._once(self._anywhere, x, side, depth)

    def _anywhere(self, x: Variable, side: int, depth: int) -> list[Variable]:
        if self._opens(x, depth):
            op, inputs = x.owner.op, x.owner.inputs
            if isinstance(op, Join | MakeVector):
                return [part for each in inputs for part in self.anywhere(each, side, depth + 1)]
            if isinstance(scalar_op(x.owner), ps.Neg):  # PyTensor writes min(x) as -max(-x)
                return [-part for part in self.anywhere(inputs[0], -side, depth + 1)]
            if _is_view(x.owner) or isinstance(op, (DimShuffle, Reshape, _REDUCTION[side])):
                return self.anywhere(inputs[0], side, depth + 1)
        return self.aligned(x, side, depth)

    def aligned(self, x: Variable, side: int, depth: int) -> list[Variable]:
        """For each element of x. The arrays end in its axes, and any further ones come first."""
        return self._once(self._aligned, x, side, depth)

    def _aligned(self, x: Variable, side: int, depth: int) -> list[Variable]:
        if not self._opens(x, depth):
            return [x]
        node, first, depth = x.owner, x.owner.inputs[0], depth + 1
        if _is_view(node):
            return self.aligned(first, side, depth)
        if isinstance(node.op, _REDUCTION[side]):
            if not x.ndim:
                return self.anywhere(first, side, depth)
            order = [*node.op.axis, *(i for i in range(first.ndim) if i not in node.op.axis)]
            return [_shuffled(part, first, order) for part in self.aligned(first, side, depth)]
        if isinstance(node.op, DimShuffle):
            parts = self.aligned(first, side, depth)
            return (
                [x] if parts == [first] else [_shuffled(p, first, node.op.new_order) for p in parts]
            )
        return self._elementwise(node, side, depth) if isinstance(node.op, Elemwise) else [x]

    def _elementwise(self, node: Apply, side: int, depth: int) -> list[Variable]:
        op, inputs = node.op.scalar_op, node.inputs
        if isinstance(op, _PAIRWISE[side]):
            return [part for each in inputs for part in self.aligned(each, side, depth)]
        if isinstance(op, ps.Abs) and side == GREATEST:
            below = self.aligned(inputs[0], LEAST, depth)
            return [*self.aligned(inputs[0], GREATEST, depth), *(-part for part in below)]
        for i, x in enumerate(inputs):
            trend = self._trend(node, i) if x in self._varying else 0
            if trend and (parts := self.aligned(x, side * trend, depth)) != [x]:
                return [node.op(*inputs[:i], part, *inputs[i + 1 :]) for part in parts]
        return [node.outputs[0]]

    def _trend(self, node: Apply, i: int) -> int:
        """1 if the node rises with this input, -1 if it falls, and 0 if that is not known."""
        op = node.op.scalar_op
        if isinstance(op, _RISING):
            return 1
        if isinstance(op, ps.Neg | ps.Sub):
            return -1 if i == len(node.inputs) - 1 else 1
        if isinstance(op, ps.Mul) or (isinstance(op, ps.TrueDiv) and i == 0):
            return int(np.prod([self._sign(x) for j, x in enumerate(node.inputs) if j != i]))
        return 0

    def _sign(self, x: Variable) -> int:
        """Data count as positive. The estimator tests that, with their values of the moment."""
        if is_constant(x):
            signs = np.unique(np.sign(evaluate([x])[0]))
            return int(signs[0]) if len(signs) == 1 and np.isfinite(signs[0]) else 0
        if x not in self._varying:
            return 1
        if x.owner is not None and (_is_view(x.owner) or isinstance(x.owner.op, DimShuffle)):
            return self._sign(x.owner.inputs[0])
        return int(x.owner is not None and isinstance(scalar_op(x.owner), ps.Exp))


def _is_view(node: Apply) -> bool:
    widens = isinstance(scalar_op(node), ps.Cast) and node.outputs[0].dtype == "float64"
    return widens or isinstance(node.op, TypeCastingOp | SpecifyShape)


def _shuffled(part: Variable, like: Variable, order: list[int | str]) -> Variable:
    extra = part.ndim - like.ndim
    own = [axis if isinstance(axis, str) else extra + axis for axis in order]
    return pt.as_tensor(part).dimshuffle([*range(extra), *own])
