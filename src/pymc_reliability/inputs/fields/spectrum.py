"""The covariance at whole time steps that a power spectrum gives."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph import Variable
from scipy import fft

from pymc_reliability.core.arrays import Array, blocks
from pymc_reliability.core.memory import require_memory
from pymc_reliability.errors import InputError
from pymc_reliability.inputs.fields.spectrum_table import Table, as_real

type Spectrum = Callable[[Array], Array]

# The share of the variance that may lie above the Nyquist frequency.
_MOST_ALIASED = 0.05
# Frequencies below the sampling rate are doubled in number until the variance settles.
_LEAST_BINS, _MOST_BINS, _SETTLED = 2**14, 2**22, 1e-4
# Two coarse grids may both miss a narrow line, so they must also come near what this one finds.
_FINE_BINS, _NEAR_FINE = 2**20, 1e-3
# Multiples of the sampling rate that are folded exactly. What lies above is taken as white.
_FOLDS = 2
# The numbers that are held at once, for each bin of a function and for each lag of a table.
_PER_BIN, _PER_LAG = 12, 16


def autocovariance(
    spectrum: Any, sides: int, cutoff: float | None, rate: float, unit: str, lags: int
) -> Array:
    """Of a function or a table. ``rate`` is that of sampling, in the spectrum's ``unit``."""
    if callable(spectrum):
        return sides * _of_function(_checked(spectrum, cutoff), rate, unit, lags)
    whole = Table.read(spectrum, sides)
    used = (whole.frequencies >= 0) & (whole.frequencies <= (cutoff or np.inf))
    _check_values(whole.frequencies[used], whole.values[used])
    table = whole.between(0.0, cutoff or np.inf)
    _check_values(table.frequencies, table.values)
    if not table.variance > 0:
        raise InputError("the spectrum's variance is 0: it has no power between 0 and any cutoff.")
    _check_aliasing(table.between(rate / 2, np.inf).variance, table.variance, rate, unit)
    _require_room(_PER_LAG * lags)
    return sides * table.autocovariance(rate, lags)


def _require_room(numbers: int) -> None:
    require_memory(numbers, "the spectrum is integrated at every lag", "Use fewer times.")


def _check_values(frequencies: Array, values: Array) -> None:
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(
            f"the spectrum must be finite and not below 0, but at {frequencies[bad][0]:.4g} it "
            f"is {values[bad][0]:g}."
        )


def _check_aliasing(aliased: float, variance: float, rate: float, unit: str) -> None:
    if aliased > _MOST_ALIASED * variance:
        raise InputError(
            f"the time step is too coarse: {aliased / variance:.0%} of the variance lies above "
            f"the Nyquist frequency, {rate / 2:.4g} {unit}, and would be aliased. Use a finer "
            "step, or give the cutoff= above which the spectrum does not matter."
        )


def _checked(spectrum: Spectrum, cutoff: float | None) -> Spectrum:
    def density(frequencies: Array) -> Array:
        values = np.zeros(len(frequencies))
        below = frequencies <= (cutoff or np.inf)
        with np.errstate(all="ignore"):
            try:
                found = spectrum(frequencies[below])
            except (TypeError, ValueError):  # it takes one number at a time
                found = np.array([spectrum(x) for x in frequencies[below]])
        if isinstance(found, Variable) or np.asarray(found).dtype == object:
            raise InputError(
                "the spectrum must hold no model variable. Multiply the process by an uncertain "
                "intensity, or use pmr.RandomField, whose covariance may be uncertain."
            )
        values[below] = as_real(found)
        _check_values(frequencies, values)
        return values

    return density


def _power(density: Spectrum, rate: float, bins: int) -> Array:
    """In each bin up to the last fold, by the midpoint rule."""
    _require_room(_PER_BIN * bins)
    parts = (np.arange(part.start, part.stop) for part in blocks(_FOLDS * bins, 16))
    return np.concatenate([density((part + 0.5) * rate / bins) for part in parts]) * rate / bins


def _white_power(density: Spectrum, rate: float, count: int) -> float:
    far = np.geomspace(_FOLDS * rate, 1e4 * rate, count)
    return float(np.trapezoid(density(far), far))


def _of_function(density: Spectrum, rate: float, unit: str, lags: int) -> Array:
    """With a period many times the span."""
    bins = max(_LEAST_BINS, 1 << (8 * lags).bit_length())
    _require_room(_PER_BIN * 2 * bins)
    white, fine_white = (_white_power(density, rate, count) for count in (2000, _FINE_BINS // 16))
    fine = _power(density, rate, _FINE_BINS).sum() + fine_white
    if abs(white - fine_white) > _NEAR_FINE * fine / 2:
        white = fine_white
    before = np.nan
    while True:
        power = _power(density, rate, bins)
        variance = power.sum() + white
        # A share is no guide while most of the variance has not been found.
        _check_aliasing(power[bins // 2 :].sum() + white, max(variance, fine), rate, unit)
        misses_nothing = bins >= _FINE_BINS or abs(variance - fine) < _NEAR_FINE * variance
        if misses_nothing and abs(variance - before) < _SETTLED * variance:
            break
        if bins >= max(_MOST_BINS, 64 * lags):
            raise InputError(
                "the spectrum's variance is 0 or does not settle. It may grow without bound toward "
                "frequency 0, or have a peak that is too narrow for these times. Give such a peak "
                "as a table, which is integrated exactly."
            )
        before, bins = variance, 2 * bins
    folded = power.reshape(_FOLDS, bins).sum(axis=0) + white / bins
    return np.asarray((fft.fft(folded)[:lags] * np.exp(-1j * np.pi * np.arange(lags) / bins)).real)
