"""Factorisations and solves over a whole batch, which PyTensor would do one matrix at a time."""

from typing import Any

import numpy as np

from pymc_reliability.core.arrays import Array


def cholesky(matrices: Array, lower: bool) -> Array:
    """NaN for each matrix that is not positive definite, as PyTensor gives."""
    try:
        return np.linalg.cholesky(matrices, upper=not lower)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full(matrices.shape, np.nan)
        return np.stack([cholesky(each, lower) for each in matrices])


def mirrored(library: Any, a: Any, lower: bool) -> Any:
    """The matrix that a symmetric solver sees, since it reads one triangle alone."""
    rows = library.arange(a.shape[-1])
    below = rows[:, None] >= rows
    return library.where(below, a, a.mT) if lower else library.where(below, a.mT, a)


def solve(a: Array, b: Array, b_ndim: int, assume_a: str, lower: bool) -> Array:
    """NaN for each matrix that is singular, or not positive definite as it was said to be."""
    a = a if assume_a == "gen" else mirrored(np, a, lower)
    if assume_a == "pos":
        a = np.where(np.isnan(cholesky(a, lower)), np.nan, a)
    b = b[..., None] if b_ndim == 1 else b
    try:
        x = np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(a)[0] == 0)[..., None, None]
        x = np.where(
            singular, np.nan, np.linalg.solve(np.where(singular, np.eye(a.shape[-1]), a), b)
        )
    return x[..., 0] if b_ndim == 1 else x


def solve_triangular(a: Array, b: Array, lower: bool, unit_diagonal: bool, b_ndim: int) -> Array:
    """By substitution, with one step for each row of the matrices."""
    b = b[..., None] if b_ndim == 1 else b
    size = a.shape[-1]
    x = np.empty(np.broadcast_shapes(a.shape[:-2], b.shape[:-2]) + b.shape[-2:])
    for i in range(size) if lower else reversed(range(size)):
        known = slice(0, i) if lower else slice(i + 1, size)
        rest = b[..., i, :] - np.einsum("...j,...jk->...k", a[..., i, known], x[..., known, :])
        x[..., i, :] = rest if unit_diagonal else rest / a[..., i, i, None]
    if not unit_diagonal:
        singular = np.any(np.diagonal(a, 0, -2, -1) == 0, axis=-1)
        x = np.where(singular[..., None, None], np.nan, x)
    return x[..., 0] if b_ndim == 1 else x
