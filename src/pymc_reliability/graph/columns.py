"""Arrays of several variables side by side in one matrix."""

from collections.abc import Sequence
from math import prod

import numpy as np
from pytensor.graph import Variable

from pymc_reliability.core.arrays import Array


def split_columns(rows: Array, placeholders: Sequence[Variable]) -> list[Array]:
    """The last axis of ``rows``, cut into one array for each placeholder."""
    parts, at = [], 0
    for x in placeholders:
        size = prod(x.type.shape)
        part = rows[..., at : at + size].reshape(rows.shape[:-1] + x.type.shape)
        parts.append(part.astype(x.dtype, copy=False))
        at += size
    return parts


def join_columns(parts: Sequence[Array], rows: int) -> Array:
    """Arrays with one leading axis, flattened side by side."""
    columns = [np.reshape(part, (rows, prod(np.shape(part)[1:]))) for part in parts]
    return np.concatenate([np.empty((rows, 0)), *columns], axis=1)
