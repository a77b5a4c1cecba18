"""The largest load over a longer or a shorter period."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special, stats

from pymc_reliability.errors import InputError
from pymc_reliability.inputs.extremes import GEV, restored_graph


def change_reference_period(dist: Any, *, from_period: Any, to_period: Any) -> Any:
    """The law of the largest value in ``to_period``, from that in ``from_period``.

    Disjoint periods are taken as independent and alike, so the distribution function is raised
    to the power ``to_period / from_period``. The laws of maxima keep their family under it.

    Parameters
    ----------
    dist : distribution
        A ``pm.Gumbel`` or ``pmr.GEV`` variable or ``.dist()``, or a frozen SciPy ``gumbel_r``,
        ``invweibull`` (Fréchet), ``weibull_max`` or ``genextreme``.
    from_period, to_period : float or array_like
        Lengths of time in the same unit.

    Returns
    -------
    distribution
        A ``.dist()`` or a frozen SciPy distribution, as was given. ``model.register_rv(result,
        name)`` makes the former a variable of a model.
    """
    periods = {"from_period": from_period, "to_period": to_period}
    for name, period in periods.items():
        value = np.asarray(period)
        if value.dtype.kind not in "iuf" or not np.all(np.isfinite(value) & (value > 0)):
            raise InputError(f"{name} must be a finite number above 0, not {period!r}.")
    log_ratio = np.log(np.divide(to_period, from_period))
    if isinstance(dist, Variable) and dist.owner and isinstance(dist.owner.op, pm.Gumbel.rv_type):
        location, scale, _ = pt.broadcast_arrays(
            *dist.owner.op.dist_params(dist.owner), _like(dist)
        )
        return pm.Gumbel.dist(location + scale * log_ratio, scale)
    if isinstance(dist, Variable) and dist.owner and isinstance(dist.owner.op, GEV.rv_type):
        mu, sigma, xi, _ = pt.broadcast_arrays(*dist.owner.op.dist_params(dist.owner), _like(dist))
        return GEV.dist(
            restored_graph(log_ratio, mu, sigma, xi), sigma * pt.exp(xi * log_ratio), xi
        )
    family = getattr(getattr(dist, "dist", None), "name", None)
    if family not in ("gumbel_r", "invweibull", "weibull_max", "genextreme"):
        raise InputError(
            "Only a law of maxima keeps its family when the period changes. Give "
            "pm.Gumbel.dist(...), pmr.GEV.dist(...), or a frozen SciPy gumbel_r, invweibull, "
            "weibull_max or genextreme."
        )
    names = ("loc", "scale") if family == "gumbel_r" else ("c", "loc", "scale")
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, dist.args, strict=False)) | dist.kwds
    c, loc, scale = (np.asarray(given.get(key, 0.0), dtype=float) for key in ("c", "loc", "scale"))
    if family == "gumbel_r":
        return stats.gumbel_r(loc + scale * log_ratio, scale)
    if family == "genextreme":
        shift = scale * log_ratio * special.exprel(-c * log_ratio)
        return stats.genextreme(c, loc + shift, scale * np.exp(-c * log_ratio))
    sign = 1 if family == "invweibull" else -1
    return getattr(stats, family)(c, loc, scale * np.exp(sign * log_ratio / c))


def _like(dist: Variable) -> Variable:
    """Zeros of the variable's shape, with no draw of it in their graph."""
    size = dist.owner.op.size_param(dist.owner)
    return pt.zeros(size if isinstance(size, pt.TensorVariable) else ())
