"""The tables that show a system's modes, from the tree alone."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_reliability.results.tree import BOUNDS

_BOUNDS = {"frechet": "Fréchet", "frechet_exact": "Fréchet, exact", "ditlevsen": "Ditlevsen"}


def bound_rows(dt: xr.DataTree) -> dict[str, tuple[float, float]]:
    """The bounds that the modes put on the system's pf, under their names in words."""
    if "system_bounds" not in dt.children:
        return {}
    group, rows = dt["system_bounds"], {}
    for name, words in _BOUNDS.items():
        if name in group:
            values = group[name].values
            words += ", by intervals" * (name == "frechet" and values.ndim == 2)
            rows[words] = tuple(np.diag(values) if values.ndim == 2 else values)
    return rows


def system_tables(dt: xr.DataTree) -> dict[str, pd.DataFrame]:
    """What a result holds about a system's modes, as tables under their titles."""
    tables = {}
    for name in ("modes", "subsystems"):
        if name in dt.children:
            tables[name.capitalize()] = _side_by_side(dt[name].to_dataset())
    if rows := bound_rows(dt):
        if (pf := dt["estimate"]["pf"]).ndim:
            rows["system"] = tuple(pf.values)
        table = pd.DataFrame(rows.values(), index=list(rows), columns=BOUNDS)
        tables["Bounds on the system's pf"] = table
    return tables


def _side_by_side(group: xr.Dataset) -> pd.DataFrame:
    columns = {}
    for name in ("pf", "cov", "beta", "share", "share_se", "failed", "method"):
        if name not in group:
            continue
        if "bound" not in group[name].dims:
            columns[name] = group[name].to_series()
        elif name == "method":
            columns[name] = group[name].sel(bound="upper").to_series()
        elif name != "beta":
            columns |= {f"{name}_{end}": group[name].sel(bound=end).to_series() for end in BOUNDS}
    return pd.DataFrame(columns).rename_axis(None)
