"""A graph with no black box, as a black box of its inputs."""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.cache import data_under
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.structure import structure_of
from pymc_reliability.graph.traversal import is_random, rebuilt
from pymc_reliability.solvers.blackbox import blackbox


def as_black_box(g: Variable) -> Variable:
    """The same g. A system keeps its gates, and its modes become the outputs of one black box."""
    structure = structure_of(g)
    outputs = [g] if structure is None else list(structure.modes)
    random = [x for x in ancestors(outputs) if is_random(x)]
    reached = list(ancestors(outputs, blockers=random))
    if not any(map(is_random, reached)):
        return g
    # A scalar datum may be what a curve is drawn along.
    data = {x for x in data_under(outputs) if not x.ndim and x.dtype.startswith("float")}
    inputs = [x for x in reached if is_random(x) or x in data]
    arguments = [pt.tensor(dtype=x.dtype, shape=shape_of(x)) for x in inputs]
    values = rebuilt(outputs, replace=dict(zip(inputs, arguments, strict=True)))
    graph = _Graph(g.name or "g", arguments, [x.reshape(()).astype("float64") for x in values])
    learned = blackbox(graph, vectorized=True, outputs=len(outputs))(*inputs)
    learned = learned if isinstance(learned, tuple) else [learned]
    for old, new in zip(outputs, learned, strict=True):
        new.name = old.name
    [whole] = rebuilt([g], replace=dict(zip(outputs, learned, strict=True)))
    whole.name = g.name
    return whole


class _Graph:
    def __init__(self, name: str, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.__name__, self._function = name, Batched(inputs, outputs)

    def __call__(self, *arguments: Array) -> list[Array]:
        types = (x.dtype for x in self._function.inputs)
        return self._function.evaluate([x.astype(t) for x, t in zip(arguments, types, strict=True)])
