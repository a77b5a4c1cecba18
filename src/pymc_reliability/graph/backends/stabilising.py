"""PyTensor's rewrites for numerical stability, such as log(sum(exp(x))) into its safe form."""

from collections.abc import Sequence

import pytensor.scalar as ps
from pytensor.graph import Constant, FunctionGraph, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise

# Each of the rewrites starts from one of these. Looking for them takes longer than a small
# estimate does, so other graphs are left as they are.
_DELICATE = (ps.Exp, ps.Expm1, ps.Log, ps.Log1p, ps.Erf, ps.Erfc, ps.Sigmoid)


def known_to_be_stable(x: Variable) -> Variable:
    """Mark the result of one operation as no reason to rewrite a graph."""
    x.tag.stable = True
    return x


def needs_stabilising(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> bool:
    varying = set(inputs)
    for node in toposort(outputs, blockers=inputs):
        if not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
            delicate = isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, _DELICATE)
            if delicate and not getattr(node.outputs[0].tag, "stable", False):
                return True
    return False


def stabilised(outputs: Sequence[Variable]) -> list[Variable]:
    """A rewritten copy that hangs from the same inputs."""
    inputs = [x for x in graph_inputs(outputs) if not isinstance(x, Constant)]
    graph = FunctionGraph(inputs, list(outputs), clone=True, copy_inputs=False)
    rewrite_graph(graph, include=("canonicalize", "stabilize"))
    return list(graph.outputs)
