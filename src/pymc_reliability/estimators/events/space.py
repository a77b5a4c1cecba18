"""The discrete inputs as independent events that occur or do not."""

import numpy as np
from scipy.special import logit

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.states import States


class EventSpace:
    """Rows of truth values, one for each state but the likeliest of its column.

    Where several events of a column occur the rarest counts, so each has the ``chance`` of its
    state given none that is rarer. All other columns of u stay at 0.
    """

    def __init__(self, problem: Problem, states: States) -> None:
        self.problem, self.states = problem, states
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

    def rows(self, events: Array, rng: np.random.Generator | None = None) -> Array:
        """Rows of u: drawn within each state, or without ``rng`` at its middle."""
        held = np.tile(self.states.likeliest, (len(events), 1))
        for rank in range(self._rank.max(initial=0) + 1):
            own = np.flatnonzero(self._rank == rank)
            columns = self._owner[own]
            held[:, columns] = np.where(events[:, own], self._states[own], held[:, columns])
        if rng is None:
            z = self.states.scores(np.arange(len(self.states.chance)))[held]
        else:
            z = self.states.scores(held, rng.uniform(1e-6, 1 - 1e-6, held.shape))
        return self.states.joined(z, np.zeros((len(z), self.problem.dim - len(self.states))))

    def fails(self, events: Array) -> Array:
        """NaN is taken as safe, since a search goes where a model need have no value."""
        return np.asarray(self.problem.tolerant(self.rows(events)) <= 0)
