"""Which plots suit a result, drawn as PNG images."""

from collections.abc import Iterator
from io import BytesIO
from typing import Any, Literal, NamedTuple

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure

import pymc_reliability as pmr
from pymc_reliability.errors import InputError

type Topic = Literal["answer", "failure", "trust"]


class _Plot(NamedTuple):
    name: str
    caption: str
    takes_target: bool = False
    pairs: bool = False


_MODES = _Plot("plot_modes", "The modes of the system.")
# In the order shown. A plot that does not suit a result refuses it with an InputError.
_PLOTS: dict[Topic, tuple[_Plot, ...]] = {
    "answer": (
        _Plot("plot_lifetime", "pf year by year.", takes_target=True),
        _Plot(
            "plot_first_passage",
            "The probability of having failed by each time, and the hazard rate.",
            takes_target=True,
        ),
        _Plot(
            "plot_curve",
            "The curve, with its interval and the values that were simulated.",
            takes_target=True,
        ),
        _Plot("plot_membership", "The membership function of pf."),
        _Plot("plot_pf_function", "pf over the ranges of the parameters."),
        _Plot(
            "plot_calibrated", "pf for each draw of the calibrated parameters.", takes_target=True
        ),
        _Plot("plot_updating", "pf before and after the data.", takes_target=True),
        _Plot("plot_pf", "What the simulation lets us believe about pf.", takes_target=True),
        _Plot("plot_exceedance", "Bounds on the probability that g is below each threshold."),
    ),
    "failure": (
        _Plot("plot_failures", "The leading inputs when the system fails, beside their own laws."),
        _Plot("plot_failures", "The same failures, two inputs at a time.", pairs=True),
        _MODES,
        _Plot("plot_time_effects", "What each time effect adds to the yearly state."),
        _Plot(
            "plot_sensitivity",
            "Each single input and parameter by itself, with two standard errors.",
        ),
    ),
    "trust": (
        _Plot("plot_learning", "pf after each round of solver calls, and how each was predicted."),
        _Plot("plot_levels", "The probability reached, level by level."),
    ),
}
# Their own plots already show all that plot_pf would.
_CURVES = ("first_passage", "lifetime", "pf_curve", "tail_cdf")


class Picture(NamedTuple):
    caption: str
    figure: Figure

    def png(self) -> bytes:
        buffer = BytesIO()
        self.figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
        return buffer.getvalue()


def pictures(dt: xr.DataTree, topic: Topic, target: float | None = None) -> Iterator[Picture]:
    """The plots that apply. They are closed for pyplot, so a notebook does not show them."""
    for plot in _PLOTS[topic]:
        if not _adds_nothing(dt, plot.name) and (picture := _drawn(dt, plot, target)):
            yield picture


def _adds_nothing(dt: xr.DataTree, name: str) -> bool:
    if name == "plot_updating":
        return {"before_data", "calibrated"}.isdisjoint(dt.children)
    if name == "plot_time_effects" and "states" in dt.children:
        return bool((dt["states"]["mean"] == dt["states"]["base_mean"]).all())
    return name == "plot_pf" and dt.attrs["kind"] in _CURVES


def main_picture(dt: xr.DataTree, target: float | None = None) -> Picture:
    return _drawn(dt, _MODES, target) or next(pictures(dt, "answer", target))


def _drawn(dt: xr.DataTree, plot: _Plot, target: float | None) -> Picture | None:
    options: dict[str, Any] = {"pairs": True} if plot.pairs else {}
    options |= {"target": target} if plot.takes_target else {}
    try:
        with plt.ioff():
            figure = (
                getattr(pmr, plot.name)(dt, backend="matplotlib", **options).viz["figure"].item()
            )
    except InputError:
        return None
    plt.close(figure)
    return Picture(plot.caption, figure)
