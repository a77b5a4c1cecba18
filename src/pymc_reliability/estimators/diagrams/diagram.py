"""A binary decision diagram as arrays, and the passes that are made through it.

References
----------
.. [1] Rauzy (1993), "New algorithms for fault trees analysis".
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pymc_reliability.core.arrays import Array

# The numbers of the two terminal nodes.
SAFE, FAILED = 0, 1
# Paths that are not minimal can be countless, so a listing stops after so many steps, and the
# second number more for each variable.
_MOST_STEPS, _STEPS_PER_VARIABLE = 30_000, 100


@dataclass(frozen=True)
class Diagram:
    """Node i asks about ``variable[i]``, and goes on to ``high[i]`` if that is true.

    Nodes come after their children, and those of one variable lie side by side. Methods take
    ``true`` and ``false``, the chances of both answers, with a row for each variable. Only
    positive terms are added, so the smallest probabilities keep all their digits.
    """

    variable: Array
    high: Array
    low: Array
    root: int

    def __len__(self) -> int:
        return len(self.variable)

    @cached_property
    def _layers(self) -> list[tuple[int, slice]]:
        """Each variable with its nodes, from the terminals up."""
        starts = np.flatnonzero(np.diff(self.variable)) + 1
        ends = pairwise([*starts.tolist(), len(self)])
        return [(int(self.variable[start]), slice(start, stop)) for start, stop in ends]

    def values(self, true: Array, false: Array, join: np.ufunc = np.add) -> Array:
        """The probability of failure from each node on, for each column of chances."""
        values = np.empty((len(self), *true.shape[1:]))
        values[SAFE], values[FAILED] = 0.0, 1.0
        for i, nodes in self._layers:
            high, low = values[self.high[nodes]], values[self.low[nodes]]
            high *= true[i]
            low *= false[i]
            join(high, low, out=values[nodes])
        return values

    @cached_property
    def _edges_by_child(self) -> tuple[Array, Array, Array]:
        """Each edge's parent, whether it is a low edge, and where each child's edges begin."""
        children = np.concatenate([self.high[2:], self.low[2:]])
        order = np.argsort(children, kind="stable")
        is_low, parents = np.divmod(order, len(self) - 2)
        return parents + 2, is_low, np.searchsorted(children[order], np.arange(len(self) + 1))

    def derivatives(self, true: Array, false: Array, values: Array) -> Array:
        """Those of the root's value, as each variable's chance of being true rises."""
        derivatives = np.zeros(true.shape)
        if self.root in (SAFE, FAILED):
            return derivatives
        parents, is_low, first = self._edges_by_child
        chances, reached = np.stack([true, false]), np.ones(values.shape)
        for i, nodes in reversed(self._layers):
            if nodes.start != self.root:
                edges = slice(first[nodes.start], first[nodes.stop])
                own = parents[edges]
                flows = reached[own] * chances[is_low[edges], self.variable[own]]
                reached[nodes] = np.add.reduceat(flows, first[nodes] - edges.start)
            gaps = values[self.high[nodes]] - values[self.low[nodes]]
            derivatives[i] = np.sum(reached[nodes] * gaps, axis=0)
        return derivatives

    def draw_failures(
        self, rng: np.random.Generator, true: Array, values: Array, columns: Array
    ) -> Array:
        """Every variable given failure, once for each entry of ``columns`` of the chances."""
        lots = rng.random((len(true), len(columns)))
        answers, node = lots < true[:, columns], np.full(len(columns), self.root)
        for i, _ in reversed(self._layers):
            here = np.flatnonzero(self.variable[node] == i)
            at, own = node[here], columns[here]
            answers[i, here] = lots[i, here] * values[at, own] < (
                true[i, own] * values[self.high[at], own]
            )
            node[here] = np.where(answers[i, here], self.high[at], self.low[at])
        return answers

    def minimal_sets(self, chance: Array, is_event: Array) -> Iterator[frozenset[int]]:
        """The least sets of variables whose events fail the system, the likeliest first.

        A variable's event is that it has the value ``is_event``, and has this ``chance``.
        """
        true, false = np.where(is_event, chance, 1.0), np.where(is_event, 1.0, chance)
        best = self.values(true, false, np.maximum)
        found: list[frozenset[int]] = []
        # Among equal bounds the path that is nearest its end goes first.
        waiting = [(-best[self.root], self.root, 1.0, tuple[int, ...]())]
        for _ in range(_MOST_STEPS + _STEPS_PER_VARIABLE * len(self._layers)):
            if not waiting:
                return
            bound, node, weight, events = heapq.heappop(waiting)
            if not bound or any(each.issubset(events) for each in found):
                continue
            if node == FAILED:
                found.append(frozenset(events))
                yield found[-1]
                continue
            i = int(self.variable[node])
            usual, unusual = int(self.low[node]), int(self.high[node])
            if not is_event[i]:
                usual, unusual = unusual, usual
            for child, own, path in (
                (usual, weight, events),
                (unusual, weight * chance[i], (*events, i)),
            ):
                # Rounding would make equal paths differ, and all of them would be opened at once.
                heapq.heappush(waiting, (-float(f"{own * best[child]:.9e}"), child, own, path))
