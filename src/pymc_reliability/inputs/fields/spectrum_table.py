"""A spectrum that is linear between the rows of a table, and its exact integrals."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import fft

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError

# Gauss's rule with so many nodes is exact to rounding over half a period of a cosine.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# So many terms of its series give exp(i x) to rounding, for x up to π/2.
_SERIES_TERMS = 20


@dataclass(frozen=True)
class Table:
    """``values`` at rising ``frequencies``, and 0 outside them."""

    frequencies: Array
    values: Array

    @classmethod
    def read(cls, table: Any, sides: int) -> Self:
        frequencies, values = _columns(table)
        if not (np.isfinite(frequencies).all() and (np.diff(frequencies) > 0).all()):
            raise InputError("the frequencies of the spectrum must rise.")
        if sides == 1 and values[frequencies < 0].any():
            raise InputError(
                "the spectrum has power at negative frequencies, which would be lost. Pass sides=2 "
                "if it is two-sided, or drop those rows."
            )
        return cls(frequencies, values)

    def between(self, lower: float, upper: float) -> Self:
        """The part in this band. Outside the table that is one row, which holds no power."""
        lower = max(lower, self.frequencies[0])
        upper = max(min(upper, self.frequencies[-1]), lower)
        inside = self.frequencies[(self.frequencies > lower) & (self.frequencies < upper)]
        frequencies = np.unique([lower, *inside, upper])
        return type(self)(frequencies, np.interp(frequencies, self.frequencies, self.values))

    @property
    def variance(self) -> float:
        return float(np.trapezoid(self.values, self.frequencies))

    def autocovariance(self, rate: float, lags: int) -> Array:
        """At whole time steps. ``rate`` is that of sampling."""
        turns, values = self.frequencies / rate, self.values * rate
        start, width, rise = turns[:-1], np.diff(turns), np.diff(values)
        # The closed form cancels on a narrow piece, and there Gauss's rule is as exact.
        narrow = width * lags < 0.5
        along = (1 + _NODES) / 2
        nodes = start[narrow, None] + width[narrow, None] * along
        heights = values[:-1][narrow, None] + rise[narrow, None] * along
        found = _sum_of_waves(nodes, heights * width[narrow, None] * _WEIGHTS / 2, lags).real

        # By parts, a wide piece gives a term in its height and one in its slope at each end.
        at_ends = -np.diff(~narrow, prepend=0, append=0) * values
        bends = -np.diff(np.where(narrow, 0.0, rise / width), prepend=0, append=0)
        speed = 2 * np.pi * np.arange(1, lags)
        found[1:] += _sum_of_waves(turns, at_ends, lags).imag[1:] / speed
        found[1:] += _sum_of_waves(turns, bends, lags).real[1:] / speed**2
        found[0] = self.variance
        return np.asarray(found)


def _columns(table: Any) -> Array:
    if hasattr(table, "index") and getattr(table, "ndim", None) == 1:
        table = table.index, table
    try:
        rows = np.ma.filled(np.ma.asarray(table, dtype=complex), np.nan)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or 2 not in rows.shape or min(rows.shape) < 2:
        raise InputError("spectrum must be a function, or a pair (frequencies, values).")
    is_pair = len(rows) == 2 and (rows.shape[1] > 2 or isinstance(table, tuple | list))
    return as_real(rows if is_pair else rows.T)


def as_real(values: Any) -> Array:
    """A product of conjugates is complex in type alone."""
    values = np.asarray(values)
    if np.iscomplexobj(values) and np.any(np.abs(values.imag) > 1e-9 * np.abs(values.real)):
        raise InputError("the spectrum must be real. For a Fourier transform, square its size.")
    return values.real


def _sum_of_waves(turns: Array, weights: Array, lags: int) -> Array:
    """Σ weight · exp(2πi · turns · k) for each lag k: FFTs at the nearest bins, and a series."""
    total = np.zeros(lags, dtype=complex)
    turns, weights = turns[weights != 0], weights[weights != 0]
    if not len(weights):
        return total
    bins = fft.next_fast_len(2 * lags, True)
    nearest = np.round(turns * bins)
    offset, cells = turns * bins - nearest, (nearest % bins).astype(int)
    factor, phase = np.ones(lags, dtype=complex), 2j * np.pi * np.arange(lags) / bins
    for power in range(_SERIES_TERMS):
        total += factor * fft.rfft(np.bincount(cells, weights, bins))[:lags].conj()
        weights, factor = weights * offset, factor * phase / (power + 1)
    return total
