"""The groups of ``system_bounds``, and the tables that show a system's modes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pymc_reliability.results.tree import reliability_index
from pymc_reliability.sampling.outcome import Outcome
from pymc_reliability.sampling.problem import Array
from pymc_reliability.sampling.systems.gates import Gate
from pymc_reliability.sampling.systems.mode_bounds import frechet

ENDS = ["lower", "upper"]
CLOSED_FORM = "closed form"
# Enough posterior draws of each mode to put an error on the bounds made from them.
DRAWS = 200

_BOUNDS = {"frechet": "Fréchet", "frechet_exact": "Fréchet, exact", "ditlevsen": "Ditlevsen"}


@dataclass(frozen=True)
class ModePf:
    """A mode's pf, or one end of its range. With an infinite ``cov`` it is an upper bound."""

    pf: float
    cov: float
    draws: Array
    method: str

    @classmethod
    def exact(cls, pf: float) -> "ModePf":
        return cls(float(pf), 0.0, np.full(DRAWS, pf), CLOSED_FORM)

    @classmethod
    def of(cls, outcome: Outcome) -> "ModePf":
        return cls(outcome.pf, outcome.cov, np.resize(outcome.belief, DRAWS), outcome.method)


def probabilities(modes: Sequence[ModePf], side: int) -> Array:
    """The modes' pf, then their draws, in rows. In a lower bound, one never seen to fail is 0."""
    rows = np.array([np.append(mode.pf, mode.draws) for mode in modes]).T
    return np.where([side < 0 and np.isinf(mode.cov) for mode in modes], 0.0, rows)


def frechet_rows(gate: Gate, modes: Sequence[ModePf], side: int) -> Array:
    """A Fréchet bound, then its draws."""
    p = probabilities(modes, side)
    if (p == p[0]).all():
        return np.full(len(p), frechet(gate, p[:1], side)[0])
    return np.concatenate([frechet(gate, part, side) for part in np.array_split(p, 10)])


def modes_group(labels: Sequence[str], *ends: Sequence[ModePf]) -> xr.Dataset:
    """``ends`` holds the modes once, or twice for the two ends of their ranges."""
    columns = {
        name: np.array([[getattr(mode, name) for mode in end] for end in ends]).T
        for name in ("pf", "cov", "method")
    }
    columns["beta"] = reliability_index(columns["pf"])
    group = xr.Dataset(
        {name: (("mode", "bound"), values) for name, values in columns.items()},
        {"mode": list(labels), "bound": ENDS[: len(ends)]},
    )
    return group if len(ends) == 2 else group.squeeze("bound", drop=True)


def bounds_group(**bounds: Array) -> xr.Dataset:
    """Each entry is by side, by end of the range if there is one, then a value and its draws."""
    variables = {}
    coords: dict[str, list[str]] = {}
    for name, rows in bounds.items():
        dims = ("side", "bound")[: rows.ndim - 1]
        value, draws = rows[..., 0], rows[..., 1:]
        spread = np.where(np.ptp(draws, axis=-1) > 0, draws.std(axis=-1), 0.0)
        variables[name] = dims, value
        variables[f"{name}_cov"] = dims, spread / np.where(value > 0, value, np.inf)
        coords |= dict.fromkeys(dims, ENDS)
    return xr.Dataset(variables, coords)


def bound_rows(dt: xr.DataTree) -> dict[str, tuple[float, float]]:
    """The bounds that the modes put on the system's pf, under their names in words."""
    if "system_bounds" not in dt.children:
        return {}
    group, rows = dt["system_bounds"], {}
    for name, words in _BOUNDS.items():
        if name in group:
            values = group[name].values
            words += ", by intervals" * (name == "frechet" and values.ndim == 2)
            rows[words] = tuple(np.diag(values) if values.ndim == 2 else values)
    return rows


def system_tables(dt: xr.DataTree) -> dict[str, pd.DataFrame]:
    """What a result holds about a system's modes, as tables under their titles."""
    tables = {}
    for name in ("modes", "subsystems"):
        if name in dt.children:
            tables[name.capitalize()] = _side_by_side(dt[name].to_dataset())
    if rows := bound_rows(dt):
        if (pf := dt["estimate"]["pf"]).ndim:
            rows["system"] = tuple(pf.values)
        table = pd.DataFrame(rows.values(), index=list(rows), columns=ENDS)
        tables["Bounds on the system's pf"] = table
    return tables


def _side_by_side(group: xr.Dataset) -> pd.DataFrame:
    columns = {}
    for name in ("pf", "cov", "beta", "share", "share_se", "failed", "method"):
        if name not in group:
            continue
        if "bound" not in group[name].dims:
            columns[name] = group[name].to_series()
        elif name == "method":
            columns[name] = group[name].sel(bound="upper").to_series()
        elif name != "beta":
            columns |= {f"{name}_{end}": group[name].sel(bound=end).to_series() for end in ENDS}
    return pd.DataFrame(columns).rename_axis(None)
