"""Fit a Gaussian mixture with full covariances to weighted points of any scale and shape."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.analyses.calibration.proposals.proposal import Proposal
from pymc_reliability.analyses.calibration.proposals.transport_map import (
    TransportMap,
    fit_transport_map,
)
from pymc_reliability.core.arrays import Array, effective_size, resample
from pymc_reliability.estimators.low_rank_mixture import Gaussian

# More would each rest on too few points.
_MOST_COMPONENTS = 10
# Keeps a covariance invertible where points repeat, relative to the frame's.
_LEAST_VARIANCE = 1e-10


@dataclass(frozen=True)
class GaussianMixture:
    """Gaussians with these ``weights``, rows of ``means`` and stack of ``covariances``.

    Where a transport map fits better, ``transported`` holds it and the mixture behind it.
    """

    weights: Array
    means: Array
    covariances: Array
    transported: tuple[TransportMap, "GaussianMixture"] | None = None

    @classmethod
    def standard(cls, dim: int) -> "GaussianMixture":
        return cls(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None])

    @property
    def frame(self) -> Array:
        """The covariance within a component, on average."""
        return np.einsum("k,kij->ij", self.weights, self.covariances)

    def _gaussians(self, factor: float) -> list[Gaussian]:
        """Each component, ``factor`` times as wide in variance."""
        values, vectors = np.linalg.eigh(self.covariances)
        values = np.maximum(factor * values, 1e-16 * values[:, -1:])
        return [
            Gaussian(mean, 1.0, axes.T, variances)
            for mean, axes, variances in zip(self.means, vectors, values, strict=True)
        ]

    def defensive(self) -> Proposal:
        """The mixture with a wide copy of each component."""
        return self._layered({1.0: 0.85, 1 + 5 / self.means.shape[1] ** 0.75: 0.15})

    def _layered(
        self, layers: Mapping[float, float], transport: TransportMap | None = None
    ) -> Proposal:
        """Copies of each component: ``layers`` maps a factor on the variance to its share."""
        shares = 0.85 * self.weights + 0.15 / len(self.weights)  # small components are kept in view
        gaussians = [each for factor in layers for each in self._gaussians(factor)]
        own = Proposal.of(gaussians, np.outer(list(layers.values()), shares).ravel(), transport)
        if self.transported is None:
            return own
        transport, straight = self.transported
        # Only transported components follow a thin ridge, so some must reach far along it.
        along = straight._along(transport.hyperparameters, 1 + 6 / len(transport.hyperparameters))
        parts = [straight._layered(layers, transport), along._layered({1.0: 1.0}, transport), own]
        return Proposal.blend(parts, [0.6, 0.3, 0.1])

    def _along(self, columns: Array, factor: float) -> "GaussianMixture":
        """With the variance of ``columns`` times ``factor``, and the rest the same given them."""
        cross = self.covariances[:, columns]
        explained = cross.transpose(0, 2, 1) @ np.linalg.solve(cross[:, :, columns], cross)
        return replace(self, covariances=self.covariances + (factor - 1) * explained)

    def modes(self) -> "GaussianMixture":
        """With components that touch merged into one, the heaviest first."""
        gaps = self.means[:, None] - self.means
        both = self.covariances[:, None] + self.covariances
        near = np.sum(gaps * np.linalg.solve(both, gaps[..., None])[..., 0], axis=-1) < 9
        # Those along a thin, curved ridge do not touch until it is straightened.
        near |= self.transported is not None and len(self.transported[1].modes().weights) == 1
        groups = np.unique(np.linalg.matrix_power(near, len(near)), axis=0) * self.weights
        groups = groups[np.argsort(-groups.sum(axis=1))]
        shares = groups / groups.sum(axis=1, keepdims=True)
        means = shares @ self.means
        offsets = self.means - means[:, None]
        spreads = self.covariances + offsets[..., None] * offsets[..., None, :]
        return GaussianMixture(
            groups.sum(axis=1), means, np.einsum("gk,gkij->gij", shares, spreads)
        )


def fit_gaussian_mixture(
    rng: np.random.Generator,
    x: Array,
    weights: Array,
    frame: Array,
    hierarchy: tuple[Array, Array],
    effective_samples: float = np.inf,
) -> GaussianMixture:
    """As many components as the points can support.

    A covariance leaves the shape of ``frame`` only by as much as stands out from noise.
    Correlated points count as ``effective_samples`` at most, whatever their weights suggest.
    ``hierarchy`` gives the columns that may be hyperparameters, then the possible group effects.
    """
    size = max(1200, 120 * x.shape[1])
    effective_samples = max(min(effective_size(weights), effective_samples, size), 2.0)
    if np.count_nonzero(weights) > size:
        rows, weights = np.unique(resample(rng, weights, size), return_counts=True)
        x = x[rows]
    x, weights = x[weights > 0], weights[weights > 0]
    # From here a weight is a number of independent points.
    counts = weights * (effective_samples / weights.sum())
    gaussian_mixture = _fit(x, counts, frame)
    if (transport := fit_transport_map(x, counts, *hierarchy)) is None:
        return gaussian_mixture
    straight = frame.copy()
    straight[transport.group_effects], straight[:, transport.group_effects] = 0.0, 0.0
    straight[transport.group_effects, transport.group_effects] = 1.0
    return replace(
        gaussian_mixture,
        transported=(transport, _fit(transport.straighten(x)[0], counts, straight, 3)),
    )


def _fit(x: Array, counts: Array, frame: Array, most: int = _MOST_COMPONENTS) -> GaussianMixture:
    values, vectors = np.linalg.eigh(frame)
    sizes = np.sqrt(np.maximum(values, 1e-16 * values[-1]))
    root, centre = (vectors * sizes) @ vectors.T, counts @ x / counts.sum()
    z = (x - centre) @ (vectors / sizes) @ vectors.T

    settled: list[Array] = []
    waiting = [counts]
    while waiting:
        part = waiting.pop(0)
        room = len(settled) + len(waiting) + 2 <= most
        if room and (halves := _split(z, part)) is not None:
            waiting.extend(halves)
        else:
            settled.append(part)
    parts = np.array(settled)
    for _ in range(3 if len(parts) > 1 else 0):
        parts = _expect(z, counts, parts)[0]
        parts = parts[parts.sum(axis=1) > 0.5]
    means, covariances = zip(*(_moments(z, part) for part in parts), strict=True)
    return GaussianMixture(
        parts.sum(axis=1) / parts.sum(),
        centre + np.array(means) @ root,
        root @ np.array(covariances) @ root,
    )


def _moments(z: Array, counts: Array) -> tuple[Array, Array]:
    mean, values, vectors = _spectrum(z, counts)
    return mean, (vectors * values) @ vectors.T


def _spectrum(z: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The mean, and the covariance's eigenvalues and eigenvectors with their noise taken out."""
    total, dim = counts.sum(), z.shape[1]
    mean = counts @ z / total
    scaled = (z - mean) * np.sqrt(counts / total)[:, None]
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    values = np.maximum(values, _LEAST_VARIANCE)
    if total < dim + 1:  # too few points to show that any direction is narrow
        values = np.maximum(values, values.mean() + 0.01)
    elif dim > 1:
        # Eigenvalues of a sphere's sample scatter by about this much, in their logarithm.
        band = -2 * np.log1p(-min(np.sqrt(dim / total), 0.8))
        offsets = np.log(values) - np.log(values[dim // 2])
        typical = values[np.abs(offsets) <= band].mean()
        offsets = np.log(values / typical)
        values = typical * np.exp(offsets * np.maximum(1 - band**2 / (offsets**2 + 1e-300), 0))
    return mean, values * (1 + 2 / total), vectors


def _expect(z: Array, counts: Array, parts: Sequence[Array] | Array) -> tuple[Array, float]:
    """One step of expectation-maximisation: the new parts, and the log likelihood."""
    logs = []
    for part in parts:
        mean, values, vectors = _spectrum(z, part)
        distance = ((z - mean) @ vectors) ** 2 @ (1 / values)
        logs.append(np.log(part.sum() / counts.sum()) - (distance + np.log(values).sum()) / 2)
    top = np.max(logs, axis=0)
    shares = np.exp(logs - top)
    total = shares.sum(axis=0)
    return shares / total * counts, float(counts @ (top + np.log(total)))


def _split(z: Array, counts: Array) -> Array | None:
    """The points as two components, if that fits them clearly better than one."""
    dim, rows = z.shape[1], np.flatnonzero(counts > 1e-4 * counts.max())
    if counts.sum() < 6 * (dim + 1):
        return None
    z, own = z[rows], counts[rows]
    parts = _best_cut(z, own)
    for _ in range(5):
        if parts.sum(axis=1).min() < dim / 2 + 1:
            return None
        parts, fit = _expect(z, own, parts)
    # The noise that is taken out of a covariance leaves it about one free number a dimension.
    if fit - _expect(z, own, [own])[1] < 4 + 2 * dim + dim**2 / 4:
        return None
    halves = np.zeros((2, len(counts)))
    halves[:, rows] = parts
    return halves if halves.sum(axis=1).min() > 1 else None


def _best_cut(z: Array, counts: Array) -> Array:
    """The cut across a coordinate, principal axis or axis of kurtosis that parts points best."""
    shares = counts / counts.sum()
    z = z - shares @ z
    values, vectors = np.linalg.eigh((z.T * shares) @ z)
    white = z @ vectors / np.sqrt(np.maximum(values, _LEAST_VARIANCE))
    square = np.sum(white**2, axis=1)
    kurtosis = np.linalg.eigh((white.T * (shares * square)) @ white)[1]
    skew = (shares * square) @ white
    lines = np.column_stack([z, white[:, -3:], white @ kurtosis[:, [0, -1]], white @ skew])
    order = np.argsort(lines, axis=0)
    mass = np.cumsum(shares[order], axis=0)[:-1]
    moment = np.cumsum(shares[order] * np.take_along_axis(lines, order, axis=0), axis=0)[:-1]
    between = moment**2 / (mass * (1 - mass) + 1e-9) / (shares @ lines**2 + 1e-300)
    at, line = np.unravel_index(np.argmax(between), between.shape)
    left = np.zeros(len(z), dtype=bool)
    left[order[: at + 1, line]] = True
    return np.array([counts * left, counts * ~left])
