"""The image of a focal box: the least and the greatest g over it.

A row of standard normals picks a box, and a position in the unit cube picks a point of it.
Every range bounder minimises ``side`` × g, so ``LEAST`` and ``GREATEST`` share one code.
"""

from dataclasses import dataclass
from itertools import product
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from pymc_reliability.core.arrays import Array, blocks
from pymc_reliability.core.limit_state import LimitState

LEAST, GREATEST = 1, -1


class Enclosure(NamedTuple):
    """Bounds on g and on its slope in each position, and whether g may be NaN, for each box."""

    lo: Array
    hi: Array
    slope_lo: Array
    slope_hi: Array
    undefined: Array


class BoxFunction(Protocol):
    """g at rows ``u`` of ``dim`` standard normals and ``t`` of ``width`` positions."""

    @property
    def at_centres(self) -> LimitState: ...

    @property
    def dim(self) -> int: ...

    @property
    def width(self) -> int: ...

    @property
    def has_gradient(self) -> bool: ...

    @property
    def has_position_gradient(self) -> bool: ...

    def __call__(self, u: Array, t: Array) -> Array: ...

    def enclose(self, u: Array, lo: Array, hi: Array) -> Enclosure: ...

    def value_and_gradient(self, u: Array, t: Array) -> list[Array]: ...

    def position_gradient(self, u: Array, t: Array) -> Array: ...

    def describe(self, u: Array, t: Array) -> str: ...


class Images(NamedTuple):
    """One end of each image, the position ``at`` which it was found, and the evaluations taken.

    Where it is ``unresolved``, the value lies on the side that widens the bounds on pf.
    """

    value: Array
    at: Array
    unresolved: Array
    evaluations: int


@dataclass(frozen=True)
class ImageRequest:
    """What a range bounder may spend, and what it must find out.

    It must tell on which side of ``threshold`` each end lies, and find it within ``precision``.
    ``eval_budget`` is for the whole batch, and ``per_box`` for any one box of it.
    """

    eval_budget: float = np.inf
    per_box: float = 1000
    threshold: Array | float = 0.0
    precision: float = np.inf


@dataclass(frozen=True)
class RangeBounder:
    """Finds images. ``directions`` is 1 or −1 where g is declared to rise or fall, and else 0."""

    name: ClassVar[str]
    proves: ClassVar[bool] = False
    # Whether some boxes take more than ``least_cost``.
    cost_varies: ClassVar[bool] = False
    function: BoxFunction
    directions: Array

    @property
    def free(self) -> Array:
        return np.flatnonzero(self.directions == 0)

    @property
    def least_cost(self) -> int:
        """The evaluations for each box below which it cannot work."""
        raise NotImplementedError

    def corner(self, rows: int, side: int) -> Array:
        """Positions with each declared one at its extreme, and the free ones at 0."""
        return np.tile(1.0 * (side * self.directions < 0), (rows, 1))

    def __call__(self, u: Array, side: int, request: ImageRequest) -> Images:
        raise NotImplementedError


class Incumbent:
    """The least ``side`` × g seen so far in each box. A NaN, once seen, stays."""

    def __init__(self, function: BoxFunction, u: Array, side: int) -> None:
        self.function, self.u, self.side = function, u, side
        self.best, self.worst = np.full(len(u), np.inf), np.full(len(u), -np.inf)
        self.at = np.zeros((len(u), function.width))
        self.used = np.zeros(len(u), dtype=int)

    @property
    def evaluations(self) -> int:
        return int(self.used.sum())

    def charge(self, rows: Array, each: int) -> None:
        self.used += each * np.bincount(rows, minlength=len(self.used))

    def evaluate(self, rows: Array, t: Array) -> Array:
        """``side`` × g at a position of each of ``rows``, which may repeat."""
        values = self.side * self.function(self.u[rows], t)
        self.charge(rows, 1)
        was_defined = ~np.isnan(self.best[rows])
        with np.errstate(invalid="ignore"):
            np.minimum.at(self.best, rows, values)
            np.maximum.at(self.worst, rows, np.where(np.isfinite(values), values, -np.inf))
        leads = (values == self.best[rows]) | (np.isnan(values) & was_defined)
        self.at[rows[leads]] = t[leads]
        return values

    def evaluate_all(self, rows: Array, t: Array) -> Array:
        """The same for ``t`` by row, by trial and by position, in batches of bounded size."""
        parts = []
        for block in blocks(len(rows), t[0].size + t.shape[1] * self.u.shape[1]):
            some = np.repeat(rows[block], t.shape[1])
            parts.append(self.evaluate(some, t[block].reshape(len(some), t.shape[2])))
        return np.concatenate(parts).reshape(t.shape[:2])

    def images(self, floor: Array | None = None, threshold: Array | float = 0.0) -> Images:
        """The result. ``floor`` lies under each true minimum, and is used where that matters."""
        value = self.side * self.best
        unresolved = np.zeros(len(value), bool)
        if floor is not None:
            unresolved = self.crosses(floor, threshold)
            with np.errstate(invalid="ignore"):
                # Estimators need a finite value; any on the far side of the threshold will do.
                mirrored = 2 * self.side * threshold - self.best - np.finfo(float).tiny
                outer = np.where(np.isfinite(floor), floor, np.nextafter(mirrored, -np.inf))
            value = np.where(unresolved, self.side * outer, value)
        return Images(value, self.at, unresolved, self.evaluations)

    def crosses(self, floor: Array, threshold: Array | float, rows: Array | None = None) -> Array:
        """Whether failure would be judged otherwise if the minimum were as low as ``floor``."""
        best = self.best if rows is None else self.best[rows]
        differ = (self.side * floor <= threshold) != (self.side * best <= threshold)
        return differ & (floor < best)


@dataclass(frozen=True)
class Vertices(RangeBounder):
    """The best corner, which is the extreme if g is monotone in each position taken singly."""

    name: ClassVar[str] = "vertices"

    @property
    def least_cost(self) -> int:
        return int(2 ** len(self.free))

    def __call__(self, u: Array, side: int, request: ImageRequest) -> Images:
        found = Incumbent(self.function, u, side)
        corners = self.corner(self.least_cost, side)
        corners[:, self.free] = list(product((0.0, 1.0), repeat=len(self.free)))
        found.evaluate_all(np.arange(len(u)), np.broadcast_to(corners, (len(u), *corners.shape)))
        return found.images()


@dataclass(frozen=True)
class Monotone(RangeBounder):
    """The corner that one step along each free position points to."""

    name: ClassVar[str] = "monotone"

    @property
    def least_cost(self) -> int:
        return len(self.free) + 2 if len(self.free) else 1

    def __call__(self, u: Array, side: int, request: ImageRequest) -> Images:
        found, rows = Incumbent(self.function, u, side), np.arange(len(u))
        t, free = self.corner(len(u), side), self.free
        if len(free):
            trials = self.corner(len(free) + 1, side)
            trials[:, free] = 0.5 + 0.5 * np.eye(len(free) + 1, len(free), -1)
            values = found.evaluate_all(rows, np.broadcast_to(trials, (len(u), *trials.shape)))
            t[:, free] = values[:, 1:] < values[:, :1]
        found.evaluate(rows, t)
        return found.images()


@dataclass(frozen=True)
class Point(Monotone):
    """For a model without imprecise inputs, whose boxes are points."""

    name: ClassVar[str] = "point"
    proves: ClassVar[bool] = True
