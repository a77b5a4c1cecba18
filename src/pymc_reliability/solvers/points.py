"""A batch of a solver's arguments, with a key for each point."""

import hashlib
from collections.abc import Sequence
from math import prod

import numpy as np

from pymc_reliability.core.arrays import Array

# Longer rows are known by a digest.
_PLAIN_BYTES = 128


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
