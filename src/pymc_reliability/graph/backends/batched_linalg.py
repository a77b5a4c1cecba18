"""Factorisations and solves over a whole batch, which PyTensor would do one matrix at a time."""

from typing import Any

import numpy as np
from scipy import fft

from pymc_reliability.core.arrays import Array

_LEAST_FFT_LENGTH = 128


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


def matmul(a: Array, b: Array) -> Array:
    """One product on BLAS where a matrix is shared. NumPy would make one for each row."""
    if min(a.ndim, b.ndim) < 3 or a.ndim != b.ndim or not (a.size and b.size):
        return np.asarray(np.matmul(a, b))
    if b.size == b.shape[-2] * b.shape[-1]:
        product = a.reshape(-1, a.shape[-1]) @ b[(0,) * (b.ndim - 2)]
        return np.asarray(product.reshape(*a.shape[:-1], -1))
    if a.size == a.shape[-2] * a.shape[-1]:
        return matmul(b.mT, a.mT).mT
    return np.asarray(np.matmul(a, b))


def convolve(a: Array, b: Array, full: bool) -> Array:
    """Along the last axis. An FFT would spread one NaN over its row, and rounds small values."""
    n, k = sorted((a.shape[-1], b.shape[-1]))
    if n < _LEAST_FFT_LENGTH or not (np.isfinite(a).all() and np.isfinite(b).all()):
        each_row = np.vectorize(np.convolve, [float], excluded={"mode"}, signature="(n),(k)->(m)")
        return np.asarray(each_row(a, b, mode="full" if full else "valid"))
    length = fft.next_fast_len(n + k - 1, real=True)
    whole = fft.irfft(fft.rfft(a, length) * fft.rfft(b, length), length)
    return np.asarray(whole[..., : n + k - 1] if full else whole[..., n - 1 : k])
