"""Traced logic in the form that the estimators take."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.limit_state import SearchHints
from pymc_reliability.core.logic import Circuit, Logic
from pymc_reliability.core.states import States
from pymc_reliability.graph.backends.batched import Backend, Batched
from pymc_reliability.graph.branches import BranchMargins, GraphBranches
from pymc_reliability.graph.discrete_inputs import discrete_states, varying_events
from pymc_reliability.graph.logic.arithmetic import expression_of
from pymc_reliability.graph.logic.chances import Chances
from pymc_reliability.graph.logic.region import Region
from pymc_reliability.graph.logic.sources import Sources
from pymc_reliability.graph.lowering import Lowering
from pymc_reliability.graph.sizing import dependents
from pymc_reliability.graph.traversal import rebuilt


class TracedGraph:
    """The circuit, and the graph of what its chances read.

    That graph takes the kept columns and one more, and then the function's other ``inputs``. Each
    of ``valid`` must hold for g to have a value.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        valid: Sequence[Variable],
        lowering: Lowering,
        region: Region,
        circuit: Circuit,
        failure: int,
        found: Sources,
        diagrams: dict[Any, Any],
    ) -> None:
        self.circuit, self.failure, self.diagrams = circuit, failure, diagrams
        self.sources, self.leaves, self.chances = (
            found.sources,
            found.leaves,
            Chances(found.recipes),
        )
        self._lowering, self._valid, self._given = lowering, valid, inputs[1:]
        is_kept = np.ones(lowering.dim, dtype=bool)
        for scored in region.draws.values():
            is_kept[scored.start : scored.stop] = False
        is_kept[found.kept_columns] = True
        self.kept = np.flatnonzero(is_kept)

        self._variables = list(dict.fromkeys(each.variable for each in self.chances.elements))
        varying = dependents(self._variables, [lowering.u]).varying
        self.is_fixed = varying.isdisjoint(self._variables)
        self.random_conditions = [
            margin
            for margin in found.conditions
            if any(getattr(part, "variable", None) in varying for part, _ in margin.parts.items)
        ]

    @cached_property
    def _own_u(self) -> Variable:
        return pt.dvector("kept")

    def _in_kept(self, outputs: Sequence[Variable]) -> list[Variable]:
        u = pt.zeros(self._lowering.dim)[self.kept].set(self._own_u[:-1])
        return rebuilt(outputs, replace={self._lowering.u: u})

    @cached_property
    def _read(self) -> Variable:
        """The elements that the chances read, and a last one that is NaN where g is."""
        indices: dict[Variable, list[int]] = {x: [] for x in self._variables}
        for element in self.chances.elements:
            indices[element.variable].append(element.index)
        parts = [x.astype("float64").ravel()[np.array(own)] for x, own in indices.items()]
        is_valid = pt.stack([np.array(True), *self._valid]).all()
        return pt.concatenate([*parts, pt.switch(is_valid, np.zeros(1), np.nan)])

    @cached_property
    def positions(self) -> Array:
        """Where each element of the chances lies among those that are read."""
        rank = {x: i for i, x in enumerate(self._variables)}
        order = np.argsort([rank[each.variable] for each in self.chances.elements], kind="stable")
        return np.argsort(order)

    @cached_property
    def elements(self) -> Batched:
        return Batched([self._own_u, *self._given], self._in_kept([self._read]))

    @cached_property
    def weighted(self) -> Batched | None:
        """With a last input that weighs the elements: their sum, and its gradient."""
        weights = pt.dvector("weights")
        total = self._in_kept([(self._read[:-1] * weights).sum()])
        try:
            return Batched([self._own_u, *self._given, weights], total).with_gradient()
        except Exception:  # PyTensor raises errors of many kinds
            return None

    @cached_property
    def branches(self) -> BranchMargins:
        lowering, value = self._lowering, self._read[:-1].sum()
        read = set(ancestors([value]))
        draws = [x for draw in lowering.draws if (x := lowering.lowered(draw.variable)) in read]
        jumps = [
            *map(expression_of, self.random_conditions),
            *varying_events(lowering, value).values(),
        ]
        value, *others = self._in_kept([value, *draws, *jumps])
        inputs = [self._own_u, *self._given]
        return BranchMargins(inputs, value, others[: len(draws)], others[len(draws) :])

    @cached_property
    def states(self) -> States:
        found = discrete_states(self._lowering, self._read, among=self.kept)
        return replace(found, columns=np.searchsorted(self.kept, found.columns))


class GraphLogic(Logic):
    """``arguments`` adds the values of the function's other inputs to rows of u."""

    def __init__(
        self,
        traced: TracedGraph,
        arguments: Callable[[Array], list[Array]],
        is_cheap: bool,
        backend: Backend | None,
    ) -> None:
        self._traced, self._arguments, self._backend = traced, arguments, backend
        self.circuit, self.failure, self.leaves = traced.circuit, traced.failure, traced.leaves
        self.sources, self.kept, self.known = traced.sources, traced.kept, traced.diagrams
        self.is_fixed, self.is_cheap = traced.is_fixed, is_cheap

    def _inputs(self, kept: Array) -> list[Array]:
        return self._arguments(np.column_stack([kept, np.zeros(len(kept))]))

    def _elements(self, inputs: Sequence[Array]) -> tuple[Array, Array]:
        """With a column that is NaN where a parameter is invalid, and otherwise 0."""
        [read] = self._traced.elements(*inputs, backend=self._backend)
        return read[:, self._traced.positions], read[:, -1:]

    def _chances(self, inputs: Sequence[Array]) -> Array:
        elements, invalid = self._elements(inputs)
        return np.asarray(self._traced.chances(elements) + invalid)

    def chances(self, kept: Array) -> Array:
        return self._chances(self._inputs(kept))

    def chances_given(self, given: Sequence[Array]) -> Array:
        """Of logic that is fixed, for rows of the function's other inputs."""
        return self._chances([np.zeros((len(given[0]), len(self.kept) + 1)), *given])

    @property
    def has_gradient(self) -> bool:
        return self._traced.weighted is not None

    def slopes(self, kept: Array, weights: Array) -> Array:
        traced = self._traced
        assert traced.weighted is not None
        own = traced.chances.slopes(self._elements(self._inputs(kept))[0], weights)
        return traced.weighted(*self._inputs(kept), own[:, np.argsort(traced.positions)])[1][:, :-1]

    @cached_property
    def hints(self) -> SearchHints:
        traced = self._traced
        branches = GraphBranches(traced.branches, self._arguments, len(self.kept) + 1)
        return SearchHints(
            branches=branches if traced.branches else None,
            states=traced.states,
            cheap=self.is_cheap,
        )
