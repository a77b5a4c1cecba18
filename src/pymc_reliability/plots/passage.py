"""The probability of having failed by each time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection

from pymc_reliability.core.checks import check_fraction
from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render
from pymc_reliability.results.io import check_result
from pymc_reliability.results.summary import interval


def plot_first_passage(
    dt: xr.DataTree,
    *,
    target: float | None = None,
    ci_prob: float = 0.95,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """The probability of having failed by each time, and the hazard rate.

    Parameters
    ----------
    dt : DataTree
        A result of ``first_passage``.
    target : float, optional
        A probability to mark.
    ci_prob : float
        The probability of the curve's equal-tailed posterior interval.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``curve``, ``interval``, ``target`` and ``legend``.
    """
    if check_result(dt).attrs["kind"] != "first_passage":
        raise InputError("This result has no curve over time. Pass one of pmr.first_passage.")
    check_fraction("ci_prob", ci_prob)
    pf = dt["estimate"]["pf"]
    times = pf[pf.dims[0]].values
    is_dated = times.dtype.kind in "Mm"
    times = (times - times[0]) / np.timedelta64(1, "D") if is_dated else times

    def panel(title: str, unit: str, values: Any, ends: Any, label: str) -> Panel:
        found, seen = (
            Panel("days" if is_dated else str(pf.dims[0]), unit, title, log_y=True),
            values > 0,
        )
        band = (np.maximum(each[seen], values[seen] / 100) for each in ends)
        found.add(
            "interval", "fill_between_y", times[seen], *band, color="C0", alpha=0.3, label=label
        )
        found.add("curve", "line", times[seen], values[seen], color="C0")
        return found

    title = "Failed by each time" if "hazard" in dt.children else "Upper bound, as nothing failed"
    panels = [
        panel(
            title, "probability", pf.values, interval(dt, ci_prob), f"{100 * ci_prob:g}% interval"
        )
    ]
    if target is not None:
        check_fraction("target", target)
        panels[0].add("target", "hline", target, color="black", linestyle=":", label="target")
    if "hazard" in dt.children and (dt["hazard"]["rate"] > 0).any():
        rate, *ends = (dt["hazard"][name].values for name in ("rate", "lower", "upper"))
        panels.append(panel("Hazard rate", "per unit of time", rate, ends, "95% interval"))
    return render(panels, backend, visuals, plot_collection, **pc_kwargs)
