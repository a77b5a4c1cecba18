"""The path of each subset run down to failure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection

from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render
from pymc_reliability.results.io import check_result, estimates_in
from pymc_reliability.results.limits import LIMITS
from pymc_reliability.results.summary import interval

_NAMED_RUNS = 6


def plot_levels(
    dt: xr.DataTree,
    *,
    part: str | None = None,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """Each run of subset simulation by level: P(g ≤ threshold), acceptance and sample sizes.

    Parameters
    ----------
    dt : DataTree
        A result by subset simulation, or any tail, for which it shows the estimate at each level.
    part : str, optional
        Which estimate of a larger result to show, such as ``"lower"``. By default the last one
        that has levels.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``run``, ``level``, ``interval``, ``probe``, ``acceptance``,
        ``ess``, ``ancestors``, ``limit`` and ``legend``.
    """
    estimates = estimates_in(check_result(dt))
    parts = [label for label, node in estimates.items() if "levels" in node.children]
    if not parts and dt.attrs["kind"] == "tail_cdf":
        return render([_stages(dt)], backend, visuals, plot_collection, **pc_kwargs)
    if not parts:
        raise InputError('This result has no levels. They come from method="subset".')
    if part is None:
        part = "" if "" in parts else parts[-1]
    if part not in parts:
        raise InputError(f"part must be one of {parts}, not {part!r}.")
    node = estimates[part]
    levels = node["levels"].to_dataset()
    panels = [_path(node, levels, dt.attrs["limit_state"], part), *_health(levels)]
    return render(panels, backend, visuals, plot_collection, **pc_kwargs)


def _stages(dt: xr.DataTree) -> Panel:
    nodes = dt["nodes"].to_dataset().sortby("pf")
    values, pf = nodes["value"].values, nodes["pf"].values
    reached = [float(node["estimate"]["pf"]) for label, node in estimates_in(dt).items() if label]
    panel = Panel("threshold", "probability reached", "The estimate at each level", log_y=True)
    panel.add("run", "line", values, pf, color="C0")
    if reached:
        thresholds = np.interp(np.log(reached), np.log(pf), values)
        panel.add("level", "scatter", thresholds, reached, color="C0", size=16)
    return panel


def _path(node: xr.DataTree, levels: xr.Dataset, g: str, part: str) -> Panel:
    goal = float(np.median([run[~np.isnan(run)][-1] for run in levels["threshold"].values]))
    # The levels of a tail or of a curve end elsewhere than at 0, and may run either way.
    ylabel = f"P({g} ≤ threshold)" if goal == 0 else "probability reached"
    panel = Panel(
        "threshold", ylabel, ", ".join(filter(None, ["Each run's levels", part])), log_y=True
    )
    for k, chain in enumerate(levels["chain"].values):
        run, colour = levels.sel(chain=chain), f"C{k % 10}"
        reached = (run["estimate"].values > 0) & np.isfinite(run["threshold"].values)
        curve = run["threshold"].values[reached], run["estimate"].values[reached]
        label = f"run {chain}" if levels.sizes["chain"] <= _NAMED_RUNS else None
        panel.add("run", "line", *curve, color=colour, label=label)
        panel.add("level", "scatter", *curve, color=colour, size=16)
    if not node["estimate"]["pf"].dims:
        style: dict[str, Any] = {
            "color": "B1",
            "width": 6,
            "alpha": 0.4,
            "label": "95% interval of pf",
        }
        panel.add("interval", "line", [goal, goal], interval(node, 0.95), **style)
    probed = "statistics" in node.children and "probe_pf" in node["statistics"]
    if probed and (probe := float(node["statistics"]["probe_pf"])) > 0:
        panel.add("probe", "scatter", goal, probe, color="B1", marker="C3", label="probe")
    return panel


def _health(levels: xr.Dataset) -> list[Panel]:
    depth = levels.sizes["level"]
    ticks = [str(level) for level in range(depth)] if depth <= 16 else None
    panels = {
        "acceptance": Panel(
            "level",
            "acceptance rate",
            "How often the chains moved",
            x_ticks=ticks,
            y_limits=(0, 1.02),
        ),
        "ess": Panel(
            "level", "effective size", "Independent samples in effect", x_ticks=ticks, log_y=True
        ),
        "ancestors": Panel(
            "level",
            "surviving ancestors",
            "First samples with descendants",
            x_ticks=ticks,
            log_y=True,
        ),
    }
    for name, panel in panels.items():
        panel.x_limits = (-0.3, depth - 0.7)
        for k, values in enumerate(levels[name].transpose("chain", "level").values):
            panel.add(name, "line", levels["level"].values, values, color=f"C{k % 10}")
            panel.add(
                "level", "scatter", levels["level"].values, values, color=f"C{k % 10}", size=9
            )
    limit = LIMITS["acceptance"].limit
    panels["acceptance"].add("limit", "hline", limit, color="B3", linestyle="C1", label="limit")
    return list(panels.values())
