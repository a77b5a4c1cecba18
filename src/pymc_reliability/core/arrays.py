"""The array type, and small tools for rows and weighted samples."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]

TINY = float(np.finfo(float).tiny)
_BLOCK_NUMBERS = 2**20
_MOST_FLATTENINGS = 12


def effective_size(weights: Array) -> float:
    total = weights.sum()
    return float(1 / np.sum((weights / total) ** 2)) if total > 0 else 0.0


def flattened(weights: Array, wanted: float, shares: Array | float = 1.0) -> Array:
    """``weights`` to a power that leaves ``wanted`` points in effect, times their ``shares``.

    Where a few points dominate, flatter weights lead a fit toward them without its collapsing.
    """
    weights = weights / weights.max()
    for _ in range(_MOST_FLATTENINGS):
        if effective_size(weights * shares) >= wanted:
            break
        weights = weights**0.8
    return np.asarray(weights * shares)


def resample_in_order(rng: np.random.Generator, weights: Array, size: int) -> Array:
    """Systematic resampling, which leaves the copies of one row side by side."""
    alive = np.flatnonzero(weights)
    total = np.cumsum(weights[alive], dtype=float)
    picks = np.searchsorted(total, (rng.random() + np.arange(size)) * (total[-1] / size))
    return np.asarray(alive[np.minimum(picks, len(alive) - 1)])


def resample(rng: np.random.Generator, weights: Array, size: int) -> Array:
    return rng.permutation(resample_in_order(rng, weights, size))


def blocks(
    count: int, width: int, numbers: int = _BLOCK_NUMBERS, least: int = 1
) -> Iterator[slice]:
    """Slices of ``count`` rows of this width, with about ``numbers`` in each, or ``least`` rows."""
    size = max(numbers // max(width, 1), least)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def unit(u: Array) -> Array:
    """Each row with a length of 1, or as it is if it is all zeros."""
    return u / np.maximum(np.linalg.norm(u, axis=-1, keepdims=True), 1e-300)
