"""Conditioning a Gaussian process of mean zero on values, whatever its covariance."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, cho_solve, lapack

from pymc_reliability.core.arrays import Array


def cholesky(covariance: Array) -> Array:
    """The lower factor, with as little added to the diagonal as rounding makes necessary."""
    jitter = 1e-13 * max(np.trace(covariance) / len(covariance), 1e-200)
    factor, failed = lapack.dpotrf(covariance, lower=True)
    while failed and np.isfinite(jitter := 30 * jitter):
        factor, failed = lapack.dpotrf(covariance + jitter * np.eye(len(covariance)), lower=True)
    return np.asarray(factor)


class Kriging:
    """``values`` has a row for each known point, and ``covariance`` includes their noise.

    ``between`` is always the covariance of new points, by row, with the known ones.
    """

    def __init__(self, covariance: Array, values: Array) -> None:
        self._factor = cholesky(covariance)
        self.weights = cho_solve((self._factor, True), values, check_finite=False)
        self.misfit = np.sum(values * self.weights, axis=0)
        self.log_determinant = 2 * float(np.log(np.diag(self._factor)).sum())

    @cached_property
    def _inverse_factor(self) -> Array:
        return np.asarray(lapack.dtrtri(self._factor, lower=True)[0])

    @property
    def precision(self) -> Array:
        return np.asarray(self._inverse_factor.T @ self._inverse_factor)

    def mean(self, between: Array) -> Array:
        return np.asarray(between @ self.weights)

    def explained(self, between: Array) -> Array:
        """Rows whose inner products are the covariance that the known points take away."""
        return np.asarray(blas.dtrmm(1.0, self._inverse_factor, between.T, lower=True).T)
