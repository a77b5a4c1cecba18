"""The parameter state model in pictures (Blandfort 2021, ch. 8)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from arviz_plots import PlotCollection
from scipy.special import exprel

from pymc_reliability.analyses.curves.curve import Curve
from pymc_reliability.analyses.curves.groups import curve_of
from pymc_reliability.analyses.curves.integration.cells import integral
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.checks import check_count, check_fraction
from pymc_reliability.errors import InputError
from pymc_reliability.plots.canvas import Panel, render
from pymc_reliability.results.io import check_result

_LINES = {
    "cumulative": ("cumulative", "C2", "-"),
    "yearly": ("yearly", "C0", "-"),
    "given_survival": ("yearly, given survival", "C1", "--"),
}
_DECADES = 12


def _states(dt: xr.DataTree) -> xr.DataTree:
    if check_result(dt).attrs["kind"] != "lifetime":
        raise InputError("This result has no years. Pass it through pmr.lifetime first.")
    return dt["states"]


def plot_lifetime(
    dt: xr.DataTree,
    *,
    target: float | None = None,
    ci_prob: float = 0.95,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """pf over the years, against a target.

    Parameters
    ----------
    dt : DataTree
        A result of ``lifetime``.
    target : float, optional
        The highest acceptable yearly pf. The legend names the first year above it.
    ci_prob : float
        The probability of the equal-tailed posterior intervals.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``yearly``, ``given_survival``, ``cumulative``,
        ``interval``, ``target`` and ``legend``.
    """
    years = _states(dt)["year"].values
    check_fraction("ci_prob", ci_prob)
    title = f"pf year by year, with {100 * ci_prob:g}% intervals"
    panel = Panel("year", "probability of failure", title, log_y=True)
    for measure, (label, colour, style) in _LINES.items():
        pf = dt["estimate"]["pf"].sel(measure=measure).values
        draws = dt["posterior"]["pf"].sel(measure=measure).values
        ends = np.quantile(draws, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=(0, 1))
        panel.add("interval", "fill_between_y", years, *ends, color=colour, alpha=0.2)
        if len(years) > 1:
            panel.add(measure, "line", years, pf, color=colour, linestyle=style, label=label)
        else:
            panel.add(measure, "scatter", years, pf, color=colour, label=label)
    if target is not None:
        check_fraction("target", target)
        above = years[dt["estimate"]["pf"].sel(measure="yearly").values > target]
        label = f"target {target:.2g}" + (f", exceeded in year {above[0]}" if len(above) else "")
        panel.add("target", "hline", target, color="black", linestyle=":", label=label)
    return render([panel], backend, visuals, plot_collection, **pc_kwargs)


def plot_states(
    dt: xr.DataTree,
    *,
    family: type | None = None,
    mean: Sequence[float] | None = None,
    cov: Sequence[float] | None = None,
    target: float | None = None,
    path: Mapping[Any, tuple[float, float]] | None = None,
    resolution: int = 30,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """A heat map of pf over the mean and c.o.v. of a curve's variable, with no new evaluations.

    Parameters
    ----------
    dt : DataTree
        A result of ``lifetime``, ``tail_cdf`` or ``pf_curve``.
    family : type, optional
        A family that ``from_moments`` takes. By default that of the lifetime's load or the
        curve's variable; failing that, Gumbel for a load and LogNormal for a capacity.
    mean, cov : (low, high), optional
        The ranges of the map. By default they surround the path, or cover the curve.
    target : float, optional
        A pf whose contour to draw.
    path : mapping, optional
        States to mark and join, as ``{label: (mean, cov)}``. By default a lifetime's own.
    resolution : int
        The number of states along each axis.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``map``, ``target``, ``path``, ``state``, ``label``,
        ``outside`` (where mass outside the curve's span matters) and ``legend``.
    """
    # These load PyMC, which the other plots of a saved result can do without.
    from pymc_reliability.analyses.curves.integration.given_law import given_law
    from pymc_reliability.inputs.moments import from_moments

    curve, name = curve_of(dt)
    check_count("resolution", resolution, 2)
    if target is not None:
        check_fraction("target", target)
    family = family or _default_family(dt, curve)
    labels, marked, route = _route(dt, path)
    means = np.linspace(*_range("mean", mean, _default_means(dt, curve, route)), resolution)
    widest = max(0.3, 1.5 * route[:, 1].max(initial=0.0))
    covs = np.linspace(*_range("cov", cov, (widest / 100, widest)), resolution)
    dist = from_moments(None, family, mean=means[:, None], cov=covs[None, :])
    result = integral(curve, given_law(dist, "The map's distribution"), with_draws=False)

    log_pf = np.log10(np.maximum(result.pf, 1e-300))
    top = np.ceil(log_pf.max())
    floor = min(max(np.floor(log_pf.min()), top - _DECADES), top - 1)
    if target is not None:
        floor = min(floor, np.floor(np.log10(target)) - 1)
    shown = np.clip(log_pf, floor + 1e-9, top - 1e-9)
    subject = name if dt.attrs["kind"] == "pf_curve" else _role(curve)
    panel = Panel(
        f"mean of {subject}", f"c.o.v. of {subject}", f"pf for a {family.__name__} {subject}"
    )
    levels = np.linspace(floor, top, int(top - floor) * (1 if top - floor > 5 else 4) + 1)
    panel.add(
        "map", "contourf", means, covs, shown, levels=levels, cmap="cividis", label="log₁₀ pf"
    )
    if target is not None and shown.min() < np.log10(target) < shown.max():
        level = [np.log10(target)]
        style: dict[str, Any] = {"levels": level, "color": "red", "label": f"pf = {target:.2g}"}
        panel.add("target", "contour", means, covs, shown, **style)
    # Doubt below the lowest colour changes nothing that the map shows.
    if (unsure := result.doubtful & (result.most > 10 ** (floor + 1))).any():
        i, j = np.nonzero(unsure)
        style = {"color": "gray", "size": 6, "label": "mass outside the span matters"}
        panel.add("outside", "scatter", means[i], covs[j], **style)
    if len(route):
        panel.add("path", "line", *route.T, color="white")
        panel.add("state", "scatter", *route[marked].T, color="white", edgecolor="black", size=30)
        _label_states(panel, labels, route[marked], np.array([np.ptp(means), np.ptp(covs)]))
    return render([panel], backend, visuals, plot_collection, **pc_kwargs)


def _role(curve: Curve) -> str:
    return "load" if curve.direction > 0 else "capacity"


def _default_family(dt: xr.DataTree, curve: Curve) -> type:
    import pymc as pm

    known = {each.__name__: each for each in (pm.Normal, pm.LogNormal, pm.Gumbel)}
    if (name := dt.attrs.get("family", "")) in known:
        return known[name]
    varies = dt.attrs["kind"] == "lifetime" and dt["states"]["cov"].values.any()
    if name or varies:
        raise InputError("Say which family the map should show, as in family=pm.Gumbel.")
    return pm.Gumbel if curve.direction > 0 else pm.LogNormal


def _route(dt: xr.DataTree, path: Mapping[Any, Any] | None) -> tuple[list[str], Array, Array]:
    """The labels and positions of the states to mark, and (mean, cov) of every state."""
    if path is None and dt.attrs["kind"] == "lifetime":
        states = dt["states"]
        marked = _some_years(states["year"].values) - 1
        route = np.column_stack([states["mean"].values, states["cov"].values])
        return [str(j + 1) for j in marked], marked, route
    try:
        route = np.array([(float(mean), float(cov)) for mean, cov in (path or {}).values()])
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"path must map labels to (mean, cov), not {path!r}.") from None
    return [str(label) for label in path or ()], np.arange(len(route)), route.reshape(-1, 2)


def _some_years(years: Array) -> Array:
    """The first, the last and a few round ones."""
    steps = np.outer(10 ** np.arange(7), [1, 2, 5]).ravel()
    step = steps[np.argmax(len(years) / steps <= 6)]
    return np.unique([years[0], *years[years % step == 0], years[-1]])


def _label_states(panel: Panel, labels: Sequence[str], states: Array, extent: Array) -> None:
    """Labels go above their states, or below where that place is taken."""
    placed: list[Array] = []
    for label, state in zip(labels, states, strict=True):
        for lift in (0.04, -0.05):
            place = state / extent + [0.0, lift]
            if all(np.abs(place - other).max() > 0.04 for other in placed):
                placed.append(place)
                panel.add("label", "text", *(place * extent), label, color="white")
                break


def _default_means(dt: xr.DataTree, curve: Curve, route: Array) -> tuple[float, float]:
    if len(route):
        low, high = route[:, 0].min(), route[:, 0].max()
        return low - 0.4 * abs(low), high + 0.3 * abs(high)
    if dt.attrs["kind"] == "tail_cdf":
        end, median = curve.y[[curve.log_q.argmin(), np.abs(curve.log_q - np.log(0.5)).argmin()]]
        beyond = end + 0.6 * (end - median)
        low, high = sorted([median, max(beyond, median / 20) if end > 0 else beyond])
        return low, high
    known = curve.y[curve.found] if curve.found.sum() > 1 else curve.y
    margin = (known[-1] - known[0]) / 10
    return known[0] + margin, known[-1] - margin


def _range(name: str, given: Any, default: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = map(float, default if given is None else given)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"{name} must be two finite numbers, the lower first, not {given!r}.")
    return low, high


def plot_time_effects(
    dt: xr.DataTree,
    *,
    years: Sequence[int] | None = None,
    plot_collection: PlotCollection | None = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> PlotCollection:
    """Bars that split the mean of each year's state into the base and the three time effects.

    The effects multiply, so each gets a part of the change in proportion to its logarithm. The
    parts add up exactly, and no order is favoured.

    Parameters
    ----------
    dt : DataTree
        A result of ``lifetime``.
    years : sequence of int, optional
        The years to show; about six by default.
    plot_collection, backend, **pc_kwargs
        As in arviz-plots.
    visuals : mapping, optional
        Styles, or False to omit, for ``base``, ``load_growth``, ``deterioration``, ``curing``,
        ``state`` and ``legend``.
    """
    states = _states(dt)
    every = states["year"].values
    chosen = _some_years(every) if years is None else np.atleast_1d(years)
    if not len(chosen) or not np.isin(chosen, every).all():
        raise InputError(f"years must be among 1 to {every[-1]}, not {years!r}.")
    role, states = states.attrs["role"], states.sel(year=chosen)
    sign, base = 1 if role == "load" else -1, states["base_mean"].values
    powers = {"load_growth": sign, "deterioration": -sign, "curing": -sign}
    logs = {name: power * np.log(states[name].values) for name, power in powers.items()}
    unit = base * exprel(sum(logs.values()))

    panel = Panel(
        "year",
        f"mean of the equivalent {role}",
        "What each time effect adds",
        x_ticks=[str(j) for j in chosen],
    )
    _bars(panel, "base", np.zeros(len(base)), base, -0.4, 0.8, "lightgray", f"{role} as given")
    level = base
    for k, (name, log) in enumerate(logs.items()):
        if log.any():
            label = name.replace("_", " ")
            _bars(
                panel, name, level, level + unit * log, -0.4 + k * 0.8 / 3, 0.8 / 3, f"C{k}", label
            )
        level = level + unit * log
    for i, mean in enumerate(level):
        ends, entry = i + np.array([-0.45, 0.45]), None if i else "state"
        panel.add("state", "line", ends, np.full(2, mean), color="black", label=entry)
    return render([panel], backend, visuals, plot_collection, **pc_kwargs)


def _bars(
    panel: Panel,
    visual: str,
    start: Array,
    end: Array,
    offset: float,
    width: float,
    colour: str,
    label: str,
) -> None:
    for i, heights in enumerate(zip(start, end, strict=True)):
        x, (low, high) = i + offset + np.array([0.0, width]), np.sort(heights)
        style: dict[str, Any] = {"color": colour, "alpha": 1.0, "label": None if i else label}
        panel.add(visual, "fill_between_y", x, np.full(2, low), np.full(2, high), **style)
