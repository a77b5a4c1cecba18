"""A solver's arguments and outputs, on scales where a Gaussian process can fit them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array

# Tables of scores are used only if they bend by more than this, in standard deviations.
_LEAST_BEND = 0.02
# A warped value beyond this would overflow on the way back.
_FARTHEST = 200.0


class ScoreTable(NamedTuple):
    """An argument's rising ``values`` at these standard normal ``scores``."""

    values: Array
    scores: Array

    @classmethod
    def of(cls, values: Array, scores: Array) -> "ScoreTable | None":
        """From the stretch around the median along which the argument rises, if that is long."""
        with np.errstate(invalid="ignore"):
            steps = np.diff(values)
            rises = np.isfinite(steps) & (steps > 1e-9 * np.abs(values[1:]))
        middle = len(values) // 2
        first = max(np.flatnonzero(~rises[:middle]), default=-1) + 1
        last = middle + min(np.flatnonzero(~rises[middle:]), default=len(rises) - middle)
        if min(-scores[first], scores[last]) < 3:
            return None
        table = cls(values[first : last + 1], scores[first : last + 1])
        straight = (table.values - values[middle]) * (scores[1] - scores[0]) / steps[middle]
        return table if np.abs(straight - table.scores).max() > _LEAST_BEND else None


@dataclass(frozen=True)
class InputScale:
    """Each argument less its ``centre``, over its ``spread``. Those with none are left out."""

    centre: Array
    spread: Array
    tables: dict[int, ScoreTable]

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The scaled arguments, and what must be added to make normal scores of them."""
        varying = np.flatnonzero(self.spread)
        plain = (points[:, varying] - self.centre[varying]) / self.spread[varying]
        bend = np.zeros(plain.shape)
        for place, column in enumerate(varying):
            if (table := self.tables.get(int(column))) is not None:
                bend[:, place] = np.interp(points[:, column], *table) - plain[:, place]
        return plain, bend


class Warp(NamedTuple):
    """asinh((y − centre) / width): straight if it is wide, and else like a logarithm."""

    centre: Array
    width: Array

    def __call__(self, y: Array) -> Array:
        return np.asarray(np.arcsinh((y - self.centre) / self.width))

    def inverse(self, warped: Array) -> Array:
        return np.asarray(
            self.centre + self.width * np.sinh(np.clip(warped, -_FARTHEST, _FARTHEST))
        )
