"""Graphs over a leading batch axis, on the Numba or the NumPy backend."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import _vectorize_node, vectorize_graph
from pytensor.graph.traversal import toposort

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.numpy_backend import NumpyFunction
from pymc_reliability.solvers.blackbox import BlackBoxOp
from pymc_reliability.solvers.checkpoints.recording import recorder

type Backend = Literal["numba", "numpy"]

# Rows are evaluated in chunks of about this many numbers, so that intermediates stay in cache.
_CHUNK_NUMBERS = 2**17


@_vectorize_node.register(ViewOp)
def _vectorize_view(op: ViewOp, node: Apply, x: Variable) -> Apply:
    """PyTensor's own rule would copy every ``pm.Deterministic`` one row at a time."""
    return op.make_node(x)


def operations(outputs: Sequence[Variable]) -> list[Any]:
    return [getattr(node.op, "core_op", node.op) for node in toposort(outputs)]


def has_blackbox(outputs: Sequence[Variable]) -> bool:
    return any(isinstance(op, BlackBoxOp) for op in operations(outputs))


def has_loop(outputs: Sequence[Variable]) -> bool:
    return any(type(op).__name__ == "Scan" for op in operations(outputs))


class Batched:
    """``outputs`` as a function of ``inputs``, with one more leading axis on every one of them.

    It is compiled on first use for each backend, and pickles without what it compiled.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.inputs = [
            pt.tensor(x.name, dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs
        ]
        batched = vectorize_graph(list(outputs), dict(zip(inputs, self.inputs, strict=True)))
        rows = self.inputs[0].shape[0]
        self.outputs = [
            new if new.ndim > old.ndim else pt.broadcast_to(new, (rows, *new.shape))
            for new, old in zip(batched, outputs, strict=True)
        ]
        self._prepare()

    def _prepare(self) -> None:
        self._whole_batches = has_blackbox(self.outputs)
        self.default_backend: Backend = "numba" if has_loop(self.outputs) else "numpy"
        self._compiled: dict[str, Callable[..., list[Array]]] = {}

    def with_gradient(self, wrt: Sequence[int] = (0,)) -> "Batched":
        """The first output, a scalar per row, followed by its gradient in each input of ``wrt``."""
        value = self.outputs[0]
        slopes = pytensor.grad(
            value.sum(), [self.inputs[i] for i in wrt], disconnected_inputs="ignore"
        )
        derived = object.__new__(Batched)
        derived.inputs, derived.outputs = self.inputs, [value, *slopes]
        derived._prepare()
        return derived

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_compiled": {}}

    def compile(self, backend: Backend | None = None) -> Callable[..., list[Array]]:
        backend = backend or self.default_backend
        if backend not in self._compiled:
            build = _numba_function if backend == "numba" else NumpyFunction
            self._compiled[backend] = build(self.inputs, self.outputs)
        return self._compiled[backend]

    def __call__(self, *inputs: Array, backend: Backend | None = None) -> list[Array]:
        if (record := recorder.get()) is not None:
            return record(self, inputs, lambda: self._evaluate(inputs, backend))
        return self._evaluate(inputs, backend)

    def _evaluate(self, inputs: Sequence[Array], backend: Backend | None) -> list[Array]:
        function = self.compile(backend)
        rows = len(inputs[0])
        if rows <= 256 or self._whole_batches:
            return function(*inputs)
        chunk = min(max(_CHUNK_NUMBERS * rows // max(sum(x.size for x in inputs), 1), 256), 8192)
        if rows <= 1.5 * chunk:
            return function(*inputs)
        parts = [function(*(x[i : i + chunk] for x in inputs)) for i in range(0, rows, chunk)]
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


def _numba_function(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., list[Array]]:
    with warnings.catch_warnings():
        # Special functions and black boxes are meant to run in object mode, a batch at a time.
        warnings.filterwarnings("ignore", "Numba will use object mode")
        function = pytensor.function(
            list(inputs), list(outputs), mode="NUMBA", on_unused_input="ignore", trust_input=True
        )

    def call(*values: Array) -> list[Array]:
        # One memory layout, or Numba compiles again for each.
        arrays = [np.require(v, x.dtype, ["C", "W"]) for v, x in zip(values, inputs, strict=True)]
        with np.errstate(all="ignore"):
            return function(*arrays)

    return call
