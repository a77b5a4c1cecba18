"""Which inputs and parameters drive pf."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.checks import check_count
from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render
from pymc_reliability.results.io import check_result


def plot_sensitivity(
    dt: xr.DataTree,
    *,
    top: int = 15,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """The inputs by importance, and the parameters by elasticity, with two standard errors.

    Parameters
    ----------
    dt : DataTree
        A result of ``sensitivity``.
    top : int
        How many rows each panel shows.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``point``, ``interval`` and ``zero``.
    """
    if "importance" not in check_result(dt).children:
        raise InputError("This result has no sensitivities. Pass it through pmr.sensitivity first.")
    check_count("top", top)
    ranking = dt["importance"]
    columns = (ranking[name].values for name in ("input", "importance", "se"))
    panels = [_ranked("Which inputs drive failure", "importance", top, *columns)]
    if "sensitivity" in dt.children:
        slopes = dt["sensitivity"]
        error = slopes["se"].values * np.abs(slopes["value"].values) / float(dt["estimate"]["pf"])
        error = slopes["elasticity_se"].values if "elasticity_se" in slopes else error
        names, elasticity = slopes["parameter"].values, slopes["elasticity"].values
        words = "Which parameters move pf", "elasticity, ∂ log pf / ∂ log θ"
        panels.append(_ranked(*words, top, names, elasticity, error))
    return render(panels, backend, visuals, plot_collection, **pc_kwargs)


def _ranked(title: str, label: str, top: int, *columns: Array) -> Panel:
    names, values, errors = columns
    shown = np.flatnonzero(np.isfinite(values) & (values != 0))
    order = shown[np.argsort(np.abs(values[shown]))][-top:]
    panel = Panel(label, "", title, y_ticks=[str(name) for name in names[order]])
    panel.y_limits = (-0.7, max(len(order), 1) - 0.3)
    panel.add("zero", "vline", 0.0, color="B3")
    for y, i in enumerate(order):
        ends = values[i] + np.array([-2, 2]) * errors[i]
        panel.add("interval", "line", ends, np.full(2, y), color="C0")
    panel.add("point", "scatter", values[order], np.arange(len(order)), color="C0")
    return panel
