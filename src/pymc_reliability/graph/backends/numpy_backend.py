"""Run a PyTensor graph as a list of calls: a rule's where there is one, or else PyTensor's own.

Numba needs seconds to compile its first function, and PyTensor's Python mode takes about twenty
times as long for a small batch. A typical estimate is over in less time than either would add.
"""

from collections.abc import Sequence
from functools import cache
from threading import Lock
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.type import TensorType

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import EvaluationError, ReliabilityError
from pymc_reliability.graph.backends.array_op import ArrayOp
from pymc_reliability.graph.backends.numpy_loops import Loop
from pymc_reliability.graph.backends.numpy_rules import RULES, Call, RuleKey, rule_key
from pymc_reliability.graph.traversal import core_op, inner_graph, runs_users_code
from pymc_reliability.solvers.blackbox import BlackBoxOp

# Rules that the check against PyMC has found wrong in this process. PyTensor runs in their place.
distrusted_rules: set[RuleKey] = set()
# The values of what follows from constants alone. The functions of one model share much of that.
_folded: WeakKeyDictionary[Variable, Any] = WeakKeyDictionary()


class OperationFailed(EvaluationError):
    """One of PyTensor's operations refused its operands, as with an index out of range."""

    @classmethod
    def of(cls, operation: object, error: Exception) -> "OperationFailed":
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        return cls(f"The operation {operation} cannot be carried out: {reason}")


class _Step(NamedTuple):
    call: Call
    reads: list[int]
    writes: list[int]
    # What it is the last to read. Freeing that keeps arrays in cache.
    frees: list[int]
    node: Apply


class NumpyFunction:
    """A graph as a callable that returns a list of arrays.

    Parts that do not depend on the inputs are computed once, by PyTensor, and again when a shared
    variable such as ``pm.Data`` is given a new value. Without ``rules`` PyTensor computes it all.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], rules: bool = True
    ) -> None:
        slots = {variable: i for i, variable in enumerate(inputs)}

        def slot(variable: Variable) -> int:
            return slots.setdefault(variable, len(slots))

        varying = set(inputs)
        self._fixed: list[_Step] = []
        self._steps: list[_Step] = []
        for node in toposort(outputs, blockers=inputs):
            if varying.isdisjoint(node.inputs) and _fold(node):
                continue
            # A solver is asked on every call, since it may have been edited between two runs.
            fixed = varying.isdisjoint(node.inputs) and not isinstance(node.op, BlackBoxOp)
            call = _call_for(node, rules and not fixed)
            reads, writes = [slot(x) for x in node.inputs], [slot(x) for x in node.outputs]
            (self._fixed if fixed else self._steps).append(_Step(call, reads, writes, [], node))
            if not fixed:
                varying.update(node.outputs)
        self._outputs = [slot(x) for x in outputs]
        self._constants = [x.data if isinstance(x, Constant) else _folded.get(x) for x in slots]
        self._shared = [(i, x) for x, i in slots.items() if isinstance(x, SharedVariable)]
        self._shared = [(i, x) for i, x in self._shared if i >= len(inputs)]
        self._values: list[Any] | None = None

        needed = set(self._outputs)
        for step in reversed(self._steps):
            step.frees.extend(i for i in step.reads if i not in needed)
            needed.update(step.reads)

    def _fixed_values(self) -> list[Any]:
        values = self._values
        if values is None or any(values[i] is not x.container.storage[0] for i, x in self._shared):
            values = self._constants.copy()
            for i, shared in self._shared:
                values[i] = shared.container.storage[0]
            _run(self._fixed, values)
            self._values = values
        return values

    def _start(self, inputs: Sequence[Array]) -> list[Any]:
        values = self._fixed_values().copy()
        values[: len(inputs)] = inputs
        return values

    def __call__(self, *inputs: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            return self.unguarded(*inputs)

    def unguarded(self, *inputs: Array) -> list[Array]:
        """For a caller that has silenced NumPy's warnings already."""
        values = self._start(inputs)
        _run(self._steps, values)
        return [np.asarray(values[i]) for i in self._outputs]

    def wrong_rules(self, *inputs: Array) -> set[RuleKey]:
        """The rules that differ from PyTensor when both are given the same operands."""
        wrong = set()
        with np.errstate(all="ignore"):
            values = self._start(inputs)
            for step in self._steps:
                operands = [values[i] for i in step.reads]
                if (key := rule_key(step.node)) in RULES:
                    theirs = _perform(step.node)
                    if not _agree(step.call, theirs, operands):
                        wrong.add(key)
                        step = step._replace(call=theirs)
                _run([step], values)
        return wrong


def _fold(node: Apply) -> bool:
    """Whether the node's values are constants, which are then in ``_folded``."""
    if node.outputs[0] in _folded:
        return True
    constant = all(isinstance(x, Constant) or x in _folded for x in node.inputs)
    if not constant or runs_users_code(core_op(node)):
        return False
    values = [x.data if isinstance(x, Constant) else _folded[x] for x in node.inputs]
    writes = list(range(len(values), len(values) + len(node.outputs)))
    step = _Step(_call_for(node, by_rule=False), list(range(len(values))), writes, [], node)
    values += [None] * len(writes)
    try:
        with np.errstate(all="ignore"):
            _run([step], values)
    except OperationFailed:  # it is reported if the function is ever called
        return False
    for x, value in zip(node.outputs, values[writes[0] :], strict=True):
        # NumPy cannot broadcast a view once PyTensor has made its constant read-only.
        _folded[x] = value if getattr(value, "base", None) is None else value.copy()
    return True


def _run(steps: Sequence[_Step], values: list[Any]) -> None:
    try:
        for call, reads, writes, frees, node in steps:  # noqa: B007
            result = call(*[values[i] for i in reads])
            if len(writes) == 1:
                values[writes[0]] = result
            else:
                for i, value in zip(writes, result, strict=True):
                    values[i] = value
            for i in frees:
                values[i] = None
    except (ReliabilityError, MemoryError):
        raise
    except Exception as error:
        if runs_users_code(core_op(node)):
            raise
        raise OperationFailed.of(core_op(node), error) from error


def _agree(ours: Call, theirs: Call, operands: list[Any]) -> bool:
    try:
        expected = np.asarray(theirs(*operands))
    except Exception:  # nothing to compare with
        return True
    try:
        found = np.asarray(ours(*operands))
    except Exception:
        return False
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    same_type = (found.shape, found.dtype) == (expected.shape, expected.dtype)
    return same_type and np.allclose(found, expected, 1e-9, 1e-12 * float(scale), equal_nan=True)


def evaluate(outputs: Sequence[Variable], givens: dict[Variable, Any] | None = None) -> list[Array]:
    """The values of graphs that hold no random variable, with nothing compiled."""
    givens = givens or {}
    return NumpyFunction(list(givens), outputs)(*givens.values())


def steps_batches_quickly(outputs: Sequence[Variable]) -> bool:
    """Whether no loop under ``outputs`` would run anything for one row at a time."""

    def is_quick(node: Apply, is_in_loop: bool) -> bool:
        if isinstance(op := core_op(node), Scan):
            is_batched = op is node.op and not op.info.as_while
            return is_batched and all(is_quick(x, True) for x in toposort(op.fgraph.outputs))
        rule = RULES.get(rule_key(node))
        return not is_in_loop or op is node.op or bool(rule and rule(node))

    return all(is_quick(node, False) for node in toposort(outputs))


def _call_for(node: Apply, by_rule: bool) -> Call:
    if isinstance(node.op, ArrayOp | BlackBoxOp):
        return node.op.compute
    if by_rule and isinstance(node.op, Scan) and not node.op.info.as_while:
        inner = inner_graph(node.op)
        theirs = cache(lambda: _perform(node))
        step = NumpyFunction(inner.inputs, inner.outputs)
        return Loop(node, step.unguarded, lambda *values: theirs()(*values))
    key = rule_key(node)
    rule = RULES.get(key) if by_rule and key not in distrusted_rules else None
    return (rule and rule(node)) or _perform(node)


def _perform(node: Apply) -> Call:
    storage: dict[Variable, list[Any]] = {x: [None] for x in [*node.inputs, *node.outputs]}
    computed = {x: [x in node.inputs] for x in storage}
    thunk = node.op.make_thunk(node, storage, computed, [], impl="py")
    lock = Lock()
    is_array = [isinstance(x.type, TensorType) for x in node.inputs]

    def call(*values: Any) -> Any:
        with lock:  # threads share the thunk's storage
            for x, value, array in zip(node.inputs, values, is_array, strict=True):
                storage[x][0] = np.asarray(value) if array else value
            thunk()
            results = [storage[x][0] for x in node.outputs]
            for cell in storage.values():
                cell[0] = None
        return results if len(results) > 1 else results[0]

    return call
