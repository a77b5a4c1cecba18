"""Gaussian mixtures whose components differ from a sphere along a few axes only."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_reliability.core.arrays import Array, effective_size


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


class LowRankMixture:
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


def fit_gaussian(
    u: Array, weights: Array, axis: Array | None, effective_samples: float = np.inf
) -> Gaussian:
    """A Gaussian for weighted points, with only as much detail as they can support.

    In many dimensions the noise of a plain fit ruins importance weights. So the mean leaves
    ``axis``, and the covariance leaves a sphere, only where the points show it clearly.
    Correlated points count as ``effective_samples`` at most, whatever their weights suggest.
    """
    dim, distinct = u.shape[1], effective_size(weights)
    ess = max(min(distinct, effective_samples), 1.0)
    weights = weights / weights.sum()
    mean = weights @ u
    centred = u - mean
    noise = (weights**2 @ centred**2).mean() * distinct / max(ess - 1, 0.5) + 1 / ess**2
    if ess < distinct / 2:
        noise = max(noise, 1 / ess)
    if axis is not None and ess < 15:  # a few points share an offset that means nothing
        noise = max(noise, 1.0 if dim > 20 else 3 / ess)
    fitted, axis = _fit_mean(mean, noise, axis)

    # A few points understate a spread, and a narrow proposal is the costlier mistake.
    axial = weights @ (centred @ axis) ** 2 * (1 + 4 / ess) + 4 / distinct**4 + 1e-12
    if dim == 1:
        return Gaussian.sphere(fitted, axial)
    across = (u - fitted - np.outer((u - fitted) @ axis, axis)) * np.sqrt(weights)[:, None]
    total = np.sum(across**2)
    base = _fit_base(total, dim - 1, ess)
    if ess > 10 * dim and dim <= 30:
        full = centred.T * weights @ centred
        simple = base * np.eye(dim) + (axial - base) * np.outer(axis, axis)
        values, vectors = np.linalg.eigh(full + 2 * dim / ess * (simple - full))
        return Gaussian(fitted, 1.0, vectors.T, np.maximum(values, 1e-12))
    axes, variances = _narrow_group(across, axis, base, ess) or _spikes(
        across, axis, base, ess, weights.max()
    )
    if 0 < len(axes) < dim - 1:
        base = max(_fit_base(total - variances.sum(), dim - 1 - len(axes), ess), 0.3 * base)
    return Gaussian(fitted, base, np.vstack([axis, axes]), np.append(axial, variances))


def _fit_mean(mean: Array, noise: float, axis: Array | None) -> tuple[Array, Array]:
    """The mean without its noise, and its direction unless ``axis`` gives that."""
    if axis is not None:
        rest = _denoised(mean - axis * (mean @ axis), noise)
        return axis * (mean @ axis - rest @ axis) + rest, axis
    fitted = _denoised(mean, noise)
    length = np.linalg.norm(fitted)
    axis = fitted / length if length > 0 else np.eye(len(mean))[0]
    # Shrinking suits the directions that carry no signal; along this one, keep its size.
    return axis * np.sqrt(max(float(fitted @ mean), 0.0)), axis


def _fit_base(total: float, dim: int, ess: float) -> float:
    """The variance shared by ``dim`` directions: 1, as for the inputs, unless clearly not."""
    base = (max(float(total), 0.0) * ess + 4) / (dim * ess + 4)
    return base if abs(np.log(base)) > 2 * np.sqrt(2 / (dim * ess)) else 1.0


def _narrow_group(
    scaled: Array, axis: Array, base: float, ess: float
) -> tuple[Array, Array] | None:
    """The few inputs that the axis rests on, if they are all pinned, as at a corner."""
    group = np.flatnonzero(np.abs(axis) > 0.4 * np.abs(axis).max())
    if not 1 < len(group) <= len(axis) / 2:
        return None
    axes = np.zeros((len(group) - 1, len(axis)))
    axes[:, group] = np.linalg.svd(axis[None, group])[2][1:]
    variance = np.sum((scaled @ axes.T) ** 2) / len(axes) * (1.3 + 3 / ess)
    return (axes, np.full(len(axes), variance + 1e-12)) if variance < 0.6 * base else None


def _denoised(mean: Array, noise: float) -> Array:
    """Keep the coordinates that stand out, and shrink the rest together (James-Stein)."""
    clear = mean**2 > noise * (2 * np.log(len(mean)) + 3)
    count, square = np.count_nonzero(~clear), np.sum(mean[~clear] ** 2)
    keep = max(0.0, 1 - noise * (count + 1.5 * np.sqrt(2 * count)) / square) if square > 0 else 0.0
    return np.where(clear, mean, keep * mean)


def _spikes(
    scaled: Array, axis: Array, base: float, ess: float, heaviest: float
) -> tuple[Array, Array]:
    """Directions across ``axis`` whose variance lies outside the Marchenko-Pastur band."""
    dim = scaled.shape[1]
    if ess < 8 or dim > 8 * ess:
        return np.empty((0, dim)), np.empty(0)
    values, vectors = np.linalg.eigh(scaled.T @ scaled + base * np.outer(axis, axis))
    ratio = (dim + 2) / ess
    # One heavy point makes a spike by itself, in its own direction.
    edge = max((1 + np.sqrt(ratio)) ** 2, 1.3 * heaviest * dim + 1 + 2 * np.sqrt(ratio))
    wide = values > 1.15 * base * edge
    narrow = (values < 0.6 * base * (1 - np.sqrt(ratio)) ** 2) & (ratio < 0.5)
    values = np.where(wide, values - base * ratio, values / (1 - min(ratio, 0.5)) ** 2)
    return vectors.T[wide | narrow], np.maximum(values[wide | narrow], 1e-12)
