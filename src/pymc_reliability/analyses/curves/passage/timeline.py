"""A margin along time, and the limit state of failing up to each of its times."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.curves.groups import dimension_name
from pymc_reliability.core.arrays import Array, blocks
from pymc_reliability.core.system import Elements
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.model_function import GraphLimitState

# Added to the margin at the times that do not count. Infinity would make NaN of differences.
_FAR_FROM_FAILURE = 1e100


class Timeline:
    """``g`` is the least margin, after ``excess`` has been added to that of each time."""

    def __init__(self, model: pm.Model, margin: Variable, dim: str | None, t: Any) -> None:
        self.name, shape = margin.name or "the margin", shape_of(margin)
        if not shape:
            raise InputError(
                f"{self.name} is a scalar. Give its value at each time, before taking a minimum."
            )
        if margin.dtype == "bool":
            raise InputError(f"{self.name} is true or false. Give a margin that is ≤ 0 at failure.")
        axis, dim = _time_axis(model, margin, shape, dim)
        labels = model.root.coords.get(dim) if t is None else t
        self.times = _as_times(np.arange(shape[axis]) if labels is None else labels, shape[axis])
        self.dim = dimension_name(dim or "time")
        others = tuple(i for i in range(len(shape)) if i != axis)
        self.margin = margin.min(axis=others) if others else margin
        self.excess = pytensor.shared(np.zeros(len(self.times)), shape=(len(self.times),))
        self.g = (self.margin + self.excess).min()
        self.g.name = f"least {margin.name or 'margin'}"

    @property
    def elapsed(self) -> Array:
        """The times as numbers. Dates count in days."""
        if self.times.dtype.kind in "Mm":
            return np.asarray((self.times - self.times[0]) / np.timedelta64(1, "D"))
        return self.times.astype(float)


def _time_axis(
    model: pm.Model, margin: Variable, shape: tuple[int, ...], dim: str | None
) -> tuple[int, str | None]:
    """A margin with no dims takes the one of its length among those of its variables."""
    dims_of, lengths = model.root.named_vars_to_dims, model.root.dim_lengths
    own = list(dims_of.get(margin.name, ()))
    if dim is not None and dim not in (own or lengths):
        raise InputError(f"'{dim}' is not one of the dims: {', '.join(map(str, own or lengths))}.")
    if own and (dim in own or len(own) == 1):
        return (own.index(dim), dim) if dim else (0, own[0])
    if len(shape) > 1:
        raise InputError(
            "The margin has several axes. Make it a pm.Deterministic with dims=, and name the one "
            "for time with dim=."
        )
    near = {each for x in ancestors([margin]) for each in dims_of.get(x.name, ()) if each}
    fitting = [each for each in near if shape == (lengths[each].eval(mode="FAST_COMPILE"),)]
    return 0, dim or (fitting[0] if len(fitting) == 1 else None)


def _as_times(labels: Any, size: int) -> Array:
    times = pd.Index(labels).to_numpy() if np.ndim(labels) == 1 else np.empty(0)
    if len(times) != size or times.dtype.kind not in "iufMm" or not (times[1:] > times[:-1]).all():
        raise InputError(f"The times must be {size} rising numbers or dates. Pass them as t=.")
    return times


@dataclass(frozen=True)
class Horizons:
    """``whole`` is the limit state over all the times, with the excess as its given variable."""

    timeline: Timeline
    whole: GraphLimitState

    @cached_property
    def elements(self) -> Elements | None:
        return self.whole.elements()

    def until(self, last: int) -> GraphLimitState:
        """Failure at any of the times up to the one numbered ``last``."""
        excess = _FAR_FROM_FAILURE * (np.arange(len(self.timeline.times)) > last)
        return _Until(self.whole.function, (excess,), self.whole.backend, self)

    @cached_property
    def _margin(self) -> Batched:
        function = self.whole.function
        return Batched(function.inputs[:1], [function.lowering.lowered(self.timeline.margin)])

    def failed(self, u: Array, last: int) -> Array:
        """For failures up to ``last``, the times at which each fails."""
        parts = []
        for rows in blocks(len(u), len(self.timeline.times)):
            margin = self._margin(u[rows], backend=self.whole.backend)[0][:, : last + 1]
            # Rounding must not leave a failure on the boundary without its time.
            parts.append(margin <= np.maximum(margin.min(axis=1, keepdims=True), 0.0))
        return np.concatenate(parts)


@dataclass(frozen=True)
class _Until(GraphLimitState):
    """Its modes are some of the whole's, whose planes are then found only once."""

    horizons: Horizons | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"horizons": None}

    def elements(self) -> Elements | None:
        if self.horizons is None or (elements := self.horizons.elements) is None:
            return None
        # The excess makes time the last axis of every part.
        counted = np.resize(self.given[0] == 0, len(elements.counted))
        return replace(elements, whole=self, counted=counted)
