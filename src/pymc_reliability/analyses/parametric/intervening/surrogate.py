"""Surrogates for pf(θ) from one run (Valdebenito et al. 2020): Φ⁻¹(pf) linear in features of θ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from pymc_reliability.analyses.reweighting.parameter_box import Box, Values, slopes_by_differences
from pymc_reliability.core.arrays import Array

# Over an input's own range, the slope of its term may change by this power of e at most.
_STEEPEST = 3.0
# Features this nearly alike would be told apart by the noise in the sensitivities alone.
_RANK_TOLERANCE = 1e-3


@dataclass(frozen=True)
class PowerLaw:
    """g ≈ value + Σ slope·η(x), with g's own first and second derivatives in each x at ``point``.

    η is ((x/x₀)ᵐ − 1)·x₀/m, which is x₀·ln(x/x₀) at m = 0 and holds on either side of zero.
    Where x can reach zero there is no such power, and η is its limit as x₀ recedes: an
    exponential. ``bend`` is g″/g′.
    """

    point: Array
    value: float
    slope: Array
    bend: Array
    is_power: Array

    @classmethod
    def matching(
        cls, point: Array, value: float, slope: Array, curvature: Array, reach: Array
    ) -> "PowerLaw":
        """``reach`` is how far from ``point`` each η will be needed."""
        with np.errstate(all="ignore"):
            bend = np.where(slope == 0, 0.0, curvature / slope)
            bend = np.clip(bend, -_STEEPEST / reach, _STEEPEST / reach)
        return cls(point, value, slope, bend, np.abs(point) > reach)

    @property
    def exponents(self) -> Array:
        return 1 + self.point * self.bend

    def terms(self, x: Array) -> tuple[Array, Array]:
        """η and its slope."""
        shift, m = x - self.point, self.exponents
        with np.errstate(all="ignore"):
            log_ratio = np.log(np.maximum(x / self.point, 1e-3))
            power = self.point * log_ratio * exprel(m * log_ratio), np.exp((m - 1) * log_ratio)
        exponential = shift * exprel(self.bend * shift), np.exp(self.bend * shift)
        eta, slope = np.where(self.is_power, power, exponential)
        return eta, slope

    def __call__(self, x: Array) -> Array:
        return self.value + self.terms(x)[0] @ self.slope

    def spread(self, medians: Array, jacobian: Array) -> Array:
        """The length of the gradient in standard normals. ``jacobian`` is by row, normal and x."""
        return np.linalg.norm(
            np.einsum("rzx,rx->rz", jacobian, self.slope * self.terms(medians)[1]), axis=1
        )


@dataclass(frozen=True)
class Surrogate:
    """Φ⁻¹(pf) = probit + h·(features(θ) − features(θ₀)), h being linear in its gradient at θ₀."""

    features: Values
    origin: Array
    offset: Array
    gain: Array

    @classmethod
    def of(cls, features: Values, prior: Array, box: Box, reference: Array) -> "Surrogate":
        """Least squares fixes h, and leaves it nearest to ``prior`` where it has a choice."""
        origin, slopes = slopes_by_differences(features, box, reference)
        jacobian = slopes * box.width[:, None]
        inverse = np.linalg.pinv(jacobian, _RANK_TOLERANCE)
        return cls(features, origin, prior - inverse @ jacobian @ prior, inverse * box.width)

    def rise(self, thetas: Array, gradient: Array) -> Array:
        """The change in Φ⁻¹(pf) by row of ``thetas``, for one gradient or for rows of them."""
        return (self.offset + gradient @ self.gain.T) @ (self.features(thetas) - self.origin).T


class Variables(NamedTuple):
    """Features of θ, and the coefficients that a first-order analysis would give them."""

    features: Values
    prior: Array


def linear_variables(box: Box) -> Variables:
    scale = np.where(box.width > 0, box.width, 1.0)
    return Variables(lambda thetas: thetas / scale, np.zeros(len(scale)))


def intervening_variables(
    law: PowerLaw,
    transform: Callable[[Array], tuple[Array, Array]],
    scale: Array,
    box: Box,
    reference: Array,
) -> Variables | None:
    """Features η(median)/s for each input, and 1/s, s being the spread of the approximate g.

    ``transform`` gives the inputs' medians and their Jacobian in standard normals for rows of θ,
    and ``scale`` is a typical change of each input. None if g has no slope to expand.
    """
    spread = float(law.spread(*transform(reference[None]))[0])
    if not 0 < spread < np.inf:
        return None

    def physical(thetas: Array) -> Array:
        medians, jacobian = transform(thetas)
        terms = np.column_stack([law.terms(medians)[0] / scale, np.ones(len(thetas))])
        return terms * (spread / np.maximum(law.spread(medians, jacobian), 1e-6 * spread))[:, None]

    # What moves no median and no spread, such as a discrete law's parameter, enters as it is.
    effect = np.abs(slopes_by_differences(physical, box, reference)[1]).max(axis=1) * box.width
    plain = np.flatnonzero((effect < 1e-6) & (box.width > 0))

    def features(thetas: Array) -> Array:
        return np.column_stack([physical(thetas), thetas[:, plain] / box.width[plain]])

    first_order = -np.concatenate([law.slope * scale, [law.value], np.zeros(len(plain))]) / spread
    return Variables(features, first_order)
