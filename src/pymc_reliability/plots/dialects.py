"""What the arviz-plots backends leave out or spell differently.

They ignore a log scale except on matplotlib, and have no colour bar and no legend of marks.
"""

import re
from html import escape
from importlib import import_module
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from pymc_reliability.errors import InputError

_ALIAS = re.compile(r"[CB]\d+")
_LINES = {"-": "C0", "--": "C1", ":": "C2", "-.": "C3"}
_LINES |= {"solid": "C0", "dashed": "C1", "dotted": "C2", "dashdot": "C3"}
_MARKERS = {"o": "C0", "+": "C1", "^": "C2", "x": "C3", "d": "C4", "D": "C4", "s": "C5"}
_RULES = ("hline", "vline")

type Limits = tuple[float, float]


class Dialect:
    """Draws on one pair of axes. As it stands it serves the backend ``"none"``."""

    name = "none"

    def __init__(self, target: Any) -> None:
        self.target = target
        self.core = import_module(f"arviz_plots.backend.{self.name}")

    def text(self, words: str) -> str:
        """``words`` in a form that the backend shows as they are, and not as markup."""
        return words

    def style(self, style: dict[str, Any]) -> dict[str, Any]:
        """Matplotlib's names for colours, lines and markers, in a form that any backend takes."""
        style = dict(style)
        for key in ("color", "facecolor", "edgecolor"):
            if isinstance(colour := style.get(key), str) and not _ALIAS.fullmatch(colour):
                try:
                    style[key] = "rgba(0, 0, 0, 0)" if colour == "none" else to_hex(colour)
                except ValueError:  # one of the backend's own
                    continue
        for key, aliases in (("linestyle", _LINES), ("marker", _MARKERS)):
            if isinstance(style.get(key), str):
                style[key] = aliases.get(style[key], style[key])
        return style

    def mark(self, shape: str, data: tuple[Any, ...], label: str | None, /, **style: Any) -> Any:
        return getattr(self.core, shape)(*data, self.target, **style)

    def log(self, axis: str) -> None:
        getattr(self.core, f"{axis}scale")(self.target, "log")

    def limits(self, axis: str, limits: Limits, log: bool) -> None:
        getattr(self.core, f"{axis}lim")(limits, self.target)

    def legend(self) -> None:
        """Show the labels of the marks."""

    def finish(self) -> None:
        """Make the ticks suit what has been drawn."""


class Matplotlib(Dialect):
    name = "matplotlib"

    def text(self, words: str) -> str:
        return words.replace("$", r"\$")

    def style(self, style: dict[str, Any]) -> dict[str, Any]:
        return style

    def mark(self, shape: str, data: tuple[Any, ...], label: str | None, /, **style: Any) -> Any:
        if label is not None and label.startswith("_"):  # which would hide it from the legend
            label = " " + label
        if label is not None and not shape.startswith("contour"):
            style["label"] = label
        artist = super().mark(shape, data, label, **style)
        if label is not None and shape == "contourf":
            self.target.figure.colorbar(artist, ax=self.target, label=label)
        elif label is not None and shape == "contour":
            self.target.plot([], [], color=artist.get_edgecolor()[0], label=label)
        return artist

    def finish(self) -> None:
        """Within one decade, a log axis would crowd long labels onto its minor ticks."""
        for axis in (self.target.xaxis, self.target.yaxis):
            low, high = sorted(axis.get_view_interval())
            if axis.get_scale() == "log" and high < 12 * low:
                ticks = MaxNLocator(5) if high < 4 * low else LogLocator(subs=(1, 2, 5))
                axis.set(
                    major_locator=ticks, major_formatter="{x:.4g}", minor_locator=NullLocator()
                )

    def legend(self) -> None:
        handles, labels = self.target.get_legend_handles_labels()
        once = dict(zip(labels, handles, strict=True))
        self.target.legend(once.values(), once, fontsize="small", frameon=True, framealpha=0.85)


class Bokeh(Dialect):
    name = "bokeh"

    def text(self, words: str) -> str:
        return words.replace("$$", "$\u200b$")

    def mark(self, shape: str, data: tuple[Any, ...], label: str | None, /, **style: Any) -> Any:
        if shape == "contourf":
            return self._filled(data, label, **style)
        if shape == "scatter":  # the others take an area
            style["size"] = 1.3 * np.sqrt(style.get("size", 36))
        if shape in ("line", "step", "contour", *_RULES) and "width" not in style:
            style["line_width" if shape == "contour" else "width"] = 2
        if label is None:
            return super().mark(shape, data, label, **style)
        if shape not in ("contour", "hspan", "vspan", *_RULES):
            return super().mark(shape, data, label, legend_label=label, **style)
        # These are no glyphs, so an empty line stands for them in the legend.
        shared = {key: style[key] for key in ("color", "linestyle", "alpha") if key in style}
        self.core.line([np.nan], [np.nan], self.target, legend_label=label, width=2, **shared)
        return super().mark(shape, data, label, **style)

    def _filled(self, data: tuple[Any, ...], label: str | None, /, **style: Any) -> Any:
        if (cmap := style.pop("cmap", None)) is None:
            artist = super().mark("contourf", data, label, **style)
        else:
            artist = super().mark("contourf", data, label, **style | {"color": "#000000"})
            bands = len(style["levels"]) - 1
            colours = [to_hex(colormaps[cmap]((i + 0.5) / bands)) for i in range(bands)]
            artist.fill_renderer.data_source.data["fill_color"] = colours
            artist.fill_renderer.glyph.fill_color = "fill_color"
        if label is not None:
            self.target.add_layout(artist.construct_color_bar(title=label), "right")
        return artist

    def log(self, axis: str) -> None:
        from bokeh.models import LogScale, LogTicker, LogTickFormatter

        setattr(self.target, f"{axis}_scale", LogScale())
        for each in getattr(self.target, f"{axis}axis"):
            each.ticker, each.formatter = LogTicker(), LogTickFormatter()
        for grid in getattr(self.target, f"{axis}grid"):
            grid.ticker = LogTicker()

    def legend(self) -> None:
        # Bokeh cannot look for an empty corner, so the legend goes under the axes.
        for legend in list(self.target.center):
            if legend in self.target.legend:
                self.target.center.remove(legend)
                legend.update(ncols=3, label_text_font_size="11px", border_line_alpha=0)
                legend.update(location="center", padding=2, margin=2, spacing=2)
                self.target.add_layout(legend, "below")


class Plotly(Dialect):
    name = "plotly"

    def text(self, words: str) -> str:
        return escape(words, quote=False).replace("$", "&#36;")

    def mark(self, shape: str, data: tuple[Any, ...], label: str | None, /, **style: Any) -> Any:
        figure = self.target.figure
        if shape == "contourf":
            return self._filled(data, label, **style)
        if shape in _RULES:
            style["exclude_empty_subplots"] = False
        if shape == "text" and style.get("vertical_align") == "center":
            style["vertical_align"] = "middle"
        if label is not None:  # the panels share one legend
            listed = {each.name for each in (*figure.data, *figure.layout.shapes)}
            style |= {"name": label, "showlegend": label not in listed}
        before = len(figure.data)
        artist = super().mark(shape, data, label, **style)
        if shape in ("ciliney", "contour"):  # a trace for each bar or level
            for i, trace in enumerate(figure.data[before:]):
                trace.showlegend = not i and style.get("showlegend", False)
        return artist

    def _filled(self, data: tuple[Any, ...], label: str | None, /, **style: Any) -> Any:
        levels = np.asarray(style["levels"], dtype=float)
        super().mark("contourf", data, label, **style)
        trace = self.target.figure.data[-1]
        if np.allclose(np.diff(levels), levels[1] - levels[0]):
            trace.contours = {"start": levels[0], "end": levels[-1], "size": levels[1] - levels[0]}
        if label is not None:
            axes = self.target.figure.get_subplot(self.target.row, self.target.col)
            (_, right), (bottom, top) = axes.xaxis.domain, axes.yaxis.domain
            place = {"x": right, "y": (bottom + top) / 2, "len": top - bottom, "thickness": 12}
            trace.update(
                showscale=True, colorbar=place | {"title": {"text": label, "side": "right"}}
            )
        return trace

    def log(self, axis: str) -> None:
        getattr(self.target, f"update_{axis}axes")(type="log", exponentformat="power")

    def limits(self, axis: str, limits: Limits, log: bool) -> None:
        super().limits(axis, (np.log10(limits[0]), np.log10(limits[1])) if log else limits, log)

    def legend(self) -> None:
        above = {"orientation": "h", "yanchor": "bottom", "y": 1.06, "x": 0}
        self.target.figure.update_layout(legend=above, showlegend=True)


_DIALECTS = {each.name: each for each in (Dialect, Matplotlib, Bokeh, Plotly)}


def dialect_of(backend: str) -> type[Dialect]:
    if backend not in _DIALECTS:
        raise InputError(f"backend must be one of {sorted(_DIALECTS)}, not {backend!r}.")
    return _DIALECTS[backend]
