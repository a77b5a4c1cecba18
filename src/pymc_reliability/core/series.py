"""A limit state that is the least of many smooth margins, as one for each time or place."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pymc_reliability.core.arrays import Array


@dataclass(frozen=True)
class Series:
    """``margins(u)`` has a column for each mode, of which the ``counted`` ones make up g.

    ``slopes()`` gives a function, if there is one, from rows of u and a mode for each to that
    mode's margin and gradient. If it ``is_linear``, the margins are so in every column of u but the
    ``parameters``. ``known`` keeps what was costly to learn, for series that count other modes.
    """

    margins: Callable[[Array], Array]
    slopes: Callable[[], Callable[[Array, Array], tuple[Array, Array]] | None]
    counted: Array
    is_linear: bool
    parameters: Array
    known: dict[bytes, Any] = field(default_factory=dict)

    @property
    def is_plane(self) -> bool:
        """Whether each mode fails in a half-space of u."""
        return self.is_linear and not len(self.parameters)
