"""Graphs over a leading batch axis, on the Numba or the NumPy backend."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import _vectorize_node, vectorize_graph
from pytensor.scan.op import Scan

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.loops import with_batched_loops
from pymc_reliability.graph.backends.numpy_backend import (
    NumpyFunction,
    OperationFailed,
    distrusted_rules,
    steps_batches_quickly,
)
from pymc_reliability.graph.backends.numpy_rules import RuleKey
from pymc_reliability.graph.backends.rows import all_row_by_row, with_independent_rows
from pymc_reliability.graph.backends.stabilising import needs_stabilising, stabilised
from pymc_reliability.graph.traversal import operations, runs_users_code
from pymc_reliability.solvers.blackbox import BlackBoxOp
from pymc_reliability.solvers.checkpoints.recording import recorder

type Backend = Literal["numba", "numpy"]
type Function = Callable[..., list[Array]]

# Rows are evaluated in chunks of about this many numbers, so that intermediates stay in cache.
_CHUNK_NUMBERS = 2**17
# When this many rows have failed and none has not, the fault is the graph's and not the rows'.
_MOST_FAILURES = 64


@_vectorize_node.register(ViewOp)
def _vectorize_view(op: ViewOp, node: Apply, x: Variable) -> Apply:
    """PyTensor's own rule would copy every ``pm.Deterministic`` one row at a time."""
    return op.make_node(x)


def holds_blackbox(op: Any) -> bool:
    inner = getattr(op, "fgraph", None)
    return isinstance(op, BlackBoxOp) or (inner is not None and has_blackbox(inner.outputs))


def has_blackbox(outputs: Sequence[Variable]) -> bool:
    return any(isinstance(op, BlackBoxOp) for op in operations(outputs))


class Batched:
    """``outputs`` as a function of ``inputs``, with one more leading axis on every one of them.

    A row at which an operation fails is NaN, and ``last_failure`` says why. It is compiled on
    first use for each backend, and pickles without what it compiled.
    """

    last_failure: str | None = None

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.inputs = [
            pt.tensor(x.name, dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs
        ]
        replace = dict(zip(inputs, self.inputs, strict=True))
        try:
            batched = vectorize_graph(with_independent_rows(inputs, outputs), replace)
        except Exception:  # PyTensor's rules for batching refuse some uses of their operations
            batched = vectorize_graph(all_row_by_row(outputs), replace)
        batched, rows = with_batched_loops(batched), self.inputs[0].shape[0]
        self.outputs = [
            new if new.ndim > old.ndim else pt.broadcast_to(new, (rows, *new.shape))
            for new, old in zip(batched, outputs, strict=True)
        ]
        self._prepare(needs_stabilising(inputs, outputs))

    def _prepare(self, delicate: bool) -> None:
        ops = list(operations(self.outputs))
        self._delicate = delicate
        self._whole_batches = any(isinstance(op, BlackBoxOp) for op in ops)
        has_loop = any(isinstance(op, Scan) for op in ops)
        self.default_backend: Backend = (
            "numba" if has_loop and not steps_batches_quickly(self.outputs) else "numpy"
        )
        self._compiled: dict[tuple[str, int], Function] = {}

    @cached_property
    def _stable_outputs(self) -> list[Variable]:
        return stabilised(self.outputs) if self._delicate else self.outputs

    def with_gradient(self, wrt: Sequence[int] = (0,)) -> "Batched":
        """The first output, a scalar per row, followed by its gradient in each input of ``wrt``."""
        value = self._stable_outputs[0]
        slopes = pytensor.grad(
            value.sum(), [self.inputs[i] for i in wrt], disconnected_inputs="ignore"
        )
        derived = object.__new__(Batched)
        derived.inputs, derived.outputs = self.inputs, [value, *slopes]
        derived._prepare(delicate=False)
        return derived

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_compiled": {}, "_distrusted": set(distrusted_rules)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        distrusted_rules.update(state.pop("_distrusted"))
        self.__dict__.update(state)

    def compile(self, backend: Backend | None = None) -> Function:
        backend = backend or self.default_backend
        key = backend, len(distrusted_rules) if backend == "numpy" else 0
        if key not in self._compiled:
            self._compiled[key] = (
                NumpyFunction(self.inputs, self._stable_outputs)
                if backend == "numpy"
                else _numba_function(self.inputs, self.outputs)
            )
        return self._compiled[key]

    def wrong_rules(self, *inputs: Array) -> set[RuleKey]:
        """The NumPy backend's rules that differ from PyTensor at these rows."""
        return NumpyFunction(self.inputs, self._stable_outputs).wrong_rules(*inputs)

    def __call__(self, *inputs: Array, backend: Backend | None = None) -> list[Array]:
        if (record := recorder.get()) is not None:
            return record(self, inputs, lambda: self.evaluate(inputs, backend))
        return self.evaluate(inputs, backend)

    def evaluate(self, inputs: Sequence[Array], backend: Backend | None = None) -> list[Array]:
        """As a call, but unseen by any checkpoint."""
        function = self.compile(backend)
        rows = len(inputs[0])
        if rows <= 256 or self._whole_batches:
            return self._around_failures(function, inputs)
        chunk = min(max(_CHUNK_NUMBERS * rows // max(sum(x.size for x in inputs), 1), 256), 8192)
        if rows <= 1.5 * chunk:
            return self._around_failures(function, inputs)
        chunks = ([x[i : i + chunk] for x in inputs] for i in range(0, rows, chunk))
        parts = [self._around_failures(function, each) for each in chunks]
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]

    def _around_failures(self, function: Function, inputs: Sequence[Array]) -> list[Array]:
        """Halve a batch that fails, until the rows at fault stand alone."""
        parts: list[list[Array] | None] = []
        waiting = [inputs]
        while waiting:
            batch = waiting.pop()
            try:
                parts.append(function(*batch))
            except OperationFailed as error:
                if half := len(batch[0]) // 2:
                    waiting += [[x[half:] for x in batch], [x[:half] for x in batch]]
                    continue
                if not len(batch[0]) or (len(parts) >= _MOST_FAILURES and not any(parts)):
                    raise
                self.last_failure = str(error)
                parts.append(None)
        if len(parts) == 1 and parts[0] is not None:
            return parts[0]
        like = next((part for part in parts if part), self.outputs)
        shapes = [x.shape if isinstance(x, np.ndarray) else x.type.shape for x in like]
        blank = [np.full((1, *(n or 1 for n in shape[1:])), np.nan) for shape in shapes]
        return [np.concatenate(x) for x in zip(*(part or blank for part in parts), strict=True)]


def _numba_function(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Function:
    with warnings.catch_warnings():
        # Special functions and black boxes are meant to run in object mode, a batch at a time.
        warnings.filterwarnings("ignore", "Numba will use object mode")
        function = pytensor.function(
            list(inputs), list(outputs), mode="NUMBA", on_unused_input="ignore", trust_input=True
        )
    errors_are_users = any(runs_users_code(op) for op in operations(outputs))

    def call(*values: Array) -> list[Array]:
        # One memory layout, or Numba compiles again for each.
        arrays = [np.require(v, x.dtype, ["C", "W"]) for v, x in zip(values, inputs, strict=True)]
        try:
            with np.errstate(all="ignore"):
                return function(*arrays)
        except (IndexError, ValueError, AssertionError, ArithmeticError) as error:
            if errors_are_users:
                raise
            raise OperationFailed.of("compiled by Numba", error) from error

    return call
