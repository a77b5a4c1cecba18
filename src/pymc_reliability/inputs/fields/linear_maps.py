"""Linear maps that are too large to hold as one matrix."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Variable
from scipy import fft

from pymc_reliability.core.arrays import Array, blocks
from pymc_reliability.graph.backends.array_op import ArrayOp
from pymc_reliability.graph.linearity import factors_of

_BLOCK_NUMBERS = 2**18


class LinearMap(ArrayOp):
    """Linear along the last axis of its first input. The other inputs are constants."""

    def length(self, constants: Sequence[Variable]) -> int:
        raise NotImplementedError

    def transposed(self, x: Variable, constants: Sequence[Variable]) -> Variable:
        raise NotImplementedError

    def make_node(self, x: Any, *constants: Any) -> Apply:
        x, *fixed = (pt.as_tensor(each) for each in (x, *constants))
        shape = (*x.type.shape[:-1], self.length(fixed))
        return Apply(self, [x, *fixed], [pt.tensor(dtype="float64", shape=shape)])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i == 0] for i in range(len(node.inputs))]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        return [
            self.transposed(cotangents[0], inputs[1:]),
            *(DisconnectedType()() for _ in inputs[1:]),
        ]


@factors_of.register
def _factors(op: LinearMap, node: Apply, varying: Sequence[Variable]) -> list[Variable]:
    return list(node.inputs[1:])


class Hartley(LinearMap):
    """The Hartley transform on a grid of this ``shape``, from some of its cells to some others."""

    __props__ = ("shape",)

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def length(self, constants: Sequence[Variable]) -> int:
        return int(constants[1].type.shape[0])

    def transposed(self, x: Variable, constants: Sequence[Variable]) -> Variable:
        return self(x, *reversed(constants))

    def compute(self, *inputs: Any, **options: Any) -> Array:
        x, sources, targets = inputs
        rows, size = x.reshape(-1, x.shape[-1]), prod(self.shape)
        result = np.empty((len(rows), len(targets)))
        for block in blocks(len(rows), size, _BLOCK_NUMBERS):
            own = rows[block]
            grid = np.zeros((len(own), size))
            grid[:, sources] = own
            whole = fft.fftn(grid.reshape(-1, *self.shape), axes=range(1, len(self.shape) + 1))
            whole = whole.reshape(-1, size)
            result[block] = (whole.real - whole.imag).take(targets, axis=1)
        return result.reshape(*x.shape[:-1], len(targets))


class LowerTriangle(LinearMap):
    """A lower triangular matrix, or its transpose, given as blocks of rows without their zeros."""

    __props__ = ("is_transposed",)

    def __init__(self, is_transposed: bool = False) -> None:
        self.is_transposed = is_transposed

    def length(self, constants: Sequence[Variable]) -> int:
        return int(constants[-1].type.shape[1])

    def transposed(self, x: Variable, constants: Sequence[Variable]) -> Variable:
        return LowerTriangle(not self.is_transposed)(x, *constants)

    def compute(self, *inputs: Any, **options: Any) -> Array:
        x, *blocks = inputs
        result = np.zeros(x.shape)
        for block in blocks:
            rows, end = block.shape
            if self.is_transposed:
                result[..., :end] += x[..., end - rows : end] @ block
            else:
                result[..., end - rows : end] = x[..., :end] @ block.T
        return result
