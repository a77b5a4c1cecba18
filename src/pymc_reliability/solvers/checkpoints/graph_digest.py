"""Digests of a graph that are equal whenever the same model is built, in any process."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from pymc_reliability.solvers.blackbox import BlackBoxOp
from pymc_reliability.solvers.checkpoints.code_digest import describe, digest
from pymc_reliability.solvers.graph_nodes import solver_ops
from pymc_reliability.solvers.workers.libraries import is_users


def _op_digest(op: Any) -> str:
    if isinstance(op, BlackBoxOp):  # a checkpoint judges the function itself apart
        solver = op.solver
        return digest(solver.outputs, solver.returns, op.gradient is None, op.slopes)
    parts: list[Any] = [type(op).__name__]
    if (inner := getattr(op, "fgraph", None)) is not None:
        parts += [graph_digest(inner.outputs, inner.inputs), str(getattr(op, "info", ""))]
    for name in getattr(op, "__props__", None) or ():
        value = getattr(op, name, None)
        if hasattr(value, "make_node"):
            parts.append(_op_digest(value))
        elif value is not inner:
            parts.append(describe(name, value, into_libraries=False))
    # Such as the function behind wrap_py, or an operation that the user wrote.
    own = [x for x in (type(op), *getattr(op, "__dict__", {}).values()) if callable(x)]
    own = [x for x in own if is_users(getattr(x, "__module__", None) or "builtins")]
    return digest(*parts, *(describe("", x, into_libraries=False) for x in own))


def _leaf_digest(x: Variable) -> str:
    if isinstance(x.type, RandomType) or not isinstance(x, Constant | SharedVariable):
        return digest(str(x.type))
    value = x.data if isinstance(x, Constant) else x.get_value(borrow=True)
    return digest(value if isinstance(value, np.ndarray) else describe("", value))


def graph_digest(
    outputs: Sequence[Variable], inputs: Sequence[Variable] = (), named: Container[Variable] = ()
) -> str:
    """``inputs`` count by their position and ``named`` variables by their name, and no further."""
    known = {x: digest(i, str(x.type)) for i, x in enumerate(inputs)}
    stops = [x for x in ancestors(outputs) if x in named and x not in outputs]
    known |= {x: digest(x.name) for x in stops}
    for node in toposort(outputs, blockers=[*inputs, *stops]):
        parents = [known.get(x) or _leaf_digest(x) for x in node.inputs]
        whole = digest(_op_digest(node.op), parents)
        for i, x in enumerate(node.outputs):
            known.setdefault(x, digest(whole, i, getattr(x, "dtype", None)))
    return digest([known.get(x) or _leaf_digest(x) for x in outputs])


def roots_of(model: pm.Model, g: Variable) -> list[Variable]:
    """All that pf can depend on."""
    return [g, *model.root.observed_RVs, *model.root.potentials]


def model_digests(model: pm.Model, g: Variable) -> dict[str, str]:
    """One digest for each variable that pf depends on, so that a change can be named."""
    root = model.root
    data = {f"the data of '{x.name}'": root.rvs_to_values[x] for x in root.observed_RVs}
    named = set(root.named_vars.values())
    used = {
        f"'{x.name}'": x for x in ancestors([*roots_of(model, g), *data.values()]) if x in named
    }
    graphs = used | data | ({} if g in named else {"the limit state": g})
    digests = {name: graph_digest([x], named=named) for name, x in graphs.items()}
    return digests | {"which variable is the limit state": g.name or ""}


def batched_digest(batched: Any) -> str | None:
    """None for a graph with a solver, whose calls are saved one by one."""
    if any(solver_ops(batched.outputs)):
        return None
    return graph_digest(batched.outputs, batched.inputs)
