"""Ways to write a Gaussian field as a linear map of independent normals, and the choice of one."""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import fft, linalg

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.memory import fits, require_memory
from pymc_reliability.errors import InputError
from pymc_reliability.inputs.fields.covariance import Covariance, Grid, around_ring
from pymc_reliability.inputs.fields.kernel_blocks import COPIES_OF_MATRIX
from pymc_reliability.inputs.fields.linear_maps import Hartley, LowerTriangle

# The share of a point's variance that may be dropped unasked. It is this small because a response
# such as an acceleration magnifies the finest terms.
NEGLIGIBLE = 1e-8
# Up to so many points a whole matrix is quick, and gives the fewest inputs.
_MOST_DENSE = 2048
_MOST_TERMS = 800
_BLOCK_ROWS = 256
# How much larger than the grid its rings are made in turn, and how exact the covariance must be.
_PADDINGS, _RING_ERROR = (1.1, 1.25, 1.5, 2.0, 3.0), 1e-4
# The numbers that are held at once for each cell of the rings.
PER_RING_CELL = 9
# A factor is held as it is built, as it is turned to its eigenvectors, and in the model.
_COPIES_OF_FACTOR = 4


class _Indefinite(InputError):
    def __init__(self) -> None:
        super().__init__("cov_func is not positive semi-definite on these points.")


class Expansion(NamedTuple):
    """``field`` maps a vector of ``terms`` normals to the points."""

    method: str
    terms: int
    field: Callable[[Variable], Variable]
    variance_kept: float = 1.0


def expand(covariance: Covariance, terms: int | None = None) -> Expansion:
    """Nothing that matters is dropped, unless the number of ``terms`` is given."""
    try:
        return _exactly(covariance, terms)
    except _Indefinite:
        if not covariance.slack:
            raise
    return _by_eigenvectors(covariance, _nearest_shapes(covariance)[:, :terms])


def _exactly(covariance: Covariance, terms: int | None) -> Expansion:
    size = len(covariance.variance)
    if terms is not None and terms < size:
        return _by_eigenvectors(covariance, _leading_terms(covariance, terms))
    if size <= _MOST_DENSE:
        factor = _pivoted_factor(covariance)
        if factor.shape[1] == size:
            return Expansion("a full factor", size, lambda z: pt.dot(factor, z))
        return _by_eigenvectors(covariance, _orthogonal(factor))
    for tolerance in filter(None, (_RING_ERROR, covariance.slack)):
        if found := _by_fft(covariance, tolerance):
            return found
    _refuse_if_rough(covariance, size**2 / 2)
    if (factor_or_none := _low_rank_factor(covariance)) is not None:
        return _by_eigenvectors(covariance, _orthogonal(factor_or_none))
    blocks = _factor_in_blocks(covariance)
    return Expansion("a full factor", size, lambda z: LowerTriangle()(z, *blocks))


def _by_eigenvectors(covariance: Covariance, shapes: Array) -> Expansion:
    # An eigenvector's sign is arbitrary, and a seed must give the same field on every machine.
    first = np.argmax(np.abs(shapes) > 0.1 * np.abs(shapes).max(axis=0), axis=0)
    shapes = np.ascontiguousarray(shapes * np.sign(shapes[first, np.arange(len(first))]))
    kept = min(float(np.sum(shapes**2) / covariance.variance.sum()), 1.0)
    return Expansion("Karhunen–Loève", shapes.shape[1], lambda z: pt.dot(shapes, z), kept)


def _require_room(covariance: Covariance, numbers: float) -> None:
    size = len(covariance.variance)
    if covariance.grid is None:
        cause = f"The field has {size:,} points, and is too rough for a few terms"
        remedy = "Use fewer points, or a stationary covariance on a regular grid without terms=."
    else:
        cause = f"The field has {size:,} points, and is made without an FFT"
        remedy = "Use fewer points or a shorter correlation length, and leave out terms=."
    require_memory(numbers, cause, remedy)


def _refuse_if_rough(covariance: Covariance, numbers: float) -> None:
    """If a full factor would not fit, some of the points show quickly whether it is needed."""
    if fits(numbers):
        return
    size = len(covariance.variance)
    some = np.random.default_rng(0).choice(size, min(size, _MOST_DENSE), replace=False)
    part = Covariance(
        covariance.variance[some],
        lambda rows, columns: covariance.between(some[rows], some[columns]),
    )
    rank = _pivoted_factor(part).shape[1]
    _require_room(covariance, numbers if rank > _MOST_TERMS else _COPIES_OF_FACTOR * rank * size)


def _whole(covariance: Covariance) -> Array:
    every = np.arange(size := len(covariance.variance))
    _require_room(covariance, 3 * size**2)
    parts = np.array_split(every, 1 + size // _BLOCK_ROWS)
    return np.concatenate([covariance.between(rows, every) for rows in parts])


def _leading_terms(covariance: Covariance, terms: int) -> Array:
    size = len(covariance.variance)
    if size <= _MOST_DENSE:
        _pivoted_factor(covariance)  # the leading terms alone would not show that it is indefinite
    else:
        _refuse_if_rough(covariance, 3 * size**2)
        if (factor := _low_rank_factor(covariance)) is not None:
            return _orthogonal(factor)[:, :terms]
    values, vectors = linalg.eigh(_whole(covariance), subset_by_index=(size - terms, size - 1))
    return np.asarray(vectors * np.sqrt(values.clip(0)))[:, ::-1]


def _nearest_shapes(covariance: Covariance) -> Array:
    """The terms of positive variance, in falling order, scaled to the variance of each point."""
    sd = np.sqrt(covariance.variance)
    _require_room(covariance, 5 * len(sd) ** 2)
    wanted = _whole(covariance) / sd / sd[:, None]
    values, vectors = linalg.eigh(wanted)
    kept = values > NEGLIGIBLE
    factor = vectors[:, kept] * np.sqrt(values[kept])
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    if (error := np.abs(factor @ factor.T - wanted).max()) > covariance.slack:
        raise InputError(
            f"no normal field gives this marginal this correlation: the nearest is off by "
            f'{error:.2g}. Use a rougher covariance, or leave out correlation_of="field".'
        )
    return _orthogonal(factor * sd[:, None])


def _orthogonal(factor: Array) -> Array:
    """The same covariance, from its eigenvectors in falling order."""
    return np.asarray(factor @ linalg.eigh(factor.T @ factor)[1][:, ::-1])


def _pivoted_factor(covariance: Covariance) -> Array:
    """Cholesky's method on the correlation, which ends when every point is explained."""
    sd = np.sqrt(covariance.variance)
    divisor = np.where(sd > 0, sd, 1.0)
    correlation = _whole(covariance) / divisor / divisor[:, None]
    lower, order, rank, _ = linalg.lapack.dpstrf(correlation, tol=NEGLIGIBLE, lower=1)
    factor = np.empty((len(sd), rank))
    factor[order - 1] = np.tril(lower)[:, :rank]
    if not np.allclose(factor @ factor.T, correlation, 0, _RING_ERROR):
        raise _Indefinite
    return factor * sd[:, None]


def _low_rank_factor(covariance: Covariance) -> Array | None:
    """The same, a column at a time. None if the field is too rough for few terms."""
    variance = covariance.variance
    every, left = np.arange(len(variance)), np.array(variance, dtype=float)
    rows = np.empty((0, len(variance)))
    for rank in range(_MOST_TERMS):
        share = left / np.where(variance > 0, variance, 1.0)
        if share.min() < -_RING_ERROR:
            raise _Indefinite
        if share[pivot := np.argmax(share)] <= NEGLIGIBLE:
            return rows[:rank].T
        if rank == len(rows):
            length = min(rank + max(rank // 2, 16), _MOST_TERMS)
            _require_room(covariance, (_COPIES_OF_FACTOR * length - rank) * len(variance))
            rows = np.concatenate([rows, np.empty((length - rank, len(variance)))])
        column = covariance.between(every[[pivot]], every)[0] - rows[:rank, pivot] @ rows[:rank]
        rows[rank] = column / np.sqrt(left[pivot])
        left -= rows[rank] ** 2
    return None


def _factor_in_blocks(covariance: Covariance) -> list[Array]:
    """Rows of the Cholesky factor. The zeros and the covariance itself are never held."""
    size, blocks = len(covariance.variance), list[Array]()
    _require_room(covariance, size**2 / 2 + COPIES_OF_MATRIX * _BLOCK_ROWS * size)
    for start in range(0, size, _BLOCK_ROWS):
        own = np.arange(start, min(start + _BLOCK_ROWS, size))
        block = covariance.between(own, np.arange(own[-1] + 1))
        for earlier in blocks:
            end = earlier.shape[1]
            done = end - len(earlier)
            rest = block[:, done:end] - block[:, :done] @ earlier[:, :done].T
            block[:, done:end] = linalg.solve_triangular(earlier[:, done:], rest.T, lower=True).T
        rest = block[:, start:] - block[:, :start] @ block[:, :start].T
        try:
            rest += np.diag(NEGLIGIBLE * covariance.variance[own])
            block[:, start:] = linalg.cholesky(rest, lower=True)
        except linalg.LinAlgError:
            raise _Indefinite from None
        blocks.append(block)
    return blocks


def ring_shape(grid: Grid, padding: float) -> tuple[int, ...]:
    return tuple(n if n == 1 else fft.next_fast_len(int(padding * n), True) for n in grid.shape)


def on_rings(grid: Grid, shape: tuple[int, ...], waves: Array, amplitudes: Variable) -> Variable:
    """The field at the grid's points, from the amplitudes of some ``waves`` on its rings."""
    return Hartley(shape)(amplitudes, waves, np.ravel_multi_index(tuple(grid.cells.T), shape))


def _on_grid(covariance: Covariance, grid: Grid, shape: tuple[int, ...]) -> Array:
    """At the lag of each cell of a grid of this shape."""
    assert covariance.at_lags is not None
    lags = grid.lags(shape, wrapped=False)
    return covariance.at_lags(lags).reshape(shape)


def _by_fft(covariance: Covariance, tolerance: float) -> Expansion | None:
    """Circulant embedding, in the smallest rings that give the covariance at every lag."""
    if (grid := covariance.grid) is None or covariance.at_lags is None:
        return None
    wanted = None
    for shape in (ring_shape(grid, padding) for padding in _PADDINGS):
        if not fits(PER_RING_CELL * prod(shape)):
            return None
        wanted = _on_grid(covariance, grid, grid.shape) if wanted is None else wanted
        # The far half of each ring mirrors the near one.
        near = _on_grid(covariance, grid, tuple(n // 2 + 1 for n in shape))
        ring = near[np.ix_(*map(around_ring, shape))]
        power = fft.fftn(ring).real.clip(0)
        if power.mean() > (1 + 2 * tolerance) * wanted.flat[0]:  # too much of it was negative
            continue
        # A wave and its mirror image go together, or the field would not be stationary.
        power = (power + np.roll(np.flip(power), 1, tuple(range(power.ndim)))) / 2
        rising = np.sort(power, axis=None)
        power[power < rising[np.searchsorted(np.cumsum(rising), NEGLIGIBLE * power.sum())]] = 0.0
        if tolerance > _RING_ERROR:  # the marginal rests on the variance
            power *= wanted.flat[0] / power.mean()
        found = fft.ifftn(power).real[tuple(map(slice, grid.shape))]
        if np.abs(found - wanted).max() <= tolerance * wanted.flat[0]:
            break
    else:
        return None
    waves = np.flatnonzero(power)
    sd, kept = np.sqrt(power.flat[waves] / prod(shape)), min(found.flat[0] / wanted.flat[0], 1.0)
    return Expansion("FFT", len(waves), lambda z: on_rings(grid, shape, waves, sd * z), float(kept))
