"""Run a PyTensor graph as a list of NumPy calls.

Numba needs seconds to compile its first function, and PyTensor's Python mode spends several
microseconds on every node. A typical estimate is over in less time than either would add.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import itemgetter
from threading import Lock
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.linalg.decomposition.cholesky import Cholesky
from pytensor.tensor.linalg.solvers.general import Solve
from pytensor.tensor.linalg.solvers.triangular import SolveTriangular
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.sort import ArgSortOp, SortOp
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
    get_idx_list,
)
from pytensor.tensor.type import TensorType
from pytensor.tensor.utils import import_func_from_string

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends import batched_linalg

type Call = Callable[..., Any]

_VARIADIC: dict[type, Any] = {
    ps.Add: np.add,
    ps.Mul: np.multiply,
    ps.Maximum: np.maximum,
    ps.Minimum: np.minimum,
}


class NumpyFunction:
    """A graph as a callable that returns a list of arrays.

    Parts that do not depend on the inputs are computed once, and again when a shared variable
    such as ``pm.Data`` is given a new value.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        slots = {variable: i for i, variable in enumerate(inputs)}

        def slot(variable: Variable) -> int:
            return slots.setdefault(variable, len(slots))

        varying = set(inputs)
        self._fixed: list[tuple[Call, list[int], list[int]]] = []
        steps = []
        for node in toposort(outputs, blockers=inputs):
            wiring = [slot(x) for x in node.inputs], [slot(x) for x in node.outputs]
            if varying.isdisjoint(node.inputs):
                self._fixed.append((_direct_call(node, exact=True), *wiring))
            else:
                varying.update(node.outputs)
                steps.append((_direct_call(node, exact=False), *wiring))
        self._outputs = [slot(x) for x in outputs]
        self._constants = [x.data if isinstance(x, Constant) else None for x in slots]
        self._shared = [(i, x) for x, i in slots.items() if isinstance(x, SharedVariable)]
        self._shared = [(i, x) for i, x in self._shared if i >= len(inputs)]
        self._values: list[Any] | None = None

        # Each step frees the values that it is the last to read, which keeps arrays in cache.
        needed = set(self._outputs)
        self._steps = []
        for call, reads, writes in reversed(steps):
            self._steps.append((call, reads, writes, [i for i in reads if i not in needed]))
            needed.update(reads)
        self._steps.reverse()

    def _fixed_values(self) -> list[Any]:
        values = self._values
        if values is None or any(values[i] is not x.container.storage[0] for i, x in self._shared):
            values = self._constants.copy()
            for i, shared in self._shared:
                values[i] = shared.container.storage[0]
            for call, reads, writes in self._fixed:
                result = call(*[values[i] for i in reads])
                for i, value in zip(writes, result if len(writes) > 1 else [result], strict=True):
                    values[i] = value
            self._values = values
        return values

    def __call__(self, *inputs: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            values = self._fixed_values().copy()
            values[: len(inputs)] = inputs
            for call, reads, writes, done in self._steps:
                result = call(*[values[i] for i in reads])
                if len(writes) == 1:
                    values[writes[0]] = result
                else:
                    for i, value in zip(writes, result, strict=True):
                        values[i] = value
                for i in done:
                    values[i] = None
        return [np.asarray(values[i]) for i in self._outputs]


def evaluate(outputs: Sequence[Variable], givens: dict[Variable, Any] | None = None) -> list[Array]:
    """The values of graphs that hold no random variable, with nothing compiled."""
    givens = givens or {}
    return NumpyFunction(list(givens), outputs)(*givens.values())


def _direct_call(node: Apply, exact: bool) -> Call:
    """The NumPy call for a node. ``exact`` keeps PyTensor's own rules for narrow constants."""
    op = node.op
    call: Call | None = None
    if isinstance(op, CheckParameterValue):
        call = lambda x, *valid: x if all(np.all(v) for v in valid) else x * np.nan  # noqa: E731
    elif exact:
        pass
    elif isinstance(op, SpecifyShape | ViewOp):
        call = lambda x, *_: x  # noqa: E731
    elif isinstance(op, Elemwise):
        call = _elementwise(node)
    elif isinstance(op, DimShuffle):
        call = _shuffle(op)
    elif isinstance(op, CAReduce):
        call = _reduction(node)
    elif isinstance(op, Subtensor | IncSubtensor):
        call = _indexing(node)
    elif isinstance(op, Join) and hasattr(op, "axis"):
        call = lambda *parts: np.concatenate(parts, op.axis, dtype=node.outputs[0].dtype)  # noqa: E731
    elif isinstance(op, Blockwise):
        call = _blockwise(node)
    return call or getattr(op, "compute", None) or _perform(node)


def _elementwise(node: Apply) -> Call | None:
    scalar_op = node.op.scalar_op
    if len(node.outputs) > 1:
        return None
    dtype = node.outputs[0].dtype
    if isinstance(scalar_op, ps.Cast):
        return lambda x: np.asarray(x, dtype=dtype)
    if isinstance(scalar_op, ps.Identity):
        return lambda x: x
    if isinstance(scalar_op, ps.Second):
        return lambda x, y: np.broadcast_to(y, np.broadcast(x, y).shape)
    if isinstance(scalar_op, ps.Switch):
        return lambda test, a, b: np.asarray(np.where(test, a, b), dtype=dtype)
    function: Any
    if type(scalar_op) in _VARIADIC:
        ufunc = _VARIADIC[type(scalar_op)]
        function = ufunc if len(node.inputs) == 2 else lambda *xs: reduce(ufunc, xs)
    elif isinstance(scalar_op, ps.Clip):
        function = np.clip
    elif isinstance(scalar_op, ps.Softplus):
        function = lambda x: np.logaddexp(0.0, x)  # noqa: E731
    elif (spec := getattr(scalar_op, "nfunc_spec", None)) and spec[1] == len(node.inputs):
        function = import_func_from_string(spec[0])
    else:
        return None
    dtypes = [x.dtype for x in node.inputs]
    if (
        dtype == "bool"
        or (dtype == "float64" and "float64" in dtypes[:2])
        or set(dtypes) == {dtype}
    ):
        return function
    if dtype.startswith("float"):
        return lambda *xs: function(*(np.asarray(x, dtype=dtype) for x in xs))
    return None


def _shuffle(op: DimShuffle) -> Call:
    index: tuple[Any, ...] = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
    index += (0,) * len(op.drop)
    order = [*op.shuffle, *op.drop]
    return lambda x: np.asarray(x).transpose(order)[index]


def _reduction(node: Apply) -> Call | None:
    ufunc, axis = _VARIADIC.get(type(node.op.scalar_op)), node.op.axis
    if ufunc is None or node.inputs[0].dtype != "float64" or node.outputs[0].dtype != "float64":
        return None
    if ufunc is np.add and node.inputs[0].ndim == 2 and axis == (1,):
        return lambda x: np.einsum("ij->i", x)  # several times faster on short rows
    return lambda x: ufunc.reduce(x, axis=axis)


def _indexing(node: Apply) -> Call | None:
    reads = isinstance(node.op, Subtensor)
    operands = node.inputs[1 if reads else 2 :]
    if not all(isinstance(x, Constant) for x in operands):
        return None
    index = tuple(get_idx_list([None, *(int(x.data) for x in operands)], node.op.idx_list))
    if reads:
        pick = itemgetter(index)
        return lambda x, *_: pick(x)

    def write(x: Array, y: Array, *_: Array) -> Array:
        x = np.array(x)
        x[index] = y if node.op.set_instead_of_inc else x[index] + y
        return x

    return write


def _blockwise(node: Apply) -> Call | None:
    """Whole-batch forms of common operations that PyTensor would apply one point at a time."""
    core, batch_ndim = node.op.core_op, node.op.batch_ndim(node)
    if isinstance(core, Solve):
        return _solver(node)
    if isinstance(core, Dot):
        return np.matmul
    if isinstance(core, Cholesky):
        return partial(batched_linalg.cholesky, lower=core.lower)
    if isinstance(core, SolveTriangular):
        options = {key: getattr(core, key) for key in ("lower", "unit_diagonal", "b_ndim")}
        return partial(batched_linalg.solve_triangular, **options)
    if isinstance(core, SortOp | ArgSortOp):
        sort = np.sort if isinstance(core, SortOp) else np.argsort
        return lambda x: sort(x, axis=batch_ndim + core.axis % (x.ndim - batch_ndim))
    reads = isinstance(core, Subtensor | AdvancedSubtensor)
    if not reads and not isinstance(core, IncSubtensor | AdvancedIncSubtensor):
        return None
    if not all(all(x.broadcastable[:batch_ndim]) for x in node.inputs[1 if reads else 2 :]):
        return None
    # With the batch axes last, the indices mean what they meant for one point.
    front, back = range(batch_ndim), range(-batch_ndim, 0)

    def index_of(operands: Sequence[Array]) -> tuple[Any, ...]:
        return tuple(get_idx_list([None, *(x[(0,) * batch_ndim] for x in operands)], core.idx_list))

    def read(x: Array, *operands: Array) -> Array:
        return np.moveaxis(np.moveaxis(x, front, back)[index_of(operands)], back, front)

    def write(x: Array, y: Array, *operands: Array) -> Array:
        batch = np.broadcast_shapes(x.shape[:batch_ndim], y.shape[:batch_ndim])
        x = np.broadcast_to(x, batch + x.shape[batch_ndim:]).copy()
        target, index, y = (
            np.moveaxis(x, front, back),
            index_of(operands),
            np.moveaxis(y, front, back),
        )
        if core.set_instead_of_inc:
            target[index] = y
        elif isinstance(core, IncSubtensor) or core.ignore_duplicates:
            target[index] += y
        else:
            np.add.at(target, index, y)
        return x

    return read if reads else write


def _solver(node: Apply) -> Call | None:
    core = node.op.core_op
    if core.assume_a != "gen":
        return None
    one_by_one = _perform(node)

    def solve(a: Array, b: Array) -> Array:
        try:
            if core.b_ndim == 1:
                return np.linalg.solve(a, b[..., None])[..., 0]
            return np.linalg.solve(a, b)
        except np.linalg.LinAlgError:  # PyTensor gives NaN for the singular matrices alone
            return one_by_one(a, b)

    return solve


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
