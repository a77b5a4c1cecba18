"""The inputs at failure, beside their own laws."""

from collections.abc import Mapping, Sequence
from itertools import combinations, islice
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render
from pymc_reliability.results.drivers import (
    Quantity,
    draws_of,
    failing_estimate,
    leading_quantities,
    named_quantities,
    own_dims,
)
from pymc_reliability.results.io import check_result

_MOST_SINGLE, _MOST_PAIRED, _LEAST_SHARE = 6, 3, 0.01
_MOST_POINTS, _MOST_STATES, _BINS = 600, 25, 40
_SIZE = (3.9, 3.1)
# The group behind each set of draws, with its colour and its words.
_SETS = {"typical": ("gray", "its own law"), "failure": ("C3", "at failure")}


def plot_failures(
    dt: xr.DataTree,
    var_names: str | Sequence[str] | None = None,
    *,
    pairs: bool = False,
    part: str | None = None,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """The values that inputs take when the system fails, beside their own laws.

    A scalar is drawn as two histograms. A long array, such as a field, is drawn along its
    dimension, as the central 90% and one draw.

    Parameters
    ----------
    dt : DataTree
        A result that holds failures. Given data, an input's own law is its posterior.
    var_names : str or sequence of str, optional
        Variables, or elements such as ``"load[2]"``. By default, the inputs that matter most.
    pairs : bool
        Draw each two scalars against each other instead.
    part : str, optional
        Which estimate of a larger result to show, such as ``"lower"``. By default the one with
        the largest pf.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``failure``, ``typical``, ``design_point`` and ``legend``.
    """
    node = failing_estimate(check_result(dt), part)[1]
    if "failure" not in node.children:
        raise InputError('This result has design points and no failures. Use method="auto".')
    if var_names is None:
        chosen = leading_quantities(node, _LEAST_SHARE)
    else:
        chosen = named_quantities(node, [var_names] if isinstance(var_names, str) else var_names)
    if pairs:
        chosen = (each for each in chosen if not own_dims(each.within(node, "failure")))
    most = None if var_names is not None else _MOST_PAIRED if pairs else _MOST_SINGLE
    quantities = list(islice(chosen, most))
    if len(quantities) < 1 + pairs:
        raise InputError(f"This plot needs {'two scalars' if pairs else 'a variable'} to show.")
    if pairs:
        panels = [_pair(node, *two) for two in combinations(quantities, 2)]
    else:
        panels = [_single(node, each) for each in quantities]
    for i, panel in enumerate(panels):
        panel.size, panel.has_legend = _SIZE, not i
    pc_kwargs.setdefault("col_wrap", 2 if len(panels) == 4 else min(len(panels), 3))
    return render(panels, backend, visuals, plot_collection, **pc_kwargs)


def _draws(node: xr.DataTree, quantity: Quantity) -> dict[str, Array]:
    held = {group: quantity.within(node, group) for group in _SETS}
    return {group: draws_of(values) for group, values in held.items() if values is not None}


def _single(node: xr.DataTree, quantity: Quantity) -> Panel:
    draws, name = _draws(node, quantity), quantity.label(node)
    if draws["failure"].ndim > 1:
        return _profile(node, quantity, draws)
    draws = {group: x[np.isfinite(x)] for group, x in draws.items() if np.isfinite(x).any()}
    panel = Panel(name, "relative frequency", f"{name} at failure", y_limits=(0, 1.4))
    edges = _edges(list(draws.values()))
    for group, values in draws.items():
        counts = np.histogram(values, edges)[0]
        x, y = np.repeat(edges, 2)[1:-1], np.repeat(counts / counts.max(initial=1), 2)
        colour, label = _SETS[group]
        panel.add(group, "fill_between_y", x, 0 * y, y, color=colour, alpha=0.5, label=label)
    if (points := quantity.within(node, "design_values")) is not None:
        at = np.full(2, float(points[0]))
        panel.add("design_point", "line", at, [0, 1], color="black", label="design point")
    return panel


def _edges(sets: Sequence[Array]) -> Array:
    """A bar for each of a few states, and else even bins that leave out the farthest draws."""
    states = np.unique(np.concatenate([[], *sets]))
    if len(states) <= _MOST_STATES:
        states = states if len(states) else np.zeros(1)
        half = np.diff(states).min() / 3 if len(states) > 1 else 0.5
        return np.column_stack([states - half, states + half]).ravel()
    ends = np.array([np.quantile(each, [0.002, 0.995]) for each in sets])
    if not np.any(states % 1):
        step = np.ceil((np.ptp(ends) + 1) / _BINS)
        return np.arange(np.floor(ends.min()) - 0.5, ends.max() + step, step)
    return np.linspace(ends.min(), ends.max(), _BINS + 1)


def _profile(node: xr.DataTree, quantity: Quantity, draws: Mapping[str, Array]) -> Panel:
    values = quantity.within(node, "failure")
    assert values is not None
    dims, x, along = own_dims(values), np.arange(draws["failure"].shape[1]), "element"
    if len(dims) == 1 and values[dims[0]].dtype.kind in "if" and "_dim_" not in dims[0]:
        x, along = values[dims[0]].values, dims[0]
    name = quantity.variable
    panel = Panel(along, name, f"{name}: the central 90%, and one draw")
    for group, own in draws.items():
        colour, label = _SETS[group]
        ends = np.quantile(own, [0.05, 0.95], axis=0)
        panel.add(group, "fill_between_y", x, *ends, color=colour, alpha=0.3, label=label)
        panel.add(group, "line", x, own[len(own) // 2], color=colour, width=0.8)
    return panel


def _pair(node: xr.DataTree, first: Quantity, second: Quantity) -> Panel:
    names = first.label(node), second.label(node)
    panel, across, up = Panel(*names, "Failures"), _draws(node, first), _draws(node, second)
    for group in (each for each in across if each in up):
        (colour, label), step = _SETS[group], -(-len(across[group]) // _MOST_POINTS)
        points = across[group][::step], up[group][::step]
        label = label.replace("its own law", "their own laws")
        panel.add(group, "scatter", *points, color=colour, size=7, alpha=0.45, label=label)
    x, y = (each.within(node, "design_values") for each in (first, second))
    if x is not None and y is not None:
        style: dict[str, Any] = {"color": "black", "marker": "x", "label": "design point"}
        panel.add(
            "design_point", "scatter", x.values[:_MOST_STATES], y.values[:_MOST_STATES], **style
        )
    return panel
