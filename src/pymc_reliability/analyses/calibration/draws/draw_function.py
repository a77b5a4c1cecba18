"""A limit state with some of its variables taken from posterior draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.batched import Backend
from pymc_reliability.graph.columns import join_columns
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
    ) -> Self:
        reached = set(ancestors([g], blockers=variables))
        data = {x: value for x, value in observed_under(model, [g]).items() if x in reached}
        function = model_function(model, g, given=[*variables, *data])
        return cls(function, tuple(values), tuple(data.values()), backend)

    @property
    def dim(self) -> int:
        return self.function.dim

    @cached_property
    def thetas(self) -> Array:
        return join_columns(self.values, len(self.values[0]))

    @property
    def has_gradient(self) -> bool:
        return self.function.with_gradient is not None

    def select(self, draws: Array) -> Self:
        return replace(self, values=tuple(each[draws] for each in self.values))

    def given(self, draws: Array) -> list[Array]:
        fixed = (np.broadcast_to(each, (len(draws), *each.shape)) for each in self.data)
        return [*(each[draws] for each in self.values), *fixed]

    def __call__(self, u: Array, draws: Array) -> Array:
        return self.function.batched(u, *self.given(draws), backend=self.backend)[0]

    def value_and_gradient(self, u: Array, draws: Array) -> tuple[Array, Array]:
        assert self.function.with_gradient is not None
        value, slope = self.function.with_gradient(u, *self.given(draws))
        return value, slope

    def margins(self, u: Array, draws: Array) -> Array:
        return np.stack(self.function.margins(u, *self.given(draws), backend=self.backend), axis=1)

    def mode(self, index: int) -> Self:
        return replace(self, function=self.function.modes[index])

    def physical(self, u: Array, draws: Array) -> dict[str, Array]:
        given = self.given(draws)
        names = [x.name for x in self.function.given[: len(self.values)]]
        return dict(zip(names, given, strict=False)) | self.function.physical(u, *given)

    def at(self, draw: int) -> GraphLimitState:
        values = (each[draw] for each in self.values)
        return self.function.limit_state(*values, *self.data, backend=self.backend)

    def describe(self, u: Array, draw: int) -> str:
        return self.at(draw).describe(u)
