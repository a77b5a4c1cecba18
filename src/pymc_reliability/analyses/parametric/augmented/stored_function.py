"""pf as a function of hyper-parameters in a tree: its samples, and grids of it for the plots."""

import json
from itertools import combinations

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.imprecise.interval import IntervalRV
from pymc_reliability.analyses.parametric.hyperparameters import Hyperparameters
from pymc_reliability.analyses.parametric.problem import ParametricProblem
from pymc_reliability.analyses.reweighting.densities import densities
from pymc_reliability.analyses.reweighting.parameter_box import Box
from pymc_reliability.analyses.reweighting.reweighted import Reweighted
from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.lookup import find_variable
from pymc_reliability.results.tree import Groups

# Grids for the plots. Surfaces are kept for each pair of the axes that matter most.
_CURVE_POINTS = 33
_SURFACE_POINTS = 17
_SURFACE_AXES = 4
# Samples whose densities are recorded, which is enough to tell another model apart.
_CHECKED_SAMPLES = 16


def function_groups(problem: ParametricProblem, function: Reweighted) -> Groups:
    """``function``, ``slices`` and, for two or more free hyper-parameters, ``surfaces``."""
    hyper, box = problem.hyper, problem.hyper.cut()
    checks = function.x[:_CHECKED_SAMPLES]
    variables = {
        "x": (("sample", "column"), function.x),
        "log_base": ("sample", function.log_base),
        "family": ("sample", function.family),
        "lower": ("hyperparameter", box.lower),
        "upper": ("hyperparameter", box.upper),
        "log_density": (("probe", "check"), function.density.log_density(checks, _probes(box))),
    }
    attrs = {
        "n_families": function.n_families,
        "shared_variance": function.shared_variance,
        "nodes": json.dumps([x.name for x in hyper.nodes]),
        "carriers": json.dumps([x.name for x in problem.densities.carriers]),
    }
    groups = {"function": xr.Dataset(variables, {"hyperparameter": hyper.labels}, attrs)}
    if not box.size:
        return groups
    labels = np.array(hyper.labels)[box.free]
    unit = np.full((box.size, _CURVE_POINTS, box.size), 0.5)
    unit[np.arange(box.size), :, np.arange(box.size)] = np.linspace(0, 1, _CURVE_POINTS)
    groups["slices"] = slices = _grid(function, box.point(unit), ("hyperparameter", "step"))
    slices.coords["hyperparameter"] = labels
    slices["value"] = (
        slices["pf"].dims,
        np.linspace(box.lower, box.upper, _CURVE_POINTS).T[box.free],
    )

    effect = np.ptp(np.log(np.maximum(slices["pf"].values, TINY)), axis=1)
    pairs = np.array(list(combinations(np.sort(np.argsort(-effect)[:_SURFACE_AXES]), 2)))
    if len(pairs):
        ticks = np.linspace(0, 1, _SURFACE_POINTS)
        unit = np.full((len(pairs), _SURFACE_POINTS, _SURFACE_POINTS, box.size), 0.5)
        for k, (i, j) in enumerate(pairs):
            unit[k, :, :, i], unit[k, :, :, j] = ticks[:, None], ticks
        surfaces = _grid(function, box.point(unit), ("pair", "first_step", "second_step"))
        groups["surfaces"] = surfaces.assign_coords(
            first_name=("pair", labels[pairs[:, 0]]), second_name=("pair", labels[pairs[:, 1]])
        )
    return groups


def _probes(box: Box) -> Array:
    """Points at which the densities are recorded, so that another model can be told apart."""
    return np.array([box.centre, box.lower + box.width * np.linspace(0.1, 0.9, len(box.width))])


def _grid(function: Reweighted, points: Array, dims: tuple[str, ...]) -> xr.Dataset:
    found = function.at(points.reshape(-1, points.shape[-1]))
    columns = found._asdict() | {"unsupported": found.unsupported.astype("int8")}
    return xr.Dataset({k: (dims, v.reshape(points.shape[:-1])) for k, v in columns.items()})


def stored_function(dt: xr.DataTree, model: pm.Model) -> tuple[Hyperparameters, Box, Reweighted]:
    """The function in a tree, with its densities taken again from ``model``."""
    group = dt["function"]
    differs = InputError(
        "The model or its data differ from those that this result came from. Pass that model, "
        "or run pmr.pf_function again."
    )
    names = [json.loads(group.attrs[key]) for key in ("nodes", "carriers")]
    if any(name not in model.root.named_vars for part in names for name in part):
        raise differs
    nodes, carriers = ([find_variable(model.root, name) for name in part] for part in names)
    if not all(x.owner and isinstance(x.owner.op, IntervalRV) for x in nodes):
        raise differs
    parents = set(ancestors([each for x in carriers if x.owner for each in x.owner.inputs]))
    roots = [x for x in carriers if x not in parents]
    hyper, density = Hyperparameters(nodes), densities(model, roots, nodes)
    box, x = Box(group["lower"].values, group["upper"].values), group["x"].values
    if (
        hyper.labels != list(group["hyperparameter"].values)
        or density.obstacle
        or density.columns != x.shape[1]
        or not np.allclose(
            density.log_density(x[:_CHECKED_SAMPLES], _probes(box)), group["log_density"], 1e-7
        )
    ):
        raise differs
    arrays = group["log_base"].values, group["family"].values
    sizes = int(group.attrs["n_families"]), float(group.attrs["shared_variance"])
    return hyper, box, Reweighted(density, x, *arrays, *sizes)
