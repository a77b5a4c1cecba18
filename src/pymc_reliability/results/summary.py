"""A result in a few lines."""

import textwrap
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_reliability.results.io import check_result
from pymc_reliability.results.tree import notes_of, shortfalls_of
from pymc_reliability.sampling.settings import check_fraction


def shown(value: Any) -> str:
    """Four significant digits, so that a small probability never prints as zero."""
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)


class Summary(pd.DataFrame):
    """A table that prints the words kept in its ``attrs`` around its rows."""

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    def _lines(self) -> tuple[list[str], list[str]]:
        before = [self.attrs["question"]] if "question" in self.attrs else []
        warnings = [f"Warning: {message}" for message in self.attrs.get("warnings", ())]
        return before, [*self.attrs.get("notes", ()), *warnings]

    def __repr__(self) -> str:
        before, after = ([textwrap.fill(line, 100) for line in part] for part in self._lines())
        return "\n".join([*before, self.to_string(float_format=shown, max_rows=60), *after])

    def _repr_html_(self) -> str:
        before, after = ([f"<p>{escape(line)}</p>" for line in part] for part in self._lines())
        return "".join([*before, self.to_html(float_format=shown, max_rows=60), *after])


def summary(dt: xr.DataTree, ci_prob: float = 0.95) -> pd.DataFrame:
    """pf with its interval, the reliability index, the evaluations and any warnings.

    Parameters
    ----------
    dt : DataTree
        A result of any verb.
    ci_prob : float
        The probability of the equal-tailed posterior interval, which its columns name.

    Returns
    -------
    DataFrame
        One row for each pf in the result. ``attrs`` holds the ``question`` that was answered,
        the ``notes`` and the ``warnings``, which are printed with the table.
    """
    check_result(dt)
    check_fraction("ci_prob", ci_prob)
    estimate = dt["estimate"].to_dataset()
    pf = estimate["pf"]
    draws = dt["posterior"]["pf"].transpose("chain", "draw", *pf.dims).values
    ends = np.quantile(draws, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=(0, 1))
    level = f"{100 * ci_prob:g}"
    columns = {
        "pf": pf.values,
        f"eti{level}_lb": ends[0],
        f"eti{level}_ub": ends[1],
        "cov": estimate["cov"].transpose(*pf.dims).values,
        "beta": estimate["beta"].transpose(*pf.dims).values,
    }
    index = pf.to_series().index if pf.dims else [dt.attrs["limit_state"]]
    table = Summary({name: np.ravel(values) for name, values in columns.items()}, index=index)
    table["n_evals"] = int(estimate["n_evals"])
    table["status"] = dt.attrs["status"]
    interval = f"The interval is the central {level}% of the posterior of pf."
    table.attrs = {
        "question": dt.attrs["question"],
        "notes": [interval, *notes_of(dt)],
        "warnings": [shortfall.message for shortfall in shortfalls_of(dt)],
    }
    return table
