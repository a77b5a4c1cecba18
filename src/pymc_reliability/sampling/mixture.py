"""Gaussian mixtures whose components differ from a sphere along a few axes only."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_reliability.sampling.problem import Array


@dataclass(frozen=True)
class Gaussian:
    """Variance ``variances`` along the orthonormal rows of ``axes``, and ``base`` across them."""

    mean: Array
    base: float
    axes: Array
    variances: Array

    @classmethod
    def sphere(cls, mean: Array, variance: float = 1.0) -> "Gaussian":
        return cls(mean, variance, np.empty((0, len(mean))), np.empty(0))

    def draw(self, z: Array) -> Array:
        stretch = np.sqrt(self.variances) - np.sqrt(self.base)
        return self.mean + np.sqrt(self.base) * z + (z @ self.axes.T * stretch) @ self.axes


class Mixture:
    def __init__(self, components: Sequence[Gaussian], weights: Sequence[float] | Array) -> None:
        self.components = list(components)
        self.weights = np.divide(weights, np.sum(weights))
        self._means = np.array([c.mean for c in components])
        self._precision = np.array([1 / c.base for c in components])
        self._axes = np.concatenate([c.axes for c in components])
        self._offsets = np.concatenate([c.axes @ c.mean for c in components])
        owner = np.repeat(np.arange(len(components)), [len(c.axes) for c in components])
        self._extra = np.zeros((len(owner), len(components)))
        self._extra[np.arange(len(owner)), owner] = np.concatenate(
            [1 / c.variances - 1 / c.base for c in components]
        )
        self._constant = np.array(
            [
                len(c.mean) * np.log(c.base)
                + np.log(c.variances / c.base).sum()
                + c.mean @ c.mean / c.base
                for c in components
            ]
        )

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Draws in random order, each component with very nearly its expected number."""
        edges = np.floor(np.cumsum(self.weights) * size + rng.random()).astype(int)
        edges[-1] = size
        u = rng.standard_normal((size, self._means.shape[1]))
        for component, start, stop in zip(self.components, [0, *edges], edges, strict=False):
            if stop > start:
                u[start:stop] = component.draw(u[start:stop])
        return u[rng.permutation(size)]

    def log_ratios(self, u: Array) -> Array:
        """The log of each component's density over the standard normal's, by row and component."""
        square = np.einsum("ij,ij->i", u, u)[:, None]
        distance = square * (self._precision - 1) - 2 * (u @ self._means.T) * self._precision
        distance += (u @ self._axes.T - self._offsets) ** 2 @ self._extra
        return -0.5 * (distance + self._constant)

    def shares(self, u: Array) -> tuple[Array, Array]:
        """Each component's share of the density at each row, and the log importance weights."""
        log_parts = self.log_ratios(u) + np.log(np.maximum(self.weights, 1e-300))
        top = log_parts.max(axis=1, keepdims=True)
        parts = np.exp(log_parts - top)
        total = parts.sum(axis=1, keepdims=True)
        return parts / total, -(top + np.log(total))[:, 0]

    def importance_weights(self, u: Array) -> Array:
        return np.exp(np.minimum(self.shares(u)[1], 300.0))


def effective_size(weights: Array) -> float:
    total = weights.sum()
    return float(1 / np.sum((weights / total) ** 2)) if total > 0 else 0.0


def fit_gaussian(u: Array, weights: Array, axis: Array | None, worth: float = np.inf) -> Gaussian:
    """A Gaussian for weighted points, with only as much detail as they can support.

    In many dimensions the noise of a plain fit ruins importance weights. So the mean leaves
    ``axis``, and the covariance leaves a sphere, only where the points show it clearly.
    Correlated points are ``worth`` fewer independent ones than their weights suggest.
    """
    dim, distinct = u.shape[1], effective_size(weights)
    ess = max(min(distinct, worth), 1.0)
    weights = weights / weights.sum()
    mean = weights @ u
    centred = u - mean
    noise = (weights**2 @ centred**2).mean() * distinct / max(ess - 1, 0.5) + 1 / ess**2
    if ess < distinct:
        noise = max(noise, (weights @ u**2).mean() / ess / 2)
    if axis is None:
        fitted = _denoised(mean, noise)
        length = np.linalg.norm(fitted)
        axis = fitted / length if length > 0 else np.eye(dim)[0]
        # Shrinking suits the directions that carry no signal; along this one, keep its size.
        fitted = axis * np.sqrt(max(fitted @ mean, 0.0))
    else:
        fitted = axis * (mean @ axis) + _denoised(mean - axis * (mean @ axis), noise)

    along = centred @ axis
    # A few points understate a spread, and a narrow proposal is the costlier mistake.
    axial = (weights @ along**2) * (1 + 4 / ess) + 4 / distinct**4 + 1e-12
    across = (u - fitted - np.outer((u - fitted) @ axis, axis)) * np.sqrt(weights)[:, None]
    total = np.sum(across**2)
    if dim == 1:
        return Gaussian.sphere(fitted, axial)
    base = (total * ess + 4) / ((dim - 1) * ess + 4)
    if ess > 10 * dim and dim <= 30:
        scaled = centred * np.sqrt(weights)[:, None]
        simple = base * np.eye(dim) + (axial - base) * np.outer(axis, axis)
        values, vectors = np.linalg.eigh(
            scaled.T @ scaled + 2 * dim / ess * (simple - scaled.T @ scaled)
        )
        return Gaussian(fitted, 1.0, vectors.T, np.maximum(values, 1e-12))
    axes, variances = _spikes(across, axis, base, ess)
    if 0 < len(axes) < dim - 1:
        base = max((total - variances.sum()) / (dim - 1 - len(axes)), 0.3 * base)
    return Gaussian(fitted, base, np.vstack([axis, axes]), np.append(axial, variances))


def _denoised(mean: Array, noise: float) -> Array:
    """Keep the coordinates that stand out, and shrink the rest together (James-Stein)."""
    clear = mean**2 > noise * (2 * np.log(len(mean)) + 3)
    count, square = np.count_nonzero(~clear), np.sum(mean[~clear] ** 2)
    keep = max(0.0, 1 - noise * (count + np.sqrt(2 * count)) / square) if square > 0 else 0.0
    return np.where(clear, mean, keep * mean)


def _spikes(scaled: Array, axis: Array, base: float, ess: float) -> tuple[Array, Array]:
    """Directions across ``axis`` whose variance lies outside the Marchenko-Pastur band."""
    dim = scaled.shape[1]
    if ess < 8 or dim > 8 * ess:
        return np.empty((0, dim)), np.empty(0)
    values, vectors = np.linalg.eigh(scaled.T @ scaled + base * np.outer(axis, axis))
    ratio = (dim + 2) / ess
    wide = values > 1.15 * base * (1 + np.sqrt(ratio)) ** 2
    narrow = (values < 0.6 * base * (1 - np.sqrt(ratio)) ** 2) & (ratio < 0.5)
    values = np.where(wide, values - base * ratio, values / (1 - min(ratio, 0.5)) ** 2)
    return vectors.T[wide | narrow], np.maximum(values[wide | narrow], 1e-12)
