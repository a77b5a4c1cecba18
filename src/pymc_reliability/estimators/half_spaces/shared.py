"""The directions that every curved mode depends on, besides its own, and a density along them."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.problem import GRADIENT_COST
from pymc_reliability.estimators.half_spaces.planes import Modes, toward_failure

# The share of draws that guard against a poor fit, and their spread.
DEFENSIVE, WIDE = 0.15, 2.5
_MODES, _POINTS = 3, 14
COST_OF_AXES = GRADIENT_COST * _MODES * _POINTS
_ROUNDING = 1e-7


def shared_axes(rng: np.random.Generator, modes: Modes) -> Array:
    """Orthonormal rows that lie in the span of each of a few modes' gradients.

    A span shows a direction however slight its effect is near the origin. So it finds a term that
    takes over only far out, which sampling about the tangent planes would never meet.
    """
    counted, none = np.flatnonzero(modes.series.counted), np.empty((0, modes.dim))
    if len(counted) < _MODES or not modes.has_slopes:
        return none
    spans = []
    for part in np.array_split(counted, _MODES):
        u = np.linspace(0.5, WIDE, _POINTS)[:, None] * rng.standard_normal((_POINTS, modes.dim))
        slopes = modes.slopes(u, np.full(_POINTS, rng.choice(part)))[1]
        units = toward_failure(np.nan_to_num(slopes, posinf=0.0, neginf=0.0))[0]
        _, sizes, axes = np.linalg.svd(units, full_matrices=False)
        spans.append(axes[sizes > _ROUNDING])
    _, sizes, axes = np.linalg.svd(np.vstack(spans), full_matrices=False)
    shared = axes[sizes**2 > _MODES - _ROUNDING]
    # Each mode needs a direction of its own, along which its boundary is sought.
    return shared if len(shared) < min(map(len, spans)) else none


@dataclass(frozen=True)
class ParameterDensity:
    """Along ``axes``, a Gaussian that is mixed with a share of their own law made wide."""

    axes: Array
    mean: Array
    cov: Array
    wide_share: float = DEFENSIVE

    @classmethod
    def fitted(cls, axes: Array, u: Array, weights: Array, size: float) -> "ParameterDensity":
        """To draws that are worth ``size`` independent ones. It errs toward being wide."""
        values, weights, count = u @ axes.T, weights / weights.sum(), len(axes)
        centred, trust = values - weights @ values, size / (size + 3 * count)
        cov = trust * (centred.T * weights) @ centred + (1 - trust) * np.eye(count)
        return cls(axes, weights @ values, 1.15 * cov)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Rows of u that lie in the span of the axes."""
        normals = rng.standard_normal((size, len(self.mean)))
        fitted = self.mean + normals @ np.linalg.cholesky(self.cov).T
        values = np.where(rng.random((size, 1)) < self.wide_share, WIDE * normals, fitted)
        return np.asarray(values @ self.axes)

    def log_weights(self, u: Array) -> Array:
        """Their own law over this density."""
        values = u @ self.axes.T
        if not len(self.axes):
            return np.zeros(len(u))
        log_density = np.logaddexp(
            np.log(self.wide_share) + stats.norm.logpdf(values, scale=WIDE).sum(axis=1),
            np.log1p(-self.wide_share)
            + stats.multivariate_normal.logpdf(values, self.mean, self.cov),
        )
        return np.asarray(stats.norm.logpdf(values).sum(axis=1) - log_density)

    def across(self, u: Array) -> Array:
        """Without their parts along the axes."""
        return np.asarray(u - u @ self.axes.T @ self.axes)
