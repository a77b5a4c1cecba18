"""The path of each subset run down to failure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection

from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render
from pymc_reliability.results.io import check_result


def plot_levels(
    dt: xr.DataTree,
    *,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """P(g ≤ threshold) for each run of subset simulation, and the acceptance rate by level.

    Parameters
    ----------
    dt : DataTree
        A result of ``estimate`` by subset simulation.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``run``, ``level``, ``interval``, ``acceptance``, ``legend``.
    """
    if "levels" not in check_result(dt).children:
        raise InputError('This result has no levels. They come from method="subset".')
    levels, g = dt["levels"], dt.attrs["limit_state"]
    path = Panel("threshold", f"P({g} ≤ threshold)", log_y=True)
    mixing = Panel("level", "acceptance rate")
    for k, chain in enumerate(levels["chain"].values):
        run, colour = levels.sel(chain=chain), f"C{k % 10}"
        reached = run["estimate"].values > 0
        curve = run["threshold"].values[reached], run["estimate"].values[reached]
        path.add("run", "line", *curve, color=colour, label=f"run {chain}" if k < 8 else None)
        path.add("level", "scatter", *curve, color=colour)
        mixing.add(
            "acceptance", "line", run["level"].values, run["acceptance"].values, color=colour
        )
    ends = np.quantile(dt["posterior"]["pf"], [0.025, 0.975])
    path.add("interval", "line", np.zeros(2), ends, color="black", width=4, label="95% interval")
    return render([path, mixing], backend, visuals, plot_collection, **pc_kwargs)
