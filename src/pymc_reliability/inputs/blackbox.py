"""A Python function or solver as a node of the graph."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.replace import _vectorize_node

from pymc_reliability.errors import InputError
from pymc_reliability.sampling.problem import Array


class BlackBoxOp(Op):
    """Calls ``fn`` on every point of a batch. The leading ``batch_ndim`` axes are the batch."""

    __props__ = ("fn", "vectorized", "batch_ndim")

    def __init__(self, fn: Callable[..., Any], vectorized: bool, batch_ndim: int = 0) -> None:
        self.fn, self.vectorized, self.batch_ndim = fn, vectorized, batch_ndim

    def make_node(self, *inputs: Any) -> Apply:
        output = pt.tensor(dtype="float64", shape=(None,) * self.batch_ndim)
        return Apply(self, [pt.as_tensor(x) for x in inputs], [output])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        batch = np.broadcast_shapes(*(x.shape[: self.batch_ndim] for x in inputs))
        cores = [x.shape[self.batch_ndim :] for x in inputs]
        rows = [
            np.broadcast_to(x, batch + core).reshape(-1, *core).copy()
            for x, core in zip(inputs, cores, strict=True)
        ]
        if self.vectorized:
            values = np.asarray(self.fn(*rows), dtype=float)
        else:
            values = np.array([self.fn(*point) for point in zip(*rows, strict=True)], dtype=float)
        if values.size != len(rows[0]):
            raise InputError(
                f"The black box returned shape {values.shape} for {len(rows[0])} points. "
                "It must return one number for each."
            )
        outputs[0][0] = values.reshape(batch)

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False


@_vectorize_node.register(BlackBoxOp)
def _vectorize_blackbox(op: BlackBoxOp, node: Apply, *inputs: Variable) -> Apply:
    added = [new.ndim - old.ndim for new, old in zip(inputs, node.inputs, strict=True)]
    padded = [pt.shape_padleft(x, max(added) - n) for x, n in zip(inputs, added, strict=True)]
    return BlackBoxOp(op.fn, op.vectorized, op.batch_ndim + max(added)).make_node(*padded)


def blackbox(fn: Callable[..., Any], vectorized: bool = False) -> Callable[..., Variable]:
    """Wrap a Python function so that it can be called on model variables.

    Parameters
    ----------
    fn : callable
        Takes numbers or arrays and returns one number.
    vectorized : bool
        If true, each argument gains a leading batch axis and ``fn`` returns one number per row.
    """

    @wraps(fn)
    def node(*inputs: Any) -> Variable:
        return BlackBoxOp(fn, vectorized)(*inputs)

    return node
