"""Intervals of a normal score, within each of which a density keeps the normal's shape."""

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_reliability.core.arrays import Array

# The two outer bins hold all that lies beyond this score.
_OUTERMOST = 7.0


class Bins:
    def __init__(self, width: float) -> None:
        self._width, inner = (
            width,
            np.linspace(-_OUTERMOST, _OUTERMOST, round(2 * _OUTERMOST / width) + 1),
        )
        self.edges = np.concatenate([[-np.inf], inner, [np.inf]])
        self.centres = np.append(inner, _OUTERMOST + width) - width / 2
        # Each is measured from its own tail, where it has its digits.
        self._beyond = np.minimum(ndtr(self.edges[:-1]), ndtr(-self.edges[1:]))
        self.chances = np.minimum(ndtr(self.edges[1:]), ndtr(-self.edges[:-1])) - self._beyond

    def of(self, u: Array) -> Array:
        return np.clip((u + _OUTERMOST) / self._width + 1, 0, len(self.centres) - 1).astype(int)

    def draw(self, rng: np.random.Generator, chances: Array, size: int) -> Array:
        """Rows of scores, given a row of ``chances`` of the bins for each input."""
        lots = np.arange(len(chances)) + rng.uniform(1e-9, 1 - 1e-9, (size, len(chances)))
        bins = np.searchsorted(np.cumsum(chances), lots) % len(self.centres)
        tails = self._beyond[bins] + rng.uniform(1e-9, 1 - 1e-9, bins.shape) * self.chances[bins]
        return np.asarray(-np.sign(self.centres[bins]) * ndtri(tails))
