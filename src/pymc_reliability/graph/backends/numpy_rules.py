"""The operations that the NumPy backend runs itself, because PyTensor's Python code is slow.

A rule is found by the exact class of its operation, and declines every case that it is not
tested on. tests/graph/test_backend_properties.py compares each with PyTensor.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Constant
from pytensor.tensor.basic import Join
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.linalg.decomposition.cholesky import Cholesky
from pytensor.tensor.linalg.solvers.general import Solve
from pytensor.tensor.linalg.solvers.triangular import SolveTriangular
from pytensor.tensor.math import Dot, Max, Min, Prod, Sum
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.signal.conv import Convolve1d
from pytensor.tensor.sort import ArgSortOp, SortOp
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
    get_idx_list,
)
from scipy import special

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends import batched_linalg

type Call = Callable[..., Any]
type Rule = Callable[[Apply], Call | None]
# The class of an operation, and that of the scalar or core operation that it applies, if any.
type RuleKey = tuple[type, type | None]


def rule_key(node: Apply) -> RuleKey:
    op = node.op
    inner = op.scalar_op if type(op) is Elemwise else op.core_op if type(op) is Blockwise else None
    return type(op), None if inner is None else type(inner)


def _is_real(node: Apply) -> bool:
    return not any(x.dtype.startswith("complex") for x in (*node.inputs, *node.outputs))


def _in_doubles(function: Call) -> Rule:
    """The rule for a function of real numbers whose result is a double."""

    def rule(node: Apply) -> Call | None:
        if node.outputs[0].dtype != "float64" or not _is_real(node):
            return None
        dtypes = [x.dtype for x in node.inputs]
        if set(dtypes) == {"float64"} or (len(dtypes) == 2 and "float64" in dtypes):
            return function
        return lambda *xs: function(*(np.asarray(x, dtype=float) for x in xs))

    return rule


def _folded(ufunc: np.ufunc) -> Rule:
    pair, many = _in_doubles(ufunc), _in_doubles(lambda *xs: reduce(ufunc, xs))
    return lambda node: (pair if len(node.inputs) == 2 else many)(node)


def _test(ufunc: np.ufunc) -> Rule:
    return lambda node: ufunc if node.outputs[0].dtype == "bool" and _is_real(node) else None


def _switch(node: Apply) -> Call:
    dtype = node.outputs[0].dtype
    return lambda test, a, b: np.asarray(np.where(test, a, b), dtype=dtype)


def _cast(node: Apply) -> Call | None:
    dtype = node.outputs[0].dtype
    return (lambda x: np.asarray(x).astype(dtype)) if _is_real(node) else None


def _clip(x: Array, lower: Array, upper: Array) -> Array:
    """Unlike NumPy's, the lower limit wins. ``pm.Censored`` counts on it, passing x as a limit."""
    return np.where(x < lower, lower, np.where(x > upper, upper, x))


def _log1mexp(x: Array) -> Array:
    return np.where(x < np.log(0.5), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_FUNCTIONS: dict[type, Call] = {
    ps.Sub: np.subtract,
    ps.TrueDiv: np.divide,
    ps.Pow: np.power,
    ps.Neg: np.negative,
    ps.Abs: np.abs,
    ps.Sqr: np.square,
    ps.Sqrt: np.sqrt,
    ps.Reciprocal: np.reciprocal,
    ps.Exp: np.exp,
    ps.Expm1: np.expm1,
    ps.Log: np.log,
    ps.Log1p: np.log1p,
    ps.Sin: np.sin,
    ps.Cos: np.cos,
    ps.Tanh: np.tanh,
    ps.Sign: np.sign,
    ps.Sigmoid: special.expit,
    ps.Erfc: special.erfc,
    ps.GammaLn: special.gammaln,
    ps.Clip: _clip,
    ps.Softplus: partial(np.logaddexp, 0.0),
    ps.Log1mexp: _log1mexp,
    ps.TriGamma: partial(special.polygamma, 1),
    ps.RoundHalfAwayFromZero: lambda x: np.where(x > 0, np.floor(x + 0.5), np.ceil(x - 0.5)),
}
_TESTS: dict[type, np.ufunc] = {
    ps.LT: np.less,
    ps.LE: np.less_equal,
    ps.GT: np.greater,
    ps.GE: np.greater_equal,
    ps.EQ: np.equal,
    ps.NEQ: np.not_equal,
    ps.IsNan: np.isnan,
    ps.AND: np.bitwise_and,
    ps.OR: np.bitwise_or,
    ps.Invert: np.invert,
}
_ELEMENTWISE: dict[type, Rule] = {
    **{op: _in_doubles(function) for op, function in _FUNCTIONS.items()},
    **{op: _test(ufunc) for op, ufunc in _TESTS.items()},
    ps.Add: _folded(np.add),
    ps.Mul: _folded(np.multiply),
    ps.Maximum: _folded(np.maximum),
    ps.Minimum: _folded(np.minimum),
    ps.Switch: _switch,
    ps.Cast: _cast,
    ps.Identity: lambda node: _first,
    ps.Second: lambda node: lambda x, y: np.broadcast_to(y, np.broadcast(x, y).shape),
}


def _first(x: Array, *_: Any) -> Array:
    return x


def _nan_if_invalid(x: Array, *valid: Array) -> Array:
    """Where PyTensor raises. Conditions that differ from row to row never get here."""
    return x if all(np.all(each) for each in valid) else x * np.nan


def _shuffle(node: Apply) -> Call:
    op = node.op
    index: tuple[Any, ...] = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
    index += (0,) * len(op.drop)
    order = [*op.shuffle, *op.drop]
    return lambda x: np.asarray(x).transpose(order)[index]


def _reduction(ufunc: np.ufunc) -> Rule:
    def rule(node: Apply) -> Call | None:
        axis = node.op.axis
        if node.inputs[0].dtype != "float64" or node.outputs[0].dtype != "float64":
            return None
        if ufunc is np.add and node.inputs[0].ndim == 2 and axis == (1,):
            return lambda x: np.einsum("ij->i", x)  # several times faster on short rows
        return lambda x: ufunc.reduce(x, axis=axis)

    return rule


def _join(node: Apply) -> Call:
    axis, dtype = node.op.axis, node.outputs[0].dtype
    return lambda *parts: np.concatenate(parts, axis, dtype=dtype)


def _fixed_indexing(node: Apply) -> Call | None:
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


def _batched_indexing(node: Apply) -> Call | None:
    """The same indices in every row."""
    core, batch_ndim = node.op.core_op, node.op.batch_ndim(node)
    reads = isinstance(core, Subtensor | AdvancedSubtensor)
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


def _sorting(sort: Call) -> Rule:
    def rule(node: Apply) -> Call:
        core, batch_ndim = node.op.core_op, node.op.batch_ndim(node)
        axis = batch_ndim + core.axis % (node.inputs[0].ndim - batch_ndim)
        return partial(sort, axis=axis, kind=core.kind)

    return rule


def _linear_algebra(function: Call, *options: str) -> Rule:
    def rule(node: Apply) -> Call | None:
        core = node.op.core_op
        if getattr(core, "assume_a", "gen") not in ("gen", "sym", "pos"):
            return None
        return _in_doubles(partial(function, **{key: getattr(core, key) for key in options}))(node)

    return rule


def _convolution(node: Apply) -> Call | None:
    *signals, full = node.inputs
    if not all(full.broadcastable) or any(x.dtype != "float64" for x in signals):
        return None
    return lambda a, b, full: batched_linalg.convolve(a, b, bool(np.all(full)))


_BATCHED: dict[type, Rule] = {
    Dot: lambda node: batched_linalg.matmul if node.outputs[0].dtype == "float64" else None,
    Convolve1d: _convolution,
    Solve: _linear_algebra(batched_linalg.solve, "b_ndim", "assume_a", "lower"),
    Cholesky: _linear_algebra(batched_linalg.cholesky, "lower"),
    SolveTriangular: _linear_algebra(
        batched_linalg.solve_triangular, "lower", "unit_diagonal", "b_ndim"
    ),
    SortOp: _sorting(np.sort),
    ArgSortOp: _sorting(np.argsort),
    **dict.fromkeys(
        (Subtensor, AdvancedSubtensor, IncSubtensor, AdvancedIncSubtensor), _batched_indexing
    ),
}
_PLAIN: dict[type, Rule] = {
    SpecifyShape: lambda node: _first,
    ViewOp: lambda node: _first,
    CheckParameterValue: lambda node: _nan_if_invalid,
    DimShuffle: _shuffle,
    Sum: _reduction(np.add),
    Prod: _reduction(np.multiply),
    Max: _reduction(np.maximum),
    Min: _reduction(np.minimum),
    Subtensor: _fixed_indexing,
    IncSubtensor: _fixed_indexing,
    Join: _join,
}

RULES: dict[RuleKey, Rule] = {
    **{(op, None): rule for op, rule in _PLAIN.items()},
    **{(Elemwise, op): rule for op, rule in _ELEMENTWISE.items()},
    **{(Blockwise, op): rule for op, rule in _BATCHED.items()},
}
