"""A stationary Gaussian process that is given by its power spectrum."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import fft

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.inputs.arguments import known_value, naming_errors
from pymc_reliability.inputs.fields.covariance import Covariance, Grid
from pymc_reliability.inputs.fields.expansions import expand
from pymc_reliability.inputs.fields.record import as_normals
from pymc_reliability.inputs.wording import call_text, written_as

type Spectrum = Callable[[Array], Array]

# The share of the variance that may lie above the Nyquist frequency.
_MOST_ALIASED = 0.05
# Frequencies below the sampling rate are doubled in number until the variance settles.
_LEAST_BINS, _MOST_BINS, _SETTLED = 2**14, 2**22, 1e-4
# Multiples of the sampling rate that are folded exactly. What lies above is taken as white.
_FOLDS = 2


def SpectralProcess(
    name: str,
    t: Any,
    spectrum: Any,
    *,
    unit: Literal["rad/s", "Hz"] = "rad/s",
    sides: Literal[1, 2] = 1,
    cutoff: float | None = None,
    dims: Any = None,
) -> Variable:
    """A stationary Gaussian process of mean 0 at the times ``t``, given its power spectrum.

    By default the spectrum is one-sided and in rad/s: the variance is the integral of S(ω) over
    ω > 0. The process has the spectrum's own covariance, so it never repeats itself. It is a
    deterministic of the model, made from the standard normals ``<name>_normals``.

    Parameters
    ----------
    name : str
        The variable's name.
    t : array_like
        Evenly spaced times. They are refused if over 5% of the variance lies above their Nyquist
        frequency.
    spectrum : callable or table
        A NumPy function of frequencies above 0. Or a table, as a pair ``(frequencies, values)``, a
        pandas Series or two columns, which is linear between its rows and 0 outside them. For an
        uncertain intensity, multiply the process by another variable.
    unit : {"rad/s", "Hz"}
        The unit of frequency, per which the spectrum is a density.
    sides : {1, 2}
        With 2, the variance is the integral over negative frequencies too, and so twice as large.
    cutoff : float, optional
        The frequency above which the spectrum is taken as 0.
    dims : str, optional
        As for any PyMC variable.

    Examples
    --------
    >>> wind = pmr.SpectralProcess("wind", t, lambda f: 40 / (1 + 50 * f) ** 2, unit="Hz")
    """
    with naming_errors(name):
        if unit not in ("rad/s", "Hz"):
            raise InputError(f'unit must be "rad/s" or "Hz", not {unit!r}.')
        if sides not in (1, 2):
            raise InputError(f"sides must be 1 or 2, not {sides!r}.")
        if cutoff is not None and not (isinstance(cutoff, int | float | np.number) and cutoff > 0):
            raise InputError(f"cutoff must be a frequency above 0, not {cutoff!r}.")
        size, step = _as_times(t)
        density = _checked(spectrum if callable(spectrum) else _from_table(spectrum), cutoff)
        rate = (1 if unit == "Hz" else 2 * np.pi) / step
        # Rings of up to three times the span may be asked for.
        lagged = sides * _autocovariance(density, rate, unit, 2 * size)
        grid = Grid((size,), np.ones(1), np.arange(size)[:, None])
        covariance = Covariance(
            np.full(size, lagged[0]),
            lambda rows, columns: lagged[np.abs(rows[:, None] - columns)],
            grid,
            lambda lags: lagged[lags[:, 0].astype(int)],
        )
        expansion = expand(covariance)
    process = pt.specify_shape(expansion.field(normals := as_normals(name, expansion)), size)
    text = call_text("SpectralProcess", spectrum, unit=unit, sides=sides, cutoff=cutoff)
    return written_as(pm.Deterministic(name, process, dims=dims), text, normals)


def _as_times(t: Any) -> tuple[int, float]:
    times = known_value(t)
    if times is None or times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise InputError("t must be a vector of two or more fixed times.")
    step = float(np.mean(gaps := np.diff(times)))
    if not (step > 0 and np.allclose(gaps, step, 1e-4, 0)):
        raise InputError("t must rise in even steps. For other times, use pmr.RandomField.")
    return len(times), step


def _from_table(table: Any) -> Spectrum:
    if hasattr(table, "index") and getattr(table, "ndim", None) == 1:
        table = table.index, table
    try:
        rows = np.asarray(table, dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or 2 not in rows.shape or min(rows.shape) < 2:
        raise InputError("spectrum must be a function, or a pair (frequencies, values).")
    is_pair = len(rows) == 2 and (rows.shape[1] > 2 or isinstance(table, tuple | list))
    frequencies, values = rows if is_pair else rows.T
    if not (np.diff(frequencies) > 0).all():
        raise InputError("the frequencies of the spectrum must rise.")
    return lambda at: np.interp(at, frequencies, values, left=0.0, right=0.0)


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
        values[below] = found
        if (bad := ~(np.isfinite(values) & (values >= 0))).any():
            raise InputError(
                f"the spectrum must be finite and not below 0, but at {frequencies[bad][0]:.4g} it "
                f"is {values[bad][0]:g}."
            )
        return values

    return density


def _autocovariance(density: Spectrum, rate: float, unit: str, lags: int) -> Array:
    """By the midpoint rule, with a period many times the span. ``rate`` is that of sampling."""
    far = np.geomspace(_FOLDS * rate, 1e4 * rate, 2000)
    white, before = float(np.trapezoid(density(far), far)), np.nan
    bins = max(_LEAST_BINS, 1 << (8 * lags).bit_length())
    while True:
        power = density((np.arange(_FOLDS * bins) + 0.5) * rate / bins) * rate / bins
        variance = power.sum() + white
        if (aliased := power[bins // 2 :].sum() + white) > _MOST_ALIASED * variance:
            raise InputError(
                f"the time step is too coarse: {aliased / variance:.0%} of the variance lies above "
                f"the Nyquist frequency, {rate / 2:.4g} {unit}, and would be aliased. Use a finer "
                "step, or give the cutoff= above which the spectrum does not matter."
            )
        if abs(variance - before) < _SETTLED * variance:
            break
        if bins >= max(_MOST_BINS, 64 * lags):
            raise InputError(
                "the spectrum's variance is 0 or does not settle. It may grow without bound toward "
                "frequency 0, or have a peak that is too narrow for these times."
            )
        before, bins = variance, 2 * bins
    folded = power.reshape(_FOLDS, bins).sum(axis=0) + white / bins
    return np.asarray((fft.fft(folded)[:lags] * np.exp(-1j * np.pi * np.arange(lags) / bins)).real)
