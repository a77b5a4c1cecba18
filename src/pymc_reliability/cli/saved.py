"""The commands that work on a saved result, with no new evaluations."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import pymc_reliability as pmr
from pymc_reliability.cli.formulas import law, time_effect
from pymc_reliability.cli.model_file import model_from
from pymc_reliability.errors import ReliabilityWarning
from pymc_reliability.results.tree import warnings_of


class Table(NamedTuple):
    rows: pd.DataFrame
    status: str
    warnings: list[str]


def lifetime(args: Namespace) -> Any:
    effects = {
        name: time_effect(getattr(args, name))
        for name in ("load_growth", "deterioration", "curing")
    }
    laws = {"load": law(args.load), "capacity": law(args.capacity)}
    return pmr.lifetime(pmr.load(args.file), years=args.years, **laws, **effects)


def integrate(args: Namespace) -> Table:
    dt, laws = pmr.load(args.file), {text: law(text) for text in args.laws}
    found, messages = _noting(lambda: {text: pmr.integrate(dt, x) for text, x in laws.items()})
    rows = pd.concat([_rows(each).assign(law=text) for text, each in found.items()])
    statuses = (each.attrs["status"] for each in found.values() if each.attrs["status"] != "ok")
    return Table(rows.set_index("law"), next(statuses, "ok"), messages)


def pf_at(args: Namespace) -> Table:
    dt, lists = pmr.load(args.file), {name for name, x in args.at if isinstance(x, list | tuple)}
    with model_from(args.model, dict(args.set)) as model:
        values = {
            name: _axis(name, value, model) if name in lists else value for name, value in args.at
        }
        found, messages = _noting(lambda: pmr.pf_at(dt, values, model))
    rows = _rows(found).drop(columns=[dim for dim in found.dims if dim not in found.coords])
    status = "few_samples" if messages else dt.attrs["status"]
    messages += [f"The function fell short. {each.message}" for each in warnings_of(dt)]
    return Table(rows.set_index([x for x in rows if x not in found.data_vars]), status, messages)


def _axis(name: str, values: Any, model: Any) -> Any:
    """A list is an axis of the grid, unless it is the value of an array."""
    is_array = name in model.named_vars and model[name].ndim
    return values if is_array or np.ndim(values) > 1 else xr.DataArray(list(values), dims=[name])


def _rows(found: xr.Dataset) -> pd.DataFrame:
    if not found.dims:
        return pd.DataFrame({name: [x.item()] for name, x in found.variables.items()})
    return found.to_dataframe().reset_index()


def _noting[R](call: Callable[[], R]) -> tuple[R, list[str]]:
    """What the call returns, and the shortfalls that it warns of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = call()
    ours = (str(each.message) for each in caught if each.category is ReliabilityWarning)
    return found, list(dict.fromkeys(ours))
