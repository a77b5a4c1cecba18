"""Prove that a likelihood reads many normals through a few linear combinations alone."""

from collections.abc import Sequence
from math import prod

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.array_op import ElementwiseOp
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.linearity import factors_of
from pymc_reliability.graph.sizing import dependents
from pymc_reliability.graph.traversal import core_op, rebuilt, scalar_op

# So few normals are fitted quickly as they are.
_FEW_COLUMNS = 12
# Each combination costs a gradient.
_MOST_COMBINATIONS = 1000
_DEEPEST = 100


def reduced(
    u: Variable, outputs: Sequence[Variable], dim: int
) -> tuple[Variable, list[Variable], Array | None]:
    """A shorter vector, ``outputs`` of it, and orthonormal rows that take ``u`` to it.

    If the outputs read most directions, they are returned as they are, with None for the rows.
    """
    unchanged = u, list(outputs), None
    varying, ragged = dependents(outputs, [u])
    if dim <= _FEW_COLUMNS or ragged:
        return unchanged
    outputs = _with_elements_first(outputs, u, varying, dim)
    combinations = _last_linear(outputs, u)
    offsets = evaluate(combinations, {u: np.zeros(dim)})
    if not 0 < (count := sum(each.size for each in offsets)) <= _MOST_COMBINATIONS:
        return unchanged
    weights = pt.dvector("weights")
    joined = pt.concatenate([x.ravel() for x in combinations])
    slopes = Batched([u, weights], [(joined * weights).sum()]).with_gradient()
    matrix = slopes.evaluate([np.zeros((count, dim)), np.eye(count)], "numpy")[1]
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    _, sizes, rows = np.linalg.svd(matrix / np.maximum(lengths, 1e-300), full_matrices=False)
    basis = rows[sizes > 1e-10 * sizes[0]]
    if not 0 < len(basis) <= max(_FEW_COLUMNS, dim / 2):
        return unchanged
    theta, replace, start = pt.dvector("theta", shape=(len(basis),)), {}, 0
    for x, offset in zip(combinations, offsets, strict=True):
        own = matrix[start : (start := start + prod(offset.shape))] @ basis.T
        replace[x] = x.type.filter_variable(offset + pt.dot(theta, own.T).reshape(offset.shape))
    return theta, rebuilt(outputs, replace=replace | {u: pt.constant(np.zeros(dim))}), basis


def _with_elements_first(
    outputs: Sequence[Variable], u: Variable, varying: set[Variable], dim: int
) -> list[Variable]:
    """With f(x)[i] written as f(x[i]), wherever f acts on each element of a vector by itself."""

    def rewrite(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        whole, *indices = node.inputs or [None]
        picks = isinstance(node.op, Subtensor | AdvancedSubtensor) and varying.isdisjoint(indices)
        if not (picks and whole in varying and whole.ndim == 1 and _is_elementwise(whole.owner)):
            return None
        [size] = evaluate([whole], {u: np.zeros(dim)})[0].shape
        [picked] = evaluate(node.op.make_node(pt.constant(np.arange(size)), *indices).outputs)
        taken = _taken(inputs[0], picked.ravel(), {}, 0).reshape(picked.shape)
        return [node.outputs[0].type.filter_variable(taken)]

    return rebuilt(outputs, rewrite)


def _is_elementwise(node: Apply | None) -> bool:
    kinds = Elemwise | ElementwiseOp | TypeCastingOp | SpecifyShape
    return node is not None and isinstance(node.op, kinds) and len(node.outputs) == 1


def _taken(x: Variable, index: Array, done: dict[Variable, Variable], depth: int) -> Variable:
    if x not in done:
        if x.type.shape == (1,):
            done[x] = x
        elif depth > _DEEPEST or not _is_elementwise(x.owner) or x.owner.inputs[0].ndim != 1:
            done[x] = x[index]
        elif isinstance(x.owner.op, TypeCastingOp | SpecifyShape):
            done[x] = _taken(x.owner.inputs[0], index, done, depth + 1)
        else:
            done[x] = x.owner.op(*(_taken(each, index, done, depth + 1) for each in x.owner.inputs))
    return done[x]


def _last_linear(outputs: Sequence[Variable], u: Variable) -> list[Variable]:
    """The linear functions of u whose values something that is not linear reads."""
    linear, others, read = {u}, set[Variable](), dict[Variable, None]()
    for node in toposort(outputs):
        if isinstance(node.op, Shape | Shape_i):
            continue
        own, is_mixed = [x for x in node.inputs if x in linear], not others.isdisjoint(node.inputs)
        if own and not is_mixed and all(getattr(x, "dtype", "") == "float64" for x in node.outputs):
            factors = factors_of(scalar_op(node) or core_op(node), node, own)
            if factors is not None and linear.isdisjoint(factors):
                linear.update(node.outputs)
                continue
        if own or is_mixed:
            others.update(node.outputs)
            read |= dict.fromkeys(own)
    return [*read, *(x for x in outputs if x in linear and x not in read)]
