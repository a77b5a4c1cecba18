"""A limit state as logic on independent events, whose chances may rest on the other inputs."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array

if TYPE_CHECKING:
    from pymc_reliability.core.limit_state import SearchHints

# A literal is the number of a node, or its negative for "not".
TRUE, FALSE = 1, -1


class Circuit:
    """Leaves and and-gates. Equal gates are one node, and each is numbered after its members."""

    def __init__(self) -> None:
        self.members: list[tuple[int, ...]] = [(), ()]
        self.leaves: dict[Hashable, int] = {}
        self._gates: dict[frozenset[int], int] = {}

    def _add(self, members: tuple[int, ...]) -> int:
        self.members.append(members)
        return len(self.members) - 1

    def leaf(self, key: Hashable) -> int:
        if key not in self.leaves:
            self.leaves[key] = self._add(())
        return self.leaves[key]

    def all(self, literals: Iterable[int]) -> int:
        members = tuple(dict.fromkeys(each for each in literals if each != TRUE))
        key = frozenset(members)
        if FALSE in key or any(-each in key for each in members):
            return FALSE
        if len(members) < 2:
            return members[0] if members else TRUE
        if key not in self._gates:
            self._gates[key] = self._add(members)
        return self._gates[key]

    def any(self, literals: Iterable[int]) -> int:
        return -self.all(-each for each in literals)

    def under(self, literals: Iterable[int]) -> list[int]:
        """The nodes that these rest on, each after its members."""
        waiting, found = [abs(each) for each in literals], set[int]()
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += map(abs, self.members[node])
        return sorted(found - {TRUE})


class Source(NamedTuple):
    """Exclusive states, one of which holds. They are successive intervals of a ``column`` of u.

    With no column they are a condition on the kept inputs, which gives each a chance of 0 or 1.
    Sources that share a column apply in different cases, each ``when`` that literal holds.
    """

    column: int | None
    labels: tuple[str, ...]
    when: int = TRUE


class Leaf(NamedTuple):
    """It holds where the source with this number is in one of these of its own ``states``."""

    source: int
    states: range


class Logic(ABC):
    """g ≤ 0 where the literal ``failure`` of the ``circuit`` holds.

    The ``sources`` are independent given the ``kept`` columns of u. States are numbered through all
    the sources in turn. ``known`` keeps what was costly to build, for logic of the same form.
    """

    circuit: Circuit
    failure: int
    leaves: Mapping[int, Leaf]
    sources: Sequence[Source]
    kept: Array
    known: dict[Any, Any]
    # Whether the chances are the same whatever the kept inputs are.
    is_fixed: bool
    # Whether g runs no solver and no loop.
    is_cheap: bool

    @abstractmethod
    def chances(self, kept: Array) -> Array:
        """Of each state, for rows of the kept columns. A row is NaN where g is."""

    @property
    @abstractmethod
    def has_gradient(self) -> bool: ...

    @abstractmethod
    def slopes(self, kept: Array, weights: Array) -> Array:
        """By row, the gradient of the sum of the chances times their ``weights``."""

    @property
    @abstractmethod
    def hints(self) -> "SearchHints":
        """For a search among the kept columns, and one more after them."""

    def hold(self, literals: Sequence[int], states: Array) -> Array:
        """A column for each literal, given a column with the own state of each source."""
        values = {TRUE: np.ones(len(states), dtype=bool)}

        def value(literal: int) -> Array:
            return values[literal] if literal > 0 else ~values[-literal]

        for node in self.circuit.under(literals):
            if members := self.circuit.members[node]:
                values[node] = np.all([value(each) for each in members], axis=0)
            else:
                source, own = self.leaves[node]
                values[node] = (states[:, source] >= own.start) & (states[:, source] < own.stop)
        return np.column_stack([value(each) for each in literals])
