"""Where solvers sit in a graph, and how their failures reach its output."""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.conditional.op import IfElse
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_reliability.solvers.blackbox import BlackBoxOp
from pymc_reliability.solvers.handoff.sheet import Handoff


def solver_ops(outputs: Sequence[Variable]) -> Iterator[Any]:
    """Every black box under ``outputs``, those inside a loop too, in a fixed order."""
    for node in toposort(outputs):
        op = getattr(node.op, "core_op", node.op)
        if isinstance(op, BlackBoxOp):
            yield op
        elif (inner := getattr(op, "fgraph", None)) is not None:
            yield from solver_ops(inner.outputs)


def handoff_files(outputs: Sequence[Variable]) -> list[Path]:
    functions = (op.solver.function for op in solver_ops(outputs))
    return [each.path for each in functions if isinstance(each, Handoff)]


def _is_choice(node: Apply) -> bool:
    switch = isinstance(getattr(node.op, "scalar_op", None), ps.Switch)
    chooses = switch or isinstance(node.op, IfElse)
    return chooses and len(node.outputs) == 1 and not node.outputs[0].ndim


def may_ignore_solver(value: Variable) -> bool:
    """Whether a solver lies in a branch of a switch, so that g can be defined where it fails."""
    choices = (node for node in toposort([value]) if _is_choice(node))
    return any(any(solver_ops(node.inputs[1:])) for node in choices)


def nan_where_solver_failed(value: Variable) -> Variable:
    """The scalar ``value``, NaN wherever it rests on a failed solver call.

    A comparison such as ``stress > limit`` would otherwise turn the NaN into a safe answer.
    """
    failed: dict[Variable, Variable] = {}
    for node in toposort([value]):
        marks = [failed[x] for x in node.inputs if x in failed]
        if isinstance(node.op, BlackBoxOp):
            for x in node.outputs:
                failed[x] = reduce(or_, marks, pt.isnan(x).any() if x.ndim else pt.isnan(x))
        elif marks and _is_choice(node):
            test, yes, no = (failed.get(x, np.False_) for x in node.inputs)
            failed[node.outputs[0]] = pt.switch(node.inputs[0], yes, no) | test
        elif marks:
            failed |= dict.fromkeys(node.outputs, reduce(or_, dict.fromkeys(marks)))
    return pt.switch(failed[value], np.nan, value) if value in failed else value
