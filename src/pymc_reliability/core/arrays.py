"""The array type, and small tools for weighted samples."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]

TINY = float(np.finfo(float).tiny)


def effective_size(weights: Array) -> float:
    total = weights.sum()
    return float(1 / np.sum((weights / total) ** 2)) if total > 0 else 0.0


def resample_in_order(rng: np.random.Generator, weights: Array, size: int) -> Array:
    """Systematic resampling, which leaves the copies of one row side by side."""
    alive = np.flatnonzero(weights)
    total = np.cumsum(weights[alive], dtype=float)
    picks = np.searchsorted(total, (rng.random() + np.arange(size)) * (total[-1] / size))
    return np.asarray(alive[np.minimum(picks, len(alive) - 1)])


def resample(rng: np.random.Generator, weights: Array, size: int) -> Array:
    return rng.permutation(resample_in_order(rng, weights, size))
