"""A field on given points, with a covariance function of ``pm.gp.cov``."""

from math import prod
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.gp.cov import BaseCovariance
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.checks import check_count
from pymc_reliability.core.memory import refusing_excess, require_memory
from pymc_reliability.errors import InputError
from pymc_reliability.graph.laws.ops import quantile
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.traversal import is_constant, is_random
from pymc_reliability.inputs.arguments import known_value, naming_errors
from pymc_reliability.inputs.fields.covariance import (
    Grid,
    at_lags,
    fixed_covariance,
    has_no_origin,
    is_stationary,
    kernel_text,
    sample_of,
    split_scale,
    states_its_diagonal,
)
from pymc_reliability.inputs.fields.expansions import (
    NEGLIGIBLE,
    PER_RING_CELL,
    Expansion,
    expand,
    on_rings,
    ring_shape,
)
from pymc_reliability.inputs.fields.kernel_blocks import COPIES_OF_MATRIX
from pymc_reliability.inputs.fields.linear_maps import Hartley
from pymc_reliability.inputs.fields.record import as_normals
from pymc_reliability.inputs.fields.translation import underlying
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
    correlation_of: Literal["normal", "field"] = "normal",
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
        The points, with shape ``(n,)``, or ``(n, d)`` for a covariance with ``input_dim=d``.
    cov_func : pm.gp.cov.Covariance
        Its parameters may be other nodes. With a ``marginal`` it gives only the correlation.
    marginal : TensorVariable or SciPy distribution, optional
        The law at each point, as a ``.dist()`` whose parameters may be other nodes or have a value
        for each point. Without it the field is Gaussian with mean 0.
    correlation_of : {"normal", "field"}
        Whose correlation ``cov_func`` gives: that of the underlying normal field, or the Pearson
        correlation of the field itself, as :func:`from_pearson` takes it. The latter is met to
        within 0.01, and needs a fixed correlation and a ``marginal`` with fixed parameters.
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
    with naming_errors(name), refusing_excess("the field", "Use fewer points."):
        if correlation_of not in ("normal", "field"):
            raise InputError(f'correlation_of must be "normal" or "field", not {correlation_of!r}.')
        points = _as_points(X, cov_func)
        if terms is not None:
            check_count("terms", terms)
        law = None if marginal is None else _as_marginal(marginal, len(points))
        scale, kernel = split_scale(cov_func)
        # PyMC's distances lose their digits far from the origin, as in map coordinates.
        points = points - points.mean(axis=0) if has_no_origin(kernel) else points
        own_law = law if correlation_of == "field" else None
        if is_constant(sample_of(kernel, points)):
            covariance = fixed_covariance(kernel, points)
            variance = pt.as_tensor(covariance.variance)
            expansion = expand(underlying(covariance, *own_law) if own_law else covariance, terms)
        elif own_law:
            raise InputError(
                'correlation_of="field" needs a fixed correlation. Leave it out, and give the '
                "correlation of the underlying normal field."
            )
        else:
            expansion = _with_model_variables(kernel, points, terms)
            variance = _variance_of(kernel, points)
    field = expansion.field(normals := as_normals(name, expansion))
    if law is None:
        field = field if scale is None else pt.sqrt(scale) * field
    else:
        field = quantile(law[0], field / pt.sqrt(variance), law[1])
        field = field if is_constant(*law[1]) else pt.switch(law[0].valid(*law[1]), field, np.nan)
    field = pm.Deterministic(name, pt.specify_shape(field, len(points)), dims=dims)
    options = {"marginal": marginal, "correlation_of": own_law and correlation_of, "terms": terms}
    text = call_text("RandomField", kernel_text(cov_func), **options)
    return written_as(field, text, normals)


def _as_points(X: Any, cov_func: Any) -> Array:
    if not isinstance(cov_func, BaseCovariance):
        raise InputError(f"cov_func must be a covariance of pm.gp.cov, not {cov_func!r}.")
    if (points := known_value(X)) is None:
        raise InputError("X must be fixed numbers, since the expansion rests on the points.")
    points = points[:, None] if points.ndim == 1 else points
    columns = (1, 2, 3, getattr(cov_func, "input_dim", 1))
    if points.ndim != 2 or points.shape[1] not in columns or not len(points):
        raise InputError(
            "X must have a row for each point and 1 to 3 columns, or as many as cov_func's "
            f"input_dim, not {points.shape}."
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


def _variance_of(kernel: Any, points: Array) -> Variable:
    """A kernel need not state its diagonal, and PyMC's is wrong for a factor of one column."""
    if is_stationary(kernel) or states_its_diagonal(kernel, points):
        return kernel(points, diag=True)
    return pt.diag(kernel(points))


def _with_model_variables(kernel: Any, points: Array, terms: int | None) -> Expansion:
    if terms is not None:
        raise InputError(
            "terms= needs a fixed correlation, since the Karhunen–Loève terms change with it. "
            "Leave terms out."
        )
    size = len(points)
    grid = Grid.under(points) if size > _MOST_FACTORED and is_stationary(kernel) else None
    # One that holds only pm.Data is factored again only when that is set.
    is_drawn = any(map(is_random, ancestors([sample_of(kernel, points)])))
    if size <= _MOST_FACTORED or (grid is None and not is_drawn):
        cause = f"the field has {size:,} points and a covariance that holds pm.Data"
        require_memory(COPIES_OF_MATRIX * size**2, cause, "Give the covariance plain numbers.")
        nugget = NEGLIGIBLE * pt.diag(_variance_of(kernel, points))
        factor = pt.linalg.cholesky(kernel(points) + nugget)
        return Expansion("a full factor", size, lambda z: pt.dot(factor, z))
    if grid is None:
        raise InputError(
            f"a correlation that depends on the model is factored in every evaluation, which is "
            f"too slow for {size:,} points. Use at most {_MOST_FACTORED}, a stationary covariance "
            "on a regular grid, or a fixed correlation."
        )
    shape = ring_shape(grid, 2.0)
    cause = f"the field's rings have {prod(shape):,} cells"
    require_memory(PER_RING_CELL * len(shape) * prod(shape), cause, "Use fewer points.")
    waves = np.arange(prod(shape))
    ring = at_lags(kernel, grid.lags(shape, wrapped=True))
    power = Hartley(shape)(ring, waves, waves) / len(waves)
    # A smooth absolute value, since rounding leaves some power below 0.
    size_of_power = pt.sqrt(power**2 + (NEGLIGIBLE * ring[0] / len(waves)) ** 2)
    fits = size_of_power.sum() <= (1 + 2 * _MOST_NEGATIVE) * ring[0]
    sd = pt.switch(fits, pt.sqrt(size_of_power), np.nan)
    return Expansion("FFT", len(waves), lambda z: on_rings(grid, shape, waves, sd * z))
