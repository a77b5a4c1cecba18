"""Prove from the graph that a value is linear in some of its inputs."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import pytensor.scalar as ps
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor import basic, extra_ops, subtensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.fft import IRFFTOp, RFFTOp
from pytensor.tensor.linalg.solvers.general import Solve
from pytensor.tensor.linalg.solvers.triangular import SolveTriangular
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.signal.conv import Convolve1d

from pymc_reliability.graph.traversal import core_op, loop_arguments, scalar_op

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
    RFFTOp,
    IRFFTOp,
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
            if any(getattr(x, "dtype", None) != "float64" for x in node.outputs):
                return False
            factors = factors_of(scalar_op(node) or core_op(node), node, varying)
            if factors is None or any(x in linear or x in moving for x in factors):
                return False
            linear.update(node.outputs)
        elif not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
    return True


@singledispatch
def factors_of(op: Any, node: Apply, varying: Sequence[Variable]) -> list[Variable] | None:
    """The inputs that must be held for the node to be linear in the rest; None if it never is."""
    inputs = list(node.inputs)
    if isinstance(op, ps.Mul | Dot | Convolve1d):
        inputs.remove(varying[0])
        return inputs
    if isinstance(op, ps.TrueDiv):
        return inputs[1:]
    if isinstance(op, ps.Switch | Solve | SolveTriangular):
        return inputs[:1]
    if isinstance(op, _REARRANGING) or (isinstance(op, extra_ops.CumOp) and op.mode == "add"):
        return [x for x in inputs if not getattr(x, "dtype", "").startswith("float")]  # indices
    return None


@factors_of.register
def _factors_of_loop(op: Scan, node: Apply, varying: Sequence[Variable]) -> list[Variable] | None:
    inner, outer = list(op.fgraph.inputs), list(node.inputs)
    held = [own for own, x in loop_arguments(op, inner, outer).items() if x not in varying]
    linear = [x for x in inner if x not in held]
    if op.info.as_while or not all(is_linear(x, linear) for x in op.fgraph.outputs):
        return None
    return [x for x in outer if x not in varying]
