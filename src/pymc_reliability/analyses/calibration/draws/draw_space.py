"""The draws of a calibration on scales that have no bounds, where a Gaussian can stand in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from pymc_reliability.analyses.calibration.coordinates.frame import Frame
from pymc_reliability.analyses.calibration.coordinates.spaces import ValueSpace
from pymc_reliability.core.arrays import Array

# Another scale is taken only if it lowers the skewness by this much, which chance does not.
_CLEARLY_LESS_SKEWED = 0.15
# With more parameters than this, correlations are left out.
_MOST_DENSE = 2000


class _Scale(NamedTuple):
    """Which elements of one variable are on a ``log`` or a ``logit`` scale."""

    log: Array
    logit: Array
    is_whole: bool
    is_simplex: bool

    @classmethod
    def of(cls, draws: Array) -> "_Scale":
        is_whole = bool((draws == np.round(draws)).all())
        is_simplex = draws.ndim > 1 and np.allclose(draws.sum(axis=-1), 1, 0, 1e-12)
        with np.errstate(all="ignore"):
            plain, log, logit = map(_skewness, (draws, np.log(draws), special.logit(draws)))
        plain = np.where(is_whole, 0.0, plain - _CLEARLY_LESS_SKEWED)
        takes_logit = logit < np.minimum(plain, log + _CLEARLY_LESS_SKEWED)
        return cls((log < plain) & ~takes_logit, takes_logit, is_whole, is_simplex and not is_whole)

    def forward(self, draws: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.select([self.log, self.logit], [np.log(draws), special.logit(draws)], draws)

    def backward(self, x: Variable, draws: Array) -> Variable:
        if self.is_whole:
            return pt.clip(pt.round(x), draws.min(axis=0), draws.max(axis=0))
        value = x
        for chosen, inverse in ((self.log, pt.exp), (self.logit, pt.sigmoid)):
            if chosen.any():  # the others must not overflow on the way
                value = (
                    inverse(x) if chosen.all() else pt.switch(chosen, inverse(x * chosen), value)
                )
        return value / value.sum(axis=-1, keepdims=True) if self.is_simplex else value


def _skewness(draws: Array) -> Array:
    """Its size by element; infinite where the scale does not hold every draw."""
    scores = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    return np.nan_to_num(np.abs(np.mean(scores**3, axis=0)), nan=np.inf, posinf=np.inf)


class DrawSpace(ValueSpace):
    """``thetas`` has a row for each draw, which the graph takes back to its very values."""

    def __init__(self, variables: Sequence[Variable], values: Sequence[Array]) -> None:
        self.variables, self._draws = variables, [each.astype(float) for each in values]
        self._scales = [_Scale.of(each) for each in self._draws]
        pairs = zip(self._scales, self._draws, strict=True)
        self.thetas = np.hstack([own.forward(x).reshape(len(x), -1) for own, x in pairs])

    @property
    def frame(self) -> Frame:
        mean = self.thetas.mean(axis=0)
        # Rounding must not pass for the spread of a parameter that stands still.
        least = 1e-12 * np.abs(mean) + 1e-100
        if len(mean) > _MOST_DENSE:
            return Frame(mean, self.thetas.std(axis=0) + least)
        offsets = self.thetas - mean
        return Frame.of_moments(mean, offsets.T @ offsets / len(offsets) + np.diag(least**2))

    def values(self, theta: Variable) -> list[Variable]:
        values, start = [], 0
        for scale, draws in zip(self._scales, self._draws, strict=True):
            shape, size = draws.shape[1:], draws[0].size
            own = theta[start : start + size].reshape(shape) if shape else theta[start]
            values.append(scale.backward(pt.specify_shape(own, shape) if shape else own, draws))
            start += size
        return values
