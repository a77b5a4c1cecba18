"""Each input's own law times exp(θ·value), which is how a sum of independent terms fails."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.estimators.learned.bins import Bins
from pymc_reliability.estimators.learned.families import Failures, fitted_in_parts
from pymc_reliability.estimators.learned.shrinkage import denoised

_BINS = Bins(width=0.05)
# θ is one of these, for a value in units of its own standard deviation.
_SLOPES = 0.25 * np.sinh(np.linspace(-3.3, 3.3, 133))


class TiltTable:
    """For each input and each slope: the normalising constant, and the mean of the tilted value.

    ``values`` gives every input's value for rows of u.
    """

    def __init__(self, values: Callable[[Array], Array], dim: int) -> None:
        x = np.nan_to_num(values(np.tile(_BINS.centres[:, None], dim)).T, posinf=0, neginf=0)
        x = x - (x @ _BINS.chances)[:, None]
        x /= np.maximum(np.abs(x).max(axis=1, keepdims=True), TINY)
        self.values = x / np.maximum(np.sqrt(x**2 @ _BINS.chances), TINY)[:, None]
        self.log_totals, self.means = np.empty((2, dim, len(_SLOPES)))
        for i, slope in enumerate(_SLOPES):
            logs = slope * self.values + np.log(_BINS.chances)
            self.log_totals[:, i] = special.logsumexp(logs, axis=1)
            self.means[:, i] = np.sum(np.exp(logs - self.log_totals[:, [i]]) * self.values, axis=1)

    def at(self, u: Array) -> Array:
        return np.asarray(self.values[np.arange(u.shape[1]), _BINS.of(u)])


class Tilts:
    """A mixture of so many tilted laws with independent inputs: one for each time or mode."""

    def __init__(self, failures: Failures, table: TiltTable, count: int = 1) -> None:
        self._table, values = table, table.at(failures.u)

        def fit(parts: list[Array], shares: Array) -> Array:
            chosen = np.array([self._slopes_for(Failures(values, own)) for own in parts])
            self._slopes, self._shares = _SLOPES[chosen], shares
            self._log_totals = table.log_totals[np.arange(values.shape[1]), chosen].sum(axis=1)
            return self._log_parts(values)

        fitted_in_parts(failures, count, fit)

    def _slopes_for(self, values: Failures) -> Array:
        shares = values.weights / values.weights.sum()
        mean = shares @ values.u
        noise = np.mean(shares @ (values.u - mean) ** 2 + 1 / values.size) / values.size
        return np.asarray(np.abs(self._table.means - denoised(mean, noise)[:, None]).argmin(axis=1))

    def _log_parts(self, values: Array) -> Array:
        return np.asarray(values @ self._slopes.T - self._log_totals + np.log(self._shares))

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        parts = []
        for slopes, count in zip(self._slopes, rng.multinomial(size, self._shares), strict=True):
            logs = slopes[:, None] * self._table.values + np.log(_BINS.chances)
            parts.append(_BINS.draw(rng, special.softmax(logs, axis=1), count))
        return np.vstack(parts)

    def log_ratios(self, u: Array) -> Array:
        return np.asarray(special.logsumexp(self._log_parts(self._table.at(u)), axis=1))
