"""Discrete inputs, each of whose states is an interval of one column of u."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from pymc_reliability.core.arrays import Array

# Groups of states, of each of which one must hold. No two groups share a column.
type Pins = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class States:
    """The discrete ``columns`` of u, and for each the scores at which its state changes.

    States are numbered through all the columns in turn, so one number names a column too.
    """

    columns: Array
    cuts: tuple[Array, ...]

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def first(self) -> Array:
        """The number of each column's first state, and then the count of all."""
        return np.cumsum([0, *(len(cuts) + 1 for cuts in self.cuts)])

    @cached_property
    def owner(self) -> Array:
        """For each state, which of the discrete columns has it."""
        return np.repeat(np.arange(len(self)), np.diff(self.first))

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        lower = np.concatenate([[], *(np.append(-np.inf, cuts) for cuts in self.cuts)])
        return lower, np.concatenate([[], *(np.append(cuts, np.inf) for cuts in self.cuts)])

    @cached_property
    def chance(self) -> Array:
        lower, upper = self.ends
        return np.where(lower > 0, ndtr(-lower) - ndtr(-upper), ndtr(upper) - ndtr(lower))

    @cached_property
    def likeliest(self) -> Array:
        parts = np.split(self.chance, self.first[1:-1])[: len(self)]
        return self.first[:-1] + np.array([part.argmax() for part in parts], dtype=int)

    def of(self, z: Array) -> Array:
        """The states at rows of the discrete columns' scores."""
        states = np.empty(z.shape, dtype=int)
        for i, cuts in enumerate(self.cuts):
            states[..., i] = self.first[i] + np.searchsorted(cuts, z[..., i])
        return states

    def scores(self, states: Array, level: Array | float = 0.5) -> Array:
        """The score at a ``level`` of each state's own probability."""
        lower, upper = (end[states] for end in self.ends)
        side = np.where(lower > 0, -1.0, 1.0)
        outer = np.where(lower > 0, -upper, lower)
        return np.asarray(side * ndtri(ndtr(outer) + level * self.chance[states]))

    def normalised(self, weights: Array) -> Array:
        return weights / np.bincount(self.owner, weights)[self.owner]

    def flattened(self, scale: float) -> Array | None:
        """What a wider spread is to a normal: the probabilities to the power 1 / scale²."""
        return self.normalised(self.chance ** (max(scale, 1.0) ** -2)) if len(self) else None

    def chance_of(self, pins: Pins) -> float:
        """A little too high where a group spans several columns, whose states can coincide."""
        return float(np.prod([self.chance[list(group)].sum() for group in pins]))

    def first_of(self, pins: Pins) -> Array:
        """A state for each column: the first of each group, and otherwise the likeliest."""
        held, firsts = self.likeliest.copy(), [group[0] for group in pins]
        held[self.owner[firsts]] = firsts
        return held

    def log_counts(self, held: Array, each: Sequence[Pins]) -> Array:
        """By row and for ``each``: the log of the number of ways in which its pins are met."""
        groups = [group for pins in each for group in pins]
        if not groups or not len(held):
            return np.zeros((len(held), len(each)))
        members = np.zeros((len(self.chance), len(groups)), dtype=np.float32)
        for i, group in enumerate(groups):
            members[list(group), i] = 1
        with np.errstate(divide="ignore"):
            logs = np.log(self.indicators(held) @ members)
        sizes = np.array([len(pins) for pins in each])
        counts = np.zeros((len(held), len(each)))
        counts[:, sizes > 0] = np.add.reduceat(logs, (np.cumsum(sizes) - sizes)[sizes > 0], axis=1)
        return counts

    def indicators(self, held: Array) -> sparse.csr_array:
        entries = (
            np.ones(held.size, dtype=np.float32),
            held.ravel(),
            np.arange(0, held.size + 1, len(self)),
        )
        return sparse.csr_array(entries, shape=(len(held), len(self.chance)))

    def pin(self, rng: np.random.Generator, pins: Pins, z: Array) -> None:
        """Bring about one state of each group in each row, in proportion to their chances."""
        for group in map(np.array, pins):
            so_far = np.cumsum(self.chance[group])
            chosen = group[np.searchsorted(so_far, so_far[-1] * rng.random(len(z)))]
            z[np.arange(len(z)), self.owner[chosen]] = self.scores(
                chosen, rng.uniform(1e-9, 1 - 1e-9, len(z))
            )

    def draw(self, rng: np.random.Generator, chances: Array, size: int) -> Array:
        """Scores whose states have these ``chances``, and that are normal within each state."""
        levels = np.arange(len(self)) + rng.uniform(1e-9, 1 - 1e-9, (size, len(self)))
        states = np.searchsorted(np.cumsum(chances), levels)
        return self.scores(states, rng.uniform(1e-9, 1 - 1e-9, states.shape))

    def split(self, u: Array) -> tuple[Array, Array]:
        """The discrete columns, and the continuous ones."""
        return u[..., self.columns], np.delete(u, self.columns, axis=-1) if len(self) else u

    def joined(self, z: Array, continuous: Array) -> Array:
        if not len(self):
            return continuous
        u = np.empty((*continuous.shape[:-1], len(self) + continuous.shape[-1]))
        u[..., self.columns] = z
        u[..., np.delete(np.arange(u.shape[-1]), self.columns)] = continuous
        return u

    def lifted(self, directions: Array) -> Array:
        """Directions among the continuous columns, as directions in all of u."""
        return self.joined(np.zeros((len(directions), len(self))), directions)

    def leading(self) -> "States":
        """The same states, in the first columns."""
        return replace(self, columns=np.arange(len(self)))


NO_STATES = States(np.empty(0, dtype=int), ())


class Events(NamedTuple):
    """``states``, among which are Bernoulli events whose chances vary, at their mean chances.

    ``varying`` has the places of those among the columns, and ``chances`` gives theirs for rows of
    u. They ``are_all`` that g reads if other inputs reach it only through those chances.
    """

    states: States = NO_STATES
    are_all: bool = False
    varying: Array = np.empty(0, dtype=int)
    chances: Callable[[Array], Array] = lambda u: u[:, :0]
