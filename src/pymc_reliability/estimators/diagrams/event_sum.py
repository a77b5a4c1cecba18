"""pf given the chances of all states, and draws of the states given failure."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.special import ndtri

from pymc_reliability.core.arrays import TINY, Array, blocks
from pymc_reliability.core.logic import TRUE, Logic
from pymc_reliability.estimators.diagrams.building import diagram_of
from pymc_reliability.estimators.diagrams.diagram import Diagram

# A pass holds about this many numbers, one for each node and row.
_NUMBERS = 2**23


class EventSum:
    """Methods take ``chances`` with a column for each state, as ``Logic.chances`` gives them.

    The diagram asks about a source's states in turn, the rarest first. Each variable has the chance
    of its state given none of the earlier ones, which makes the variables independent.
    """

    def __init__(self, logic: Logic, chains: list[Array], diagram: Diagram) -> None:
        self.logic, self.diagram = logic, diagram
        self.first = np.array([chain.min() for chain in chains], dtype=int)
        self.usual = np.array([chain[-1] for chain in chains], dtype=int)
        self.owner = np.repeat(np.arange(len(chains)), [len(chain) for chain in chains])
        # Sources with equally many states are handled together, a row for each.
        self._chains = [
            np.array([chain for chain in chains if len(chain) == length])
            for length in sorted(set(map(len, chains)))
        ]

    @classmethod
    def of(cls, logic: Logic, typical: Array) -> Self | None:
        """None if the diagram is too large. The ``typical`` chances say which states are usual."""
        ends = np.cumsum([0, *(len(source.labels) for source in logic.sources)])
        # Of two equal states the first is the usual one, as 0 is for a Bernoulli.
        chains = [a + np.argsort(-typical[a:b], kind="stable")[::-1] for a, b in pairwise(ends)]
        diagram = diagram_of(logic, [chain.tolist() for chain in chains])
        return None if diagram is None else cls(logic, chains, diagram)

    def _answers(self, chances: Array) -> tuple[Array, Array]:
        """For each variable, the chances that it is true and that it is false."""
        true, false = np.zeros(chances.T.shape), np.ones(chances.T.shape)
        for chains in self._chains:
            own = chances.T[chains]
            left = np.cumsum(own[:, ::-1], axis=1)[:, ::-1]
            whole = np.maximum(left[:, :-1], TINY)
            true[chains[:, :-1]] = own[:, :-1] / whole
            false[chains[:, :-1]] = np.where(left[:, :-1] > 0, left[:, 1:] / whole, 1.0)
        return true, false

    def _passes(self, chances: Array) -> Iterator[tuple[slice, Array, Array, Array]]:
        for rows in blocks(len(chances), len(self.diagram) + chances.shape[1], _NUMBERS):
            true, false = self._answers(chances[rows])
            yield rows, true, false, self.diagram.values(true, false)

    def pf(self, chances: Array) -> Array:
        pf = np.empty(len(chances))
        for rows, _, _, values in self._passes(chances):
            pf[rows] = np.minimum(values[self.diagram.root], 1.0)
        return np.where(np.isnan(chances).any(axis=1), np.nan, pf)

    def birnbaum(self, chances: Array) -> tuple[Array, Array]:
        """pf, and for each state how much larger it is there than in the source's usual state."""
        pf, gains = np.empty(len(chances)), np.zeros(chances.T.shape)
        for rows, true, false, values in self._passes(chances):
            pf[rows] = np.minimum(values[self.diagram.root], 1.0)
            derivatives = self.diagram.derivatives(true, false, values)
            for chains in self._chains:
                asked = np.cumprod(false[chains], axis=1)
                # A derivative compares a state with the mean of those after it.
                later = np.zeros(asked[:, 0].shape)
                for k in reversed(range(chains.shape[1] - 1)):
                    states = chains[:, k]
                    reached = np.maximum(asked[:, k - 1], TINY) if k else 1.0
                    gains[states, rows] = gain = derivatives[states] / reached + later
                    later = true[states] * gain + false[states] * later
        return np.where(np.isnan(chances).any(axis=1), np.nan, pf), gains.T

    def draw_failures(self, rng: np.random.Generator, chances: Array, copies: int) -> Array:
        """The state of each source given failure, in so many rows for each row of ``chances``."""
        parts = []
        for _, true, _, values in self._passes(chances):
            columns = np.repeat(np.arange(true.shape[1]), copies)
            answers = self.diagram.draw_failures(rng, true, values, columns)
            answers[self.usual] = True
            states = np.empty((len(columns), len(self.usual)), dtype=int)
            for chains in self._chains:
                held = np.take_along_axis(chains, answers[chains].argmax(axis=1), axis=1)
                states[:, self.owner[chains[:, 0]]] = held.T
            parts.append(states)
        return np.concatenate(parts)

    def fails(self, states: Array) -> Array:
        return self.logic.hold([self.logic.failure], states - self.first)[:, 0]

    def _beside(self, chances: Array) -> tuple[Array, Array]:
        """For each state, the chances of those below it and of those above it."""
        below, above = np.zeros(chances.shape), np.zeros(chances.shape)
        for chains in self._chains:
            states = np.sort(chains, axis=1)
            below[:, states[:, 1:]] = np.cumsum(chances[:, states[:, :-1]], axis=2)
            above[:, states[:, -2::-1]] = np.cumsum(chances[:, states[:, :0:-1]], axis=2)
        return below, above

    def scores(self, chances: Array, states: Array, levels: Array | None = None) -> Array:
        """Each source's score at ``levels`` of its state, or else where that is nearest to 0."""
        chances = np.broadcast_to(chances, (len(states), chances.shape[1]))
        own, below, above = (
            np.take_along_axis(each, states, axis=1) for each in (chances, *self._beside(chances))
        )
        if levels is None:
            levels = np.clip((0.5 - below) / np.maximum(own, TINY), 1e-9, 1 - 1e-9)
        lower, upper = below + levels * own, above + (1 - levels) * own
        size = ndtri(np.clip(np.minimum(lower, upper), TINY, 0.5))
        return np.where(lower < upper, size, -size)

    @cached_property
    def _in_columns(self) -> list[tuple[int, int, int]]:
        sources = enumerate(self.logic.sources)
        return [(i, each.column, each.when) for i, each in sources if each.column is not None]

    def rows(self, others: Array, kept: Array, states: Array, scores: Array) -> Array:
        """Whole rows of u. ``others`` fills the columns that g does not read."""
        u = others.copy()
        u[:, self.logic.kept] = kept
        cases = list({TRUE, *(when for _, _, when in self._in_columns)})
        applies = dict(zip(cases, self.logic.hold(cases, states - self.first).T, strict=True))
        for source, column, when in self._in_columns:
            u[applies[when], column] = scores[applies[when], source]
        return u
