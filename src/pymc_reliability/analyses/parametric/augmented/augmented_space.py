"""The space of the inputs and the hyper-parameters together."""

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.gradient import NullTypeGradError
from scipy.special import ndtr

from pymc_reliability.analyses.reweighting.parameter_box import Box
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.limit_state import LimitState, System
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.columns import join_columns, split_columns
from pymc_reliability.graph.model_function import GraphLimitState, ModelFunction

_GRADIENTS: WeakKeyDictionary[ModelFunction, Batched | None] = WeakKeyDictionary()


@dataclass(frozen=True)
class Instrumental:
    """θ from levels that are uniform on (0, 1), one for each free axis of the box.

    θ is uniform, except along axes that move the edge of a support. Those put a quarter of
    their mass on each end, since some x are possible at an end and hardly anywhere else.
    """

    box: Box
    moving: Array

    @property
    def _stretch(self) -> Array:
        return np.where(self.moving[self.box.free], 2.0, 1.0)

    def theta(self, levels: Array) -> Array:
        return self.box.point(np.clip(0.5 + (levels - 0.5) * self._stretch, 0, 1))

    def slope(self, levels: Array) -> Array:
        inside = np.abs(levels - 0.5) * self._stretch <= 0.5
        return inside * self._stretch * self.box.width[self.box.free]


def _gradient_in_all(function: ModelFunction) -> Batched | None:
    if function not in _GRADIENTS:
        try:
            _GRADIENTS[function] = function.batched.with_gradient(range(len(function.inputs)))
        except (NullTypeGradError, NotImplementedError):
            _GRADIENTS[function] = None
    return _GRADIENTS[function]


@dataclass(frozen=True)
class AugmentedLimitState(LimitState):
    """g over the inputs' standard normals, followed by one for each free hyper-parameter."""

    base: GraphLimitState
    instrumental: Instrumental

    @property
    def dim(self) -> int:
        return self.base.dim + self.instrumental.box.size

    def split(self, rows: Array) -> tuple[Array, Array]:
        """The inputs' normals, and the levels of θ."""
        return rows[:, : self.base.dim], ndtr(rows[:, self.base.dim :])

    def arguments(self, rows: Array) -> list[Array]:
        u, levels = self.split(rows)
        return [u, *split_columns(self.instrumental.theta(levels), self.base.function.placeholders)]

    def __call__(self, u: Array) -> Array:
        return self.base.function.batched(*self.arguments(u), backend=self.base.backend)[0]

    @property
    def has_gradient(self) -> bool:
        return _gradient_in_all(self.base.function) is not None

    def value_and_gradient(self, rows: Array) -> tuple[Array, Array]:
        gradient = _gradient_in_all(self.base.function)
        assert gradient is not None
        value, in_u, *in_theta = gradient(*self.arguments(rows))
        z = rows[:, self.base.dim :]
        chain = self.instrumental.slope(ndtr(z)) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        in_z = join_columns(in_theta, len(rows))[:, self.instrumental.box.free] * chain
        return value, np.concatenate([in_u, in_z], axis=1)

    def margins(self, rows: Array) -> Array:
        margins = self.base.function.margins(*self.arguments(rows), backend=self.base.backend)
        return np.stack(margins, axis=1)

    def mode(self, index: int) -> "AugmentedLimitState":
        return replace(self, base=self.base.mode(index))

    @property
    def system(self) -> System | None:
        if (system := self.base.system) is None:
            return None
        return replace(system, margins=self.margins, mode=self.mode)

    def physical(self, rows: Array) -> dict[str, Array]:
        function, arguments = self.base.function, self.arguments(rows)
        names: list[Any] = [x.name for x in function.given]
        return dict(zip(names, arguments[1:], strict=True)) | function.physical(*arguments)

    def describe(self, row: Array) -> str:
        u, *given = (each[0] for each in self.arguments(row[None]))
        return replace(self.base, given=tuple(given)).describe(u)
