"""What data did to pf, and how pf depends on a calibrated parameter."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.checks import check_fraction
from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render
from pymc_reliability.results.io import check_result

_MOST_PANELS = 6
_MOST_POINTS = 2000


def plot_updating(
    dt: xr.DataTree,
    before: xr.DataTree | None = None,
    *,
    target: float | None = None,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """pf before and after the data, against a target.

    A result of ``estimate`` is drawn with its 95% interval of simulation error. One of
    ``pf_posterior`` is drawn as the spread of pf over its draws, with their mean.

    Parameters
    ----------
    dt : DataTree
        A result of ``estimate`` with data or a posterior, or of ``pf_posterior``.
    before : DataTree, optional
        A result without the data. By default, the rough one that ``estimate`` makes as it
        conditions on data, if ``dt`` has it.
    target : float, optional
        A pf to mark, such as the largest that is acceptable.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``dist``, ``interval``, ``estimate``, ``target``, ``legend``.
    """
    if "calibration" not in check_result(dt).children:
        raise InputError(
            "This result used no data. Pass one of pmr.pf_posterior, or of pmr.estimate on a "
            "model with data or with posterior=."
        )
    rows = [("after the data", *_belief(dt))]
    if before is not None:
        rows.append(("before the data", *_belief(check_result(before, "before"))))
    elif "before_data" in dt.children:
        prior_pf = float(dt["calibration"]["prior_pf"])
        rows.append(("before the data", prior_pf, dt["before_data"]["pf"].values.ravel(), False))

    panel = Panel("pf", "", "What the data did to pf", log_x=True, y_ticks=[row[0] for row in rows])
    panel.y_limits = (-0.4, len(rows) + 0.2)  # room for the legend
    for y, (name, pf, draws, by_draw) in enumerate(rows):
        colour, ends = f"C{y}", np.quantile(draws, [0.025, 0.975])
        if by_draw:
            _histogram(panel, draws, y, colour)
        words = "95% of draws" if by_draw else "95% interval"
        label = f"{name}: {'mean ' * by_draw}{pf:.2g}, {words} {ends[0]:.2g} to {ends[1]:.2g}"
        panel.add("interval", "line", ends, [y, y], color=colour, width=3)
        panel.add("estimate", "scatter", [pf], [y], color=colour, size=60, label=label)
    if target is not None:
        panel.add("target", "vline", target, **_target_style(dt, target))
    return render([panel], backend, visuals, plot_collection, **pc_kwargs)


def _belief(dt: xr.DataTree) -> tuple[float, Array, bool]:
    """pf, the draws to show about it, and whether they are those of a calibration."""
    if dt["estimate"]["pf"].ndim:
        raise InputError(
            "The result and before must each hold a single pf, as a result of pmr.estimate does."
        )
    by_draw = "calibrated" in dt.children
    draws = dt["calibrated" if by_draw else "posterior"]["pf"].values.ravel()
    return float(dt["estimate"]["pf"]), np.maximum(draws, TINY), by_draw


def _histogram(panel: Panel, draws: Array, base: int, colour: str) -> None:
    logs = np.log10(draws)
    low, high = np.quantile(logs, [0.002, 0.998])
    if high - low > 1e-9:
        counts, edges = np.histogram(logs, 40, (low, high))
        x, y = np.repeat(10**edges, 2)[1:-1], np.repeat(0.6 * counts / counts.max(), 2)
        panel.add("dist", "fill_between_y", x, base + 0 * y, base + y, color=colour, alpha=0.4)


def _target_style(dt: xr.DataTree, target: float) -> dict[str, Any]:
    check_fraction("target", target)
    label = f"target {target:.3g}"
    if "calibrated" in dt.children:
        label += f", exceeded by {np.mean(dt['calibrated']['pf'].values > target):.1%} of draws"
    return {"color": "C3", "linestyle": "C1", "label": label}


def plot_calibrated(
    dt: xr.DataTree,
    var_names: str | Sequence[str] | None = None,
    *,
    coords: Mapping[str, Any] | None = None,
    target: float | None = None,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """pf of each posterior draw against each calibrated parameter.

    Parameters
    ----------
    dt : DataTree
        A result of ``pf_posterior``.
    var_names : str or sequence of str, optional
        The parameters to show. Of more than six numbers, those that pf follows most are shown.
    coords : mapping, optional
        The labels to keep along the parameters' own dimensions.
    target : float, optional
        A pf to mark.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``draws``, ``bounded``, ``mean``, ``target``, ``legend``.
    """
    if "calibrated" not in check_result(dt).children:
        raise InputError("This result has no pf by draw. That comes from pmr.pf_posterior.")
    pf = dt["calibrated"]["pf"].values.ravel()
    bounded = np.isinf(dt["calibrated"]["cov"].values.ravel())
    columns = _columns(dt["calibrated_values"].to_dataset(), var_names, coords)
    if len(columns) > _MOST_PANELS:
        centred = np.log(pf) - np.log(pf).mean()
        strength = {k: abs(centred @ x) / (x.std() + TINY) for k, x in columns.items()}
        columns = {
            k: columns[k] for k in sorted(columns, key=lambda k: -strength[k])[:_MOST_PANELS]
        }

    shown = np.arange(len(pf)) % -(-len(pf) // _MOST_POINTS) == 0
    mean, panels = float(dt["estimate"]["pf"]), []
    for name, x in columns.items():
        panel = Panel(name, "pf", f"pf for each posterior draw of {name}", log_y=True)
        for visual, rows, colour, label in (
            ("draws", shown & ~bounded, "C0", "posterior draws"),
            ("bounded", shown & bounded, "C2", "upper bounds"),
        ):
            if rows.any():
                style = {"color": colour, "size": 6, "alpha": 0.4}
                panel.add(visual, "scatter", x[rows], pf[rows], label=label, **style)
        panel.add("mean", "hline", mean, color="B1", label=f"mean {mean:.2g}")
        if target is not None:
            panel.add("target", "hline", target, **_target_style(dt, target))
        panels.append(panel)
    return render(panels, backend, visuals, plot_collection, **pc_kwargs)


def _columns(
    values: xr.Dataset, var_names: str | Sequence[str] | None, coords: Mapping[str, Any] | None
) -> dict[str, Array]:
    """The draws of each element of the chosen parameters, by label."""
    names = [var_names] if isinstance(var_names, str) else list(var_names or values.data_vars)
    if unknown := [name for name in names if name not in values.data_vars]:
        raise InputError(
            f"This result has no parameter {unknown}. It has {list(values.data_vars)}."
        )
    own = [dim for dim in values.dims if dim not in ("chain", "draw")]
    try:
        if set(coords or ()) - set(own):
            raise KeyError(list(coords or ()))
        values = values.sel(coords or {})
    except (KeyError, ValueError) as error:
        raise InputError(f"coords must select along {own}: {error}") from error
    columns = {}
    for name in names:
        dims = values[name].dims[2:]
        for index in np.ndindex(values[name].shape[2:]):
            element = values[name].isel(dict(zip(dims, index, strict=True)))
            labels = ", ".join(str(element[dim].values) for dim in dims)
            columns[f"{name}[{labels}]" if dims else name] = element.values.ravel()
    return columns
