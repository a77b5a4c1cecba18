"""The discrete inputs as independent events that occur or do not."""

import numpy as np
from scipy.special import logit, ndtri

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.states import Events

# An event occurs, or does not, at this score whatever its chance is.
_SURE_SCORE = 30.0


class EventSpace:
    """Rows of truth values, one for each state but the likeliest of its column.

    Where several events of a column occur the rarest counts, so each has the ``chance`` of its
    state given none that is rarer.
    """

    def __init__(self, problem: Problem, events: Events) -> None:
        self.problem, self._events = problem, events
        self.states = states = events.states
        unusual = np.setdiff1d(np.flatnonzero(states.chance > 0), states.likeliest)
        self._states = unusual[np.lexsort((-states.chance[unusual], states.owner[unusual]))]
        self._owner, own = states.owner[self._states], states.chance[self._states]
        # An event's rank among those of its column, from the likeliest.
        self._rank = np.arange(len(own)) - np.searchsorted(self._owner, self._owner)
        left = states.chance[states.likeliest][self._owner] + own
        for rank in range(1, self._rank.max(initial=0) + 1):
            later = np.flatnonzero(self._rank == rank)
            left[later] = left[later - 1] + own[later]
        self.chance = own / left
        self.log_odds, self.surprise = logit(self.chance), -np.log(self.chance)

    def __len__(self) -> int:
        return len(self.chance)

    def log_probability(self, events: Array) -> Array:
        return np.asarray(events @ self.log_odds + np.log1p(-self.chance).sum())

    def _held(self, events: Array) -> Array:
        held = np.tile(self.states.likeliest, (len(events), 1))
        for rank in range(self._rank.max(initial=0) + 1):
            own = np.flatnonzero(self._rank == rank)
            columns = self._owner[own]
            held[:, columns] = np.where(events[:, own], self._states[own], held[:, columns])
        return held

    def fails(self, events: Array) -> Array:
        """With other inputs at their medians. NaN is safe, since searches go to absurd states."""
        states, held, varying = self.states, self._held(events), self._events.varying
        z = states.scores(np.arange(len(states.chance)))[held]
        z[:, varying] = np.where(
            held[:, varying] > states.first[varying], _SURE_SCORE, -_SURE_SCORE
        )
        u = states.joined(z, np.zeros((len(z), self.problem.dim - len(states))))
        return np.asarray(self.problem.tolerant(u) <= 0)

    def drawn(self, rng: np.random.Generator, events: Array) -> tuple[Array, Array]:
        """Rows of u with these events, and how much likelier each row makes them than the mean."""
        states, held, varying = self.states, self._held(events), self._events.varying
        levels = rng.uniform(1e-6, 1 - 1e-6, held.shape)
        others = rng.standard_normal((len(held), self.problem.dim - len(states)))
        u = states.joined(states.scores(held, levels), others)
        if not len(varying):
            return u, np.ones(len(u))
        occurs = held[:, varying] > states.first[varying]
        chances = np.nan_to_num(self._events.chances(self.problem.law.placed(u)))
        chances = np.maximum(np.where(occurs, chances, 1 - chances), TINY)
        u[:, states.columns[varying]] = np.where(occurs, -1, 1) * ndtri(
            levels[:, varying] * chances
        )
        return u, np.exp(np.log(chances / states.chance[held[:, varying]]).sum(axis=1))
