"""How the density over events learns, and how much of pf it leaves out of reach.

Weights are cut at a ceiling, so sampling counts only part of pf. The rest follows from Kac's lemma:
chains that start from the counted failures, and stop with the chance that a state is counted, take
on average as many steps as pf is times that part. That holds even if they never pass from one
family of cut sets to another.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import TINY, Array, blocks, effective_size, flattened, resample
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.events.chains import FailureChains
from pymc_reliability.estimators.events.cut_set_search import CutSetSearch
from pymc_reliability.estimators.events.densities import (
    EventMixture,
    GivenCutSet,
    Independent,
    OneAfterAnother,
)
from pymc_reliability.estimators.events.space import EventSpace
from pymc_reliability.estimators.weighting.sampler import AdaptiveProposal, Draws

# Of the regressions, the independent events and the known cut sets.
_SHARES = (0.65, 0.2, 0.15)
_MOST_CHAINS, _STEPS_PER_CHAIN = 200, 15
# Learning has up to so many rounds, in each of which a trial takes about a third.
_MOST_ROUNDS = 5
# It ends sooner once so small a share of pf is out of reach.
_OUT_OF_REACH = 0.01
# The first chains start from so many cut sets in effect, so that no family is left out.
_VARIETY = 50
# Weights are raised to this power for the fit, which keeps the lesser families in view.
_FIT_POWER, _FITTED_ROWS = 0.8, 3000
# The ceiling on weights, as a multiple of pf.
_LARGEST_WEIGHT = 150.0


class Uncounted(NamedTuple):
    """Failures whose ``weights`` sum to what was not counted, as a multiple of what was.

    That sum has the standard ``error``, and ``unfinished`` is its part in excursions that were cut.
    """

    failures: Array
    weights: Array
    error: float
    unfinished: float

    def pooled(self, other: "Uncounted", share: float) -> "Uncounted":
        """The mean of both, in which ``other`` has this share."""
        return Uncounted(
            np.vstack([self.failures, other.failures]),
            np.append((1 - share) * self.weights, share * other.weights),
            float(np.hypot((1 - share) * self.error, share * other.error)),
            (1 - share) * self.unfinished + share * other.unfinished,
        )


class EventProposal(AdaptiveProposal[EventMixture]):
    """Chains explore around the cut sets, and a density that is fitted to them weighs them anew.

    It learns when it is made, with about so many ``evaluations``.
    """

    def __init__(
        self, rng: np.random.Generator, space: EventSpace, search: CutSetSearch, evaluations: float
    ) -> None:
        self._rng, self._space, self._chains = rng, space, FailureChains(rng, space)
        self._given_cut_set = GivenCutSet(space, search.cut_sets)
        self._failures, self._weights = [search.cut_sets], [search.probabilities]
        self._ceiling = np.inf
        space.problem.stage = "adapting"
        self._learn(min(evaluations, space.problem.remaining) / _MOST_ROUNDS / 3.2)
        self._failures, self._weights = [], []

    def _learn(self, part: float) -> None:
        rng, [cut_sets], [probabilities] = self._rng, self._failures, self._weights
        count = int(np.clip(2 * part / _STEPS_PER_CHAIN, 2, _MOST_CHAINS))
        shares = flattened(np.maximum(probabilities, TINY), min(_VARIETY, len(cut_sets) / 2))
        seen = [self._chains.wander(cut_sets[resample(rng, shares, count)], 2 * part)]
        for done in range(1, _MOST_ROUNDS + 1):
            self._try_fit(np.vstack(seen), part)
            if done == _MOST_ROUNDS:
                return
            beyond = self.uncounted(part, learning=True)
            [failures], [weights] = self._failures, self._weights
            is_even = effective_size(weights) > 2 * _VARIETY
            if done > 1 and is_even and beyond.weights.sum() < _OUT_OF_REACH:
                return
            weights = np.append(weights / weights.sum(), beyond.weights)
            drawn = np.vstack([failures, beyond.failures])
            drawn = drawn[resample(rng, weights**_FIT_POWER, _FITTED_ROWS)]
            seen += [drawn, self._chains.wander(drawn[: 1 + count // 2], 1.5 * part)]

    def _try_fit(self, fitted: Array, size: float) -> None:
        space = self._space
        parts = OneAfterAnother(space, fitted), Independent(space, fitted), self._given_cut_set
        self.density = EventMixture(space, parts, _SHARES)
        events = self.density.draw(self._rng, int(min(max(size, 1), space.problem.remaining)))
        if (fails := space.fails(events)).any():
            weights = self.density.importance_weights(events[fails]) / len(events)
            self._failures, self._weights = [events[fails]], [weights]
        [weights] = self._weights
        self._ceiling = _LARGEST_WEIGHT * max(weights.sum() - weights.max(), weights.sum() / 2)
        self._weights = [np.minimum(weights, self._ceiling / max(len(events), 1))]

    def draws(self, rng: np.random.Generator, problem: Problem, size: int) -> Iterator[Draws]:
        for rows in blocks(size, problem.dim, least=100):
            events = self.density.draw(rng, rows.stop - rows.start)
            u, ratios = self._space.drawn(rng, events)
            g, weights = problem.tolerant(u), np.zeros(len(u))
            own = self.density.importance_weights(events[~(g > 0)])
            weights[~(g > 0)] = np.minimum(own, self._ceiling)
            self._failures.append(events[g <= 0])
            self._weights.append(weights[g <= 0])
            yield Draws(u, g, weights * ratios)

    @property
    def size_at_mean_chances(self) -> float:
        """The effective size of the failures drawn so far, if their chances did not vary."""
        return effective_size(np.concatenate(self._weights))

    def plain_trials(self, drawn: int) -> float:
        return 0.0

    def uncounted(self, evaluations: float, learning: bool = False) -> Uncounted:
        """By excursions from the failures that were drawn last."""

        def counted_share(events: Array) -> Array:
            return self._ceiling / np.maximum(
                self.density.importance_weights(events), self._ceiling
            )

        failures, weights = np.vstack(self._failures), np.concatenate(self._weights)
        weights = np.maximum(weights / weights.sum(), TINY)
        shares = np.sqrt(weights) / np.sqrt(weights).sum()
        found = self._chains.excursions(failures, shares, counted_share, evaluations, learning)
        own = (weights / shares)[found.starts] / max(len(found.starts), 1)
        lengths = own * np.bincount(found.numbers, minlength=len(own))
        error, unfinished = np.linalg.norm(lengths), lengths[found.unfinished].sum()
        return Uncounted(found.states, own[found.numbers], float(error), float(unfinished))
