"""pf over its hyper-parameters, and the membership function of a fuzzy pf."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.checks import check_fraction
from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render
from pymc_reliability.results.io import check_result

_MOST_CURVES = 6


def plot_pf_function(
    dt: xr.DataTree,
    *,
    var_names: str | Sequence[str] | None = None,
    ci_prob: float = 0.95,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """pf over one or two hyper-parameters, with its uncertainty. The rest stay at their centres.

    Parameters
    ----------
    dt : DataTree
        A result of ``pf_function``, or of ``bounds`` by the augmented approach.
    var_names : str or list of str, optional
        Two names give maps of pf and of its c.o.v.; any other number gives a curve for each.
        By default all, or the six that matter most. Elements are named as ``"mu[0]"``.
    ci_prob : float
        The probability of the pointwise band around a curve.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``curve``, ``band``, ``surface``, ``error``,
        ``few_samples`` and ``legend``.
    """
    if "slices" not in check_result(dt).children or not (dt["slices"]["pf"] > 0).any():
        raise InputError(
            "This result has no function of hyper-parameters to show. That needs pmr.pf_function "
            "on a model with an Interval of some width, and a run that found failures."
        )
    check_fraction("ci_prob", ci_prob)
    names = _chosen(dt["slices"], var_names)
    if len(names) == 2:
        panels = _maps(dt, *names)
    else:
        panels = [_curve(dt["slices"].sel(hyperparameter=name), name, ci_prob) for name in names]
    return render(panels, backend, visuals, plot_collection, **pc_kwargs)


def _chosen(slices: xr.DataTree, var_names: str | Sequence[str] | None) -> list[str]:
    labels = [str(label) for label in slices["hyperparameter"].values]
    if var_names is None:
        effect = np.ptp(np.log(np.maximum(slices["pf"].values, 1e-300)), axis=1)
        return [labels[i] for i in np.sort(np.argsort(-effect)[:_MOST_CURVES])]
    names = []
    for name in [var_names] if isinstance(var_names, str) else var_names:
        if not (own := [x for x in labels if x == name or x.startswith(f"{name}[")]):
            raise InputError(f"'{name}' is not a hyper-parameter that varies. These are: {labels}.")
        names += own
    if not names:
        raise InputError(f"var_names is empty. Choose from {labels}.")
    return list(dict.fromkeys(names))


def _curve(along: xr.DataTree, name: str, ci_prob: float) -> Panel:
    x, pf, cov = (along[key].values for key in ("value", "pf", "cov"))
    factor = np.exp(ndtri((1 + ci_prob) / 2) * np.sqrt(np.log1p(np.minimum(cov, 10) ** 2)))
    panel = Panel(name, "pf", f"pf over the range of {name}", log_y=True)
    band = pf / factor, np.minimum(pf * factor, 1.0)
    label = f"{100 * ci_prob:g}% interval"
    panel.add("band", "fill_between_y", x, *band, color="C0", alpha=0.25, label=label)
    panel.add("curve", "line", x, pf, color="C0", label="pf")
    if (few := (along["unsupported"].values > 0) & (pf > 0)).any():
        _mark_few(panel, x[few], pf[few])
    return panel


def _mark_few(panel: Panel, x: Array, y: Array) -> None:
    panel.add("few_samples", "scatter", x, y, color="C3", marker="x", size=16, label="few samples")


def _maps(dt: xr.DataTree, across: str, up: str) -> list[Panel]:
    surfaces = dt["surfaces"]
    pairs = list(zip(surfaces["first_name"].values, surfaces["second_name"].values, strict=True))
    flipped = (up, across) in pairs
    if not flipped and (across, up) not in pairs:
        held = sorted({str(name) for pair in pairs for name in pair})
        raise InputError(
            f"The result holds maps for pairs of {held}, which matter most. Plot '{across}' and "
            f"'{up}' one at a time, or evaluate a grid with pmr.pf_at."
        )
    own = surfaces.isel(pair=pairs.index((up, across) if flipped else (across, up)))
    pf, cov, few = (
        own[k].values.T if flipped else own[k].values for k in ("pf", "cov", "unsupported")
    )
    ends = dt["slices"]["value"].sel(hyperparameter=[across, up]).values[:, [0, -1]]
    x, y = (np.linspace(low, high, len(pf)) for low, high in ends)
    seen = pf > 0
    panels = []
    for visual, title, label, values, colours in (
        (
            "surface",
            "pf over the two ranges",
            "log₁₀ pf",
            np.log10(np.maximum(pf, pf[seen].min())),
            "viridis",
        ),
        (
            "error",
            "The simulation's error in it",
            "c.o.v. of pf",
            np.minimum(cov, cov[seen].max()),
            "Oranges",
        ),
    ):
        panel = Panel(across, up, title)
        levels = MaxNLocator(12).tick_values(values.min() - 1e-6, values.max() + 1e-6)
        panel.add(visual, "contourf", x, y, values, levels=levels, cmap=colours, label=label)
        if few.any():
            i, j = np.nonzero(few)
            _mark_few(panel, x[i], y[j])
        panels.append(panel)
    return panels


def plot_membership(
    dt: xr.DataTree,
    *,
    ci_prob: float = 0.95,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """The membership function of pf on a log axis, with the interval of each end.

    Parameters
    ----------
    dt : DataTree
        A result of ``membership``.
    ci_prob : float
        The probability of the equal-tailed posterior intervals.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``membership``, ``ends``, ``interval``, ``surrogate`` and
        ``legend``.
    """
    if check_result(dt).attrs["kind"] != "membership":
        raise InputError("This result has no membership function. That comes from pmr.membership.")
    check_fraction("ci_prob", ci_prob)
    levels = dt["estimate"]["alpha"].values
    alpha = np.concatenate([levels, levels[::-1]])

    def outline(values: xr.DataArray) -> Array:
        return np.concatenate([values.sel(bound="lower"), values.sel(bound="upper")[::-1]])

    pf = outline(dt["estimate"]["pf"])
    if not (pf > 0).any():
        raise InputError("pf is 0 in every cut, which a log axis cannot show.")
    tails = [(1 - ci_prob) / 2, (1 + ci_prob) / 2]
    low, high = map(outline, dt["posterior"]["pf"].quantile(tails, ("chain", "draw")))
    title = "Fuzzy pf" + f", approximate ({dt.attrs['approach']})" * bool(dt.attrs["approximate"])
    title += ", without its ends at 0" * (not pf.all())
    panel = Panel("pf", "membership α", title, log_x=True, y_limits=(-0.04, 1.04))
    for i, end in enumerate(np.flatnonzero(pf)):
        label = None if i else f"{100 * ci_prob:g}% interval"
        span = np.array([low[end], high[end]]), np.full(2, alpha[end])
        panel.add("interval", "line", *span, color="C0", alpha=0.35, width=7, label=label)
    panel.add("membership", "line", pf, alpha, color="C0", label="pf")
    panel.add("ends", "scatter", pf, alpha, color="C0", size=14)
    if "surrogate" in dt.children:
        guess, label = (
            outline(dt["surrogate"]["pf"]),
            f"{dt['surrogate'].attrs['surrogate']} surrogate",
        )
        panel.add("surrogate", "line", guess, alpha, color="C1", linestyle="--", label=label)
    return render([panel], backend, visuals, plot_collection, **pc_kwargs)
