"""The cross-entropy method: a density that follows the least values of g, level by level, to 0."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_reliability.core.arrays import Array, effective_size, flattened
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.learned.choice import Stack, families_for
from pymc_reliability.estimators.learned.families import Failures
from pymc_reliability.estimators.weighting.sampler import (
    FITTED_POINTS,
    AdaptiveProposal,
    Draws,
    Round,
    draws_from,
)
from pymc_reliability.estimators.weighting.weights import UnseenError

# The draws of a level, and the share of them that the next one is fitted to.
LEVEL_DRAWS, _ELITE_SHARE = 1000, 0.15
# Among more inputs, so few failures show too little to fit.
MOST_INPUTS = 500
# A fit reads so many rounds, with weights that are flattened to leave so many rows in effect.
_REMEMBERED, _LEAST_SIZE = 5, 60
# Trial rounds at the level of failure, at least and at most.
_LEAST_TRIALS, _MOST_TRIALS = 2, 4
# A trial round is good enough if one in so many draws counts in effect.
GOOD_VARIANCE = 15.0
# The weights that were never drawn are taken to add as much as so many of the largest that were.
_UNSEEN_WEIGHTS = 2


class LearnedProposal(AdaptiveProposal[Stack]):
    """It starts from the inputs' own law, so it owes nothing to a search or to a subset run.

    ``has_arrived`` is false if g stopped falling, or if the ``evaluations`` ran out on the way.
    """

    counts_trials = True
    # Fewer would understate the variance of weights that have a long tail.
    least_draws = 3000

    def __init__(self, rng: np.random.Generator, problem: Problem, evaluations: float) -> None:
        self._rng, self._law = rng, problem.law
        self._families = families_for(problem.dim, problem.limit_state.hints)
        self._drawn: list[Draws] = []
        problem.stage, before = "learning a density", problem.n_evals
        self.round_size = int(min(LEVEL_DRAWS, evaluations / 10))
        self.has_arrived = self._descend(
            problem, int(evaluations // self.round_size) - _LEAST_TRIALS
        )
        self.adapting_evals = evaluations - (problem.n_evals - before)

    def _descend(self, problem: Problem, levels: int) -> bool:
        size = int(self.round_size)
        u, weights = self._rng.standard_normal((size, problem.dim)), np.ones(size)
        level = np.inf
        for _ in range(levels):
            g = np.nan_to_num(problem.tolerant(u), nan=np.inf, posinf=np.inf)
            self._drawn.append(Draws(u, g, weights * self._law.weights(u)))
            lower = max(np.quantile(g, _ELITE_SHARE, method="lower"), 0.0)
            # Where g takes few values, the level must pass the one that most draws share.
            if np.mean(g <= lower) > 3 * _ELITE_SHARE and lower and (g < lower).any():
                lower = max(g[g < lower].max(), 0.0)
            if not (lower < level and self._fit(level := lower)):
                return False
            if not level:
                return True
            u = self.density.draw(self._rng, size)
            weights = self.density.importance_weights(u)
        return False

    def _fit(self, level: float) -> bool:
        """Each round counts by its effective size, after its few largest weights are cut."""
        rows, shares = list[Array](), list[Array]()
        for u, g, weights in self._drawn[-_REMEMBERED:]:
            if len(kept := np.flatnonzero((g <= level) & (weights > 0))[:FITTED_POINTS]):
                own = np.minimum(weights[kept], weights[kept].mean() * np.sqrt(len(kept)))
                rows.append(u[kept])
                shares.append(own / own.sum() * effective_size(own))
        if sum(map(len, rows)) < _LEAST_SIZE / 4:
            return False
        weights = flattened(np.concatenate(shares), _LEAST_SIZE)
        self.density = Stack(Failures(np.vstack(rows), weights), self._families)
        return True

    def draws(self, rng: np.random.Generator, problem: Problem, size: int) -> Iterator[Draws]:
        return draws_from(rng, problem, self.density, size)

    def plain_trials(self, drawn: int) -> float:
        return self.round_size

    def _learn(self, latest: Round[Stack]) -> None:
        sample = latest.sample.thinned(self._rng, FITTED_POINTS)
        self._drawn.append(Draws(sample.u, sample.g, sample.weight))
        self._fit(0.0)

    def adapt(self, rounds: Sequence[Round[Stack]], size: float, left: float) -> float:
        self._learn(rounds[-1])
        is_good = len(rounds) >= _LEAST_TRIALS and rounds[-1].unit_variance < GOOD_VARIANCE
        return 0 if is_good or len(rounds) >= _MOST_TRIALS else size

    def refine(self, rounds: Sequence[Round[Stack]], coming: float) -> None:
        if coming > rounds[-1].size / 2:
            self._learn(rounds[-1])

    def unseen_error(self, sample: FailureSample) -> UnseenError:
        missing = float(np.sort(sample.weight)[-_UNSEEN_WEIGHTS:].sum() / sample.pf)
        return UnseenError(missing, missing / 2)
