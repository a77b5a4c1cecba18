"""Variables of ``pymc.dims``, whose values enter a limit state as ordinary tensors."""

from collections.abc import Mapping, Sequence

import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.traversal import is_labelled, is_random


def tensor_sides(roots: Sequence[Variable], variables: Sequence[Variable]) -> list[Variable]:
    """``variables``, with the labelled ones replaced by the tensors made from them alone."""
    plain = [x for x in variables if not is_labelled(x)]
    if len(plain) == len(variables):
        return plain
    sides: list[Variable] = []
    for x in ancestors(roots, blockers=variables):
        if x.owner and not is_labelled(x) and any(map(is_labelled, x.owner.inputs)):
            sources = list(ancestors([x], blockers=variables))
            if set(sources) & set(variables) and not any(
                map(is_random, set(sources) - set(variables))
            ):
                x.name = x.name or x.owner.inputs[0].name or f"value {len(sides)}"
                sides.append(x)
    reached = set(ancestors(roots, blockers=[*sides, *plain]))
    return [x for x in (*plain, *sides) if x in reached]


def as_tensors(
    outputs: Sequence[Variable], replace: Mapping[Variable, Variable] | None = None
) -> list[Variable]:
    """A copy of the graph in which no labelled operation is left."""
    outputs = [pt.as_tensor(x, allow_xtensor_conversion=True) for x in outputs]
    outputs = clone_replace(outputs, dict(replace or {}), rebuild_strict=False)
    if any(map(is_labelled, ancestors(outputs))):
        outputs = rewrite_graph(outputs, include=("lower_xtensor",))
    return list(outputs)


def placeholders_for(
    variables: Sequence[Variable], values: Sequence[Array]
) -> tuple[list[Variable], dict[Variable, Variable]]:
    """A tensor for one draw of each variable's ``values``, and what to put in its place."""
    pairs = zip(variables, values, strict=True)
    inputs = [pt.tensor(x.name, dtype=x.dtype, shape=value.shape[1:]) for x, value in pairs]
    return inputs, {x: x.type.filter_variable(y) for x, y in zip(variables, inputs, strict=True)}
