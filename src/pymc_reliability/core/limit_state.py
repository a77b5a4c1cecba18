"""x"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from pymc_reliability.core.arrays import Array


class LimitState(Protocol):
    """g as a function of rows of independent standard normals. Failure is g ≤ 0.

    It may also have:

    - ``has_gradient`` and ``value_and_gradient(u)``, or differences are used;
    - ``describe(u)``, which shows one point in an error message;
    - ``spent``, a running total of evaluations, where a row may take other than one;
    - ``cost``, the most that a row can take, which only Monte Carlo plans for;
    - ``starts``, rows of u from which a search for design points should also begin;
    - ``modes``, limit states of the same u, each of whose design points is such a start;
    - ``design_points``, those that are known already;
    - ``system``, its failure modes and their gate (see ``sampling.system``).
    """

    @property
    def dim(self) -> int: ...

    def __call__(self, u: Array) -> Array: ...


@dataclass(frozen=True)
class FunctionLimitState:
    """A plain vectorised function as a :class:`LimitState`."""

    function: Callable[[Array], Array]
    dim: int

    def __call__(self, u: Array) -> Array:
        return self.function(u)


class Wrapper:
    """Base of limit states that are made from another, ``inner``.

    Only the hooks in ``forwarded`` carry over, since most describe the inner function alone.
    """

    inner: Any
    forwarded: ClassVar[tuple[str, ...]] = ("spent",)

    @property
    def dim(self) -> int:
        return self.inner.dim

    def __getattr__(self, name: str) -> Any:
        if name not in self.forwarded:
            raise AttributeError(name)
        return getattr(self.inner, name)


class NanAs(Wrapper):
    """A limit state that has ``value`` where another is NaN. ``met`` tells if that has happened."""

    forwarded = ("spent", "describe")

    def __init__(self, inner: LimitState, value: float) -> None:
        self.inner, self.value, self.met = inner, value, False

    def __call__(self, u: Array) -> Array:
        g = self.inner(u)
        undefined = np.isnan(g)
        self.met |= bool(undefined.any())
        return np.where(undefined, self.value, g)
