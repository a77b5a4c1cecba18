"""The part of the report that says how the system fails."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_reliability.errors import InputError
from pymc_reliability.reporting.markup import Html, note, table, tag
from pymc_reliability.results.drivers import (
    Driver,
    Quantity,
    draws_of,
    drivers,
    failing_estimate,
    own_dims,
)
from pymc_reliability.results.summary import upper_bounds
from pymc_reliability.results.table import shown

_MOST_DRIVERS, _MOST_POINTS = 12, 4
# The sentence that opens the part names drivers until they have this share, and at most so many.
_NAMED_SHARE, _MOST_NAMED = 0.75, 3


def failure_section(dt: xr.DataTree) -> Iterator[Html]:
    try:
        label, node = failing_estimate(dt)
    except InputError:
        if upper_bounds(dt).all():
            yield tag("p", "No failure was found, so there is none to show.")
        else:
            yield tag("p", "This kind of result keeps no failures. pmr.estimate shows them.")
        return
    if label:
        yield tag("p", f"These are the failures behind the estimate named '{label}'.")
    if ranked := drivers(node):
        yield tag("p", tag("strong", _leading(node, ranked)))
        yield table(_ranking(node, ranked[:_MOST_DRIVERS]))
        if rest := ranked[_MOST_DRIVERS:]:
            yield note(f"The other {len(rest):,} have {sum(x.share for x in rest):.0%} together.")
        yield note(
            "An input's importance is its share of what makes failures differ from ordinary draws. "
            "Values are medians, with the central 90% in brackets. The shift is how far failure "
            "moves the input, in standard deviations of a normal law with the same probabilities."
        )


def _leading(node: xr.DataTree, ranked: Sequence[Driver]) -> str:
    before = np.cumsum([0, *(each.share for each in ranked)])
    named = [
        _phrase(node, each)
        for i, each in enumerate(ranked[:_MOST_NAMED])
        if not i or (each.share > 0.05 and (i == 1 or before[i] < _NAMED_SHARE))
    ]
    listed = " and ".join(filter(None, [", ".join(named[:-1]), named[-1]]))
    return f"Failure is driven most by {listed}."


def _phrase(node: xr.DataTree, driver: Driver) -> str:
    words = f"{_name(node, driver)} ({driver.share:.0%} of the importance"
    if failing := _quantiles(node, driver.quantity, "failure"):
        usual = _quantiles(node, driver.quantity, "typical")
        words += f"; {failing[0]} at failure" + (f", against {usual[0]}" if usual else "")
    return words + ")"


def _name(node: xr.DataTree, driver: Driver) -> str:
    label = driver.quantity.label(node)
    if driver.is_rest:
        return f"the other {driver.count:,} values of {label}"
    return label + " as a whole" * (driver.count > 1)


def _quantiles(node: xr.DataTree, quantity: Quantity, group: str) -> list[str]:
    """A scalar's median and central 90%, with the digits that its spread calls for."""
    if (values := quantity.within(node, group)) is None or own_dims(values):
        return []
    if not len(draws := (every := draws_of(values))[np.isfinite(every)]):
        return []
    found = np.quantile(
        draws, [0.5, 0.05, 0.95], method="linear" if np.any(draws % 1) else "nearest"
    )
    if not (spread := np.ptp(found)):
        return [shown(each) for each in found]
    # A skewed law needs more digits at its lower end than its whole spread suggests.
    scale = min(spread, 10 * found.min()) if found.min() > 0 else spread
    return [f"{round(each, 2 - int(np.floor(np.log10(scale)))) + 0.0:.12g}" for each in found]


def _spread(node: xr.DataTree, quantity: Quantity, group: str) -> str:
    found = _quantiles(node, quantity, group)
    return "{} ({} to {})".format(*found) if found else ""


def _ranking(node: xr.DataTree, ranked: Sequence[Driver]) -> pd.DataFrame:
    rows = [
        {
            "input": _name(node, each) + ", calibrated" * each.is_calibrated,
            "importance": f"{each.share:.0%}" + f" ± {each.se:.0%}" * bool(each.se >= 0.005),
            "at failure": _spread(node, each.quantity, "failure"),
            "by its own law": _spread(node, each.quantity, "typical"),
            "shift": "" if np.isnan(each.shift) else f"{each.shift:+.1f}",
        }
        for each in ranked
    ]
    cells = pd.DataFrame(rows).set_index("input")
    return cells.loc[:, (cells != "").any()]


def design_points(dt: xr.DataTree) -> Iterator[Html]:
    try:
        node = failing_estimate(dt)[1]
    except InputError:
        return
    if "design_values" not in node.children:
        return
    points, rows = node["design_points"], {}
    count = min(points.sizes["point"], _MOST_POINTS)
    rows["reliability index β"] = [
        f"{beta:.2f}" + ", roughly" * (not converged)
        for beta, converged in zip(
            points["beta"].values[:count], points["converged"].values, strict=False
        )
    ]
    for quantity in (each.quantity for each in drivers(node)[:_MOST_DRIVERS]):
        if (values := quantity.within(node, "design_values")) is not None:
            own = values.values[:count].reshape(count, -1).astype(float)
            rows[quantity.label(node)] = [
                " to ".join(map(shown, np.unique([x.min(), x.max()]) + 0.0)) for x in own
            ]
    yield tag("h3", "Design points")
    yield tag(
        "p",
        "A design point is the likeliest way to fail in one region. The smaller its β, the more "
        "that region matters. Values are in the model's own units.",
    )
    columns = [f"point {i + 1}" for i in range(count)]
    yield table(pd.DataFrame.from_dict(rows, orient="index", columns=columns))
    if points.sizes["point"] > count:
        yield note(f"These are the nearest {count} of {points.sizes['point']:,}.")
