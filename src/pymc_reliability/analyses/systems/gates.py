"""The logic of a system: gates that fail when at least k of their members do."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice, product

import numpy as np

from pymc_reliability.core.arrays import Array


@dataclass(frozen=True)
class Gate:
    """Fails when at least ``k`` members fail. A member is a gate or the number of a mode.

    Methods take arrays whose last axis runs over the modes of the whole system.
    """

    name: str
    k: int
    members: tuple["Gate | int", ...]

    def gates(self) -> Iterator["Gate"]:
        """This gate, then those inside it."""
        yield self
        for member in self.members:
            if isinstance(member, Gate):
                yield from member.gates()

    @property
    def is_series(self) -> bool:
        return all(gate.k == 1 for gate in self.gates())

    def dual(self) -> "Gate":
        """The gate whose cut sets are this one's path sets: modes that keep it safe together."""
        members = tuple(m.dual() if isinstance(m, Gate) else m for m in self.members)
        return Gate(self.name, len(members) - self.k + 1, members)

    def _members(self, margins: Array) -> Array:
        return np.stack([value_of(member, margins) for member in self.members], axis=-1)

    def __call__(self, margins: Array) -> Array:
        """The gate's limit state: the k-th least of its members', or NaN if any is."""
        flat = not any(isinstance(member, Gate) for member in self.members)
        own = margins[..., np.array(self.members)] if flat else self._members(margins)
        least = own.min(axis=-1)
        if self.k == 1:
            return least
        return np.maximum(np.partition(own, self.k - 1, axis=-1)[..., self.k - 1], least)

    def blame(self, margins: Array, credit: Array) -> Iterator[tuple["Gate | int", Array]]:
        """Split each row's ``credit`` equally among the members that fail there, recursively."""
        failed = self._members(margins) <= 0
        parts = failed * (credit / np.maximum(failed.sum(axis=-1), 1))[:, None]
        for member, part in zip(self.members, parts.T, strict=True):
            yield member, part
            if isinstance(member, Gate):
                yield from member.blame(margins, part)

    def cut_sets(self, most: int) -> list[tuple[int, ...]] | None:
        """The least sets of modes that fail the gate together; None if there are over ``most``."""
        options = [m.cut_sets(most) if isinstance(m, Gate) else [(m,)] for m in self.members]
        known = [option for option in options if option is not None]
        unions = (
            frozenset().union(*parts)
            for chosen in combinations(known, self.k)
            for parts in product(*chosen)
        )
        found = list(islice(unions, most + 1))
        if len(known) < len(options) or len(found) > most:
            return None
        return sorted({tuple(sorted(own)) for own in found if not any(x < own for x in found)})


def value_of(member: Gate | int, margins: Array) -> Array:
    return member(margins) if isinstance(member, Gate) else margins[..., member]
