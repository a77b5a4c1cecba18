"""The base of the package's own operations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.replace import _vectorize_node

from pymc_reliability.core.arrays import Array


class ArrayOp(Op):
    """An operation that is one NumPy function, which takes further leading axes as a batch."""

    def compute(self, *inputs: Any, **options: Any) -> Array:
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0] = np.array(self.compute(*inputs), node.outputs[0].dtype, order="C")


class ElementwiseOp(ArrayOp):
    """One whose inputs broadcast against each other, in double precision."""

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(x).astype("float64") for x in inputs]
        ndim = max(x.ndim for x in tensors)
        tensors = [pt.shape_padleft(x, ndim - x.ndim) for x in tensors]
        return Apply(self, tensors, [pt.add(*tensors).type()])

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [pt.broadcast_shape(*shapes, arrays_are_shapes=True)]


@_vectorize_node.register(ArrayOp)
def _vectorize_array_op(op: ArrayOp, node: Apply, *inputs: Variable) -> Apply:
    return op.make_node(*inputs)


def summed_to(x: Variable, cotangent: Variable) -> Variable:
    """``cotangent``, summed over the axes along which ``x`` was broadcast."""
    spread = [axis for axis, flat in enumerate(x.broadcastable) if flat]
    return cotangent.sum(axis=spread, keepdims=True) if spread else cotangent
