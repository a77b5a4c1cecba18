"""A curve as groups of a result tree, and back. docs/results.md describes them."""

import numpy as np
import xarray as xr

from pymc_reliability.analyses.curves.curve import Curve, CurveEstimate, spread_of_draws
from pymc_reliability.errors import InputError
from pymc_reliability.results.io import check_result
from pymc_reliability.results.tree import (
    Groups,
    as_part,
    estimate_group,
    groups_of,
    posterior_group,
)

_TAKEN = {"pf", "cov", "beta", "log10_pf", "n_evals", "chain", "draw", "lower", "upper"}


def dimension_name(variable: str) -> str:
    """The variable's name, unless a tree cannot hold it or uses it for something else."""
    name = variable.replace("/", "_").replace("[", "_").replace(", ", "_").replace("]", "")
    return f"{name}_value" if name in _TAKEN else name


def curve_groups(
    rng: np.random.Generator, estimate: CurveEstimate, variable: str, n_evals: int
) -> Groups:
    curve = estimate.curve
    grid = curve.grid()
    coords = {dimension_name(variable): grid}
    draws = curve.posterior(grid)
    cov = np.where(curve.resolved(grid), spread_of_draws(draws), np.inf)
    lower, upper = curve.staircases(grid)
    nodes = {
        "value": ("node", curve.y),
        "pf": ("node", np.exp(curve.log_q)),
        "cov": ("node", np.where(curve.found, spread_of_draws(curve.draws), np.inf)),
        "log_pf_draws": (("draw", "node"), curve.draws),
        "interpolation_draws": (("draw", "interval"), curve.wiggle),
    }
    attrs = {"variable": variable, "direction": curve.direction, "integer": int(curve.integer)}
    groups = {
        "estimate": estimate_group(np.exp(curve(grid)), cov, n_evals, coords),
        "posterior": posterior_group(np.exp(draws), coords),
        "staircases": xr.Dataset({"lower": (*coords, lower), "upper": (*coords, upper)}, coords),
        "nodes": xr.Dataset(nodes, attrs=attrs),
    }
    for label, part in estimate.parts.items():
        groups |= as_part(label, groups_of(rng, part, None))
    return groups


def curve_of(dt: xr.DataTree) -> tuple[Curve, str]:
    """The curve that a result holds, and the name of its variable."""
    if "nodes" not in check_result(dt).children or "direction" not in dt["nodes"].attrs:
        raise InputError(
            f"A result of pmr.{dt.attrs['kind']} holds no curve. Pass one of pmr.pf_curve or "
            "pmr.tail_cdf."
        )
    nodes = dt["nodes"]
    curve = Curve(
        nodes["value"].values,
        np.log(nodes["pf"].values),
        np.isfinite(nodes["cov"].values),
        nodes["log_pf_draws"].values,
        nodes["interpolation_draws"].values,
        int(nodes.attrs["direction"]),
        bool(nodes.attrs["integer"]),
    )
    return curve, str(nodes.attrs["variable"])
