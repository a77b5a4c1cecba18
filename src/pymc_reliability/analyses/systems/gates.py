"""The logic of a system: gates that fail when at least k of their members do."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice, product
from typing import Any

import numpy as np

from pymc_reliability.core.arrays import Array

type CutSets = list[tuple[int, ...]]


@dataclass(frozen=True)
class Gate:
    """Fails when at least ``k`` members fail. A member is a gate or the number of a mode.

    Methods take arrays whose last axis runs over the modes of the whole system.
    """

    name: str
    k: int
    members: tuple["Gate | int", ...]

    def __hash__(self) -> int:
        return hash((self.name, self.k))  # that of its members would visit shared gates often

    @cached_property
    def from_below(self) -> list["Gate"]:
        """Each gate once, after those inside it."""
        waiting, seen, found = [(self, False)], set[int](), []
        while waiting:
            gate, is_ready = waiting.pop()
            if is_ready:
                found.append(gate)
            elif id(gate) not in seen:
                seen.add(id(gate))
                waiting += [
                    (gate, True),
                    *((x, False) for x in gate.members if isinstance(x, Gate)),
                ]
        return found

    def gates(self) -> list["Gate"]:
        """This gate, then those inside it."""
        return self.from_below[::-1]

    def folded[T](
        self, of_mode: Callable[[int], T], of_gate: Callable[["Gate", list[T]], T]
    ) -> dict["Gate", T]:
        """A value for each gate, from those of its members."""
        values: dict[Gate, T] = {}
        for gate in self.from_below:
            own = [values[x] if isinstance(x, Gate) else of_mode(x) for x in gate.members]
            values[gate] = of_gate(gate, own)
        return values

    @property
    def is_series(self) -> bool:
        return all(gate.k == 1 for gate in self.from_below)

    def dual(self) -> "Gate":
        """The gate whose cut sets are this one's path sets: modes that keep it safe together."""

        def of_gate(gate: Gate, members: list[Any]) -> Gate:
            return Gate(gate.name, len(members) - gate.k + 1, tuple(members))

        return self.folded(lambda mode: mode, of_gate)[self]  # type: ignore[return-value]

    def _kth_least(self, members: list[Array]) -> Array:
        own = np.stack(members, axis=-1)
        least = own.min(axis=-1)
        if self.k == 1:
            return least
        return np.maximum(np.partition(own, self.k - 1, axis=-1)[..., self.k - 1], least)

    def values(self, margins: Array) -> dict["Gate", Array]:
        """Each gate's limit state: the k-th least of its members', or NaN if any is."""
        return self.folded(lambda mode: margins[..., mode], Gate._kth_least)

    def __call__(self, margins: Array) -> Array:
        return self.values(margins)[self]

    def blame(self, margins: Array) -> dict["Gate | int", Array]:
        """By row, each member's share of the failure. A gate's is split among those that fail."""
        values, shares = (
            self.values(margins),
            dict[Gate | int, Array]({self: np.ones(len(margins))}),
        )
        for gate in self.gates():
            failed = [
                (values[x] if isinstance(x, Gate) else margins[:, x]) <= 0 for x in gate.members
            ]
            each = shares[gate] / np.maximum(np.sum(failed, axis=0), 1)
            for member, fails in zip(gate.members, failed, strict=True):
                shares[member] = shares.get(member, 0.0) + fails * each
        return shares

    def cut_sets(self, most: int) -> CutSets | None:
        """The least sets of modes that fail the gate together; None if there are over ``most``."""

        def of_gate(gate: Gate, options: list[CutSets | None]) -> CutSets | None:
            known = [option for option in options if option is not None]
            if len(known) < len(options):
                return None
            unions = (
                frozenset().union(*parts)
                for chosen in combinations(known, gate.k)
                for parts in product(*chosen)
            )
            if len(found := list(islice(unions, most + 1))) > most:
                return None
            return sorted({tuple(sorted(own)) for own in found if not any(x < own for x in found)})

        def of_mode(mode: int) -> CutSets | None:
            return [(mode,)]

        return self.folded(of_mode, of_gate)[self]
