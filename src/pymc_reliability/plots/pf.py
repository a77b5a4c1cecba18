"""What the simulation lets us believe about pf, for any kind of result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection

from pymc_reliability.core.arrays import TINY
from pymc_reliability.core.checks import check_fraction
from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render
from pymc_reliability.results.io import check_result
from pymc_reliability.results.summary import interval, posterior_draws, upper_bounds
from pymc_reliability.results.table import shown

_MOST_CURVES = 6
_MOST_ROWS = 60


def plot_pf(
    dt: xr.DataTree,
    *,
    target: float | None = None,
    ci_prob: float = 0.95,
    coords: Mapping[str, Any] | None = None,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """The posterior of pf on a log axis, with the estimate and its interval.

    One pf or a pair of bounds is drawn as a histogram, pf along a numeric dimension as a band,
    and anything else as a row for each pf.

    Parameters
    ----------
    dt : DataTree
        A result of any verb.
    target : float, optional
        A pf to mark, such as the largest that is acceptable.
    ci_prob : float
        The probability of the equal-tailed interval.
    coords : mapping, optional
        The labels to keep along dimensions of pf, such as ``{"bound": "upper"}``.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``dist``, ``estimate``, ``interval``, ``target``, ``legend``.
    """
    check_result(dt)
    check_fraction("ci_prob", ci_prob)
    pf = dt["estimate"]["pf"]
    lower, upper = interval(dt, ci_prob)
    columns = {"lower": lower, "upper": upper, "bounded": upper_bounds(dt)}
    values = xr.Dataset({"pf": pf} | {name: (pf.dims, x) for name, x in columns.items()})
    values["draws"] = ("sample", *pf.dims), posterior_draws(dt)
    try:
        values = values.sel(coords or {})
    except (KeyError, ValueError) as error:
        raise InputError(f"coords must select along {list(pf.dims)}: {error}") from error

    pf, level = values["pf"], f"{100 * ci_prob:g}% interval"
    numeric = [dim for dim in pf.dims if pf[dim].dtype.kind in "iuf" and pf.sizes[dim] > 2]
    along = len(numeric) == 1 and pf.size <= _MOST_CURVES * pf.sizes[numeric[0]]
    if along:
        panel = _bands(values, numeric[0], level)
    else:
        panel = _histograms(values, level) if pf.size <= 2 else _rows(values, level)
    if target is not None:
        check_fraction("target", target)
        rule = "hline" if along else "vline"
        panel.add("target", rule, target, color="C3", linestyle="C1", label=f"target {target:.3g}")
    return render([panel], backend, visuals, plot_collection, **pc_kwargs)


def _entries(values: xr.Dataset, dims: list[Any]) -> list[tuple[str, xr.Dataset]]:
    """Each combination of labels along ``dims``, with its name."""
    entries = []
    for index in np.ndindex(*(values.sizes[dim] for dim in dims)):
        entry = values.isel(dict(zip(dims, index, strict=True)))
        labels = [(dim, entry[dim].item()) for dim in dims]
        words = (x if isinstance(x, str) else f"{dim} {shown(x)}" for dim, x in labels)
        entries.append((", ".join(words), entry))
    return entries


def _histograms(values: xr.Dataset, level: str) -> Panel:
    panel = Panel(
        "pf", "posterior density, relative to its peak", "The posterior of pf", log_x=True
    )
    panel.y_limits = (-0.12, 1.35)  # room for the intervals below and the legend above
    for k, (name, entry) in enumerate(_entries(values, list(values["pf"].dims))):
        pf, colour, height = float(entry["pf"]), f"C{k}", -0.04 * (k + 1)
        label = f"{name} pf {'<' if entry['bounded'] else '='} {pf:.3g}".strip()
        draws = entry["draws"].values
        logs = np.log10(draws[draws > TINY])
        ends = np.quantile(logs, [0.003, 0.997]) if len(logs) else np.zeros(2)
        if ends[1] - ends[0] > 1e-9:
            counts, edges = np.histogram(logs, int(0.7 * len(logs) ** 0.5) + 1, (ends[0], ends[1]))
            x, y = np.repeat(10**edges, 2)[1:-1], np.repeat(counts / counts.max(), 2)
            panel.add("dist", "fill_between_y", x, np.zeros(len(x)), y, color=colour, alpha=0.45)
            span = np.maximum([entry["lower"], entry["upper"]], x[0])
            label += f", {level} {float(entry['lower']):.3g} to {float(entry['upper']):.3g}"
            panel.add("interval", "line", span, [height, height], color=colour, width=4)
        panel.add("estimate", "line", [pf, pf], [height, 1.05], color=colour, label=label)
    if not (values["upper"] > 0).any():  # a log axis needs something above 0
        panel.x_limits = (1e-12, 1.0)
    return panel


def _bands(values: xr.Dataset, dim: Any, level: str) -> Panel:
    panel = Panel(str(dim), "pf", f"pf by {dim}", log_y=True)
    others = [each for each in values["pf"].dims if each != dim]
    for k, (name, entry) in enumerate(_entries(values.sortby(dim), others)):
        x, band = entry[dim].values, (entry["lower"].values, entry["upper"].values)
        label = None if k else level
        panel.add("interval", "fill_between_y", x, *band, color=f"C{k}", alpha=0.3, label=label)
        panel.add("estimate", "line", x, entry["pf"].values, color=f"C{k}", label=name or "pf")
    return panel


def _rows(values: xr.Dataset, level: str) -> Panel:
    entries = _entries(values, list(values["pf"].dims))
    title = "Each pf, with its interval"
    if len(entries) > _MOST_ROWS:
        title = f"The largest {_MOST_ROWS} of {len(entries):,}"
        entries = sorted(entries, key=lambda entry: -float(entry[1]["pf"]))[:_MOST_ROWS]
    entries.reverse()
    names = [name + " (0)" * bool(entry["pf"] == 0) for name, entry in entries]
    panel = Panel("pf", "", title, log_x=True, y_ticks=names, y_limits=(-0.7, len(names) - 0.3))
    for y, (_, entry) in enumerate(entries):
        ends = [float(entry["lower"]), float(entry["upper"])]
        panel.add("interval", "line", ends, [y, y], color="C0", width=3, label=None if y else level)
    pf = [float(entry["pf"]) for _, entry in entries]
    panel.add("estimate", "scatter", pf, np.arange(len(pf)), color="B1", size=16, label="estimate")
    return panel
