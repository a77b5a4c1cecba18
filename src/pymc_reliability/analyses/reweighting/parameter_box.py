"""A box of parameter values, and the global minima of a cheap function over it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from pymc_reliability.core.arrays import Array

type Values = Callable[[Array], Array]
type Gradient = Callable[[Array], tuple[float, Array]]

# Points closer than this, in widths of the box, count as one extreme.
SAME_PLACE = 0.2
# All of them up to six axes.
_MOST_VERTICES = 64


@dataclass(frozen=True)
class Box:
    """Unit coordinates run from 0 to 1 and leave out the axes of zero width."""

    lower: Array
    upper: Array

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def free(self) -> Array:
        return np.flatnonzero(self.upper > self.lower)

    @property
    def size(self) -> int:
        return len(self.free)

    @property
    def centre(self) -> Array:
        return (self.lower + self.upper) / 2

    def point(self, unit: Array) -> Array:
        free = self.free
        points = np.tile(self.lower, (*unit.shape[:-1], 1))
        points[..., free] = (1 - unit) * self.lower[free] + unit * self.upper[free]
        return points

    def unit(self, points: Array) -> Array:
        return (points - self.lower)[..., self.free] / self.width[self.free]

    def clip(self, points: Array) -> Array:
        return np.clip(points, self.lower, self.upper)

    def apart(self, a: Array, b: Array) -> float:
        return float(np.abs(self.unit(a) - self.unit(b)).max(initial=0.0))

    def pinned(self, sides: Array) -> "Box":
        """The face on which each axis is at its upper end (+1), its lower end (−1) or free (0)."""
        return Box(
            np.where(sides > 0, self.upper, self.lower), np.where(sides < 0, self.lower, self.upper)
        )

    def vertices(self, rng: np.random.Generator) -> Array:
        """All of them, or a random choice where there are too many."""
        if 2**self.size <= _MOST_VERTICES:
            return self.point(np.array(list(product((0.0, 1.0), repeat=self.size))))
        return self.point(rng.integers(2, size=(_MOST_VERTICES, self.size)).astype(float))

    def scan(self, rng: np.random.Generator, interior: int = 64) -> Array:
        """The centre, vertices, and points spread over the inside and the faces."""
        if not self.size:
            return self.centre[None]
        spread = qmc.Halton(self.size, rng=rng).random(interior)
        inside = self.point(np.clip(1.3 * spread - 0.15, 0, 1))
        return np.concatenate([self.centre[None], self.vertices(rng), inside])


def slopes_by_differences(values: Values, box: Box, point: Array) -> tuple[Array, Array]:
    """``values`` at ``point``, and its slopes by axis, without leaving the box."""
    steps = 1e-4 * np.diag(box.width)[box.free]
    ahead, behind = box.clip(point + steps), box.clip(point - steps)
    found = values(np.concatenate([point[None], ahead, behind]))
    slopes = np.zeros((len(point), *found.shape[1:]))
    rise = found[1 : 1 + box.size] - found[1 + box.size :]
    slopes[box.free] = (rise.T / np.maximum((ahead - behind).sum(axis=1), 1e-300)).T
    return found[0], slopes


def differenced(values: Values, box: Box) -> Gradient:
    def gradient(point: Array) -> tuple[float, Array]:
        value, slopes = slopes_by_differences(values, box, point)
        return float(value), slopes

    return gradient


def descend(values: Values, gradient: Gradient | None, box: Box, start: Array) -> Array:
    """A local minimum: by L-BFGS-B, or by compass search where there is no gradient."""
    if not box.size:
        return box.centre
    if gradient is None:
        return _compass(values, box, box.clip(start))

    def objective(unit: Array) -> tuple[float, Array]:
        value, slope = gradient(box.point(unit))
        return value, np.nan_to_num((slope * box.width)[box.free])

    found = minimize(
        objective,
        box.unit(box.clip(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 1)] * box.size,
        options={"maxfun": 60, "ftol": 1e-7},
    )
    return box.point(found.x)


def _compass(values: Values, box: Box, point: Array) -> Array:
    least, step = values(point[None])[0], 0.25
    axes = np.diag(box.width)[box.free]
    for _ in range(60 + 4 * box.size):
        trials = box.clip(point + step * np.concatenate([axes, -axes]))
        found = values(trials)
        if found.min() < least:
            point, least = trials[np.argmin(found)], found.min()
        elif (step := step / 4) < 1e-6:
            break
    return point


def minima(
    rng: np.random.Generator,
    values: Values,
    gradient: Gradient | None,
    box: Box,
    starts: Sequence[Array] = (),
    interior: int = 64,
) -> list[Array]:
    """Distinct local minima, the least first, from the best points of a scan and ``starts``."""
    if not box.size:
        return [box.centre]
    scan = box.scan(rng, interior)
    seeds = _distinct(box, scan[np.argsort(values(scan), kind="stable")], 2.5 * SAME_PLACE, 4)
    found = np.array([descend(values, gradient, box, seed) for seed in (*starts, *seeds)])
    return _distinct(box, found[np.argsort(values(found), kind="stable")], SAME_PLACE, len(found))


def _distinct(box: Box, points: Array, distance: float, most: int) -> list[Array]:
    kept: list[Array] = []
    for point in points:
        if len(kept) < most and all(box.apart(point, other) > distance for other in kept):
            kept.append(point)
    return kept
