"""Whether a function of a model is logic on events, and that logic for its present values."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.logic import Circuit
from pymc_reliability.graph.backends.batched import has_blackbox
from pymc_reliability.graph.backends.numpy_backend import OperationFailed, evaluate
from pymc_reliability.graph.cache import data_under
from pymc_reliability.graph.logic.graph_logic import TracedGraph
from pymc_reliability.graph.logic.region import Region, region_of
from pymc_reliability.graph.logic.sources import Sources
from pymc_reliability.graph.logic.terms import Element, NotLogic
from pymc_reliability.graph.logic.tracing import Tracer
from pymc_reliability.graph.lowering import Lowering

# Up to so many events, the search finds each way to fail and follows g's own slopes there.
_FEW_EVENTS = 8
# Beyond this many other elements for each drawn one, a graph is a field or a process, and no tree.
_OTHERS_PER_DRAWN, _FEW_OTHERS = 10, 100


class LogicReader:
    """``name`` gives the words for an element of a lowered variable.

    An input that g reads other than through a draw is ``held``: it is traced as a constant, as data
    are, and so the graph is read again for each of its values.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        value: Variable,
        valid: Sequence[Variable],
        lowering: Lowering,
        name: Callable[[Variable, int], str],
    ) -> None:
        self._inputs, self._value, self._valid = inputs, value, valid
        self._lowering, self._name = lowering, name
        draws = [lowering.lowered(draw.variable) for draw in lowering.draws]
        read = set(ancestors([value], blockers=draws)) if len(inputs) > 1 else set()
        self.held = [x for x in inputs[1:] if x in read]
        self._latest: tuple[list[bytes], TracedGraph | None] | None = None
        self._diagrams: dict[Any, Any] = {}

    @cached_property
    def _region(self) -> Region:
        varying = [x for x in self._inputs if x not in self.held]
        return region_of(self._value, self._lowering, varying)

    @cached_property
    def _data(self) -> list[Variable]:
        return data_under(self._region.constants)

    def read(self, given: Sequence[Array]) -> TracedGraph | None:
        """None unless summing the events out is both possible and worthwhile."""
        if not self._region.may_have_events:
            return None
        values = dict(zip(self._inputs, [np.zeros(self._lowering.dim), *given], strict=True))
        fixed = [*(values[x] for x in self.held), *(x.get_value(borrow=True) for x in self._data)]
        key = [np.asarray(each).tobytes() for each in fixed]
        if self._latest is None or self._latest[0] != key:
            try:
                self._latest = key, self._traced(values)
            except (NotLogic, OperationFailed):
                self._latest = key, None
        return self._latest[1]

    def _traced(self, values: dict[Variable, Array]) -> TracedGraph | None:
        region = self._region
        ends = [*region.draws, *region.opaque]
        unsized = [x for x in ends if None in x.type.shape]
        if has_blackbox(wanted := [*region.constants, *unsized]):
            return None
        known = dict(zip(wanted, evaluate(wanted, values), strict=True))
        shapes = {x: known.pop(x).shape if x in known else x.type.shape for x in ends}
        drawn, others = (
            sum(np.prod(shapes[x]) for x in xs) for xs in (region.draws, region.opaque)
        )
        if others > _OTHERS_PER_DRAWN * drawn + _FEW_OTHERS:
            return None

        @cache
        def spreads(x: Variable) -> Array:
            u = self._lowering.u
            ends = [evaluate([x], values | {u: values[u] + side})[0] for side in (-1, 1)]
            return np.abs(ends[1] - ends[0]).ravel()

        def spread(element: Element) -> float:
            is_costly = has_blackbox([element.variable])
            return 0.0 if is_costly else float(spreads(element.variable)[element.index])

        tracer = Tracer(region, known, shapes)
        failure, circuit = tracer.failure(self._value), tracer.terms.circuit
        sources = Sources(tracer, failure, region.draws, spread, self._name)
        traced = TracedGraph(
            self._inputs,
            self._valid,
            self._lowering,
            region,
            circuit,
            failure,
            sources,
            self._diagrams,
        )
        return traced if _is_worthwhile(traced, region) else None


def _is_worthwhile(traced: TracedGraph, region: Region) -> bool:
    """Margins in series, and a few events beside a margin, are what the search is best at."""
    events = sum(source.column is not None for source in traced.sources)
    if traced.is_fixed:
        return events > 1 or (region.has_steps and len(traced.sources) == events)
    if not traced.random_conditions and region.has_steps:
        return events > 0
    is_series = not region.has_steps and _is_series(traced.circuit, traced.failure)
    return events > max(_FEW_EVENTS, len(traced.sources) - events) and not is_series


def _is_series(circuit: Circuit, failure: int) -> bool:
    gates = [circuit.members[node] for node in circuit.under([failure])]
    has_and = any(each < 0 and circuit.members[-each] for members in gates for each in members)
    return failure < 0 and not has_and
