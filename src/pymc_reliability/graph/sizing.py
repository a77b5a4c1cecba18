"""Which shapes in a graph follow from values, as that of ``x[:n]`` follows from ``n``."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc, AllocEmpty, ARange, Eye, Nonzero, Split
from pytensor.tensor.extra_ops import Repeat, Unique
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape, Shape, Shape_i
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor
from pytensor.tensor.type import TensorType


def sizing_inputs(node: Apply) -> Sequence[Variable]:
    """The inputs whose values decide the shape of the node's outputs."""
    op, inputs = node.op, node.inputs
    if isinstance(op, Subtensor | AdvancedSubtensor):
        slices = [each for each in op.idx_list if isinstance(each, slice)]
        ends = [i for s in slices for i in (s.start, s.stop, s.step) if i is not None]
        masks = [x for x in inputs[1:] if getattr(x, "dtype", None) == "bool"]
        return [*(inputs[1 + i] for i in ends), *masks]
    if isinstance(op, ARange | Nonzero | Unique | AllocEmpty | Eye):
        return inputs
    if isinstance(op, Alloc | Reshape | Repeat | Split):
        return inputs[1:]
    if isinstance(op, RandomVariable):
        return inputs[1:2]
    if isinstance(op, Scan):
        return inputs[:1]
    if isinstance(op, OpFromGraph):
        inner = sizing_sources(op.fgraph.outputs)
        return [x for x, own in zip(inputs, op.fgraph.inputs, strict=True) if own in inner]
    return []


def value_inputs(node: Apply) -> Sequence[Variable]:
    """The inputs whose values, and not only shapes, matter."""
    if isinstance(node.op, Shape | Shape_i):
        return []
    is_fill = isinstance(getattr(node.op, "scalar_op", None), ps.Second)
    return node.inputs[1:] if is_fill else node.inputs


def sizing_sources(outputs: Sequence[Variable]) -> set[Variable]:
    """Every variable whose value bears on some shape under ``outputs``."""
    found: set[Variable] = set()
    for node in reversed(list(toposort(outputs))):
        found.update(sizing_inputs(node))
        if not found.isdisjoint(node.outputs):
            found.update(value_inputs(node))
    return found


class Dependents(NamedTuple):
    """The variables whose values follow from some sources, and those whose shapes do too."""

    varying: set[Variable]
    ragged: set[Variable]


def dependents(outputs: Sequence[Variable], sources: Collection[Variable]) -> Dependents:
    varying, ragged = set(sources), set[Variable]()
    for node in toposort(outputs, blockers=sources):
        if varying.isdisjoint(node.inputs):
            continue
        resized = not (ragged.isdisjoint(node.inputs) and varying.isdisjoint(sizing_inputs(node)))
        if resized or not varying.isdisjoint(value_inputs(node)):
            varying.update(node.outputs)
        if resized:
            tensors = (x for x in node.outputs if isinstance(x.type, TensorType))
            ragged.update(x for x in tensors if None in x.type.shape)
    return Dependents(varying, ragged)
