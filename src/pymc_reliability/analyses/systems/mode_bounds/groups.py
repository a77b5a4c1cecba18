"""The groups of ``system_bounds``."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_reliability.analyses.systems.gates import Gate
from pymc_reliability.analyses.systems.mode_bounds.formulas import frechet
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.results.tree import BOUNDS, reliability_index

CLOSED_FORM = "closed form"
# Enough posterior draws of each mode to put an error on the bounds made from them.
DRAWS = 200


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
    def of(cls, estimate: Estimate) -> "ModePf":
        return cls(estimate.pf, estimate.cov, np.resize(estimate.posterior, DRAWS), estimate.method)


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
        {"mode": list(labels), "bound": BOUNDS[: len(ends)]},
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
        coords |= dict.fromkeys(dims, BOUNDS)
    return xr.Dataset(variables, coords)
