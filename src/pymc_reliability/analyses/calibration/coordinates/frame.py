"""Coordinates in which a posterior is roughly standard normal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_reliability.core.arrays import Array

# With more parameters than this, correlations are left out.
_MOST_DENSE = 600
# Deviations beyond the usual distance of a draw, at which a Gaussian has hardly any mass left.
_REACH = 3.5


@dataclass(frozen=True)
class Frame:
    """θ = ``centre`` + ``scales`` × (``turn`` @ z), where ``turn`` is symmetric or left out."""

    centre: Array
    scales: Array
    turn: Array | None = None

    @classmethod
    def of_moments(cls, mean: Array, covariance: Array) -> "Frame":
        scales = np.sqrt(np.diag(covariance)) + 1e-150
        correlation = covariance / scales / scales[:, None]
        np.fill_diagonal(correlation, 1.0)
        return cls(mean, scales, _power(correlation, 0.5) if len(mean) > 1 else None)

    @classmethod
    def for_moves(cls, thetas: Array, slopes: Array) -> "Frame":
        """From draws and the log density's gradients there.

        The geometric mean of the draws' covariance and the gradients' inverse covariance is exact
        for a Gaussian, however few the draws, where either alone would be mostly noise.
        """
        scales = np.sqrt((thetas.std(axis=0) + 1e-150) / (slopes.std(axis=0) + 1e-150))
        if not 1 < thetas.shape[1] <= _MOST_DENSE:
            return cls(thetas.mean(axis=0), scales)
        ridge = 1e-5 + 0.1 * (thetas.shape[1] / len(thetas)) ** 2
        draws, gradients = (
            np.cov(x, rowvar=False) + ridge * np.eye(len(scales))
            for x in (thetas / scales, slopes * scales)
        )
        root, inverse = _power(gradients, 0.5), _power(gradients, -0.5)
        covariance = inverse @ _power(root @ draws @ root, 0.5) @ inverse
        return cls(thetas.mean(axis=0), scales, _power(covariance, 0.5))

    def refitted(self, thetas: Array, slopes: Array) -> "Frame":
        """With the scales of these draws, and their correlations as far as so many tell them."""
        new = Frame.for_moves(thetas, slopes)
        if new.turn is None or self.turn is None:
            return new
        trust = len(thetas) / (len(thetas) + 30 * thetas.shape[1])
        return Frame(new.centre, new.scales, trust * new.turn + (1 - trust) * self.turn)

    def with_moments_of(self, thetas: Array) -> "Frame":
        """Moved toward the draws' own covariance, as far as so many can tell it."""
        if self.turn is None:
            return Frame(thetas.mean(axis=0), thetas.std(axis=0) + 1e-150)
        own = np.cov(self.standardised(thetas), rowvar=False)
        trust = len(thetas) / (len(thetas) + 10 * len(own))
        blend = trust * own + (1 - trust) * np.diag(np.diag(own))
        return Frame(thetas.mean(axis=0), self.scales, _power(self.turn @ blend @ self.turn, 0.5))

    @property
    def size(self) -> int:
        return len(self.centre)

    @property
    def is_by_column(self) -> bool:
        return self.turn is None

    def graph(self, z: Variable) -> Variable:
        return self.centre + self.scales * (z if self.turn is None else pt.dot(z, self.turn))

    def step(self, z: Array) -> Array:
        """The change in θ for a change in z."""
        return self.scales * (z if self.turn is None else z @ self.turn)

    def placed(self, z: Array) -> Array:
        return self.centre + self.step(z)

    def standardised(self, thetas: Array) -> Array:
        scaled = (thetas - self.centre) / self.scales
        return scaled if self.turn is None else np.linalg.solve(self.turn, scaled.T).T

    def slope(self, slopes: Array) -> Array:
        """A gradient in θ as one in z."""
        scaled = slopes * self.scales
        return scaled if self.turn is None else scaled @ self.turn

    def functional(self, direction: Array, at: Array) -> Array:
        """The gradient in θ of the product of ``direction`` with z, ``at`` these scores."""
        turned = direction if self.turn is None else np.linalg.solve(self.turn, direction)
        return np.asarray(turned / self.scales)

    def log_density(self, z: Array) -> Array:
        """Of the Gaussian in θ, at rows of z."""
        return log_normal_density(z) - self._log_volume

    @cached_property
    def _log_volume(self) -> float:
        turned = 0.0 if self.turn is None else np.linalg.slogdet(self.turn)[1]
        return float(np.log(self.scales).sum() + turned)

    def holds(self, thetas: Array) -> Array:
        """Which rows lie where its Gaussian has nearly all of its mass."""
        distance = np.linalg.norm(self.standardised(thetas), axis=1)
        return np.asarray(distance < np.sqrt(len(self.centre)) + _REACH)


def log_normal_density(z: Array) -> Array:
    return np.asarray(-(np.sum(z**2, axis=1) + z.shape[1] * np.log(2 * np.pi)) / 2)


@dataclass(frozen=True)
class CrossFitted:
    """For each half of some particles, a frame that is fitted to the other half.

    Moves in a frame that is fitted to the particles themselves pull them together, which makes a
    heavy tail too light.
    """

    frames: tuple[Frame, ...]

    def refitted(self, thetas: Array, slopes: Array) -> "CrossFitted":
        others = (np.array_split(each, 2)[::-1] for each in (thetas, slopes))
        return CrossFitted(tuple(map(Frame.refitted, self.frames, *others)))

    def step(self, z: Array) -> Array:
        return np.concatenate(list(map(Frame.step, self.frames, np.array_split(z, 2))))

    def slope(self, slopes: Array) -> Array:
        return np.concatenate(list(map(Frame.slope, self.frames, np.array_split(slopes, 2))))


def _power(matrix: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.maximum(values, 1e-14 * values.max()) ** exponent @ axes.T)
