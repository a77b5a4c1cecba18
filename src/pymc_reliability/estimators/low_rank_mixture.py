"""Gaussian mixtures whose components differ from a sphere along a few axes only."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pymc_reliability.core.arrays import TINY, Array, blocks, effective_size
from pymc_reliability.core.states import NO_STATES, Pins, States


@dataclass(frozen=True)
class Gaussian:
    """Variance ``variances`` along the orthonormal rows of ``axes``, and ``base`` across them.

    With a ``floor`` it is the standard normal beyond that value of its one axis. It covers the
    continuous inputs. The discrete ones have other ``chances`` for their states, or meet ``pins``.
    """

    mean: Array
    base: float
    axes: Array
    variances: Array
    floor: float | None = None
    chances: Array | None = None
    pins: Pins = ()

    @classmethod
    def sphere(cls, mean: Array, variance: float = 1.0, chances: Array | None = None) -> "Gaussian":
        return cls(mean, variance, np.empty((0, len(mean))), np.empty(0), chances=chances)

    @classmethod
    def half_space(cls, axis: Array, floor: float, pins: Pins = ()) -> "Gaussian":
        return cls(np.zeros(len(axis)), 1.0, axis[None], np.ones(1), floor, pins=pins)

    def draw(self, z: Array) -> Array:
        along = z @ self.axes.T
        if self.floor is not None:
            return z - (along + ndtri_exp(log_ndtr(along) + log_ndtr(-self.floor))) @ self.axes
        stretch = np.sqrt(self.variances) - np.sqrt(self.base)
        return self.mean + np.sqrt(self.base) * z + (along * stretch) @ self.axes


class LowRankMixture:
    def __init__(
        self,
        components: Sequence[Gaussian],
        weights: Sequence[float] | Array,
        states: States = NO_STATES,
    ) -> None:
        self.components, self.states = list(components), states
        self.weights = np.divide(weights, np.sum(weights))
        self._means = np.array([c.mean for c in components])
        self._precision = np.array([1 / c.base for c in components])
        self._axes = np.concatenate([c.axes for c in components])
        counts = np.array([len(c.axes) for c in components])
        owner = np.repeat(np.arange(len(components)), counts)
        variances = np.concatenate([c.variances for c in components])
        self._offsets = np.einsum("ij,ij->i", self._axes, self._means[owner])
        self._extra = 1 / variances - self._precision[owner]
        self._with_axes, self._first_axis = np.flatnonzero(counts), (np.cumsum(counts) - counts)
        self._constant = (
            np.einsum("ij,ij->i", self._means, self._means) * self._precision
            - self._means.shape[1] * np.log(self._precision)
            + np.bincount(owner, np.log(variances * self._precision[owner]), len(components))
        )
        self._cut = np.flatnonzero([c.floor is not None for c in components])
        self._floors = np.array([c.floor for c in components if c.floor is not None])
        self._constant[self._cut] += 2 * log_ndtr(-self._floors)
        self._tilted = np.flatnonzero([c.chances is not None for c in components])
        self._tilts = np.transpose(
            [
                np.log(np.maximum(c.chances, TINY) / states.chance)
                for c in components
                if c.chances is not None
            ]
        )
        # A region's layers share their pins.
        numbers: dict[Pins, int] = {}
        self._pin_set = [numbers.setdefault(c.pins, len(numbers)) for c in components]
        self._pins = list(numbers)
        self._constant += 2 * np.log([states.chance_of(pins) for pins in self._pins])[self._pin_set]

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Draws in the order of the components, each with very nearly its expected number."""
        edges = np.floor(np.cumsum(self.weights) * size + rng.random()).astype(int)
        edges[-1] = size
        u = rng.standard_normal((size, self._means.shape[1]))
        z = rng.standard_normal((size, len(self.states)))
        for component, start, stop in zip(self.components, [0, *edges], edges, strict=False):
            if stop > start:
                u[start:stop] = component.draw(u[start:stop])
                if component.chances is not None:
                    z[start:stop] = self.states.draw(rng, component.chances, stop - start)
                self.states.pin(rng, component.pins, z[start:stop])
        return self.states.joined(z, u)

    def log_ratios(self, u: Array) -> Array:
        """The log of each component's density over the standard normal's, by row and component."""
        z, u = self.states.split(u)
        square, along = np.einsum("ij,ij->i", u, u)[:, None], u @ self._axes.T
        distance = square * (self._precision - 1) - 2 * (u @ self._means.T) * self._precision
        if len(self._axes) and len(u):
            terms, first = (along - self._offsets) ** 2 * self._extra, self._first_axis
            distance[:, self._with_axes] += np.add.reduceat(terms, first[self._with_axes], axis=1)
            distance[:, self._cut] += np.where(along[:, first[self._cut]] < self._floors, np.inf, 0)
        ratios = -0.5 * (distance + self._constant)
        if z.size:
            held = self.states.of(z)
            ratios += self.states.log_counts(held, self._pins)[:, self._pin_set]
            if len(self._tilted):
                ratios[:, self._tilted] += self.states.indicators(held) @ self._tilts
        return ratios

    def shares(self, u: Array) -> tuple[Array, Array]:
        """Each component's share of the density at each row, and the log importance weights."""
        log_parts = self.log_ratios(u) + np.log(np.maximum(self.weights, 1e-300))
        top = np.maximum(log_parts.max(axis=1, keepdims=True), -1e300)
        parts = np.exp(log_parts - top)
        total = np.maximum(parts.sum(axis=1, keepdims=True), TINY)
        return parts / total, -(top + np.log(total))[:, 0]

    def importance_weights(self, u: Array) -> Array:
        parts = blocks(len(u), len(self._axes) + len(self.components))
        logs = np.concatenate([np.empty(0), *(self.shares(u[part])[1] for part in parts)])
        return np.exp(np.minimum(logs, 300.0))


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


def updated_gaussian(old: Gaussian, u: Array, weights: Array, effective_samples: float) -> Gaussian:
    """A full fit for few dimensions. ``old`` counts as a few points, so a thin shape stays thin."""
    dim, ess = u.shape[1], min(effective_size(weights), effective_samples)
    if not dim:
        return old
    weights, trust = weights / weights.sum(), ess / (ess + dim + 2)
    mean = weights @ u
    moved = mean - old.mean
    before = old.base * np.eye(dim) + old.axes.T * (old.variances - old.base) @ old.axes
    covariance = trust * ((u - mean).T * weights @ (u - mean)) + (1 - trust) * (
        before + trust * np.outer(moved, moved)
    )
    variances, axes = np.linalg.eigh(covariance)
    return Gaussian(old.mean + trust * moved, 1.0, axes.T, np.maximum(variances, 1e-12))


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
