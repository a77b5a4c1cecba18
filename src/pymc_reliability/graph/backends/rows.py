"""Prepare the graph of one point for batching, so that no row can affect another.

PyTensor's own batching raises for all rows if a check fails in one, and cannot hold a branch or
a shape that differs between rows.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import and_
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.conditional.op import IfElse
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import ScalarFromTensor
from pytensor.tensor.type import TensorType

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.numpy_backend import NumpyFunction, OperationFailed
from pymc_reliability.graph.sizing import dependents, sizing_inputs
from pymc_reliability.graph.traversal import inner_outputs, is_random, rebuilt


class RowByRow(Op):
    """Part of a graph that is run for one point at a time. It is NaN where it fails."""

    def __init__(self, inputs: Sequence[Variable], output: Variable) -> None:
        own = [x.type() for x in inputs]
        [inner] = rebuilt([output], replace=dict(zip(inputs, own, strict=True)))
        self.fgraph = FunctionGraph(own, [inner])

    def __getstate__(self) -> dict[str, Any]:
        return {"fgraph": self.fgraph}

    @cached_property
    def _function(self) -> NumpyFunction:
        return NumpyFunction(self.fgraph.inputs, self.fgraph.outputs)

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [self.fgraph.outputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        kind = node.outputs[0].type
        try:
            outputs[0][0] = np.array(self._function(*inputs)[0])
        except OperationFailed:
            if None in kind.shape or not kind.dtype.startswith("float"):
                raise
            outputs[0][0] = np.full(kind.shape, np.nan, kind.dtype)

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]


def with_independent_rows(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> list[Variable]:
    """The same values, by operations that can be batched."""
    while any(_is_composite(node) for node in toposort(outputs)):
        outputs = rebuilt(outputs, _inlined)
    nodes = list(toposort(outputs))
    if any(isinstance(node.op, CheckAndRaise | IfElse) for node in nodes):
        outputs = _with_switches(inputs, outputs)
    if any(not isinstance(x, Constant) for node in nodes for x in sizing_inputs(node)):
        outputs = _without_ragged_parts(inputs, outputs)
    return list(outputs)


def _is_composite(node: Apply) -> bool:
    return isinstance(node.op, OpFromGraph) and not is_random(node.outputs[0])


def _inlined(node: Apply, new: list[Variable]) -> list[Variable] | None:
    """PyTensor would run an operation with an inner graph one row at a time."""
    return inner_outputs(node.clone_with_new_inputs(new)) if _is_composite(node) else None


def _with_switches(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> list[Variable]:
    varying = dependents(outputs, inputs).varying

    def rewrite(node: Apply, new: list[Variable]) -> list[Variable] | None:
        if isinstance(node.op, IfElse):
            count = len(node.outputs)
            branches = zip(new[1 : 1 + count], new[1 + count :], strict=True)
            if all(None not in x.type.shape for x in node.outputs):
                return [pt.switch(_as_tensor(new[0]), yes, no) for yes, no in branches]
        elif isinstance(node.op, CheckAndRaise) and isinstance(new[0].type, TensorType):
            per_row = len(new) > 2 or not varying.isdisjoint(node.inputs[1:])
            if per_row and new[0].dtype.startswith("float"):
                holds = reduce(and_, (_as_tensor(x).astype(bool) for x in new[1:]))
                return [pt.switch(holds, new[0], np.array(np.nan, new[0].dtype))]
        return None

    return rebuilt(outputs, rewrite)


def _as_tensor(x: Variable) -> Variable:
    return (
        x.owner.inputs[0]
        if x.owner and isinstance(x.owner.op, ScalarFromTensor)
        else pt.as_tensor(x)
    )


def _without_ragged_parts(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> list[Variable]:
    """Each stretch from a shape that varies, as in ``x[:n]``, to a fixed one becomes one node."""
    ragged = dependents(outputs, inputs).ragged
    latest: dict[Variable, Variable] = {}

    def rewrite(node: Apply, new: list[Variable]) -> list[Variable] | None:
        latest.update(zip(node.inputs, new, strict=True))
        if ragged.isdisjoint(node.inputs) or not ragged.isdisjoint(node.outputs):
            return None
        edge = _edge(node, ragged)
        return [RowByRow(edge, x)(*(latest[each] for each in edge)) for x in node.outputs]

    return rebuilt(outputs, rewrite)


def _edge(last: Apply, ragged: set[Variable]) -> list[Variable]:
    """The arrays of fixed shape from which a ragged stretch starts."""
    edge: dict[Variable, None] = {}
    stack, seen = list(last.inputs), set[Variable]()
    while stack:
        x = stack.pop()
        if x in seen or isinstance(x, Constant):
            continue
        seen.add(x)
        if x in ragged or not isinstance(x.type, TensorType):
            stack.extend(x.owner.inputs)
        else:
            edge[x] = None
    return list(edge)


def all_row_by_row(outputs: Sequence[Variable]) -> list[Variable]:
    """For a graph that PyTensor cannot batch at all."""
    sources = [[x for x in graph_inputs([y]) if not isinstance(x, Constant)] for y in outputs]
    return [RowByRow(own, y)(*own) for own, y in zip(sources, outputs, strict=True)]
