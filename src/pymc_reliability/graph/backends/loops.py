"""Make a loop step all the rows of a batch together. PyTensor would run it once for each row."""

from collections.abc import Sequence
from contextlib import suppress

import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise

from pymc_reliability.graph.backends.rows import with_independent_rows
from pymc_reliability.graph.traversal import inner_graph, loop_arguments, rebuilt


def with_batched_loops(outputs: Sequence[Variable]) -> list[Variable]:
    if not any(map(_is_loop_by_rows, toposort(outputs))):
        return list(outputs)
    return rebuilt(outputs, _rewritten)


def _is_loop_by_rows(node: Apply) -> bool:
    return isinstance(node.op, Blockwise) and isinstance(node.op.core_op, Scan)


def _rewritten(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """A loop that may end early, or that PyTensor refuses in this form, stays as it is."""
    if not _is_loop_by_rows(node) or node.op.batch_ndim(node) != 1:
        return None
    if not (op := node.op.core_op).info.as_while:
        with suppress(TypeError, ValueError, NotImplementedError):
            return _batched(op, inputs)
    return None


def _batched(op: Scan, outer: list[Variable]) -> list[Variable]:
    """Time stays the first axis of the sequences and the states, and the batch comes second.

    All rows take as many steps, since any part whose shape varies is already run row by row.
    """
    graph = inner_graph(op)
    inner = list(graph.inputs)
    rows = next(x.shape[0] for x in outer if not x.broadcastable[0])
    fixed = {own for own, x in loop_arguments(op, inner, outer).items() if x.broadcastable[0]}
    new = {
        x: x.type() if x in fixed else pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape))
        for x in inner
    }
    varying = [x for x in inner if x not in fixed]
    steps = with_batched_loops(vectorize_graph(with_independent_rows(varying, graph.outputs), new))
    steps = [
        step if step.ndim > old.ndim else _for_each(new[varying[0]].shape[0], step[None])
        for step, old in zip(steps, graph.outputs, strict=True)
    ]
    traced = [*op.outer_mitmot(outer), *op.outer_mitsot(outer), *op.outer_sitsot(outer)]
    loop = Scan(list(new.values()), steps, op.info, mode=op.mode, strict=False)
    results = loop.make_node(
        outer[0][0],
        *(x[0] if x.broadcastable[0] else x.swapaxes(0, 1) for x in op.outer_seqs(outer)),
        *(_for_each(rows, x).swapaxes(0, 1) for x in traced),
        *(_for_each(rows, x) for x in op.outer_untraced_sit_sot(outer)),
        *(x[0] for x in op.outer_nitsot(outer)),
        *(x[0] if x.broadcastable[0] else x for x in op.outer_non_seqs(outer)),
    ).outputs
    timed = len(traced) + op.info.n_nit_sot
    return [x.swapaxes(0, 1) if i < timed else x for i, x in enumerate(results)]


def _for_each(rows: Variable, x: Variable) -> Variable:
    if not x.broadcastable[0]:
        return x
    return pt.alloc(
        x, rows, *(1 if flat else x.shape[i] for i, flat in enumerate(x.broadcastable) if i)
    )
