"""Cut sets and importance, read from a diagram."""

from itertools import islice

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.causes import Causes, CutSet
from pymc_reliability.estimators.diagrams.event_sum import EventSum

_LISTED = 20
# Where chances vary, the order at their mean may not be the true one, so more are tried.
_TRIED = 60
# Of two states the rarer is the event, unless it is this likely and makes failure less so.
_COMMON = 0.1


class Explanation:
    """From rows of ``chances``: first at failures whose ``weights`` sum to pf, then ordinary ones.

    Each set serves where the other has few rows, so they are weighed as one mixture.
    """

    def __init__(self, events: EventSum, chances: Array, weights: Array) -> None:
        self._events, self._chances, self._pf = events, chances, weights.sum()
        pf, gains = events.birnbaum(chances)
        ordinary = len(chances) - len(weights)
        shares = np.append(weights / self._pf, np.ones(ordinary) / max(ordinary, 1))
        # They turn a sum over the rows into a mean over the inputs' own law.
        self._weights = shares / (pf / self._pf + (ordinary > 0))
        self._at_failure = (self._weights * pf) @ chances / (self._weights @ pf)

        owner, states = events.owner, np.arange(len(events.owner))
        self._variables = np.setdiff1d(states, events.usual)
        is_pair = np.bincount(owner)[owner] == 2
        self._is_event = ~(is_pair & (self._weights @ gains < 0) & (self._at_failure > _COMMON))
        # For each variable of the diagram, the state that is its event.
        self._state = np.where(self._is_event, states, events.usual[owner])
        self._gains = np.where(self._is_event, gains, -gains)

    def cut_sets(self, count: int, chances: Array | None = None) -> list[Array]:
        """The states of each, in their order at these ``chances`` or at the mean ones."""
        chances = self._at_failure if chances is None else chances
        found = list(
            islice(self._events.diagram.minimal_sets(chances[self._state], self._is_event), count)
        )
        least = [own for own in found if not any(other < own for other in found)]
        return [self._state[sorted(own)] for own in least]

    def states_in(self, cut_set: Array) -> Array:
        """The state of each source when just these events occur."""
        events = self._events
        states, turned = events.usual.copy(), self._variables[~self._is_event[self._variables]]
        states[events.owner[turned]] = turned
        states[events.owner[cut_set]] = cut_set
        return states

    def causes(self) -> Causes:
        probability = self._weights @ self._chances / self._weights.sum()
        labels = [label for source in self._events.logic.sources for label in source.labels]
        cut_sets = [
            CutSet(
                tuple(labels[state] for state in states),
                float(self._weights @ self._chances[:, states].prod(axis=1)),
            )
            for states in self.cut_sets(_TRIED if len(self._chances) > 1 else _LISTED)
        ]
        cut_sets.sort(key=lambda each: -each.probability)
        states, gains = self._state[self._variables], self._gains[:, self._variables]
        shares = self._weights @ (gains * self._chances[:, states]) / self._pf
        order = np.argsort(-shares, kind="stable")
        return Causes(
            cut_sets[:_LISTED],
            [labels[state] for state in states[order]],
            probability[states[order]],
            (self._weights @ gains)[order],
            shares[order],
        )
