"""Put a system's modes on one scale, which leaves its failure set as it is.

Each mode is mapped to about 1 at the medians and falls evenly to 0 at failure. The level sets of
the system are then shrunken copies of its failure set, so the mode that matters most at the end
does so at every level of a subset run.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pymc_reliability.core.arrays import Array

# A pilot's wide draws have this standard deviation, so that a few reach as far as failure.
PILOT_SPREAD = 3.0
# Depths, in standard deviations toward failure, that the two parts of a pilot sample measure.
_NEAR = np.array([-1.0, 0.0, 1.0])
_FAR = np.arange(2.0, 8.0)
# The depth of failure for a mode that cannot fail.
_NEVER = 40.0
# Modes whose scales lie within this factor are left as they are.
_ALIKE = 2.0
# A mode is straightened, and not merely divided, if its slope varies by this factor, or if
# dividing would leave it this much too high anywhere.
_BENT, _BULGE = 3.0, 0.3


@dataclass(frozen=True)
class PiecewiseLinear:
    """A rising piecewise-linear map through the origin, with a slope from each knot on."""

    knots: Array
    heights: Array
    slopes: Array

    def _piece(self, g: Array) -> Array:
        return np.maximum(np.searchsorted(self.knots, g) - 1, 0)

    def __call__(self, g: Array) -> Array:
        piece = self._piece(g)
        return self.heights[piece] + self.slopes[piece] * (g - self.knots[piece])

    def slope(self, g: Array) -> Array:
        return self.slopes[self._piece(g)]


@dataclass(frozen=True)
class Rescaling:
    """Divides each mode by its scale, except those that have a curve."""

    scales: Array
    curves: dict[int, PiecewiseLinear]

    def __call__(self, margins: Array) -> Array:
        with np.errstate(over="ignore"):
            scaled = margins / self.scales
            for i, curve in self.curves.items():
                scaled[:, i] = curve(margins[:, i])
        return scaled

    def slope(self, mode: int, g: Array) -> Array:
        if mode in self.curves:
            return self.curves[mode].slope(g)
        return np.full(len(g), 1 / self.scales[mode])


def rescaling(near: Array, far: Array) -> Rescaling | None:
    """From the modes at plain draws and at draws spread wider. None if they need no change.

    ``near`` may be the medians alone, and ``far`` may be empty.
    """
    scales, curves = np.ones(near.shape[1]), {}
    for i, (own, wide) in enumerate(zip(near.T, far.T, strict=True)):
        own, wide = own[np.isfinite(own)], wide[np.isfinite(wide)]
        if not len(own):
            continue
        high, middle, low = np.quantile(own, ndtr(-_NEAR))
        scales[i] = max(abs(middle), (high - low) / 2) or 1.0
        # In many dimensions wide draws can shift a mode bodily, and then say nothing of its tail.
        if len(wide) > 20 and own.min() <= np.median(wide) <= own.max():
            values = np.append([high, middle, low], np.quantile(wide, ndtr(-_FAR / PILOT_SPREAD)))
            if (curve := _straightened(np.append(_NEAR, _FAR), values)) is not None:
                curves[i] = curve
    if len(scales) == 1 or (not curves and scales.max() < _ALIKE * scales.min()):
        return None
    return Rescaling(scales, curves)


def _straightened(depths: Array, values: Array) -> PiecewiseLinear | None:
    """The map from a mode's value to the depth still to go, unless that is nearly linear."""
    falling = values < np.minimum.accumulate(np.append(np.inf, values[:-1]))
    depths, values = depths[falling], values[falling]
    safe = int(np.count_nonzero(values > 0))
    if safe < 3:
        return None
    if safe < len(values):
        failure = float(np.interp(0.0, values[::-1], depths[::-1]))
    elif depths[-1] < _FAR[-3]:  # it levels off, and chains must not be drawn onto its plateau
        failure = _NEVER
    else:
        # The last few quantiles are too noisy to give a slope, and too near is the safer guess.
        first = max(safe - 5, 0)
        rate = (depths[-1] - depths[first]) / (values[first] - values[-1])
        failure = depths[-1] + np.clip(rate * values[-1], 0.6, 2.0)
    kept = failure - depths > 0.5
    knots = np.append(0.0, values[kept][::-1])
    heights = np.append(0.0, (1 - depths[kept] / failure)[::-1])
    secants = heights[1:] / knots[1:]
    bulge = knots / np.interp(1.0, heights, knots) - heights
    if secants.max() < _BENT * secants.min() and bulge.max() < _BULGE:
        return None
    return PiecewiseLinear(knots[:-1], heights[:-1], np.diff(heights) / np.diff(knots))
