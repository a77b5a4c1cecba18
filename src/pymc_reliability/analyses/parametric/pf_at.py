"""Evaluate a stored function of the hyper-parameters."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_reliability.analyses.active.groups import surrogate_cov
from pymc_reliability.analyses.parametric.augmented.stored_function import stored_function
from pymc_reliability.analyses.parametric.hyperparameters import Hyperparameters
from pymc_reliability.analyses.reweighting.parameter_box import Box
from pymc_reliability.analyses.session.warn import warn
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.lookup import find_model
from pymc_reliability.results.io import check_result


def pf_at(dt: xr.DataTree, values: Mapping[Any, Any], model: pm.Model | None = None) -> xr.Dataset:
    """pf and its c.o.v. at values of the ``Interval`` nodes. g is not evaluated.

    Parameters
    ----------
    dt : DataTree
        A result of ``pf_function``, or of ``bounds`` by the augmented approach.
    values : mapping
        For each interval, by name, a value inside its range or an array of values. Arrays
        broadcast as in NumPy, and ``DataArray`` objects by dimension, which makes a grid. An
        array-valued interval takes its own shape last, or is given by element: ``"mu[0]"``.
    model : Model, optional
        The model that ``dt`` came from, which supplies the densities.

    Returns
    -------
    Dataset
        ``pf``, ``cov`` and the effective number of failures ``ess``, with the values as
        coordinates. A warning says if few samples carry any of them.
    """
    if "function" not in check_result(dt).children:
        raise InputError(
            "This result holds no function of hyper-parameters. Use pmr.pf_function, or pmr.bounds "
            'with approach="augmented".'
        )
    if not isinstance(values, Mapping):
        raise InputError(f"values must map names to values, not be a {type(values).__name__}.")
    hyper, box, function = stored_function(dt, find_model(model))
    columns = _columns(hyper, box, {getattr(k, "name", k): v for k, v in values.items()})
    grid = _broadcast(columns)
    thetas = np.stack([each.values.ravel() for each in grid], axis=1)
    _check_inside(hyper, box, thetas)

    found = function.at(box.clip(thetas))
    if found.unsupported.any():
        worst = np.argmax(np.where(found.unsupported, found.cov, -1.0))
        warn(
            f"Few samples carry pf at {found.unsupported.sum()} of {len(thetas)} points, such as "
            f"{hyper.describe(thetas[worst])} (effective size {found.ess[worst]:.0f}), so it may "
            "be far off there, most likely too low. Run pmr.pf_function on narrower ranges or "
            "with a larger max_evals, or use pmr.bounds for the extremes."
        )
    found = found._replace(cov=np.hypot(found.cov, surrogate_cov(dt, found.pf)))
    dims, shape = grid[0].dims, grid[0].shape
    coords = {k: v for each in grid for k, v in each.coords.items()}
    for label, column, full in zip(hyper.labels, columns, grid, strict=True):
        own = column if isinstance(column, xr.DataArray) else full
        if label not in dims or own.dims == (label,):
            coords[f"{label}_value" if label in found._fields else label] = own.dims, own.values
    return xr.Dataset({k: (dims, v.reshape(shape)) for k, v in found._asdict().items()}, coords)


def _numbers(name: str, value: Any) -> Any:
    try:
        return value.astype(float) if isinstance(value, xr.DataArray) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"The values of '{name}' must be numbers, not {value!r}.") from None


def _columns(hyper: Hyperparameters, box: Box, values: dict[str, Any]) -> list[Any]:
    """The values of each scalar hyper-parameter."""
    names = [x.name for x in hyper.nodes]
    if unknown := [name for name in values if name not in (*names, *hyper.labels)]:
        raise InputError(f"'{unknown[0]}' is not an Interval of this result. It has: {names}.")
    columns: list[Any] = []
    for name, shape in zip(names, hyper.shapes, strict=True):
        whole = _numbers(name, values[name]) if name in values else None
        if whole is not None and whole.ndim and whole.shape[whole.ndim - len(shape) :] != shape:
            raise InputError(
                f"'{name}' has shape {shape}, which must come last in its values, but they have "
                f"shape {whole.shape}."
            )
        for index in np.ndindex(shape):
            label = hyper.labels[at := len(columns)]
            if label in values:
                columns.append(_numbers(label, values[label]))
            elif whole is not None:
                part = whole[(..., *index)] if whole.ndim else whole
                named = isinstance(part, xr.DataArray) and prod(shape) > 1
                columns.append(part.reset_coords(drop=True) if named else part)
            elif not box.width[at]:
                columns.append(np.asarray(box.lower[at]))
            else:
                raise InputError(
                    f"Give a value for '{label}', between {box.lower[at]:g} and {box.upper[at]:g}."
                )
    return columns


def _broadcast(columns: list[Any]) -> list[xr.DataArray]:
    plain = [each.shape for each in columns if not isinstance(each, xr.DataArray)]
    try:
        shape = np.broadcast_shapes(*plain)
        dims = ["point"] if len(shape) == 1 else [f"point_dim_{i}" for i in range(len(shape))]
        arrays = [
            each
            if isinstance(each, xr.DataArray)
            else xr.DataArray(np.broadcast_to(each, shape), dims=dims)
            for each in columns
        ]
        return list(xr.broadcast(*xr.align(*arrays, join="exact")))
    except ValueError:
        raise InputError(
            f"Values with shapes {[each.shape for each in columns]} do not broadcast. For a grid, "
            "use numpy.meshgrid, or DataArrays with different dimensions."
        ) from None


def _check_inside(hyper: Hyperparameters, box: Box, thetas: Array) -> None:
    slack = 1e-9 * (box.width + np.abs(box.centre))
    outside = ~((thetas >= box.lower - slack) & (thetas <= box.upper + slack))
    if outside.any():
        row, axis = np.argwhere(outside)[0]
        raise InputError(
            f"{hyper.labels[axis]} = {thetas[row, axis]:g} is outside its range, "
            f"{box.lower[axis]:g} to {box.upper[axis]:g}, which is all that the samples cover. "
            "Widen the Interval and run pmr.pf_function again."
        )
