"""The importance density: Gaussians fitted to each failure region, with defensive tails."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr

from pymc_reliability.core.arrays import Array, effective_size
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.estimators.weighting.low_rank_mixture import (
    Gaussian,
    LowRankMixture,
    fit_gaussian,
)

# A region with a share of pf below exp(-this) of the largest gets no component.
_LOG_NEGLIGIBLE = 14.0
# Shares of the close fit, the loose fit and the unit Gaussian of each region, before tuning.
_LAYERS = np.array([0.45, 0.3, 0.25])


@dataclass(frozen=True)
class Region:
    """Part of the failure set. ``axis`` is its design direction, if that is known exactly."""

    shape: Gaussian
    weight: float
    axis: Array | None = None

    @classmethod
    def at(cls, point: DesignPoint, weight: float) -> "Region":
        """The shape of the half-space behind a design point."""
        if point.wedge is not None:
            return cls(Gaussian(point.wedge.mean, 1.0, *point.wedge[1:]), weight, point.direction)
        depth = 1 / (max(point.beta, 0.0) + 1.2)
        shape = Gaussian(
            point.u + depth * point.direction, 1.0, point.direction[None], np.array([depth**2])
        )
        if point.converged:
            return cls(shape, weight, point.direction)
        # In many dimensions a stand-in is near only if it points the right way, and a refit
        # from a few samples would lose that direction in their noise.
        axis = point.direction if len(point.u) > 30 else None
        return cls(replace(shape, variances=np.array([0.5])), weight, axis)

    def layers(self) -> list[Gaussian]:
        shape, dim = self.shape, len(self.shape.mean)
        # Every direction that is widened costs efficiency, so the more there are the less each is.
        wider = 1 + 1.5 / np.sqrt(dim + 2) / max(1.0, np.sqrt(dim / 30))
        narrow = shape.variances < 0.3
        close = replace(shape, variances=shape.variances * np.where(narrow, 1.1, 1.0))
        loose = replace(
            shape,
            base=shape.base * wider,
            variances=np.where(
                narrow, np.minimum(5 * shape.variances, 1.0), shape.variances * wider
            ),
        )
        # Weights have a finite variance only if no direction is much narrower than the inputs.
        unit = replace(
            shape,
            base=max(shape.base, 1.0 if dim < 10 else shape.base * wider),
            variances=np.where(
                shape.variances > 1.3, shape.variances * wider**2, np.maximum(shape.variances, 1.0)
            ),
        )
        return [close, loose, unit]


@dataclass(frozen=True)
class RegionMixture:
    """``regions`` are refitted. ``defensive`` components stay put, for what is not expected."""

    regions: tuple[Region, ...]
    defensive: tuple[Gaussian, ...]
    mixture: LowRankMixture

    @classmethod
    def around(
        cls, points: Sequence[DesignPoint], defensive: Sequence[Gaussian]
    ) -> "RegionMixture":
        regions = _regions_at(points)
        return cls(
            tuple(regions),
            tuple(defensive),
            _mixture(regions, defensive, np.array([0.25, 0.25, 0.5]), 0.15),
        )

    def including(self, points: Sequence[DesignPoint]) -> "RegionMixture":
        """With regions for design points that were found later."""
        regions = [
            *self.regions,
            *(Region.at(point, 1 / (len(self.regions) + 1)) for point in points),
        ]
        return replace(
            self, regions=tuple(regions), mixture=_mixture(regions, self.defensive, _LAYERS, 0.1)
        )

    def refitted(self, u: Array, weights: Array, keep: float = 0.0) -> "RegionMixture":
        """Fitted to failures whose weights sum to the number of independent ones they are worth.

        A share ``keep`` of the present mixture is retained, and so is every region.
        """
        ess = min(effective_size(weights), weights.sum())
        regions = list(self.regions) or [Region(Gaussian.sphere(np.zeros(u.shape[1])), 1.0)]
        regions = _maximise(regions, u, weights, ess)
        if not keep and len(split := _split(regions, ess)) > len(regions):
            regions = _maximise(_maximise(split, u, weights, ess), u, weights, ess)
        mixture = _tuned(_mixture(regions, self.defensive, _LAYERS, 0.08), u, weights, ess)
        if keep:
            mixture = LowRankMixture(
                [*mixture.components, *self.mixture.components],
                np.append((1 - keep) * mixture.weights, keep * self.mixture.weights),
            )
        return replace(self, regions=tuple(regions), mixture=mixture)

    def faces(self, u: Array) -> Array:
        """Which rows lie in the direction of some region. One at the origin faces all."""
        means = np.array([region.shape.mean for region in self.regions])
        square = np.sum(means**2, axis=1)
        return np.asarray(((u @ means.T > 0.4 * square) | (square < 2)).any(axis=1))

    def with_whole(self, axis: Array | None) -> "RegionMixture":
        """With one more region, which is to take the shape of the failure set as a whole."""
        whole = Region(Gaussian.sphere(np.zeros(len(self.defensive[0].mean))), 1.0, axis)
        return replace(self, regions=(*self.regions, whole))


def _regions_at(points: Sequence[DesignPoint]) -> list[Region]:
    if not points:
        return []
    log_mass = log_ndtr(-np.array([point.beta for point in points]))
    log_mass -= log_mass.max()
    # First-order weights can be far off, so they are flattened.
    weights = np.exp(0.7 * log_mass)
    return [
        Region.at(point, weight / weights.sum())
        for point, weight, log in zip(points, weights, log_mass, strict=True)
        if log > -_LOG_NEGLIGIBLE
    ]


def _mixture(
    regions: Sequence[Region], defensive: Sequence[Gaussian], layers: Array, defensive_weight: float
) -> LowRankMixture:
    shares = np.array([region.weight for region in regions])
    shares = 0.9 * shares / shares.sum() + 0.1 / len(regions) if regions else shares
    return LowRankMixture(
        [*(layer for region in regions for layer in region.layers()), *defensive],
        np.append(
            np.outer(shares, layers) * (1 - defensive_weight),
            [defensive_weight / max(len(defensive), 1)] * len(defensive),
        ),
    )


def _maximise(regions: Sequence[Region], u: Array, weights: Array, ess: float) -> list[Region]:
    """One step of expectation-maximisation. A region with too few points keeps its shape."""
    shares = np.ones((len(u), 1))
    total = sum(region.weight for region in regions)
    if len(regions) > 1:
        loose = [region.layers()[1] for region in regions]
        shares, _ = LowRankMixture(
            loose, [region.weight / total + 0.01 for region in regions]
        ).shares(u)
    fitted = []
    # With few points per region, the old weights are the better guide.
    trust = ess / (ess + 4 * len(regions))
    for region, share in zip(regions, shares.T, strict=True):
        own = weights * share
        rows = np.flatnonzero(share > 0.01)
        mass = float(own.sum() / weights.sum())
        # Among several regions, the shape that a design point implies is hard to improve on.
        needed = 2 if len(regions) == 1 else 6 if region.axis is None else 12 + u.shape[1]
        flat = _tempered(weights[rows], share[rows]) if len(rows) > 3 else np.zeros(0)
        if effective_size(flat) > needed:
            effective_samples = (
                1.5 * own.sum() * np.sqrt(effective_size(flat) / effective_size(own))
            )
            shape = fit_gaussian(u[rows], flat, region.axis, effective_samples)
            region = replace(region, shape=shape)
        elif region.axis is None and mass < 0.01 / ess and ess > 50:
            continue
        fitted.append(replace(region, weight=trust * mass + (1 - trust) * region.weight / total))
    return fitted or list(regions)


def _tempered(weights: Array, share: Array) -> Array:
    """A region's weights, flattened until enough points count for a fit to be stable."""
    weights = weights / weights.max()
    for _ in range(12):
        if effective_size(weights * share) >= min(30.0, share.sum() / 3):
            break
        weights = weights**0.8
    return weights * share


def _split(regions: Sequence[Region], ess: float) -> list[Region]:
    """Halve each region that is wide and well sampled, so that the mixture can follow a curve."""
    result = []
    for region in regions:
        shape = region.shape
        dim = len(shape.mean)
        widest = int(np.argmax(shape.variances)) if len(shape.variances) else None
        enough = region.weight * ess > 12 * (dim + 2) and len(regions) < 16
        by_chance = (1 + np.sqrt(dim / max(region.weight * ess, 1.0))) ** 2
        if widest is None or not enough or shape.variances[widest] < 1.15 * by_chance:
            result.append(region)
            continue
        shift = 0.8 * np.sqrt(shape.variances[widest]) * shape.axes[widest]
        variances = shape.variances * np.where(np.arange(len(shape.variances)) == widest, 0.4, 1)
        result += [
            Region(
                replace(shape, mean=shape.mean + side * shift, variances=variances),
                region.weight / 2,
            )
            for side in (-1, 1)
        ]
    return result


def _tuned(mixture: LowRankMixture, u: Array, weights: Array, ess: float) -> LowRankMixture:
    """Move the component weights toward those that minimise the estimator's variance."""
    log_ratios = mixture.log_ratios(u)
    top = log_ratios.max(axis=1)
    ratios, moment = np.exp(log_ratios - top[:, None]), weights * np.exp(top.min() - top)
    floor = 0.4 + 0.6 * len(mixture.weights) / (len(mixture.weights) + ess / 5)
    free = mixture.weights
    for _ in range(8):
        shares = floor * mixture.weights + (1 - floor) * free
        pull = (moment / (ratios @ shares) ** 2) @ ratios
        free = free * pull / (free @ pull)
    return LowRankMixture(mixture.components, floor * mixture.weights + (1 - floor) * free)
