"""Families of densities over u, each fitted to weighted failures."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize, special

from pymc_reliability.core.arrays import TINY, Array, effective_size
from pymc_reliability.estimators.learned.bins import Bins
from pymc_reliability.estimators.learned.shrinkage import denoised

# No fitted spread is smaller than this, since a narrow proposal is the costlier mistake.
_LEAST_SD = 0.3
_EM_STEPS = 6
# An estimate stands out from noise at so many standard errors.
_CLEAR = 3.0
# The histograms' bins, and the number of rows that their prior is worth.
_BINS, _PRIOR_ROWS = Bins(width=0.25), 4.0


class Failures(NamedTuple):
    u: Array
    weights: Array

    @property
    def size(self) -> float:
        """How many independent rows they are worth."""
        return effective_size(self.weights)

    def select(self, rows: Array) -> "Failures":
        return Failures(self.u[rows], self.weights[rows])


class Fitted(Protocol):
    def draw(self, rng: np.random.Generator, size: int) -> Array: ...

    def log_ratios(self, u: Array) -> Array:
        """Its density over the standard normal's, by row."""


type Family = Callable[[Failures], Fitted]


def _moments(failures: Failures) -> tuple[Array, Array]:
    """Each input's mean and spread, without their noise."""
    shares, size = failures.weights / failures.weights.sum(), max(failures.size, 2.0)
    mean = shares @ failures.u
    variance = np.maximum(shares @ (failures.u - mean) ** 2 * size / (size - 1), _LEAST_SD**2)
    # A wide input's mean is noisier, and to follow that noise would lose one of its tails.
    excess = np.maximum(variance - 1.5 * np.median(variance), 0.0) / size
    mean *= np.maximum(1 - _CLEAR**2 * excess / np.maximum(mean**2, TINY), 0.0)
    mean = denoised(mean, float(np.median(variance)) / size)
    # The cube root of a sample variance is nearly normal.
    roots = np.cbrt(shares @ (failures.u - mean) ** 2)
    roots = denoised(roots, 0.3 * float(np.median(roots)) ** 2 / size)
    return mean, np.maximum(np.maximum(roots, 0.0) ** 1.5 * (1 + 1 / size), _LEAST_SD)


class Shifts:
    """A mixture of so many Gaussians with independent inputs: one for each time or mode."""

    def __init__(self, failures: Failures, count: int = 1) -> None:
        def fit(parts: list[Array], shares: Array) -> Array:
            fits = [_moments(failures._replace(weights=own)) for own in parts]
            self.means, self.sds = (np.array(each) for each in zip(*fits, strict=True))
            self._shares = shares
            return self._log_parts(failures.u)

        fitted_in_parts(failures, count, fit)

    def _log_parts(self, u: Array) -> Array:
        precisions = self.sds**-2
        constants = np.sum(self.means**2 * precisions + 2 * np.log(self.sds), axis=1)
        squares = u**2 @ (precisions - 1).T - 2 * u @ (self.means * precisions).T + constants
        return np.asarray(np.log(self._shares) - squares / 2)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        own = rng.choice(len(self._shares), size, p=self._shares)
        return self.means[own] + self.sds[own] * rng.standard_normal((size, self.means.shape[1]))

    def log_ratios(self, u: Array) -> Array:
        return np.asarray(special.logsumexp(self._log_parts(u), axis=1))


def fitted_in_parts(
    failures: Failures, count: int, fit: Callable[[list[Array], Array], Array]
) -> None:
    """Expectation-maximisation of a mixture of so many parts.

    ``fit`` takes the rows' weights in each part and the parts' shares, and returns the logarithm of
    each part's term at each row.
    """
    parts = _first_parts(failures, count)
    for _ in range(_EM_STEPS if count > 1 else 1):
        parts = [own for own in (failures.weights * part for part in parts) if own.sum() > TINY]
        totals = np.array([own.sum() for own in parts])
        # A small part keeps some draws, since its share is the least certain.
        shares = 0.9 * totals / totals.sum() + 0.1 / len(totals)
        parts = list(special.softmax(fit(parts, shares / shares.sum()), axis=1).T)


def _first_parts(failures: Failures, count: int) -> list[Array]:
    """Equal slices along the main axis of the rows' running sums, where a shifted stretch shows."""
    if count == 1:
        return [np.ones(len(failures.u))]
    shares = failures.weights / failures.weights.sum()
    sums = np.cumsum(failures.u - shares @ failures.u, axis=1)
    along = sums[:, sums.shape[1] // 2]
    for _ in range(5):
        along = sums @ ((shares * along) @ sums)
        along /= max(np.abs(along).max(), TINY)
    order = np.argsort(along)
    slices = np.empty(len(order), dtype=int)
    slices[order] = np.minimum(np.cumsum(shares[order]) * count, count - 1)
    return [1.0 * (slices == i) for i in range(count)]


class Correlated:
    """A Gaussian whose inputs are correlated, as far as some rows can predict of the others."""

    def __init__(self, failures: Failures) -> None:
        self._mean, self._sd = _moments(failures)
        z, weights = (failures.u - self._mean) / self._sd, failures.weights / failures.weights.sum()

        def axes_of(own: Array) -> Array:
            return np.linalg.eigh((z.T * own) @ z)[1]

        variances = np.zeros(z.shape[1])
        for fold in range(4):
            is_held_out = np.arange(len(z)) % 4 == fold
            variances += (weights * is_held_out) @ (z @ axes_of(weights * ~is_held_out)) ** 2
        variances = optimize.isotonic_regression(variances).x * (1 + 1 / failures.size)
        self._axes, self._spreads = axes_of(weights), np.maximum(np.sqrt(variances), _LEAST_SD)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        z = rng.standard_normal((size, len(self._mean))) * self._spreads
        return np.asarray(self._mean + self._sd * (z @ self._axes.T))

    def log_ratios(self, u: Array) -> Array:
        z = (u - self._mean) / self._sd @ self._axes / self._spreads
        return np.asarray(np.sum(u**2 - z**2, axis=1) / 2 - np.log(self._sd * self._spreads).sum())


class Histograms:
    """Independent inputs in up to so many classes, each of which pools one histogram."""

    def __init__(self, failures: Failures, count: int) -> None:
        mean, sd = _moments(failures)
        change = mean + np.sign(mean.sum()) * (sd - 1)
        levels = np.linspace(change.min(), change.max(), count + 1)[1:-1]
        classes, bins = np.searchsorted(levels, change), _BINS.of(failures.u)
        shares = failures.weights / failures.weights.sum()
        self._chances = np.empty((len(mean), len(_BINS.chances)))
        for members in (classes == each for each in np.unique(classes)):
            weights = np.repeat(shares * failures.size, members.sum())
            counts = np.bincount(bins[:, members].ravel(), weights, len(_BINS.chances))
            # A bin with few rows borrows from a Gaussian with the class's own moments.
            edges = (_BINS.edges - mean[members].mean()) / sd[members].mean()
            counts += _PRIOR_ROWS * (np.diff(special.ndtr(edges)) + _BINS.chances / 40)
            self._chances[members] = counts / counts.sum()

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return _BINS.draw(rng, self._chances, size)

    def log_ratios(self, u: Array) -> Array:
        logs = np.log(self._chances / _BINS.chances)
        return np.asarray(logs[np.arange(u.shape[1]), _BINS.of(u)].sum(axis=1))


class InOrder:
    """Another ``family``, fitted to the gaps between the sorted elements of each of the ``arrays``.

    Gaps are counted from the largest element, or with a ``sign`` of -1 from the least. Under the
    inputs' own law they are independent (Rényi 1953), and are given as normal scores. This suits
    any g that treats the elements of an array alike.
    """

    def __init__(
        self,
        failures: Failures,
        family: Family,
        arrays: Sequence[slice],
        sign: int,
    ) -> None:
        self._arrays, self._sign = arrays, sign
        self._fitted = family(failures._replace(u=self._gaps(failures.u)))

    def _gaps(self, u: Array) -> Array:
        scores = u.copy()
        for own in self._arrays:
            log_levels = special.log_ndtr(-np.sort(-self._sign * u[:, own], axis=1))
            gaps = -np.diff(log_levels, prepend=0.0) * np.arange(log_levels.shape[1], 0, -1)
            scores[:, own] = special.ndtri_exp(-np.maximum(gaps, 1e-100))
        return scores

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        u = self._fitted.draw(rng, size)
        for own in self._arrays:
            steps = special.log_ndtr(u[:, own]) / np.arange(u[:, own].shape[1], 0, -1)
            in_order = special.ndtri_exp(np.minimum(np.cumsum(steps, axis=1), -1e-300))
            u[:, own] = self._sign * rng.permuted(in_order, axis=1)
        return u

    def log_ratios(self, u: Array) -> Array:
        return self._fitted.log_ratios(self._gaps(u))
