"""pf against the value of one variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection

from pymc_reliability.analyses.curves.groups import curve_of
from pymc_reliability.core.checks import check_fraction
from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render

_DECADES = 20


def plot_curve(
    dt: xr.DataTree,
    *,
    target: float | None = None,
    ci_prob: float = 0.95,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """A curve with its interval, its simulated nodes and the staircases that bracket it.

    Parameters
    ----------
    dt : DataTree
        A result of ``pf_curve`` or ``tail_cdf``.
    target : float, optional
        A probability to mark.
    ci_prob : float
        The probability of the equal-tailed posterior interval.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``curve``, ``interval``, ``node``, ``staircase``, ``bound``
        (where no failure was found), ``target`` and ``legend``.
    """
    curve, name = curve_of(dt)
    if dt.attrs["kind"] == "lifetime":
        raise InputError("This is a lifetime. Use pmr.plot_lifetime, or pass the curve behind it.")
    check_fraction("ci_prob", ci_prob)
    is_tail = dt.attrs["kind"] == "tail_cdf"
    event = (
        f"{name} {'≤' if curve.direction > 0 else '≥'} value" if is_tail else f"failure | {name}"
    )
    title = f"The tail of {name}" if is_tail else f"pf given the value of {name}"
    panel = Panel(name, f"P({event})", title, log_y=True)

    between = np.linspace(curve.y[:-1], curve.y[1:], max(300 // len(curve.y), 3)).ravel()
    at = np.unique(between.round() if curve.integer else between)
    q, known = np.exp(curve(at)), curve.resolved(at)
    ends = np.exp(np.quantile(curve.posterior(at), [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0))
    label = f"{100 * ci_prob:g}% interval"
    panel.add("interval", "fill_between_y", at, *ends, color="C0", alpha=0.3, label=label)
    if curve.direction:
        corners = np.repeat(curve.y, 2)[1:-1]
        for k, stairs in enumerate(curve.staircases((curve.y[1:] + curve.y[:-1]) / 2)):
            steps, entry = np.repeat(stairs, 2), "staircases" if k else None
            panel.add("staircase", "line", corners, steps, color="gray", width=0.7, label=entry)
    panel.add("curve", "line", at, np.where(known, q, np.nan), color="C0", label="estimate")
    if not known.all():
        bound = np.where(known, np.nan, q)
        panel.add("bound", "line", at, bound, color="C3", linestyle="--", label="upper bound")
    if not is_tail:  # a tail has too many to tell apart
        nodes = curve.y[curve.found], np.exp(curve.log_q[curve.found])
        panel.add("node", "scatter", *nodes, color="C0", size=16, label="nodes")
    if target is not None:
        check_fraction("target", target)
        panel.add("target", "hline", target, color="black", linestyle=":", label="target")
    lowest = max(q.max() / 10**_DECADES, q[known].min(initial=q.max()) / 100)
    if q.min() < lowest:
        panel.y_limits = (lowest, 3 * q.max())
    return render([panel], backend, visuals, plot_collection, **pc_kwargs)
