"""A stationary Gaussian process that is given by its power spectrum."""

from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_reliability.core.memory import refusing_excess
from pymc_reliability.errors import InputError
from pymc_reliability.inputs.arguments import known_value, naming_errors
from pymc_reliability.inputs.fields.covariance import Covariance, Grid
from pymc_reliability.inputs.fields.expansions import expand
from pymc_reliability.inputs.fields.record import as_normals
from pymc_reliability.inputs.fields.spectrum import autocovariance
from pymc_reliability.inputs.wording import call_text, written_as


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
        pandas Series or two columns, which is linear between its rows and 0 outside them, and is
        integrated exactly. For an uncertain intensity, multiply the process by another variable.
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
    with naming_errors(name), refusing_excess("the process", "Use fewer times."):
        if unit not in ("rad/s", "Hz"):
            raise InputError(f'unit must be "rad/s" or "Hz", not {unit!r}.')
        if sides not in (1, 2):
            raise InputError(f"sides must be 1 or 2, not {sides!r}.")
        if cutoff is not None and not (isinstance(cutoff, int | float | np.number) and cutoff > 0):
            raise InputError(f"cutoff must be a frequency above 0, not {cutoff!r}.")
        size, step = _as_times(t)
        rate = (1 if unit == "Hz" else 2 * np.pi) / step
        # Rings of up to three times the span may be asked for.
        lagged = autocovariance(spectrum, sides, cutoff, rate, unit, 2 * size)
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
    if getattr(getattr(t, "dtype", None), "kind", None) in ("m", "M"):
        raise InputError(
            "t must be numbers in the spectrum's unit of time, not dates or durations."
        )
    times = known_value(t)
    if times is None or times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise InputError("t must be a vector of two or more fixed times.")
    step = float(np.mean(gaps := np.diff(times)))
    if not (step > 0 and np.allclose(gaps, step, 1e-4, 0)):
        raise InputError("t must rise in even steps. For other times, use pmr.RandomField.")
    return len(times), step
