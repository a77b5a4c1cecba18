"""A rising map of each parameter by itself, which gives a Gaussian the tails of a posterior."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Variable
from scipy.special import ndtr, ndtri

from pymc_reliability.analyses.calibration.coordinates.frame import Frame
from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.array_op import ArrayOp

# A slice is first read at these scores, which reach far enough for a heavy tail.
_FIRST_GRID = 2 * np.sinh(np.linspace(-4.0, 4.0, 121))
# A cell is cut in four, up to so many times, while the log density changes across it by this much.
_REFINEMENTS, _LARGEST_CHANGE = 8, 0.7
# A slice ends where its log density has fallen by this much, which is at a score of about 9.
_LOG_NEGLIGIBLE = 42.0
# Straight ends go on to this score, which no search reaches.
_FARTHEST = 1e4
# Draws show a tail by their quantiles at these two scores, and it bends on as far as the last.
_NEAR, _FAR, _LAST = 1.0, 2.5, 6.0
# A smaller bend than this may be noise.
_LEAST_BEND = 0.02


def _interpolated(z: Array, knots: Array, values: Array, slopes: bool = False) -> Array:
    """Piecewise linear in each column of ``z``, by the same row of the other two."""
    pieces = [own[1:-1].searchsorted(column) for own, column in zip(knots, z.T, strict=True)]
    piece = np.transpose(pieces) + knots.shape[1] * np.arange(len(knots))
    knots, values = knots.ravel(), values.ravel()
    slope = (values[piece + 1] - values[piece]) / (knots[piece + 1] - knots[piece])
    if slopes:
        return np.asarray(slope)
    # From the inner end of its piece, since the outermost pieces are very long.
    start = piece + (knots[piece] < 0)
    return np.asarray(values[start] + slope * (z - knots[start]))


class PiecewiseLinearOp(ArrayOp):
    """:func:`_interpolated` in a graph. The knots and the values are constants."""

    __props__ = ("slopes",)

    def __init__(self, slopes: bool = False) -> None:
        self.slopes = slopes

    def make_node(self, z: Variable, *tables: Any) -> Apply:
        return Apply(self, [z, *map(pt.as_tensor, tables)], [z.type()])

    def compute(self, *inputs: Any, **options: Any) -> Array:
        z, knots, values = inputs
        return _interpolated(z, knots, values, self.slopes)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False], [False]]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        slope = 0.0 if self.slopes else PiecewiseLinearOp(slopes=True)(*inputs)
        return [cotangents[0] * slope, DisconnectedType()(), DisconnectedType()()]


@dataclass(frozen=True)
class Warp:
    """Takes each row of ``knots`` to the same row of ``values``, in the units of ``upright``."""

    upright: Frame
    knots: Array
    values: Array

    @classmethod
    def of_slices(cls, frame: Frame, log_density: Callable[[Array], Array]) -> "Warp | None":
        """Along each axis through the centre. It is exact if the posterior is their product."""
        tables = []
        for axis in np.eye(len(frame.centre)):
            grid, logs = _slice(lambda x, a=axis: log_density(frame.placed(np.outer(x, a))))
            if (table := _quantiles(grid, logs)) is None:
                return None
            tables.append(table)
        length = max(len(knots) for knots, _ in tables) + 2
        padded = [_extended(knots, values, length) for knots, values in tables]
        return cls(frame, *map(np.array, zip(*padded, strict=True)))

    @classmethod
    def of_draws(cls, thetas: Array) -> "Warp":
        """Each tail is a parabola in the score, which is never lighter than a Gaussian's."""
        upright = Frame(np.median(thetas, axis=0), thetas.std(axis=0) + 1e-150)
        scores, sides = np.linspace(0.5, _LAST, 12), []
        for x in (-upright.standardised(thetas), upright.standardised(thetas)):
            near, far = np.maximum(np.quantile(x, ndtr([_NEAR, _FAR]), axis=0), 1e-3)
            bend = np.clip((far / _FAR / near - 1) / (_FAR - _NEAR) - _LEAST_BEND, 0.0, 0.7)
            sides.append(near[:, None] * scores * (1 + bend[:, None] * (scores - _NEAR)))
        knots = np.concatenate([-scores[::-1], [0.0], scores])
        values = np.hstack([-sides[0][:, ::-1], np.zeros((thetas.shape[1], 1)), sides[1]])
        padded = [_extended(knots, own, len(knots) + 2) for own in values]
        return cls(upright, *map(np.array, zip(*padded, strict=True)))

    def __call__(self, x: Array) -> Array:
        return self.upright.placed(_interpolated(x, self.knots, self.values))

    def inverse(self, thetas: Array) -> Array:
        return _interpolated(self.upright.standardised(thetas), self.values, self.knots)

    def slopes(self, x: Array) -> Array:
        return self.upright.step(_interpolated(x, self.knots, self.values, slopes=True))


@dataclass(frozen=True)
class WarpedFrame:
    """θ = ``warp``(x), where x is Gaussian by ``frame``."""

    frame: Frame
    warp: Warp

    @classmethod
    def of_slices(
        cls, thetas: Array, log_density: Callable[[Array], Array]
    ) -> "WarpedFrame | None":
        size = thetas.shape[1]
        warp = Warp.of_slices(Frame(thetas.mean(axis=0), thetas.std(axis=0) + 1e-150), log_density)
        return None if warp is None else cls(Frame(np.zeros(size), np.ones(size)), warp)

    @classmethod
    def of_draws(cls, thetas: Array, linear: Frame) -> "WarpedFrame":
        """The correlations start from those of ``linear``."""
        warp = Warp.of_draws(thetas)
        start = replace(linear, scales=linear.scales / warp.upright.scales)
        return cls(start.with_moments_of(warp.inverse(thetas)), warp)

    @property
    def size(self) -> int:
        return self.frame.size

    @property
    def is_by_column(self) -> bool:
        return self.frame.is_by_column

    def placed(self, z: Array) -> Array:
        return self.warp(self.frame.placed(z))

    def standardised(self, thetas: Array) -> Array:
        return self.frame.standardised(self.warp.inverse(thetas))

    def functional(self, direction: Array, at: Array) -> Array:
        slopes = self.warp.slopes(self.frame.placed(at))
        return np.asarray(self.frame.functional(direction, at) / slopes)

    def log_density(self, z: Array) -> Array:
        stretch = np.log(self.warp.slopes(self.frame.placed(z))).sum(axis=1)
        return np.asarray(self.frame.log_density(z) - stretch)

    def graph(self, z: Variable) -> Variable:
        warp = self.warp
        return warp.upright.graph(PiecewiseLinearOp()(self.frame.graph(z), warp.knots, warp.values))


def _slice(log_density: Callable[..., Array]) -> tuple[Array, Array]:
    """A grid that is fine wherever the density changes fast, and the log density on it."""
    grid, logs = _FIRST_GRID, log_density(_FIRST_GRID)
    for _ in range(_REFINEMENTS):
        with np.errstate(invalid="ignore"):
            steep = np.abs(np.diff(logs)) > _LARGEST_CHANGE
        steep &= np.maximum(logs[:-1], logs[1:]) > logs.max() - _LOG_NEGLIGIBLE
        if not steep.any():
            break
        more = np.linspace(grid[:-1][steep], grid[1:][steep], 5)[1:-1].ravel()
        order = np.argsort(np.append(grid, more))
        grid, logs = np.append(grid, more)[order], np.append(logs, log_density(more))[order]
    return grid, logs


def _quantiles(grid: Array, logs: Array) -> tuple[Array, Array] | None:
    """The normal scores of the slice's distribution function, and the places that have them."""
    if not np.isfinite(logs.max()):
        return None
    density = np.exp(logs - logs.max()) * (logs > logs.max() - _LOG_NEGLIGIBLE)
    masses = np.diff(grid) * (density[:-1] + density[1:]) / 2
    below = np.append(0.0, np.cumsum(masses)) / masses.sum()
    above = np.append(np.cumsum(masses[::-1])[::-1], 0.0) / masses.sum()
    scores = np.where(below < above, ndtri(below), -ndtri(above))
    if len(inner := np.flatnonzero(np.isfinite(scores))) < 2:
        return None
    # One more knot at each end carries the map across a wall, so that nothing is out of reach.
    scores[inner[0] - 1], scores[inner[-1] + 1] = scores[inner[0]] - 1, scores[inner[-1]] + 1
    kept = slice(inner[0] - 1, inner[-1] + 2)
    scores, grid = scores[kept], grid[kept]
    rises = np.diff(np.maximum.accumulate(scores), prepend=-np.inf) > 0
    return scores[rises], grid[rises]


def _extended(knots: Array, values: Array, length: int) -> tuple[Array, Array]:
    """With straight ends, and so many knots in all."""
    first, last = (np.diff(values) / np.diff(knots))[[0, -1]]
    beyond = _FARTHEST * np.arange(1, length - len(knots))
    return (
        np.concatenate([[knots[0] - _FARTHEST], knots, knots[-1] + beyond]),
        np.concatenate([[values[0] - _FARTHEST * first], values, values[-1] + beyond * last]),
    )
