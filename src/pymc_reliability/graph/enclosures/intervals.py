"""Interval arithmetic on arrays.

A result contains the function's value at every point of its arguments, up to rounding. NaN at
an end means that nothing is known of it.
"""

from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array

type Function = Callable[..., Array]


class Intervals(NamedTuple):
    """Elementwise intervals. One array as both ends marks exact values, which are quicker."""

    lo: Array
    hi: Array

    @property
    def exact(self) -> bool:
        return self.lo is self.hi

    @property
    def ends(self) -> tuple[Array, ...]:
        return (self.lo,) if self.exact else (self.lo, self.hi)

    @property
    def wide(self) -> Array:
        return ~(self.lo >= self.hi)

    def holds(self, value: float) -> Array:
        return ~((self.lo > value) | (self.hi < value))


def hull(values: list[Array]) -> Intervals:
    return Intervals(reduce(np.minimum, values), reduce(np.maximum, values))


def at_corners(function: Function, *intervals: Intervals) -> Intervals:
    """For a function that is monotone in each argument while the others are held."""
    return hull([function(*corner) for corner in product(*(x.ends for x in intervals))])


def rising(function: Function, *intervals: Intervals) -> Intervals:
    return Intervals(function(*(x.lo for x in intervals)), function(*(x.hi for x in intervals)))


def unknown_where(mask: Array, x: Intervals) -> Intervals:
    return Intervals(np.where(mask, -np.inf, x.lo), np.where(mask, np.inf, x.hi))


def clipped(x: Intervals, least: float, most: float) -> Intervals:
    return Intervals(np.clip(x.lo, least, most), np.clip(x.hi, least, most))


def subtract(a: Intervals, b: Intervals) -> Intervals:
    return Intervals(a.lo - b.hi, a.hi - b.lo)


def times(a: Array, b: Array) -> Array:
    """A product in which zero wins over an unbounded end."""
    result = a * b
    return np.where((a == 0) | (b == 0), 0.0, result) if np.isnan(result).any() else result


def multiply(a: Intervals, b: Intervals) -> Intervals:
    return valley(np.square, a) if a is b else at_corners(times, a, b)


def reciprocal(x: Intervals) -> Intervals:
    below, above = x.lo < 0, x.hi > 0
    result = Intervals(
        np.where(x.hi == 0, -np.inf, 1 / x.hi), np.where(x.lo == 0, np.inf, 1 / x.lo)
    )
    return unknown_where(x.holds(0) & (below == above), result)


def divide(a: Intervals, b: Intervals) -> Intervals:
    if b.holds(0).any() or np.isinf(b.lo).any() or np.isinf(b.hi).any():
        return unknown_where((b.lo == 0) & (b.hi == 0), multiply(a, reciprocal(b)))
    return at_corners(np.divide, a, b)


def valley(function: Function, x: Intervals, bottom: float = 0.0) -> Intervals:
    """For a function that falls as far as ``bottom`` and then rises."""
    lowest = np.minimum(np.maximum(bottom, x.lo), x.hi)
    return Intervals(function(lowest), np.maximum(function(x.lo), function(x.hi)))


def power_is_undefined(base: Intervals, exponent: Intervals) -> Array:
    return (base.lo < 0) & (exponent.wide | (exponent.lo != np.round(exponent.lo)))


def power(base: Intervals, exponent: Intervals) -> Intervals:
    cut = power_is_undefined(base, exponent)
    within = Intervals(*(np.where(cut, np.maximum(end, 0.0), end) for end in base))
    # A pole's sign follows the side from which the range comes, not the sign of its zero.
    within = Intervals(
        within.lo + 0.0, np.where((within.hi == 0) & (within.lo < 0), -0.0, within.hi + 0.0)
    )
    ends = at_corners(np.power, within, exponent)
    straddles = within.holds(0) & (within.lo < 0)
    lo = np.where(straddles & (exponent.lo > 0), np.minimum(ends.lo, 0.0), ends.lo)
    # A negative base has values again at each whole exponent.
    return unknown_where(
        (straddles & (exponent.lo < 0)) | (cut & exponent.wide), Intervals(lo, ends.hi)
    )


def _passes(x: Intervals, first: float, period: float) -> Array:
    """Whether ``first`` plus some whole number of periods lies in ``x``."""
    return ~(np.ceil((x.lo - first) / period) > np.floor((x.hi - first) / period))


def wave(function: Function, crest: float, x: Intervals) -> Intervals:
    """Sine or cosine, which has a maximum at ``crest``."""
    ends = at_corners(function, x)
    return Intervals(
        np.where(_passes(x, crest + np.pi, 2 * np.pi), -1.0, ends.lo),
        np.where(_passes(x, crest, 2 * np.pi), 1.0, ends.hi),
    )


def tangent(x: Intervals) -> Intervals:
    return unknown_where(_passes(x, np.pi / 2, np.pi), rising(np.tan, x))


def _truth(surely: Array, never: Array) -> Intervals:
    return Intervals(np.asarray(surely, dtype=float), np.asarray(~never, dtype=float))


def negation(x: Intervals) -> Intervals:
    return Intervals(1 - x.hi, 1 - x.lo)


def less(a: Intervals, b: Intervals) -> Intervals:
    return _truth(a.hi < b.lo, a.lo >= b.hi)


def at_most(a: Intervals, b: Intervals) -> Intervals:
    return _truth(a.hi <= b.lo, a.lo > b.hi)


def equal(a: Intervals, b: Intervals) -> Intervals:
    return _truth((a.hi <= b.lo) & (b.hi <= a.lo), (a.lo > b.hi) | (b.lo > a.hi))


def nonzero(x: Intervals) -> Intervals:
    return _truth(~x.holds(0), (x.lo == 0) & (x.hi == 0))


def switch(test: Intervals, a: Intervals, b: Intervals) -> Intervals:
    """Where the test is open, a branch that is exactly NaN is left out of the hull."""
    surely, maybe = nonzero(test)
    ends = []
    for join, x, y in ((np.minimum, a.lo, b.lo), (np.maximum, a.hi, b.hi)):
        either = join(x, y)
        either = np.where(np.isnan(x), y, either) if a.exact else either
        either = np.where(np.isnan(y), x, either) if b.exact else either
        ends.append(np.where(surely, x, np.where(maybe, either, y)))
    return Intervals(*ends)


def clip(x: Intervals, lower: Intervals, upper: Intervals) -> Intervals:
    """As PyTensor's, in which the lower limit wins where the two cross."""
    if upper is x or lower is x:
        return rising(np.maximum, x, lower) if upper is x else rising(np.minimum, x, upper)
    usual = rising(np.clip, x, lower, upper)
    crossed = switch(less(x, lower), lower, rising(np.minimum, x, upper))
    return Intervals(
        *(np.where(lower.hi <= upper.lo, *ends) for ends in zip(usual, crossed, strict=True))
    )


def bilinear(function: Function, a: Intervals, b: Intervals) -> Intervals:
    """A sum of products with positive weights, such as a matrix product."""
    if a.exact and not b.exact:
        return bilinear(lambda y, x: function(x, y), b, a)
    b_up, b_down = (Intervals(*(side(end, 0.0) for end in b)) for side in (np.maximum, np.minimum))
    if b.exact:
        up, down = b_up.lo, b_down.lo
        return Intervals(
            function(a.lo, up) + function(a.hi, down), function(a.hi, up) + function(a.lo, down)
        )
    a_up, a_down = (Intervals(*(side(end, 0.0) for end in a)) for side in (np.maximum, np.minimum))
    lows = (a_up.lo, b_up.lo), (a_up.hi, b_down.lo), (a_down.lo, b_up.hi), (a_down.hi, b_down.hi)
    highs = (a_up.hi, b_up.hi), (a_up.lo, b_down.hi), (a_down.hi, b_up.lo), (a_down.lo, b_down.lo)
    return Intervals(
        *(reduce(np.add, (function(x, y) for x, y in terms)) for terms in (lows, highs))
    )


def product_along(x: Intervals, axes: tuple[int, ...]) -> Intervals:
    front = range(len(axes))
    moved = [np.moveaxis(end, axes, front) for end in x]
    lo, hi = (end.reshape(-1, *end.shape[len(axes) :]) for end in moved)
    return reduce(multiply, map(Intervals, lo, hi))


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """Inverses, with the identity in place of each matrix that has none, and where that is."""
    eye = np.eye(matrices.shape[-1])
    singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])
    return np.linalg.inv(np.where(singular[..., None, None], eye, matrices)), singular


def linear_solve(a: Intervals, b: Intervals) -> Intervals:
    """Every x with A x = B, by the Hansen-Bliek-Rohn bound after preconditioning.

    The system is multiplied by the inverse of its midpoint. The result is unbounded where that
    does not prove every matrix in ``a`` regular.
    """
    inverse, singular = _inverse((a.lo + a.hi) / 2)
    centre = inverse @ ((b.lo + b.hi) / 2)
    radius = np.abs(inverse) @ ((b.hi - b.lo) / 2)
    eye = np.eye(inverse.shape[-1])
    gain, failed = _inverse(eye - np.abs(inverse) @ ((a.hi - a.lo) / 2))
    # Positive row sums hold exactly when the perturbation's spectral radius is below 1.
    failed = failed | singular | ~np.all(gain.sum(axis=-1) > 0, axis=-1)
    own = np.diagonal(gain, 0, -2, -1)[..., None]
    reach = gain @ (np.abs(centre) + radius)
    lo, hi = own * (centre + np.abs(centre)) - reach, own * (centre - np.abs(centre)) + reach
    shrink = 2 * own - 1
    result = Intervals(np.minimum(lo, lo / shrink), np.maximum(hi, hi / shrink))
    return unknown_where(failed[..., None, None], result)


def unsort(x: Intervals, by_rank: Intervals, axis: int) -> Intervals:
    """For each element of ``x``, the hull of ``by_rank`` over the ranks that it can hold."""
    lo, hi, low, high = (np.moveaxis(end, axis, -1) for end in np.broadcast_arrays(*x, *by_rank))
    rank_lo, rank_hi = (np.sort(end, axis=-1)[..., None, :] for end in (lo, hi))
    unknown = np.isnan(lo + hi).any(axis=-1)[..., None, None]
    never = ((lo[..., None] > rank_hi) | (hi[..., None] < rank_lo)) & ~unknown
    least = np.where(never, np.inf, low[..., None, :]).min(axis=-1)
    most = np.where(never, -np.inf, high[..., None, :]).max(axis=-1)
    return Intervals(np.moveaxis(least, -1, axis), np.moveaxis(most, -1, axis))
