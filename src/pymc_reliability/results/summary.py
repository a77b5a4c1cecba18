"""A result in a few lines."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_reliability.core.checks import check_fraction
from pymc_reliability.results.cut_sets import cause_tables
from pymc_reliability.results.io import check_result
from pymc_reliability.results.mode_tables import system_tables
from pymc_reliability.results.table import WordedTable
from pymc_reliability.results.tree import notes_of, warnings_of

# These describe the whole run, so a table of several rows prints them once.
_SHARED = ["n_evals", "status"]
# The groups that ``sensitivity`` adds, with their titles and the columns that rank them.
_RANKINGS = {
    "importance": ("Inputs by importance", "importance"),
    "sensitivity": ("Derivatives of pf", "elasticity"),
}
_RANKED_ROWS = 20


class Summary(WordedTable):
    """Prints the words kept in its ``attrs`` around its rows."""

    def _is_shared(self) -> bool:
        columns = [name for name in _SHARED if name in self]
        return len(self) > 1 and len(columns) == 2 and bool((self[columns].nunique() == 1).all())

    def before(self) -> list[str]:
        return [self.attrs["question"]] if "question" in self.attrs else []

    def after(self) -> list[str]:
        lines = list(self.attrs.get("notes", ()))
        if self._is_shared():
            n_evals, status = self[_SHARED].iloc[0]
            lines.insert(0, f"n_evals: {n_evals:,} in all. status: {status}.")
        return lines + [f"Warning: {message}" for message in self.attrs.get("warnings", ())]

    def appendices(self) -> dict[str, WordedTable]:
        return {
            title: WordedTable(pd.DataFrame.from_dict(table, orient="tight"))
            for title, table in self.attrs.get("tables", {}).items()
        }

    def cells(self) -> pd.DataFrame:
        cells = super().cells()
        if "pf_is_upper_bound" in self:
            marked = self["pf_is_upper_bound"].to_numpy(dtype=bool)
            for name, sign in (("pf", "< "), ("beta", "> ")):
                if name in cells:
                    cells[name] = np.where(marked, sign + cells[name], cells[name])
            cells = cells.drop(columns="pf_is_upper_bound") if cells.shape[1] > 1 else cells
        return cells.drop(columns=_SHARED) if self._is_shared() else cells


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
        the ``notes``, the ``warnings`` and further ``tables``, such as a system's modes, which are
        all printed with it. Where no failure was found,
        a column ``pf_is_upper_bound`` says so, and pf prints with a ``<``.
    """
    check_result(dt)
    check_fraction("ci_prob", ci_prob)
    estimate = dt["estimate"].to_dataset()
    pf = estimate["pf"]
    lower, upper = interval(dt, ci_prob)
    level = f"{100 * ci_prob:g}"
    columns = {
        "pf": pf.values,
        f"eti{level}_lb": lower,
        f"eti{level}_ub": upper,
        "cov": estimate["cov"].transpose(*pf.dims).values,
        "beta": estimate["beta"].transpose(*pf.dims).values,
    }
    index = pf.to_series().index if pf.dims else [dt.attrs["limit_state"]]
    table = Summary({name: np.ravel(values) for name, values in columns.items()}, index=index)
    table["n_evals"] = int(estimate["n_evals"])
    table["status"] = dt.attrs["status"]
    notes = [f"The interval is the central {level}% of the posterior of pf."]
    if (bounded := upper_bounds(dt)).any():
        table["pf_is_upper_bound"] = bounded.ravel()
    if ((pf.values == 0) & (upper > 0)).any():
        notes.append("A pf of 0 means that no failure was seen; its interval says what may remain.")
    table.attrs = {
        "question": dt.attrs["question"],
        "notes": notes + notes_of(dt),
        "warnings": [warning.message for warning in warnings_of(dt)],
        # As plain values, since pandas compares attrs when it joins tables.
        "tables": {title: each.to_dict("tight") for title, each in _further_tables(dt).items()},
    }
    return table


def _further_tables(dt: xr.DataTree) -> dict[str, pd.DataFrame]:
    tables = cause_tables(dt) | system_tables(dt)
    for name, (title, key) in _RANKINGS.items():
        if name in dt.children:
            rows = dt[name].to_dataset().to_dataframe()
            cut = f": the top {_RANKED_ROWS} of {len(rows):,}" * (len(rows) > _RANKED_ROWS)
            tables[title + cut] = rows.sort_values(key, key=abs, ascending=False)[:_RANKED_ROWS]
    return tables


def posterior_draws(dt: xr.DataTree) -> np.ndarray:
    """The posterior draws, followed by the dimensions of ``estimate.pf``."""
    pf = dt["estimate"]["pf"]
    return dt["posterior"]["pf"].transpose("chain", "draw", *pf.dims).values.reshape(-1, *pf.shape)


def interval(dt: xr.DataTree, ci_prob: float) -> np.ndarray:
    ends = np.quantile(posterior_draws(dt), [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
    return np.where(ends > np.finfo(float).tiny, ends, 0.0)  # draws are floored to keep logs finite


def upper_bounds(dt: xr.DataTree) -> np.ndarray:
    """Which entries of ``estimate.pf`` are only upper bounds, since no failure was found."""
    estimate = dt["estimate"]
    pf = estimate["pf"]
    unseen = np.isinf(estimate["cov"].transpose(*pf.dims).values) & (pf.values > 0)
    flag = np.asarray(estimate.attrs.get("pf_is_upper_bound", unseen), dtype=bool)
    return np.asarray(flag if flag.shape == pf.shape else unseen)
