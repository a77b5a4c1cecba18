"""The failure modes of a limit state: a tree of gates, whose leaves may be arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.logic import Logic

if TYPE_CHECKING:
    from pymc_reliability.core.limit_state import LimitState
    from pymc_reliability.core.problem import Problem

# How closely a method needs the modes of a system to be put on one scale.
type ModeScaling = Literal["none", "rough", "fine"]


@dataclass(frozen=True)
class Elements:
    """The elements of all of a system's leaves, where it fails if any of many smooth ones does.

    ``margins(u)`` has a column for each, and ``whole(u)`` should be the least of those that are
    ``counted``. ``slopes()`` gives a function, if there is one, from rows of u and an element for
    each to its margin and gradient. If it ``is_linear``, the margins are so in every column of u
    but the ``parameters``. ``known`` keeps what was costly to learn, for another ``counted``.
    """

    margins: Callable[[Array], Array]
    whole: Callable[[Array], Array]
    slopes: Callable[[], Callable[[Array, Array], tuple[Array, Array]] | None]
    counted: Array
    is_linear: bool
    parameters: Array
    known: dict[bytes, Any] = field(default_factory=dict)

    @property
    def is_plane(self) -> bool:
        """Whether each fails in a half-space of u."""
        return self.is_linear and not len(self.parameters)


def _none() -> None:
    return None


@dataclass(frozen=True, kw_only=True)
class System:
    """A tree of one leaf. ``analyses.systems`` adds the gates, and named modes under them."""

    elements: Callable[[], Elements | None] = _none
    # Where g is a function of independent events, which can then be summed out.
    logic: Callable[[], Logic | None] = _none

    def lone_modes(self) -> Sequence["LimitState"]:
        """The named modes whose design points are worth a search of their own."""
        return ()

    def prepare(
        self,
        rng: np.random.Generator,
        problem: "Problem",
        scaling: ModeScaling,
        design_point_tolerance: float | None,
    ) -> Callable[[Estimate], Estimate]:
        """Change ``problem`` for one estimate. Return what puts that back in the model's units."""
        return lambda estimate: estimate

    def with_nan_as(self, value: float) -> Self:
        """Only planes are kept, since they have a value everywhere. A diagram gives up at NaN."""

        def planes() -> Elements | None:
            return found if (found := self.elements()) and found.is_plane else None

        return replace(self, elements=planes)


ONE_MODE = System()
