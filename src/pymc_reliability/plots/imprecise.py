"""Imprecise inputs, and the bounds on the limit state's distribution that follow from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection

from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render
from pymc_reliability.results.io import check_result

_MOST_PANELS = 12
_BAND: dict[str, Any] = {"color": "grey", "alpha": 0.2}
_BOUND_COLOURS = {"lower": "C0", "upper": "C1"}


def plot_input(
    var_names: Any,
    *,
    model: Any = None,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """The membership function of a fuzzy input, or the bounds on the CDF of any other.

    Parameters
    ----------
    var_names : TensorVariable, str or list of them
        Variables of the model. Each element of an array has a panel; index it to show fewer.
    model : Model, optional
        By default the model whose ``with`` block is open.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``bound``, ``membership``, ``band``, ``legend``.
    """
    # Imported here so that a saved result can be plotted without PyMC.
    from pymc_reliability.analyses.random_sets.input_shapes import Membership, input_shapes

    if isinstance(var_names, xr.DataTree):
        raise InputError(
            "plot_input shows variables of a model. For a result of pmr.bounds with "
            'approach="random_set", use plot_exceedance.'
        )
    wanted = var_names if isinstance(var_names, list | tuple) else [var_names]
    panels = []
    for shape in input_shapes(model, wanted, _MOST_PANELS):
        if isinstance(shape, Membership):
            panel = Panel(shape.name, "membership", f"The fuzzy number {shape.name}")
            heights = np.array([0.0, 1.0, 1.0, 0.0])
            panel.add("band", "fill_between_y", shape.points, 0 * heights, heights, **_BAND)
            panel.add("membership", "line", shape.points, heights, color="C0")
        else:
            panel = Panel(shape.name, f"P({shape.name} ≤ x)", f"Bounds on the CDF of {shape.name}")
            panel.add("band", "fill_between_y", shape.x, *shape.cdf, **_BAND)
            for (bound, colour), cdf in zip(_BOUND_COLOURS.items(), shape.cdf, strict=True):
                panel.add("bound", "line", shape.x, cdf, color=colour, label=bound)
        panels.append(panel)
    return render(panels, backend, visuals, plot_collection, **pc_kwargs)


def plot_exceedance(
    dt: xr.DataTree,
    *,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """The lower and upper probability that g is at most each threshold. pf is read at 0.

    Parameters
    ----------
    dt : DataTree
        A result of ``bounds`` for random sets.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``bound``, ``band`` (two standard errors), ``estimate``,
        ``limit``, ``legend``.
    """
    if "exceedance" not in check_result(dt).children:
        raise InputError(
            "This result has no exceedance curves. Random-set bounds hold them if max_evals "
            "leaves room, or, for a black box, if they add little to the work."
        )
    curves, g = dt["exceedance"], dt.attrs["limit_state"]
    panel = Panel("threshold", f"P({g} ≤ threshold)", "Bounds on the CDF, with pf at 0", log_y=True)
    panel.add("limit", "vline", 0.0, color="grey", linestyle=":")
    for bound, colour in _BOUND_COLOURS.items():
        curve = curves.sel(bound=bound)
        x, pf, cov = (curve[name].values for name in ("threshold", "pf", "cov"))
        x, pf, cov = x[pf > 0], pf[pf > 0], cov[pf > 0]
        if curves.attrs["exact"] and len(x):
            x, pf = np.append(np.repeat(x, 2)[1:], _past_end(curves)), np.repeat(pf, 2)
        elif len(x):
            spread = np.exp(2 * np.sqrt(np.log1p(cov**2)))
            ends = pf / spread, np.minimum(pf * spread, 1.0)
            panel.add("band", "fill_between_y", x, *ends, color=colour, alpha=0.2)
        panel.add("bound", "line", x, pf, color=colour, label=bound)
        if (at_zero := float(dt["estimate"]["pf"].sel(bound=bound))) > 0:
            panel.add("estimate", "scatter", np.zeros(1), np.array([at_zero]), color=colour)
    return render([panel], backend, visuals, plot_collection, **pc_kwargs)


def _past_end(curves: xr.DataTree) -> float:
    threshold = curves["threshold"].values
    return float(threshold[-1] + 0.1 * (np.ptp(threshold) or 1.0))
