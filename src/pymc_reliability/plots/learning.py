"""How active learning went: pf after each round, and each prediction beside the solver's answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection

from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render
from pymc_reliability.results.io import check_result

# Early intervals span many decades, and would flatten the late ones.
_DECADES_SHOWN = 2.0
_MOST_SOLVERS = 3


def plot_learning(
    dt: xr.DataTree,
    *,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """pf with its interval by solver calls, and how well each call was predicted beforehand.

    Parameters
    ----------
    dt : DataTree
        A result by active learning. Of a solver with several outputs, the first is shown.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``pf``, ``interval``, ``prediction``, ``limit`` and
        ``legend``.
    """
    if "calls" not in check_result(dt).children:
        raise InputError('This result learned no surrogate. That comes from method="active".')
    solvers = list(dt["calls"].children.items())[:_MOST_SOLVERS]
    panels = [_rounds(dt["learning"]), *(_predictions(name, calls) for name, calls in solvers)]
    return render(panels, backend, visuals, plot_collection, **pc_kwargs)


def _rounds(learning: xr.DataTree) -> Panel:
    panel = Panel("solver calls", "pf", "pf after each round, with its 95% interval", log_y=True)
    calls = learning["n_evals"].values
    pf, lower, upper = (learning[name].values.T for name in ("pf", "lower", "upper"))
    if len(last := pf[:, -1][pf[:, -1] > 0]):
        panel.y_limits = last.min() / 10**_DECADES_SHOWN, min(last.max() * 10**_DECADES_SHOWN, 1)
    for k in range(len(pf)):
        panel.add("interval", "fill_between_y", calls, lower[k], upper[k], color=f"C{k}", alpha=0.3)
        panel.add("pf", "line", calls, pf[k], color=f"C{k}")
    return panel


def _predictions(name: str, calls: xr.DataTree) -> Panel:
    title = f"How {name} was predicted before each call"
    panel = Panel("call", "error, in half-widths of the 95% interval", title, y_limits=(-4.2, 4.2))
    output, middle, lower, upper = (
        calls[each].values[:, 0] for each in ("output", "predicted", "lower", "upper")
    )
    with np.errstate(all="ignore"):
        errors = (output - middle) / np.where(output > middle, upper - middle, middle - lower)
    purposes = calls["purpose"].values
    for k, purpose in enumerate(dict.fromkeys(purposes[purposes != "design"])):
        own = np.flatnonzero(purposes == purpose)
        style: dict[str, Any] = {"color": f"C{k}", "size": 16, "label": str(purpose)}
        panel.add("prediction", "scatter", own + 1, np.clip(errors[own], -4, 4), **style)
    for limit in (-1, 1):
        panel.add("limit", "hline", limit, color="B3", linestyle="C1")
    return panel
