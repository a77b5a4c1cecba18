"""Open a saved result, and check that a tree is one."""

from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from pymc_reliability.errors import InputError
from pymc_reliability.results.tree import FORMAT_VERSION, LIBRARY


def load(path: str | PathLike[str]) -> xr.DataTree:
    """Read a result that was saved with ``dt.to_netcdf(path)``, whole, and close the file.

    Raises
    ------
    ReliabilityError
        If the file is missing, damaged, not a result, or from a newer release.
    """
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            dt = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is damaged or is not a netCDF-4 file: {error}") from error
    return check_result(dt, str(path))


def check_result(dt: Any, source: str = "The argument") -> xr.DataTree:
    if not isinstance(dt, xr.DataTree) or dt.attrs.get("inference_library") != LIBRARY:
        raise InputError(f"{source} is not a result of pymc-reliability.")
    if dt.attrs.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {dt.attrs['format_version']}, and this release reads up "
            f"to {FORMAT_VERSION}. Upgrade pymc-reliability."
        )
    missing = [name for name in ("estimate", "posterior") if name not in dt.children]
    missing += [
        key for key in ("format_version", "kind", "status", "warnings") if key not in dt.attrs
    ]
    if missing:
        raise InputError(f"{source} is damaged: it lacks {', '.join(missing)}.")
    return dt
