"""Open a saved result, and check that a tree is one."""

import json
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from pymc_reliability.errors import InputError
from pymc_reliability.results.answer import LIBRARY, announce_in_notebooks
from pymc_reliability.results.inputs import inputs_in
from pymc_reliability.results.tree import FORMAT_VERSION, notes_of, warnings_of

_ATTRIBUTES = ("format_version", "kind", "status", "question", "limit_state", "warnings", "notes")
_VARIABLES = {"estimate": ("pf", "cov", "beta", "n_evals"), "posterior": ("pf",)}


def load(path: str | PathLike[str]) -> xr.DataTree:
    """Read a result that was saved with ``dt.to_netcdf(path)``, whole, and close the file.

    Parameters
    ----------
    path : str or path
        A local netCDF file. It holds no code, and reading it needs neither the model nor PyMC.

    Raises
    ------
    ReliabilityError
        If the file is missing, damaged, not a result, or from a newer release.
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"load takes the path of a saved result, not a {type(path).__name__}.")
    if not Path(path).expanduser().is_file():
        raise InputError(f"There is no file {path}.")
    try:
        try:
            dt = _read(path, "ns")
        except (ValueError, OverflowError):  # nanoseconds reach only from 1678 to 2262
            dt = _read(path, "s")
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"There is no permission to read {path}.") from error
    except Exception as error:  # a damaged HDF5 file raises errors of any class
        raise InputError(f"{path} is damaged or is not a netCDF-4 file: {error}") from error
    announce_in_notebooks()
    return check_result(dt, str(path))


def _read(path: str | PathLike[str], time_unit: Literal["ns", "s"]) -> xr.DataTree:
    times = xr.coders.CFDatetimeCoder(
        use_cftime=None if time_unit == "s" else False, time_unit=time_unit
    )
    with xr.open_datatree(Path(path).expanduser(), engine="h5netcdf", decode_times=times) as opened:
        check_origin(opened, str(path))  # before reading what may be a large foreign file
        # Before xarray 2026.12, DataTree.load skips a variable that has the name of a group.
        for node in opened.subtree:
            for variable in node.variables.values():
                variable.load()
        return opened


def check_origin(dt: Any, source: str) -> None:
    if not isinstance(dt, xr.DataTree) or str(dt.attrs.get("inference_library")) != LIBRARY:
        raise InputError(
            f"{source} is not a result of pymc-reliability. Results are the whole trees that "
            "pmr.estimate and the other verbs return."
        )
    version = dt.attrs.get("format_version", 0)
    if not isinstance(version, Integral):
        raise InputError(f"{source} is damaged: its format version is {version!r}.")
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc-reliability."
        )


def check_result(dt: Any, source: str = "The argument") -> xr.DataTree:
    """``dt``, if it has all that every result has."""
    check_origin(dt, source)
    missing = [key for key in _ATTRIBUTES if key not in dt.attrs]
    for group, names in _VARIABLES.items():
        if group not in dt.children:
            missing.append(group)
        else:
            missing += [f"{group}/{name}" for name in names if name not in dt[group].data_vars]
    if missing:
        raise InputError(f"{source} is damaged: it lacks {', '.join(missing)}.")
    try:
        warnings_of(dt)
        notes_of(dt)
        inputs_in(dt)
        for key in ("settings", "versions"):
            dict(json.loads(dt.attrs.get(key, "{}")))
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} is damaged: its attributes cannot be read.") from error
    pf = dt["estimate"]["pf"].values
    if pf.dtype.kind != "f" or ((pf < 0) | (pf > 1 + 1e-9)).any():
        raise InputError(f"{source} is damaged: its pf is not a probability.")
    return dt


def estimates_in(dt: xr.DataTree) -> dict[str, xr.DataTree]:
    """The result under the label "", and each estimate that went into it under its own."""
    return {
        "/".join(
            name for name in node.relative_to(dt).split("/") if name not in (".", "parts")
        ): node
        for node in dt.subtree
        if "estimate" in node.children
    }
