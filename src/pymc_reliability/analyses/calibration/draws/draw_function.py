"""A limit state with some of its variables taken from posterior draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.draws.reading import quantities_read
from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.batched import Backend, Batched
from pymc_reliability.graph.columns import join_columns, split_columns
from pymc_reliability.graph.model_function import GraphLimitState, ModelFunction, model_function
from pymc_reliability.graph.observed import observed_under


@dataclass(frozen=True)
class GraphDrawFunction:
    """``function`` with its given variables from ``values``, by draw, and then from ``data``."""

    function: ModelFunction
    values: tuple[Array, ...]
    data: tuple[Array, ...]
    backend: Backend | None

    @classmethod
    def of(
        cls,
        model: pm.Model,
        g: Variable,
        variables: Sequence[Variable],
        values: Sequence[Array],
        backend: Backend | None,
        extras: Sequence[Variable] = (),
    ) -> Self:
        reached = set(ancestors([g, *extras], blockers=variables))
        data = {
            x: value for x, value in observed_under(model, [g, *extras]).items() if x in reached
        }
        function = model_function(model, g, [*variables, *data], extras)
        return cls(function, tuple(values), tuple(data.values()), backend)

    @property
    def dim(self) -> int:
        return self.function.dim

    @property
    def count(self) -> int:
        return len(self.values[0])

    @cached_property
    def thetas(self) -> Array:
        return join_columns(self.values, self.count)

    @cached_property
    def _read(self) -> Batched:
        function = self.function
        read = quantities_read(function.value, function.placeholders, function.lowering.u)
        return Batched(function.inputs, read)

    def _quantities(self, values: Sequence[Array]) -> Array:
        count = len(values[0])
        inputs = [np.zeros((count, self.dim)), *self.with_data(values, count)]
        parts = self._read.evaluate(inputs, "numpy") if self._read.outputs else []
        return np.column_stack([np.zeros(count), *(part.reshape(count, -1) for part in parts)])

    @cached_property
    def features(self) -> Array:
        """For each draw, what g reads of it: its parameters, or fewer quantities made of them."""
        if self._quantities([each[:1] for each in self.values]).shape[1] > self.thetas.shape[1]:
            return self.thetas
        found = self._quantities(self.values)
        return found if np.isfinite(found).all() else self.thetas

    @property
    def columns_read(self) -> Array:
        """Those of ``thetas`` whose value changes what g reads, at the first and the last draw."""
        read = np.zeros(self.thetas.shape[1], dtype=bool)
        for columns in np.array_split(np.arange(len(read)), 1 + len(read) // 300):
            for base, other in (self.thetas[[0, -1]], self.thetas[[-1, self.count // 2]]):
                rows = np.tile(base, (1 + len(columns), 1))
                rows[1 + np.arange(len(columns)), columns] = other[columns]
                found = self._quantities(
                    split_columns(rows, self.function.placeholders[: len(self.values)])
                )
                read[columns] |= ~np.isclose(found[1:], found[0], rtol=1e-12, atol=0).all(axis=1)
        # A discrete parameter may have the same value in all three draws.
        return np.flatnonzero(read | np.all(self.thetas == np.round(self.thetas), axis=0))

    @property
    def has_gradient(self) -> bool:
        return self.function.with_gradient is not None

    def select(self, draws: Array) -> Self:
        return replace(self, values=tuple(each[draws] for each in self.values))

    def given(self, draws: Array) -> list[Array]:
        return self.with_data([each[draws] for each in self.values], len(draws))

    def with_data(self, values: Sequence[Array], rows: int) -> list[Array]:
        return [*values, *(np.broadcast_to(each, (rows, *each.shape)) for each in self.data)]

    def __call__(self, u: Array, draws: Array) -> Array:
        return self.function.batched(u, *self.given(draws), backend=self.backend)[0]

    def value_and_gradient(self, u: Array, draws: Array) -> tuple[Array, Array]:
        assert self.function.with_gradient is not None
        value, slope = self.function.with_gradient(u, *self.given(draws))
        return value, slope

    def at(self, draw: int) -> GraphLimitState:
        values = (each[draw] for each in self.values)
        return self.function.limit_state(*values, *self.data, backend=self.backend)
