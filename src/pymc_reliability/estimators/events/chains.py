"""Markov chains among the failures, which swap, add and remove events."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.budget import Allowance
from pymc_reliability.estimators.events.space import EventSpace

_SWAP, _ADD, _REMOVE = range(3)
_MOVE_SHARES = (0.6, 0.2, 0.2)
# The share of swaps that go to a known substitute, and the weight of a substitute's substitute.
_KNOWN_SHARE, _SECOND_HAND = 0.6, 0.3
# Most moves are refused by their odds alone, so there are up to so many for each evaluation.
_MOVES_PER_EVALUATION = 6
_STEPS_BETWEEN_LESSONS = 8
# Excursions begin while this share of the evaluations lasts, in about so many batches.
_STARTING_SHARE, _BATCHES = 0.6, 40
_LONGEST_EXCURSION = 500


class Excursions(NamedTuple):
    """The ``states`` that were passed through, each with the number of its excursion.

    ``starts`` has the row from which each excursion began, and ``unfinished`` those still out.
    """

    states: Array
    numbers: Array
    starts: Array
    unfinished: Array


class FailureChains:
    """They keep the law of the events given failure, except while they are learning."""

    def __init__(self, rng: np.random.Generator, space: EventSpace) -> None:
        self._rng, self._space = rng, space
        self._any = np.sqrt(space.chance) / np.sqrt(space.chance).sum()
        self._substitutes = np.zeros((len(space), len(space)), dtype=np.float32)
        self._swaps = np.tile(self._any, (len(space), 1))

    def wander(self, starts: Array, evaluations: float) -> Array:
        """Learn, and return some of the states that were visited."""
        problem = self._space.problem
        allowance, visited = Allowance(problem, min(evaluations, problem.remaining)), [starts]
        for step in range(1, int(_MOVES_PER_EVALUATION * evaluations / len(starts))):
            if allowance.left < 2 * len(starts):
                break
            visited.append(self._moved(visited[-1], learning=True))
            if not step % _STEPS_BETWEEN_LESSONS:
                self._learn()
        return np.vstack(visited[:: -1 - len(visited) // _STEPS_BETWEEN_LESSONS])

    def excursions(
        self,
        failures: Array,
        shares: Array,
        return_chance: Callable[[Array], Array],
        evaluations: float,
        learning: bool,
    ) -> Excursions:
        """From ``failures``, picked by their ``shares``, each chain moves until it has returned."""
        rng, problem = self._rng, self._space.problem
        allowance = Allowance(problem, min(evaluations, problem.remaining))
        batch = max(int(allowance.size / _BATCHES), 1)
        events, numbers, starts = failures[:0], np.empty(0, dtype=int), np.empty(0, dtype=int)
        visited, owners = [events], [numbers]
        for step in range(1, _LONGEST_EXCURSION):
            if allowance.used < _STARTING_SHARE * allowance.size and step < 4 * _BATCHES:
                rows = rng.choice(len(failures), max(batch - len(events), 0), p=shares)
                events = np.vstack([events, failures[rows]])
                numbers = np.append(numbers, len(starts) + np.arange(len(rows)))
                starts = np.append(starts, rows)
            if not 0 < 2 * len(events) <= allowance.left:
                break
            events = self._moved(events, learning)
            is_out = rng.random(len(events)) >= return_chance(events)
            events, numbers = events[is_out], numbers[is_out]
            visited.append(events)
            owners.append(numbers)
            if learning and not step % _STEPS_BETWEEN_LESSONS and step < 4 * _BATCHES:
                self._learn()
        return Excursions(np.vstack(visited), np.concatenate(owners), starts, numbers)

    def _moved(self, events: Array, learning: bool) -> Array:
        rng, odds, rows = self._rng, self._space.log_odds, np.arange(len(events))
        count, move = events.sum(axis=1), rng.choice(3, len(events), p=_MOVE_SHARES)
        old = np.argmax(events * rng.random(events.shape), axis=1)
        so_far = np.cumsum(np.where(move[:, None] == _SWAP, self._swaps[old], self._any), axis=1)
        new = np.sum(so_far[:, :-1] < so_far[:, -1:] * rng.random((len(events), 1)), axis=1)
        gains = [
            odds[new] - odds[old] + np.log(self._swaps[new, old] / self._swaps[old, new]),
            odds[new] - np.log(self._any[new] * (count + 1)),
            np.log(self._any[old] * np.maximum(count, 1)) - odds[old],
        ]
        is_possible = ((move == _REMOVE) | ~events[rows, new]) & ((move == _ADD) | (count > 0))
        tried = is_possible & (np.choose(move, gains) > -rng.standard_exponential(len(events)))

        trial = events.copy()
        trial[rows, old] &= move == _ADD
        without_old = trial.copy()
        trial[rows, new] |= move != _REMOVE
        accepted = np.flatnonzero(tried)[self._space.fails(trial[tried])]
        if learning:
            # Only an event that the failure needed has a substitute.
            fresh = accepted[
                (move == _SWAP)[accepted] & (self._substitutes[old, new] == 0)[accepted]
            ]
            fresh = fresh[~self._space.fails(without_old[fresh])]
            self._substitutes[old[fresh], new[fresh]] = self._substitutes[
                new[fresh], old[fresh]
            ] = 1
        events = events.copy()
        events[accepted] = trial[accepted]
        return events

    def _learn(self) -> None:
        known = self._substitutes
        weights = (known + _SECOND_HAND * (known @ known > 0)) * self._any
        np.fill_diagonal(weights, 0.0)
        totals = weights.sum(axis=1, keepdims=True)
        share = _KNOWN_SHARE * (totals > 0)
        self._swaps = share * weights / np.maximum(totals, TINY) + (1 - share) * self._any
