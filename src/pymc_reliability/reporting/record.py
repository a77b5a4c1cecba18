"""A result as plain values, for programs."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_reliability.reporting.target import chance_of_meeting
from pymc_reliability.results.diagnose import diagnose, overall
from pymc_reliability.results.summary import summary
from pymc_reliability.results.tree import warnings_of

# The root attributes that hold JSON.
_NESTED = ("inputs", "settings", "versions", "warnings", "notes")
_TABULAR = ("importance", "sensitivity", "modes", "system_bounds", "extremes")


def root_attributes(dt: xr.DataTree) -> dict[str, Any]:
    """The root's attributes, with JSON text unpacked."""
    return {
        key: json.loads(value) if key in _NESTED else plain(value)
        for key, value in dt.attrs.items()
    }


def record(dt: xr.DataTree, target: float | None = None) -> dict[str, Any]:
    """The summary, checks and settings as strict JSON values. docs/command.md lists the keys."""
    table, checks = summary(dt), diagnose(dt)
    estimate = dt["estimate"]
    rows = table.drop(columns=["n_evals", "status"])
    groups = {
        name: {key: _entry(x) for key, x in dt[name].to_dataset().variables.items()}
        for name in _TABULAR
        if name in dt.children
    }
    values = root_attributes(dt) | {
        "verdict": overall(checks),
        **{name: estimate[name].values for name in ("pf", "cov", "beta", "n_evals")},
        "dims": list(estimate["pf"].dims),
        "summary": _records(rows) if estimate["pf"].dims else rows.to_dict("records"),
        "warnings": [warning._asdict() for warning in warnings_of(dt)],
        "notes": table.attrs["notes"],
        "checks": _records(checks),
        **groups,
    }
    if target is not None:
        values["target"] = {"pf": target, "probability_met": chance_of_meeting(dt, target).values}
    return dict(plain(values))


def _entry(variable: xr.Variable) -> Any:
    return (
        {"dims": variable.dims, "values": variable.values} if variable.ndim > 1 else variable.values
    )


def _records(table: pd.DataFrame) -> list[Any]:
    return list(table.reset_index(allow_duplicates=True).to_dict("records"))


def plain(value: Any) -> Any:
    """``value`` in Python's own types, with None for NaN and infinity, which JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else str(value)
