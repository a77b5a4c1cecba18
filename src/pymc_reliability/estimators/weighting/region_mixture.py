"""The importance density: Gaussians fitted to each failure region, with defensive tails."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.core.arrays import TINY, Array, effective_size, flattened
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.states import States
from pymc_reliability.estimators.design_points.exploration import FEW_INPUTS
from pymc_reliability.estimators.design_points.known_points import first_order_mass
from pymc_reliability.estimators.low_rank_mixture import (
    Gaussian,
    LowRankMixture,
    fit_gaussian,
    updated_gaussian,
)

# A region with a share of pf below exp(-this) of the largest gets no component.
_LOG_NEGLIGIBLE = 14.0
# More would make the mixture dearer than g.
_MOST_REGIONS = 500
# Shares of the close fit, the loose fit and the unit Gaussian of each region, before tuning.
_FIRST_LAYERS, _LAYERS = np.array([0.25, 0.25, 0.5]), np.array([0.45, 0.3, 0.25])
# What the half-space behind a design point takes of them, being exact if g is flat there.
_HALF_SPACE_SHARE = 0.4


@dataclass(frozen=True)
class Region:
    """Part of the failure set. ``axis`` is its design direction, if that is known exactly.

    ``floor`` is the distance of its tangent plane.
    """

    shape: Gaussian
    weight: float
    axis: Array | None = None
    floor: float | None = None

    @classmethod
    def at(cls, point: DesignPoint, weight: float) -> "Region":
        """The shape of the half-space behind a design point."""
        pins, direction = point.pins, point.direction
        if not direction.any():
            return cls(replace(Gaussian.sphere(point.u), pins=pins), weight)
        if point.wedge is not None:
            shape = Gaussian(point.wedge.mean, 1.0, *point.wedge.spread, pins=pins)
            return cls(shape, weight, direction)
        depth = 1 / (max(point.beta, 0.0) + 1.2)
        variance = np.array([depth**2 if point.converged else 0.5])
        shape = Gaussian(point.u + depth * direction, 1.0, direction[None], variance, pins=pins)
        # In many dimensions a stand-in is near only if it points the right way, and a refit
        # from a few samples would lose that direction in their noise.
        axis = direction if point.converged or len(point.u) > 30 else None
        return cls(shape, weight, axis, point.beta if point.converged else None)

    def loose(self) -> Gaussian:
        shape, wider = self.shape, self._wider
        variances = np.where(
            shape.variances < 0.3, np.minimum(5 * shape.variances, 1.0), shape.variances * wider
        )
        return replace(shape, base=shape.base * wider, variances=variances)

    @property
    def _wider(self) -> float:
        """Every direction that is widened costs efficiency, so among many each is less so."""
        dim = len(self.shape.mean)
        return float(1 + 1.5 / np.sqrt(dim + 2) / max(1.0, np.sqrt(dim / 30)))

    def layers(self, shares: Array) -> list[tuple[Gaussian, float]]:
        shape, wider, dim = self.shape, self._wider, len(self.shape.mean)
        if not dim:
            return [(shape, 1.0)]
        close = replace(
            shape, variances=shape.variances * np.where(shape.variances < 0.3, 1.1, 1.0)
        )
        # Weights have a finite variance only if no direction is much narrower than the inputs.
        unit = replace(
            shape,
            base=max(shape.base, 1.0 if dim < 10 else shape.base * wider),
            variances=np.where(
                shape.variances > 1.3, shape.variances * wider**2, np.maximum(shape.variances, 1.0)
            ),
        )
        if self.floor is None or self.axis is None:
            return list(zip((close, self.loose(), unit), shares, strict=True))
        exact = Gaussian.half_space(self.axis, self.floor, shape.pins)
        shares = np.append((1 - _HALF_SPACE_SHARE) * shares, _HALF_SPACE_SHARE)
        return list(zip((close, self.loose(), unit, exact), shares, strict=True))


@dataclass(frozen=True)
class RegionMixture:
    """``regions`` are refitted. ``defensive`` components stay put, for what is not expected."""

    regions: tuple[Region, ...]
    defensive: tuple[Gaussian, ...]
    mixture: LowRankMixture

    @classmethod
    def around(
        cls, points: Sequence[DesignPoint], defensive: Sequence[Gaussian], states: States
    ) -> "RegionMixture":
        regions = _regions_at(points, states)
        mixture = _mixture(regions, defensive, _FIRST_LAYERS, 0.15, states)
        return cls(tuple(regions), tuple(defensive), mixture)

    @property
    def states(self) -> States:
        return self.mixture.states

    def including(self, new: Sequence[Region]) -> "RegionMixture":
        """With regions that were found later, whose weights are their shares of the whole."""
        total = sum(region.weight for region in self.regions)
        regions = (*(replace(each, weight=each.weight / total) for each in self.regions), *new)
        return replace(
            self,
            regions=regions,
            mixture=_mixture(regions, self.defensive, _LAYERS, 0.1, self.states),
        )

    def refitted(self, u: Array, weights: Array, keep: float = 0.0) -> "RegionMixture":
        """Fitted to failures whose weights sum to the number of independent ones they are worth.

        A share ``keep`` of the present mixture is retained, and so is every region.
        """
        ess, states = min(effective_size(weights), weights.sum()), self.states
        regions = _maximise(self.regions, u, weights, ess, states)
        if not keep and len(split := _split(regions, ess)) > len(regions):
            regions = _maximise(_maximise(split, u, weights, ess, states), u, weights, ess, states)
        mixture = _tuned(_mixture(regions, self.defensive, _LAYERS, 0.08, states), u, weights, ess)
        if keep:
            mixture = LowRankMixture(
                [*mixture.components, *self.mixture.components],
                np.append((1 - keep) * mixture.weights, keep * self.mixture.weights),
                states,
            )
        return replace(self, regions=tuple(regions), mixture=mixture)

    def with_whole(self, axis: Array | None) -> "RegionMixture":
        """With one more region, which is to take the shape of the failure set as a whole."""
        whole = Region(Gaussian.sphere(np.zeros(len(self.defensive[0].mean))), 1.0, axis)
        return replace(self, regions=(*self.regions, whole))


def _regions_at(points: Sequence[DesignPoint], states: States) -> list[Region]:
    if not points:
        return []
    # Where a search stalled, the extent that was measured may be that of a thin flank.
    rough = [point if point.converged else replace(point, wedge=None) for point in points]
    log_mass = np.log([max(first_order_mass(point, states), TINY) for point in rough])
    log_mass -= log_mass.max()
    least = max(np.sort(log_mass)[-_MOST_REGIONS:][0], -_LOG_NEGLIGIBLE)
    # First-order weights can be far off, so they are flattened.
    weights = np.exp(0.7 * log_mass)
    return [
        Region.at(point, weight / weights.sum())
        for point, weight, log in zip(points, weights, log_mass, strict=True)
        if log >= least
    ]


def _mixture(
    regions: Sequence[Region],
    defensive: Sequence[Gaussian],
    layers: Array,
    defensive_weight: float,
    states: States,
) -> LowRankMixture:
    total = sum(region.weight for region in regions)
    parts = [
        (layer, (1 - defensive_weight) * share * (0.9 * region.weight / total + 0.1 / len(regions)))
        for region in regions
        for layer, share in region.layers(layers)
    ]
    parts += [(each, defensive_weight / len(defensive)) for each in defensive]
    return LowRankMixture([part for part, _ in parts], [share for _, share in parts], states)


def _maximise(
    regions: Sequence[Region], u: Array, weights: Array, ess: float, states: States
) -> list[Region]:
    """One step of expectation-maximisation. A region with too few points keeps its shape."""
    shares = np.ones((len(u), 1))
    total = sum(region.weight for region in regions)
    if len(regions) > 1:
        prior = [region.weight / total + 0.01 for region in regions]
        shares, _ = LowRankMixture([region.loose() for region in regions], prior, states).shares(u)
    fitted = []
    # With few points per region, the old weights are the better guide.
    trust = ess / (ess + 4 * len(regions))
    for region, share in zip(regions, shares.T, strict=True):
        own = weights * share
        rows = np.flatnonzero(share > 0.01)
        mass = float(own.sum() / weights.sum())
        # Among several regions, the shape that a design point implies is hard to improve on.
        needed = (
            2 if len(regions) == 1 else 6 if region.axis is None else 12 + len(region.shape.mean)
        )
        flat = np.zeros(0)
        if len(rows) > max(needed, 3):
            flat = flattened(weights[rows], min(30.0, share[rows].sum() / 3), share[rows])
        if effective_size(flat) > needed:
            effective_samples = (
                1.5 * own.sum() * np.sqrt(effective_size(flat) / effective_size(own))
            )
            region = replace(
                region, shape=_fitted(region, u[rows], flat, effective_samples, states)
            )
        elif region.axis is None and not region.shape.pins and mass < 0.01 / ess and ess > 50:
            continue
        fitted.append(replace(region, weight=trust * mass + (1 - trust) * region.weight / total))
    return fitted or list(regions)


def _fitted(
    region: Region, u: Array, weights: Array, effective_samples: float, states: States
) -> Gaussian:
    z, u = states.split(u)
    if u.shape[1] > FEW_INPUTS:
        shape = fit_gaussian(u, weights, region.axis, effective_samples)
    else:
        shape = updated_gaussian(region.shape, u, weights, effective_samples)
    if region.shape.pins or region.axis is not None or not len(states):
        return replace(shape, chances=region.shape.chances, pins=region.shape.pins)
    # Its states are tilted toward those seen, as far as so many points can tell.
    seen = np.bincount(
        states.of(z).ravel(), np.repeat(weights / weights.sum(), len(states)), len(states.chance)
    )
    counts, ess = (
        np.diff(states.first)[states.owner],
        min(effective_size(weights), effective_samples),
    )
    doubt = np.clip(2 * counts / ess, 0.03, 0.5)
    return replace(
        shape, chances=(1 - doubt) * seen + doubt * states.normalised(np.sqrt(states.chance))
    )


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
        pull = (moment / np.maximum(ratios @ shares, 1e-100) ** 2) @ ratios
        free = free * pull / (free @ pull)
    return LowRankMixture(
        mixture.components, floor * mixture.weights + (1 - floor) * free, mixture.states
    )
