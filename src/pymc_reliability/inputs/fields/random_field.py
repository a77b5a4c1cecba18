"""A field on given points, with a covariance function of ``pm.gp.cov``."""

from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.gp.cov import BaseCovariance
from pytensor.graph import Variable

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.checks import check_count
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.ops import quantile
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.traversal import is_constant
from pymc_reliability.inputs.arguments import known_value, naming_errors
from pymc_reliability.inputs.fields.covariance import (
    Grid,
    at_lags,
    fixed_covariance,
    is_stationary,
    kernel_text,
    split_scale,
)
from pymc_reliability.inputs.fields.expansions import (
    NEGLIGIBLE,
    Expansion,
    expand,
    on_rings,
    ring_shape,
)
from pymc_reliability.inputs.fields.linear_maps import Hartley
from pymc_reliability.inputs.fields.record import as_normals
from pymc_reliability.inputs.marginal import univariate_law
from pymc_reliability.inputs.wording import call_text, written_as

# A covariance that holds model variables is factored in every evaluation.
_MOST_FACTORED = 400
# With more negative power than this, its rings are too short for the correlation length.
_MOST_NEGATIVE = 0.005


def RandomField(
    name: str,
    X: Any,
    cov_func: Any,
    *,
    marginal: Any = None,
    terms: int | None = None,
    dims: Any = None,
) -> Variable:
    """A random field on the points ``X``.

    It is a deterministic of the model, made from the standard normals ``<name>_normals``. The
    expansion is a full factor, Karhunen–Loève or an FFT, whichever suits the case.

    Parameters
    ----------
    name : str
        The variable's name.
    X : array_like
        The points, with shape ``(n,)``, or ``(n, d)`` in up to three dimensions.
    cov_func : pm.gp.cov.Covariance
        Its parameters may be other nodes. With a ``marginal`` it gives only the correlation, which
        is that of the underlying normal field and not of the field itself.
    marginal : TensorVariable or SciPy distribution, optional
        The law at each point, as a ``.dist()`` whose parameters may be other nodes or have a value
        for each point. Without it the field is Gaussian with mean 0.
    terms : int, optional
        Keep only so many Karhunen–Loève terms. That lowers pf, so by default nothing that matters
        is dropped. A result records the share of the variance that was kept.
    dims : str, optional
        As for any PyMC variable.

    Examples
    --------
    >>> kernel = pm.gp.cov.Matern12(1, ls=0.01)
    >>> a = pmr.RandomField("a", x, kernel, marginal=pm.LogNormal.dist(0, 0.1), dims="cell")
    """
    with naming_errors(name):
        points = _as_points(X, cov_func)
        if terms is not None:
            check_count("terms", terms)
        law = None if marginal is None else _as_marginal(marginal, len(points))
        scale, kernel = split_scale(cov_func)
        # PyMC's distances lose their digits far from the origin, as in map coordinates.
        points = points - points.mean(axis=0) if is_stationary(kernel) else points
        variance = kernel(points, diag=True)
        if is_constant(variance, kernel(points[:1], points[:1])):
            variance = pt.as_tensor(_checked(evaluate([variance])[0]))
            expansion = expand(fixed_covariance(kernel, points), terms)
        else:
            expansion = _with_model_variables(kernel, points, terms)
    field = expansion.field(normals := as_normals(name, expansion))
    if law is None:
        field = field if scale is None else pt.sqrt(scale) * field
    else:
        field = quantile(law[0], field / pt.sqrt(variance), law[1])
        field = field if is_constant(*law[1]) else pt.switch(law[0].valid(*law[1]), field, np.nan)
    field = pm.Deterministic(name, pt.specify_shape(field, len(points)), dims=dims)
    text = call_text("RandomField", kernel_text(cov_func), marginal=marginal, terms=terms)
    return written_as(field, text, normals)


def _as_points(X: Any, cov_func: Any) -> Array:
    if not isinstance(cov_func, BaseCovariance):
        raise InputError(f"cov_func must be a covariance of pm.gp.cov, not {cov_func!r}.")
    if (points := known_value(X)) is None:
        raise InputError("X must be fixed numbers, since the expansion rests on the points.")
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or not len(points):
        raise InputError(
            f"X must have a row for each point and 1 to 3 columns, not {points.shape}."
        )
    if not np.isfinite(points).all():
        raise InputError("X holds a value that is not finite.")
    if (wanted := getattr(cov_func, "input_dim", points.shape[1])) != points.shape[1]:
        raise InputError(f"X has {points.shape[1]} columns, and cov_func has input_dim={wanted}.")
    return points


def _as_marginal(marginal: Any, size: int) -> tuple[Any, list[Variable]]:
    law, params = univariate_law(marginal, "marginal")
    for shape in map(shape_of, params):
        if shape not in ((), (1,), (size,)):
            raise InputError(f"marginal has a parameter of shape {shape}, for {size} points.")
    return law, list(params)


def _checked(variance: Array) -> Array:
    if not (np.isfinite(variance).all() and variance.min() >= 0 and variance.max() > 0):
        raise InputError("cov_func must give finite variances, none below 0 and some above.")
    return variance


def _with_model_variables(kernel: Any, points: Array, terms: int | None) -> Expansion:
    if terms is not None:
        raise InputError(
            "terms= needs a fixed correlation, since the Karhunen–Loève terms change with it. "
            "Leave terms out."
        )
    if (size := len(points)) <= _MOST_FACTORED:
        nugget = NEGLIGIBLE * pt.diag(kernel(points, diag=True))
        factor = pt.linalg.cholesky(kernel(points) + nugget)
        return Expansion("a full factor", size, lambda z: pt.dot(factor, z))
    if not is_stationary(kernel) or (grid := Grid.under(points)) is None:
        raise InputError(
            f"a correlation that depends on the model is factored in every evaluation, which is "
            f"too slow for {size:,} points. Use at most {_MOST_FACTORED}, a stationary covariance "
            "on a regular grid, or a fixed correlation."
        )
    shape = ring_shape(grid, 2.0)
    waves = np.arange(prod(shape))
    ring = at_lags(kernel, grid.lags(shape, wrapped=True))
    power = Hartley(shape)(ring, waves, waves) / len(waves)
    # A smooth absolute value, since rounding leaves some power below 0.
    size_of_power = pt.sqrt(power**2 + (NEGLIGIBLE * ring[0] / len(waves)) ** 2)
    fits = size_of_power.sum() <= (1 + 2 * _MOST_NEGATIVE) * ring[0]
    sd = pt.switch(fits, pt.sqrt(size_of_power), np.nan)
    return Expansion("FFT", len(waves), lambda z: on_rings(grid, shape, waves, sd * z))
