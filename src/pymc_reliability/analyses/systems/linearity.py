"""Prove from the graph that a limit state is linear, and read off its coefficients."""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import basic, extra_ops, subtensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_reliability.analyses.random_sets.nodes.focal_rules import Between
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import EvaluationError
from pymc_reliability.graph.model_function import ModelFunction

# These only move, copy or add up their floating-point inputs.
_REARRANGING = (
    TypeCastingOp,
    DimShuffle,
    Sum,
    basic.Alloc,
    basic.ExtractDiag,
    basic.Join,
    basic.MakeVector,
    basic.Split,
    extra_ops.Repeat,
    Reshape,
    SpecifyShape,
    subtensor.AdvancedIncSubtensor,
    subtensor.AdvancedSubtensor,
    subtensor.IncSubtensor,
    subtensor.Subtensor,
    ps.Add,
    ps.Sub,
    ps.Neg,
    ps.Identity,
    ps.Second,
    ps.Cast,
)


def is_linear(output: Variable, inputs: Sequence[Variable], apart: Sequence[Variable] = ()) -> bool:
    """Whether ``output`` is certainly an offset plus a linear function of ``inputs`` together.

    The offset may depend on ``apart``, but the coefficients may not.
    """
    linear, moving = set(inputs), set(apart)
    for node in toposort([output], blockers=inputs):
        if isinstance(node.op, Shape | Shape_i):
            continue
        if varying := [x for x in node.inputs if x in linear]:
            factors = _factors(node, varying[0])
            if factors is None or any(x in linear or x in moving for x in factors):
                return False
            linear.update(node.outputs)
        elif not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
    return True


def _factors(node: Apply, varying: Variable) -> list[Variable] | None:
    """The inputs that must be held for the node to be linear in the rest; None if it never is."""
    op = node.op.scalar_op if isinstance(node.op, Elemwise) else node.op
    op, inputs = getattr(op, "core_op", op), list(node.inputs)
    if any(getattr(x, "dtype", None) != "float64" for x in node.outputs):
        return None
    if isinstance(op, ps.Mul | Dot):
        inputs.remove(varying)
        return inputs
    if isinstance(op, ps.TrueDiv):
        return inputs[1:]
    if isinstance(op, ps.Switch):
        return inputs[:1]
    if isinstance(op, Between):
        return inputs[:2] if varying is inputs[2] else inputs[2:]
    if isinstance(op, _REARRANGING) or (isinstance(op, extra_ops.CumOp) and op.mode == "add"):
        return [x for x in inputs if not getattr(x, "dtype", "").startswith("float")]  # indices
    return None


def linear_modes(
    function: ModelFunction, inputs: Sequence[Variable], apart: Sequence[Variable] = ()
) -> list[int]:
    """The numbers of the system's modes that are linear in some of the function's inputs."""
    assert function.structure is not None
    pairs = zip(function.structure.modes, function.modes, strict=True)
    return [
        i
        for i, (x, own) in enumerate(pairs)
        if not own.calls_solver and is_linear(x, inputs, apart)
    ]


def planes(mode: ModelFunction, rows: int, *given: Array) -> tuple[Array, Array]:
    """β and the unit direction of failure of a mode that is linear in u, for rows of ``given``.

    A mode that does not depend on u has an infinite β.
    """
    assert mode.with_gradient is not None
    origin = np.zeros((rows, mode.dim))
    mean, slopes = mode.with_gradient(origin, *given)
    if (undefined := np.isnan(mean) | ~np.isfinite(slopes).all(axis=1)).any():
        row = int(np.argmax(undefined))
        raise EvaluationError(
            f"The mode '{mode.name}' is NaN at {mode.describe(origin[0], *(x[row] for x in given))}"
            ". Keep the parameters in range."
        )
    sd = np.hypot.reduce(slopes, axis=1, initial=0.0)
    divisor = np.where(sd > 0, sd, 1.0)
    beta = np.where(sd > 0, mean / divisor, np.where(mean > 0, np.inf, -np.inf))
    return beta, -slopes / divisor[:, None]


def pull_one_way(function: ModelFunction, *given: Array) -> bool:
    """Whether each given value is proved to move all the modes of a system in one direction."""
    count = len(function.modes)
    if len(linear_modes(function, function.placeholders, function.inputs[:1])) < count:
        return False
    rows = [np.zeros((1, function.dim)), *(np.asarray(x, float)[None] for x in given)]
    wrt = range(1, len(rows))
    slopes = np.array(
        [
            np.concatenate([x.ravel() for x in mode.batched.with_gradient(wrt)(*rows)[1:]])
            for mode in function.modes
        ]
    )
    valid = not np.isnan(function.batched(*rows)[0]).any()
    return valid and bool(((slopes >= 0).all(axis=0) | (slopes <= 0).all(axis=0)).all())
