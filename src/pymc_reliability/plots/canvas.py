"""Draw panels of marks on any arviz-plots backend.

A plot describes what it shows as :class:`Panel` objects and leaves the drawing to :func:`render`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from arviz_base import rcParams
from arviz_plots import PlotCollection

from pymc_reliability.errors import InputError
from pymc_reliability.plots.dialects import Dialect, Limits, dialect_of

_LONGEST_TICK, _LONGEST_ENTRY, _LETTERS_PER_INCH = 32, 72, 10
# The axis that each positional argument of a shape lies on.
_AXES = {
    "line": "xy",
    "step": "xy",
    "scatter": "xy",
    "fill_between_y": "xyy",
    "ciliney": "xyy",
}


class Mark(NamedTuple):
    visual: str
    shape: str
    data: tuple[Any, ...]
    label: str | None
    style: dict[str, Any]


@dataclass
class Panel:
    """One pair of axes. ``x_ticks`` and ``y_ticks`` label the positions 0, 1, 2 and so on.

    All words are shown as plain text, since they may hold users' names.
    """

    xlabel: str
    ylabel: str
    title: str | None = None
    log_x: bool = False
    log_y: bool = False
    x_ticks: Sequence[str] | None = None
    y_ticks: Sequence[str] | None = None
    x_limits: Limits | None = None
    y_limits: Limits | None = None
    # In inches.
    size: tuple[float, float] = (5.8, 4.4)
    has_legend: bool = True
    marks: list[Mark] = field(default_factory=list)

    def add(
        self, visual: str, shape: str, *data: Any, label: str | None = None, **style: Any
    ) -> None:
        """Add a mark that users can restyle or remove under the name ``visual``.

        ``shape`` names a function of the arviz-plots backends, such as ``line``, ``scatter``,
        ``fill_between_y``, ``hline``, ``contourf`` or ``text``, and ``data`` are its arguments.
        Colours, line styles and markers are ``"C0"``, ``"C1"`` and so on, or matplotlib's names.
        The ``label`` of a ``contourf`` heads its colour bar; any other goes in the legend.
        On a log axis, zeros are left out of lines, and bands run down to the lowest other value.
        """
        self.marks.append(Mark(visual, shape, data, label, style))


def render(
    panels: Sequence[Panel],
    backend: str | None,
    visuals: Mapping[str, Any] | None,
    plot_collection: PlotCollection | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """The panels side by side. ``visuals`` maps a mark's name to styles, or to False to omit it."""
    visuals = dict(visuals or {})
    known = {mark.visual for panel in panels for mark in panel.marks} | {"legend"}
    if unknown := sorted(set(visuals) - known):
        raise InputError(f"This plot has no visual {unknown}. It has {sorted(known)}.")
    if plot_collection is None:
        plot_collection = _collection(panels, backend or rcParams["plot.backend"], **pc_kwargs)
    targets = _targets(plot_collection)
    if len(targets) < len(panels):
        raise InputError(
            f"This plot has {len(panels)} panels, and plot_collection only {len(targets)}."
        )
    dialect = dialect_of(plot_collection.backend)
    for i, (panel, target) in enumerate(zip(panels, targets, strict=False)):
        canvas = dialect(target)
        _frame(canvas, panel)
        for visual, artists in _draw(canvas, panel, visuals).items():
            _store(plot_collection, visual, f"panel_{i}", artists)
        for axis in "xy":
            if limits := getattr(panel, f"{axis}_limits"):
                canvas.limits(axis, limits, getattr(panel, f"log_{axis}"))
        canvas.finish()
    return plot_collection


def _collection(panels: Sequence[Panel], backend: str, **pc_kwargs: Any) -> PlotCollection:
    dialect_of(backend)
    columns = min(len(panels), pc_kwargs.setdefault("col_wrap", min(len(panels), 2)))
    width, height = panels[0].size
    height = max(height, 1 + 0.22 * max(len(panel.y_ticks or ()) for panel in panels))
    size = np.array([1.2 + width * columns, height * -(-len(panels) // columns)])
    figure = dict(pc_kwargs.pop("figure_kwargs", {}))
    if "figsize" not in figure:
        units, scale = ("inches", 1) if backend == "matplotlib" else ("dots", 100)
        figure |= {"figsize": tuple((scale * size).tolist()), "figsize_units": units}
    if backend == "matplotlib":
        figure.setdefault("layout", "constrained")
    if backend == "plotly" and columns > 1:
        figure.setdefault("plot_hspace", 0.3 / columns)  # room for tick labels and colour bars
    return PlotCollection.wrap(
        xr.Dataset({f"panel_{i}": 0.0 for i in range(len(panels))}),
        cols=["__variable__"],
        backend=backend,
        figure_kwargs=figure,
        **pc_kwargs,
    )


def _targets(collection: PlotCollection) -> list[Any]:
    plots = collection.viz["plot"]
    arrays = [plots] if isinstance(plots, xr.DataArray) else plots.data_vars.values()
    return [target for array in arrays for target in array.values.flat if target is not None]


def _frame(canvas: Dialect, panel: Panel) -> None:
    room = {axis: int(_LETTERS_PER_INCH * n) for axis, n in zip("xy", panel.size, strict=True)}
    for axis in "xy":
        if getattr(panel, f"log_{axis}"):
            canvas.log(axis)
        if (ticks := getattr(panel, f"{axis}_ticks")) is not None:
            labels = [canvas.text(_shortened(str(tick), _LONGEST_TICK)) for tick in ticks]
            crowded = axis == "x" and len(labels) * max(map(len, labels), default=0) > 60
            tilt = {"rotation": 60} if crowded else {}
            place = getattr(canvas.core, f"{axis}ticks")
            place(list(range(len(labels))), labels, canvas.target, **tilt)
        name = getattr(canvas.core, f"{axis}label")
        name(canvas.text(_shortened(getattr(panel, f"{axis}label"), room[axis])), canvas.target)
    if panel.title:
        canvas.core.title(canvas.text(_shortened(panel.title, room["x"])), canvas.target)


def _shortened(label: str, most: int) -> str:
    half = most // 2
    return label if len(label) <= most else f"{label[: half - 1]}…{label[-half:]}"


def _draw(canvas: Dialect, panel: Panel, visuals: Mapping[str, Any]) -> dict[str, list[Any]]:
    artists: dict[str, list[Any]] = {}
    floors = {axis: _floor(panel, axis) for axis in "xy" if getattr(panel, f"log_{axis}")}
    listed = False
    for visual, shape, data, label, style in panel.marks:
        if (own := visuals.get(visual, {})) is False:
            continue
        style = canvas.style(style | dict(own if isinstance(own, Mapping) else {}))
        if shape != "contourf" and (visuals.get("legend") is False or not panel.has_legend):
            label = None
        listed |= label is not None and shape != "contourf"
        if shape == "text":
            data = (*data[:2], canvas.text(str(data[2])))
        elif shape in _AXES:
            data = _drawable(shape, data, floors)
        label = None if label is None else canvas.text(_shortened(label, _LONGEST_ENTRY))
        artists.setdefault(visual, []).append(canvas.mark(shape, data, label, **style))
    if listed:
        canvas.legend()
    return artists


def _floor(panel: Panel, axis: str) -> float:
    """The lowest value that a log axis shows."""
    if limits := getattr(panel, f"{axis}_limits"):
        return float(min(limits))
    columns = [
        np.asarray(column, dtype=float).ravel()
        for mark in panel.marks
        for column, own in zip(mark.data, _AXES.get(mark.shape, ""), strict=False)
        if own == axis
    ]
    values = np.concatenate([[np.inf], *columns])
    lowest = values[values > 0].min()
    return float(lowest) if np.isfinite(lowest) else np.nan


def _drawable(shape: str, data: tuple[Any, ...], floors: Mapping[str, float]) -> tuple[Any, ...]:
    """Plain arrays without what a log axis cannot show, which each backend treats its own way."""
    columns = []
    for column, axis in zip(data, _AXES[shape], strict=True):
        column = np.atleast_1d(np.asarray(column))
        if axis in floors:
            band = axis == "y" and len(data) == 3
            column = np.where(column <= 0, floors[axis] if band else np.nan, column)
        columns.append(column)
    return tuple(columns)


def _store(collection: PlotCollection, visual: str, name: str, artists: list[Any]) -> None:
    """Keep the artists in ``viz``, after those of an earlier call on the same collection."""
    if visual not in collection.viz.children:
        collection.viz[visual] = xr.DataTree()
    group = collection.viz[visual].to_dataset()
    artists = [*(group[name].values if name in group else ()), *artists]
    stored = np.empty(len(artists), dtype=object)
    for i, artist in enumerate(artists):
        stored[i] = artist
    group = group.drop_vars(name, errors="ignore").assign({name: (f"{name}_mark", stored)})
    collection.viz[visual] = xr.DataTree(group)
