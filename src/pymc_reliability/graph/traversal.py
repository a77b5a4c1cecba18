"""Walk and rebuild PyTensor graphs."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.ops import FromFunctionOp
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

from pymc_reliability.solvers.blackbox import BlackBoxOp

type Rewrite = Callable[[Apply, list[Variable]], Sequence[Variable] | None]

_KNOWN_PACKAGES = ("pytensor", "pymc", "pymc_reliability")


def core_op(node: Apply) -> Any:
    """What a node does to one point, be it batched or not."""
    return getattr(node.op, "core_op", node.op)


def scalar_op(node: Apply | None) -> Any:
    """What an elementwise node does to one number; None for any other node."""
    return node.op.scalar_op if node is not None and isinstance(node.op, Elemwise) else None


def operations(outputs: Sequence[Variable]) -> Iterator[Any]:
    """Every operation under ``outputs``, those of inner graphs too."""
    for node in toposort(outputs):
        yield (op := core_op(node))
        if (inner := getattr(op, "fgraph", None)) is not None:
            yield from operations(inner.outputs)


def runs_users_code(op: Any) -> bool:
    """Whether it is or holds a black box or a user's operation, which may be costly."""
    if (inner := getattr(op, "fgraph", None)) is not None:
        return any(runs_users_code(each) for each in operations(inner.outputs))
    foreign = type(op).__module__.partition(".")[0] not in _KNOWN_PACKAGES
    return foreign or isinstance(op, FromFunctionOp | BlackBoxOp)


def is_costly(op: Any) -> bool:
    return runs_users_code(op) or isinstance(op, Scan)


def in_order(
    outputs: Sequence[Variable], operands: Callable[[Variable], Sequence[Variable]]
) -> Iterator[Variable]:
    """Each variable once, after its ``operands``."""
    waiting, seen = [(x, False) for x in reversed(outputs)], set[Variable]()
    while waiting:
        x, is_ready = waiting.pop()
        if is_ready:
            yield x
        elif x not in seen:
            seen.add(x)
            waiting += [(x, True), *((each, False) for each in reversed(operands(x)))]


def inputs_of(x: Variable) -> Sequence[Variable]:
    return () if x.owner is None else x.owner.inputs


def downstream_of(outputs: Iterable[Variable], is_source: Callable[[Any], bool]) -> set[Variable]:
    """The variables under ``outputs`` that rest on an operation for which ``is_source`` holds."""
    found = set[Variable]()
    for node in toposort(list(outputs)):
        if is_source(core_op(node)) or not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


def reading(outputs: Sequence[Variable], sources: Iterable[Variable]) -> set[Variable]:
    """``sources``, and each variable under ``outputs`` that rests on one, even by its shape."""
    found = set(sources)
    for node in toposort(outputs):
        if not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


def depends_on(outputs: Sequence[Variable], variable: Variable) -> bool:
    return any(x is variable for x in ancestors(outputs))


def rebuilt(
    outputs: Sequence[Variable],
    rewrite: Rewrite = lambda node, inputs: None,
    replace: Mapping[Variable, Variable] | None = None,
) -> list[Variable]:
    """A graph with some nodes changed, sharing all the rest with the original.

    ``rewrite`` takes a node and its new inputs, and gives its new outputs or None.
    """
    new = dict(replace or {})
    for node in toposort(outputs, blockers=list(new)):
        inputs = [new.get(x, x) for x in node.inputs]
        results = rewrite(node, inputs)
        if results is None and any(x in new for x in node.inputs):
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, result in zip(node.outputs, results or (), strict=False):
            new.setdefault(old, result)
    return [new.get(x, x) for x in outputs]


def inner_graph(op: Any) -> Any:
    """An operation's own graph, in a form that can be rebuilt."""
    return op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph


def loop_arguments(
    op: Scan, inner: list[Variable], outer: list[Variable]
) -> dict[Variable, Variable]:
    """What is passed in for each input of a loop's step, apart from its states."""
    own = [*op.inner_seqs(inner), *op.inner_non_seqs(inner)]
    return dict(zip(own, [*op.outer_seqs(outer), *op.outer_non_seqs(outer)], strict=True))


def inner_outputs(node: Apply) -> list[Variable]:
    """A copy of the node's inner graph that hangs from its very inputs."""
    graph = inner_graph(node.op)
    outer = dict(zip(graph.inputs, node.inputs, strict=True))
    for inner in toposort(graph.outputs, blockers=graph.inputs):
        copy = inner.clone_with_new_inputs([outer.get(x, x) for x in inner.inputs], strict=False)
        for old, new in zip(inner.outputs, copy.outputs, strict=True):
            outer[old], new.name = new, None
    return [outer.get(x, x) for x in graph.outputs]


def is_random(variable: Variable) -> bool:
    """Whether the variable is itself a draw, as opposed to a function of draws."""
    return variable.owner is not None and isinstance(
        variable.owner.op, RandomVariable | SymbolicRandomVariable
    )


def draws_anew(x: Variable) -> bool:
    """Whether it holds a ``.dist()``, as opposed to variables of a model, which have names."""
    named = [each for each in ancestors([x]) if each.name]
    return any(is_random(each) and not each.name for each in ancestors([x], blockers=named))


def is_constant(*variables: Variable) -> bool:
    return all(isinstance(x, Constant) for x in graph_inputs(variables))


def is_labelled(x: Any) -> bool:
    """Whether it is a variable of ``pymc.dims``."""
    return type(getattr(x, "type", None)).__name__ == "XTensorType"
