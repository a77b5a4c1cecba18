"""A Gaussian process for outputs of a solver, given its hyperparameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array, blocks
from pymc_reliability.core.kriging import Kriging
from pymc_reliability.solvers.surrogates.scaling import InputScale, Warp

# The variance of the mean level, over that of the smooth part.
LEVEL_VARIANCE = 10.0
# Predictions are made in blocks of about this many covariances, which stay in cache.
_BLOCK_NUMBERS = 2**16


class Covariance(NamedTuple):
    """A smooth and a rough stationary part, a linear and a quadratic trend, and noise.

    Distance is measured along each input at its ``rates``, and along the columns of
    ``directions``. The rough part, Matérn 3/2, sees that distance times ``rough_rate``. The
    variances are over that of the smooth part. ``bending`` runs from 0, for an argument as it is,
    to 1, for its normal score.
    """

    rates: Array
    directions: Array
    bending: Array
    rough: float
    rough_rate: float
    linear: float
    quadratic: float
    noise: float

    def stretched(self, x: Array) -> Array:
        return np.hstack([x * self.rates, x @ self.directions])

    def __call__(self, a: Array, b: Array) -> Array:
        """Between scaled points, without the noise."""
        square = square_distances(self.stretched(a), self.stretched(b))
        inner = a @ (b.T / max(a.shape[1], 1))
        distance = self.rough_rate * np.sqrt(square)
        total = self.rough * (1 + distance) * np.exp(-distance)
        total += np.exp(np.maximum(-0.5 * square, -60.0))
        return np.asarray(total + inner * (self.linear + self.quadratic * inner) + LEVEL_VARIANCE)

    def variance(self, x: Array) -> Array:
        inner = np.sum(x**2, axis=1) / max(x.shape[1], 1)
        trend = inner * (self.linear + self.quadratic * inner)
        return np.asarray(1 + self.rough + trend + LEVEL_VARIANCE + self.noise)


def square_distances(a: Array, b: Array) -> Array:
    square = a @ (-2 * b.T)
    square += np.sum(a**2, axis=1)[:, None]
    square += np.sum(b**2, axis=1)
    return np.maximum(square, 0.0, out=square)


@dataclass(frozen=True)
class Fit:
    """All that is fitted by likelihood."""

    scale: InputScale
    warp: Warp
    covariance: Covariance


class GaussianProcess:
    """Means and deviations are of warped outputs, by point and by output.

    The outputs share one covariance, and each has its own amplitude.
    """

    def __init__(self, fit: Fit, points: Array, outputs: Array) -> None:
        self.fit, self._x = fit, self._scaled(fit, points)
        warped = fit.warp(outputs)
        self._level = warped.mean(axis=0)
        covariance = fit.covariance(self._x, self._x) + fit.covariance.noise * np.eye(len(points))
        self._kriging = Kriging(covariance, warped - self._level)
        self._amplitude = np.sqrt(np.maximum(self._kriging.misfit, 0) / max(len(points) - 2, 1))

    @staticmethod
    def _scaled(fit: Fit, points: Array) -> Array:
        plain, bend = fit.scale(points)
        return np.asarray(np.clip(plain + fit.covariance.bending * bend, -1e6, 1e6))

    def predict(self, points: Array, with_deviation: bool = True) -> tuple[Array, Array]:
        x, covariance = self._scaled(self.fit, points), self.fit.covariance
        mean, variance = np.empty((len(x), len(self._level))), covariance.variance(x)
        for rows in blocks(len(x), len(self._x), _BLOCK_NUMBERS, least=64):
            between = covariance(x[rows], self._x)
            mean[rows] = self._kriging.mean(between)
            if with_deviation:
                explained = self._kriging.explained(between)
                variance[rows] -= np.einsum("ij,ij->i", explained, explained)
        deviation = np.sqrt(np.maximum(variance, covariance.noise))[:, None] * self._amplitude
        return mean + self._level, deviation

    def correlation(self, points: Array) -> Array:
        """Of its errors at these points."""
        x, covariance = self._scaled(self.fit, points), self.fit.covariance
        explained = self._kriging.explained(covariance(x, self._x))
        left = covariance(x, x) - explained @ explained.T
        np.fill_diagonal(left, np.maximum(np.diag(left), 0) + covariance.noise)
        deviation = np.sqrt(np.diag(left))
        return np.asarray(np.clip(left / deviation / deviation[:, None], -1, 1))
