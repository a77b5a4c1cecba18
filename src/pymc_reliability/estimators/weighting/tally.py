"""The failures of one round of independent draws, gathered in bounded memory."""

from dataclasses import replace

import numpy as np

from pymc_reliability.core.arrays import TINY, Array, resample_in_order
from pymc_reliability.core.failure_sample import FailureSample, family_cov

_KEPT_NUMBERS, _FEWEST_KEPT = 2**22, 100


def rows_to_keep(dim: int) -> int:
    return max(_KEPT_NUMBERS // dim, _FEWEST_KEPT)


class Tally:
    """Every weight counts toward pf and its error. Of many large points, only some are kept."""

    def __init__(self, rng: np.random.Generator, size: int, dim: int) -> None:
        self._rng, self._weights = rng, np.zeros(size)
        self._kept_share = rows_to_keep(dim) / size
        self._parts: list[tuple[Array, Array, Array, Array]] = []

    def add(self, block: slice, u: Array, g: Array, weights: Array) -> None:
        """The draws in this ``block`` of the round. Those that did not fail have no weight."""
        self._weights[block], rows = weights, np.flatnonzero(weights)
        if len(rows) > (room := int(np.ceil(self._kept_share * len(weights)))):
            rows, copies = np.unique(
                resample_in_order(self._rng, weights, room), return_counts=True
            )
            own = copies * (weights.sum() / room)
        else:
            own = weights[rows]
        self._parts.append((u[rows], g[rows], own, block.start + rows))

    def sample(self, chains: int) -> tuple[FailureSample, Array]:
        """The kept points, and how many times its own weight each of them carries."""
        u, g, weight, place = map(np.concatenate, zip(*self._parts, strict=True))
        size, failed = len(self._weights), np.flatnonzero(self._weights)
        family, factor = self._rng.permutation(size)[place], _left_by_strata(self._weights)
        sample = FailureSample(u, g, weight, family, family % chains, size)
        if len(sample) < len(failed):
            factor *= float(family_cov(self._weights[failed], failed, size) / sample.cov) ** 2
        return replace(sample, variance_factor=factor), weight / self._weights[place]


def _left_by_strata(weights: Array) -> float:
    """Neighbouring draws come from one component, so their differences show the true variance."""
    if len(weights) < 3 or not weights.any():
        return 1.0
    weights = weights / weights.max()
    return float(np.clip(np.mean(np.diff(weights) ** 2) / max(2 * weights.var(), TINY), 1e-3, 1))
