"""Densities over events, from which to sample failures by importance."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.special import expit, log_softmax, logit, logsumexp, softmax

from pymc_reliability.core.arrays import Array, effective_size
from pymc_reliability.estimators.events.space import EventSpace

# No event is made surer than this, and together the unexpected ones occur about this often. So
# cut sets that were never found get draws too.
_SUREST, _UNEXPECTED = 0.98, 0.3
# An event is modelled if failure makes it this many times as likely, up to so many of them.
_RAISED, _MOST_MODELLED = 1.2, 300
# The fit by Adam: its steps, their first and last lengths, and the ridge for one effective row.
_STEPS, _FIRST_RATE, _LAST_RATE, _RIDGE = 120, 0.32, 0.02, 0.03


class EventDensity(Protocol):
    def draw(self, rng: np.random.Generator, size: int) -> Array: ...

    def log_probability(self, events: Array) -> Array: ...


def _least_chances(space: EventSpace) -> Array:
    return np.maximum(space.chance, _UNEXPECTED / len(space))


def _log_probability(events: Array, chances: Array) -> Array:
    return np.asarray(np.log(np.where(events, chances, 1 - chances)).sum(axis=1))


class Independent:
    """Each event as often as among the ``failures``, which suits a vote among many."""

    def __init__(self, space: EventSpace, failures: Array) -> None:
        self._chances = np.clip(failures.mean(axis=0), _least_chances(space), _SUREST)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return rng.random((size, len(self._chances))) < self._chances

    def log_probability(self, events: Array) -> Array:
        return _log_probability(events, self._chances)


class OneAfterAnother:
    """Each event by a logistic regression on those before it, fitted to the ``failures``.

    It learns that some events go together, and that one of a group makes the others needless.
    """

    def __init__(self, space: EventSpace, failures: Array) -> None:
        self._least, rates = _least_chances(space), failures.mean(axis=0)
        order = np.argsort(-rates, kind="stable")
        self._modelled = order[rates[order] > _RAISED * space.chance[order]][:_MOST_MODELLED]
        rows, counts = np.unique(failures[:, self._modelled], axis=0, return_counts=True)
        self._slopes, self._intercepts = _regressions(rows, counts / counts.sum())

    def _chances(self, scores: Array, events: Array) -> Array:
        return np.asarray(self._least[events] + (_SUREST - self._least[events]) * expit(scores))

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        lots = rng.random((size, len(self._least)))
        events, so_far = lots < self._least, np.zeros((size, len(self._modelled)), order="F")
        for i, event in enumerate(self._modelled):
            scores = so_far[:, :i] @ self._slopes[:i, i] + self._intercepts[i]
            so_far[:, i] = events[:, event] = lots[:, event] < self._chances(scores, event)
        return events

    def log_probability(self, events: Array) -> Array:
        chances, own = np.tile(self._least, (len(events), 1)), self._modelled
        chances[:, own] = self._chances(events[:, own] @ self._slopes + self._intercepts, own)
        return _log_probability(events, chances)


def _regressions(rows: Array, shares: Array) -> tuple[Array, Array]:
    """Of each column on the earlier ones, all at once: the slopes, and the intercepts."""
    count, single = rows.shape[1], np.float32
    outcomes = rows.astype(single)
    design = np.column_stack([outcomes, np.ones(len(rows), dtype=single)])
    weighted = (design * shares[:, None]).T.astype(single)
    earlier = np.triu(np.ones((count, count)), 1)
    is_free = np.vstack([earlier, np.ones(count)]).astype(single)
    ridge = np.vstack([earlier, np.zeros(count)]).astype(single) * single(
        _RIDGE / effective_size(shares)
    )
    coefficients = np.zeros(is_free.shape, dtype=single)
    coefficients[-1] = logit(np.clip(shares @ rows, 1e-4, _SUREST))
    mean, square = np.zeros_like(coefficients), np.zeros_like(coefficients)
    for step, rate in enumerate(np.linspace(_FIRST_RATE, _LAST_RATE, _STEPS).tolist(), 1):
        gradient = weighted @ (expit(design @ coefficients) - outcomes) * is_free
        gradient += ridge * coefficients
        mean, square = 0.8 * mean + 0.2 * gradient, 0.95 * square + 0.05 * gradient**2
        coefficients -= rate * mean / (np.sqrt(square / (1 - 0.95**step)) + 1e-9)
    return coefficients[:-1].astype(float), coefficients[-1].astype(float)


class GivenCutSet:
    """The events' own law, given one of the cut sets.

    They are picked by the root of their probability, since an unlikely one may have many relatives.
    """

    def __init__(self, space: EventSpace, cut_sets: Array) -> None:
        self._space, self._cut_sets = space, cut_sets
        surprise = cut_sets @ space.surprise
        self._shares = softmax(-surprise / 2)
        self._log_gains = log_softmax(-surprise / 2) + surprise

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        chosen = self._cut_sets[rng.choice(len(self._shares), size, p=self._shares)]
        return np.asarray(chosen | (rng.random(chosen.shape) < self._space.chance))

    def log_probability(self, events: Array) -> Array:
        lacking = (~events).astype(np.float32) @ self._cut_sets.T.astype(np.float32)
        top = self._log_gains.max()
        with np.errstate(divide="ignore"):
            gains = top + np.log((lacking == 0) @ np.exp(self._log_gains - top))
        return np.asarray(self._space.log_probability(events) + gains)


class EventMixture:
    def __init__(
        self, space: EventSpace, parts: Sequence[EventDensity], shares: Sequence[float]
    ) -> None:
        self._space, self._parts, self._shares = space, parts, shares

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        sizes = rng.multinomial(size, self._shares)
        parts = [part.draw(rng, own) for part, own in zip(self._parts, sizes, strict=True)]
        return rng.permutation(np.vstack(parts))

    def importance_weights(self, events: Array) -> Array:
        logs = np.array([part.log_probability(events) for part in self._parts])
        own = logsumexp(logs + np.log(self._shares)[:, None], axis=0)
        return np.asarray(np.exp(self._space.log_probability(events) - own))
