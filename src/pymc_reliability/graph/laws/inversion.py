"""Quantiles from a CDF alone. An answer is verified or bracketed, or else it is NaN."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_reliability.core.arrays import Array

# Takes values and the numbers of the problems that they belong to. It rises through 0.
type Gap = Callable[[Array, Array], Array]

# In normal scores. A root with a larger gap lies at a jump, or beyond the resolution of floats.
_VERIFIED = 1e-9


def rising_root(gap: Gap, lower: Array, upper: Array, centre: Array, spread: Array) -> Array:
    """By the Illinois method, on a scale that stretches both tails of [lower, upper]."""

    def value(y: Array, at: Array) -> Array:
        low, high, size = lower[at], upper[at], spread[at]
        piece = (high - low) * special.expit(-np.abs(y))
        between = np.where(y < 0, low + piece, high - piece)
        unbounded = np.where(
            np.isinf(high), centre[at] + size * np.sinh(y), high - size / np.exp(y)
        )
        return np.where(
            np.isinf(low), unbounded, np.where(np.isinf(high), low + size * np.exp(y), between)
        )

    everyone = np.arange(lower.size)
    b = np.zeros(lower.size)
    fb = gap(value(b, everyone), everyone)
    a, fa = b.copy(), fb.copy()
    for step in 2.0 ** np.arange(10):
        at = np.flatnonzero(fa * fb > 0)
        if not at.size:
            break
        a[at], fa[at] = b[at], fb[at]
        b[at] = np.clip(b[at] - step * np.sign(fb[at]), -700, 700)
        fb[at] = gap(value(b[at], at), at)
    for iteration in range(200):
        at = np.flatnonzero((np.abs(fb) > 1e-12) & (np.abs(b - a) > 1e-14) & (fa * fb < 0))
        if not at.size:
            break
        # Secants crawl across the flat stretch between distant modes; bisection does not.
        share = 0.5 if iteration > 8 and iteration % 2 else fb[at] / (fb[at] - fa[at])
        y = b[at] + share * (a[at] - b[at])
        fy = gap(value(y, at), at)
        crossed = fy * fb[at] < 0
        a[at], fa[at] = np.where(crossed, b[at], a[at]), np.where(crossed, fb[at], fa[at] / 2)
        b[at], fb[at] = y, fy

    x = np.where(np.isnan(fb), np.nan, value(b, everyone))
    if (at := np.flatnonzero(np.abs(fb) > _VERIFIED)).size:
        # With no bracket so far, the root lies between the last value and the end of the support.
        end = np.where(fb[at] > 0, lower[at], upper[at])
        other = np.where(fa[at] * fb[at] < 0, value(a[at], at), end)
        x[at] = _least_float(gap, np.minimum(x[at], other), np.maximum(x[at], other), at)
    return x


def _least_float(gap: Gap, low: Array, high: Array, at: Array) -> Array:
    """The first value in [low, high] at which the gap has closed."""
    low, high = last_and_first(lambda x, rows: gap(x, at[rows]) < 0, low, high)
    below, above = gap(low, at), gap(high, at)
    return np.where(np.isnan(below) | ~(above >= 0), np.nan, np.where(below >= 0, low, high))


def last_and_first(
    holds: Callable[[Array, Array], Array], start: Array, stop: Array
) -> tuple[Array, Array]:
    """Neighbouring floats between which ``holds`` ends, on the way from ``start`` to ``stop``."""
    a, b = _ranks(start), _ranks(stop)
    while True:
        middle = (a >> 1) + (b >> 1) + (a & b & 1)
        if not (at := np.flatnonzero((middle != a) & (middle != b))).size:
            return _floats(a), _floats(b)
        good = holds(_floats(middle[at]), at)
        a[at[good]], b[at[~good]] = middle[at[good]], middle[at[~good]]


def _ranks(x: Array) -> Array:
    """Integers in the order of the floats, so that 64 halvings reach any one of them."""
    return np.where(x < 0, -1, 1) * np.abs(x, dtype=float).view(np.int64)


def _floats(ranks: Array) -> Array:
    return np.sign(ranks) * np.abs(ranks).view(float)


def least_integer(gap: Gap, guess: Array) -> Array:
    """The least integer at which the gap has closed, by doubling and then halving."""

    def reached(k: Array, at: Array) -> Array:
        return ~(gap(k, at) < 0)

    everyone, start = np.arange(guess.size), np.floor(guess)
    low, high = start - 1, start.copy()
    up, down = everyone, everyone
    for step in 2.0 ** np.arange(53):
        up, down = up[~reached(high[up], up)], down[reached(low[down], down)]
        if not up.size + down.size:
            break
        low[up], high[up] = high[up], high[up] + step
        high[down], low[down] = low[down], low[down] - step
    while (at := np.flatnonzero(high - low > np.maximum(np.spacing(np.abs(high)), 1))).size:
        middle = np.floor((low[at] + high[at]) / 2)
        above = reached(middle, at)
        high[at[above]], low[at[~above]] = middle[above], middle[~above]
    return np.where(np.isnan(gap(high, everyone)), np.nan, high)
