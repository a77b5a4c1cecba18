"""What a result records of the model that it came from."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.imprecise.nodes import ImpreciseRV
from pymc_reliability.errors import InputError
from pymc_reliability.graph.cache import cached
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.observed import data_nodes
from pymc_reliability.graph.traversal import is_random
from pymc_reliability.inputs.copulas.base import CopulaRV
from pymc_reliability.inputs.wording import law_text, text_of
from pymc_reliability.results.inputs import Input, Role
from pymc_reliability.solvers.graph_nodes import solver_ops


def inputs_of(model: pm.Model, g: Variable) -> list[Input]:
    """All that g or the data depend on, in the model's order. ``pm.Data`` is as it stands now."""
    roots = [g, *data_nodes(model)]
    found = cached(model, (Input, g), roots, lambda: list(_described(model.root, roots)))
    return [
        replace(each, law=text_of(model.root[each.name].get_value())) if each.law == "" else each
        for each in found
    ]


def _described(model: pm.Model, roots: list[Variable]) -> Iterator[Input]:
    upstream, data = set(ancestors(roots)), set(model.data_vars)
    for name, x in model.named_vars.items():
        if x not in upstream or hasattr(x.tag, "expansion"):
            continue
        if x in data:
            yield Input(name, "fixed", "" if hasattr(x, "get_value") else text_of(x))
        elif x in model.potentials:
            yield Input(name, "observed", "Potential")
        elif is_random(x) or hasattr(x.tag, "law"):
            level = getattr(x.tag, "level", None)
            yield Input(name, _role(model, x), law_text(x), _size(x), level)
    for name in dict.fromkeys(op.solver.name for op in solver_ops(roots)):
        yield Input(name, "solver", "Black box")


def _role(model: pm.Model, x: Variable) -> Role:
    if x in model.observed_RVs:
        return "observed"
    if isinstance(x.owner.op, CopulaRV):
        return "copula"
    return "imprecise" if isinstance(x.owner.op, ImpreciseRV) else "random"


def _size(x: Variable) -> int | None:
    try:
        return prod(shape_of(x))
    except (InputError, TypeError):  # as for a variable of pymc.dims
        return None
