"""Draw panels of marks on any arviz-plots backend.

A plot describes what it shows as :class:`Panel` objects and leaves the drawing to :func:`render`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr
from arviz_base import rcParams
from arviz_plots import PlotCollection

from pymc_reliability.errors import InputError


@dataclass
class Panel:
    """One pair of axes. ``x_ticks`` and ``y_ticks`` label the positions 0, 1, 2 and so on."""

    xlabel: str
    ylabel: str
    title: str | None = None
    log_x: bool = False
    log_y: bool = False
    x_ticks: Sequence[str] | None = None
    y_ticks: Sequence[str] | None = None
    marks: list[tuple[str, str, tuple[Any, ...], str | None, dict[str, Any]]] = field(
        default_factory=list
    )

    def add(
        self, visual: str, shape: str, *data: Any, label: str | None = None, **style: Any
    ) -> None:
        """Add a mark that users can restyle or remove under the name ``visual``.

        ``shape`` names a function of the arviz-plots backends, such as ``line``, ``scatter``,
        ``fill_between_y``, ``hline``, ``contourf`` or ``text``, and ``data`` are its arguments.
        Colours and line styles may be given as ``"C0"``, ``"C1"`` and so on.
        """
        self.marks.append((visual, shape, data, label, style))


def render(
    panels: Sequence[Panel],
    backend: str | None,
    visuals: Mapping[str, Any] | None,
    plot_collection: PlotCollection | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """The panels side by side. ``visuals`` maps a mark's name to styles, or to False to omit it."""
    visuals = dict(visuals or {})
    known = {mark[0] for panel in panels for mark in panel.marks} | {"legend"}
    if unknown := sorted(set(visuals) - known):
        raise InputError(f"This plot has no visual {unknown}. It has {sorted(known)}.")
    if plot_collection is None:
        columns = min(len(panels), 2)
        size = (1.2 + 5.8 * columns, 4.4 * -(-len(panels) // columns))
        figure = {"figsize": size, "figsize_units": "inches"} | pc_kwargs.pop("figure_kwargs", {})
        backend = backend or rcParams["plot.backend"]
        if backend == "matplotlib":
            figure.setdefault("layout", "constrained")
        plot_collection = PlotCollection.wrap(
            xr.Dataset({f"panel_{i}": 0.0 for i in range(len(panels))}),
            cols=["__variable__"],
            backend=backend,
            figure_kwargs=figure,
            **{"col_wrap": columns} | pc_kwargs,
        )
    for i, panel in enumerate(panels):
        _draw(plot_collection, f"panel_{i}", panel, visuals)
    return plot_collection


def _draw(collection: PlotCollection, name: str, panel: Panel, visuals: Mapping[str, Any]) -> None:
    draw = import_module(f"arviz_plots.backend.{collection.backend}")
    target = collection.get_target(name, {})
    artists: dict[str, list[Any]] = {}
    labelled = False
    for visual, shape, data, label, style in panel.marks:
        if (own := visuals.get(visual, {})) is False:
            continue
        style = style | dict(own if isinstance(own, Mapping) else {})
        if label is not None and visuals.get("legend") is not False:
            labelled = True
            key = {"matplotlib": "label", "bokeh": "legend_label", "plotly": "name"}
            style[key.get(collection.backend, "label")] = label
            if collection.backend == "plotly":
                style["showlegend"] = True
        artists.setdefault(visual, []).append(getattr(draw, shape)(*data, target, **style))
    for visual, drawn in artists.items():
        stored = np.empty(len(drawn), dtype=object)
        for i, artist in enumerate(drawn):
            stored[i] = artist
        if visual not in collection.viz.children:
            collection.viz[visual] = xr.DataTree()
        collection.viz[visual][name] = xr.DataArray(stored, dims=f"{name}_mark")

    if panel.log_x:
        draw.xscale(target, "log")
    if panel.log_y:
        draw.yscale(target, "log")
    if panel.x_ticks is not None:
        draw.xticks(list(range(len(panel.x_ticks))), list(panel.x_ticks), target)
    if panel.y_ticks is not None:
        draw.yticks(list(range(len(panel.y_ticks))), list(panel.y_ticks), target)
    draw.xlabel(panel.xlabel, target)
    draw.ylabel(panel.ylabel, target)
    if panel.title:
        draw.title(panel.title, target)
    if labelled and collection.backend == "matplotlib":
        target.legend(fontsize="small")
