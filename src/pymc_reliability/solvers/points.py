"""A batch of a solver's arguments, with a key for each point."""

import hashlib
from collections.abc import Sequence
from math import prod

import numpy as np

from pymc_reliability.core.arrays import Array

# Longer rows are known by a digest.
_PLAIN_BYTES = 128
_LAST_DIGIT = 1.5e-4


def rows_as_bytes(rows: Array) -> list[bytes]:
    rows = np.ascontiguousarray(rows)
    return rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel().tolist()


def _short(raw: Array) -> Array:
    if raw.shape[1] <= _PLAIN_BYTES:
        return raw
    digests = b"".join([hashlib.sha256(row).digest()[:16] for row in raw])
    return np.frombuffer(digests, np.uint8).reshape(len(raw), 16)


def keys_of(arguments: Sequence[Array], n: int) -> list[bytes]:
    """Equal for equal points. An argument with one row is common to all ``n`` of them."""
    parts = []
    for x in arguments:
        # Adding zero makes one point of 0.0 and -0.0.
        flat = np.add(x.reshape(len(x), prod(x.shape[1:])), x.dtype.type(0), order="C")
        parts.append(_short(flat.view(np.uint8)))
    raw = np.concatenate([part.repeat(n // len(part), axis=0) for part in parts], axis=1)
    return rows_as_bytes(_short(raw))


def take(arguments: Sequence[Array], rows: Sequence[int]) -> list[Array]:
    index = np.asarray(rows)
    return [x if len(x) == 1 else x[index] for x in arguments]


def as_call(point: Sequence[Array]) -> str:
    """A point as the arguments of a call, with every digit, so that the call can be repeated."""
    return ", ".join(
        np.array2string(x[0], threshold=12, separator=", ", floatmode="unique")
        if x.ndim > 1
        else repr(x.item())
        for x in point
    )


def same_as_printed(new: Array, old: Array, others: Array) -> bool:
    """To within the last of five digits, unless that is much of the range of the ``others``."""
    with np.errstate(invalid="ignore"):
        extent = np.ptp(np.where(np.isfinite(others), others, others[:1]), axis=0)
        digit = np.minimum(_LAST_DIGIT * np.abs(old), np.where(extent > 0, extent / 100, np.inf))
        close = np.abs(new - old) <= digit + np.nan_to_num(extent) * _LAST_DIGIT / 20
    return bool(np.all(close | (new == old) | (np.isnan(new) & np.isnan(old))))


def side_by_side(arguments: Sequence[Array], n: int) -> Array:
    columns = [
        x.reshape(len(x), -1) if len(x) == n else np.tile(x.ravel(), (n, 1)) for x in arguments
    ]
    return np.concatenate(columns, axis=1, dtype=float)
