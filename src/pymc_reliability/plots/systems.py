"""A system's modes and bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection

from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render
from pymc_reliability.results.io import check_result
from pymc_reliability.results.mode_tables import bound_rows
from pymc_reliability.results.summary import interval

_MOST_MODES = 15


def plot_modes(
    dt: xr.DataTree,
    *,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """Each mode's pf beside the bounds and the system's own, and each mode's share of failures.

    Of more than 15 modes, the 15 that matter most are shown.

    Parameters
    ----------
    dt : DataTree
        A result of ``system_bounds``, or of ``estimate`` on a system, which has shares alone.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``mode``, ``bound``, ``system``, ``interval``, ``zero``,
        ``share``, ``failed`` and ``legend``.
    """
    if "modes" not in check_result(dt).children:
        raise InputError(
            "This result has no modes. They come from pmr.system_bounds, or from pmr.estimate on "
            "a system that was seen to fail."
        )
    modes = dt["modes"].to_dataset()
    count = modes.sizes["mode"]
    weight = modes["pf" if "pf" in modes else "share"].values.reshape(count, -1)[:, -1]
    modes = modes.isel(mode=np.sort(np.argsort(-weight, kind="stable")[:_MOST_MODES])[::-1])
    which = f" ({_MOST_MODES} of {count})" * (count > _MOST_MODES)
    panels = [_probabilities(dt, modes, f"Each mode's pf{which}")] if "pf" in modes else []
    if "share" in modes:
        panels.append(_shares(modes, f"Which modes fail{which}"))
    return render(panels, backend, visuals, plot_collection, **pc_kwargs)


def _probabilities(dt: xr.DataTree, modes: xr.Dataset, title: str) -> Panel:
    rows = [("system", "system", np.atleast_1d(dt["estimate"]["pf"].values), "C2")]
    rows += [("bound", name, np.array(x), "C1") for name, x in reversed(bound_rows(dt).items())]
    for mode, pf, cov in zip(*(modes[x].values for x in ("mode", "pf", "cov")), strict=True):
        unseen = " (at most)" * bool(np.isinf(cov).all())
        rows.append(("mode", f"{mode}{unseen}", np.atleast_1d(pf), "C0"))
    errors = interval(dt, 0.95).reshape(2, -1)
    positive = np.concatenate([errors.ravel(), *(row[2] for row in rows)])
    positive = positive[positive > 0] if positive.any() else np.ones(1)
    # A mode far below the rest would squeeze them together, so the axis stops short of it.
    floor = max(positive.min(), 1e-12 * positive.max()) / 3
    panel = Panel("probability of failure", "", title, log_x=True, y_ticks=[r[1] for r in rows])
    panel.y_limits = (-1 - len(rows) / 8, len(rows) - 0.5)  # room for the legend
    label: str | None = "0, or off the scale"
    for y, (visual, _, ends, colour) in enumerate(rows):
        shown = np.maximum(ends, floor)
        if len(ends) > 1:
            panel.add(visual, "line", shown, np.full(2, y), color=colour, width=4)
        inside = ends >= floor
        panel.add(visual, "scatter", shown[inside], np.full(inside.sum(), y), color=colour)
        if not inside.all():
            at = np.array([floor]), np.array([y])
            panel.add("zero", "scatter", *at, color="black", marker="<", label=label)
            label = None
    for i, ends in enumerate(np.maximum(errors.T, floor)):
        label = None if i else "95% interval"
        panel.add("interval", "line", ends, np.full(2, -0.25), color="black", width=2, label=label)
    return panel


def _shares(modes: xr.Dataset, title: str) -> Panel:
    labels = [str(label) for label in modes["mode"].values]
    panel = Panel("fraction of the system's failures", "", title, y_ticks=labels)
    panel.y_limits = (-0.6 - len(labels) / 7, len(labels) - 0.5)
    for y, share in enumerate(modes["share"].values):
        bar = np.array([0.0, share]), np.full(2, y)
        panel.add("share", "line", *bar, color="C0", width=8, label=None if y else "its share")
    failed = modes["failed"].values, np.arange(len(labels))
    panel.add("failed", "scatter", *failed, color="black", label="in which it has failed")
    return panel
