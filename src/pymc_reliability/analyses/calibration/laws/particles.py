"""Many draws of a posterior that move at once, on the posterior times a tilt."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pymc_reliability.core.arrays import Array

# By row: a logarithm, and its gradient.
type LogDensity = Callable[[Array], tuple[Array, Array]]


class Particles(NamedTuple):
    """Rows of θ, with the posterior's own log density, and its gradient if the moves use that."""

    thetas: Array
    logs: Array
    slopes: Array

    def at(self, rows: Array) -> "Particles":
        return Particles(*(each[rows] for each in self))

    def where(self, chosen: Array, others: "Particles") -> "Particles":
        pairs = zip(self, others, strict=True)
        return Particles(*(np.where(chosen, own.T, other.T).T for own, other in pairs))


def no_tilt(thetas: Array) -> tuple[Array, Array]:
    return np.zeros(len(thetas)), np.zeros(thetas.shape)


class Moves(Protocol):
    """Markov moves that adapt as they go. ``acceptance`` is that of the latest."""

    acceptance: float

    def particles(self, thetas: Array) -> Particles: ...

    def moved(self, rng: np.random.Generator, start: Particles, tilt: LogDensity) -> Particles: ...

    def afresh(self) -> "Moves":
        """A copy, whose adapting leaves these as they are."""

    def refitted(self, rng: np.random.Generator, to: Particles, tilt: LogDensity) -> "Moves":
        """Suited to these particles, each half of them by the other half."""
