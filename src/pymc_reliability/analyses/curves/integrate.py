"""pf under any distribution of a curve's variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_reliability.analyses.curves.groups import curve_of
from pymc_reliability.analyses.curves.integration.cells import integral, outside_span
from pymc_reliability.analyses.curves.integration.given_law import given_law
from pymc_reliability.analyses.curves.integration.inherited import inherited, wider
from pymc_reliability.analyses.session.warn import warn
from pymc_reliability.errors import InputError
from pymc_reliability.results.tree import reliability_index


def integrate(dt: xr.DataTree, dist: Any, *, coords: Mapping[str, Any] | None = None) -> xr.Dataset:
    """pf if the variable of a curve has the distribution ``dist``, with no new evaluations.

    Parameters
    ----------
    dt : DataTree
        A result of ``pf_curve``; or of ``tail_cdf``, for which ``dist`` is the load on that
        capacity, or the capacity against that demand.
    dist : distribution or array_like
        A PyMC ``.dist()``, a frozen SciPy distribution, or fixed values. Arrays of parameters
        give an array of results.
    coords : mapping, optional
        A name and labels for each axis of those arrays; by default ``dim_0``, ``dim_1`` and so on.

    Returns
    -------
    Dataset
        ``pf``, ``cov`` and ``beta``; and ``lower`` and ``upper``, the integrals of the staircases
        and of all that is possible outside the span. Its ``status`` is ``"outside_span"``, with
        a warning, if the mass outside could change a pf by more than 5%.
    """
    curve, name = curve_of(dt)
    law = given_law(dist, "dist")
    labels = {key: np.asarray(value) for key, value in (coords or {}).items()}
    if coords is not None and [x.shape for x in labels.values()] != [(n,) for n in law.shape]:
        raise InputError(f"coords must label each axis of dist, which has shape {law.shape}.")
    dims = list(labels) or [f"dim_{i}" for i in range(len(law.shape))]
    result = integral(curve, law)
    warnings = [*outside_span(result, curve, name, wider(dt)), *inherited(dt)]
    if warnings:
        warn(" ".join(each.message for each in warnings))
    variables = {
        "pf": result.pf,
        "cov": result.cov,
        "beta": reliability_index(result.pf),
        "lower": result.lower,
        "upper": result.upper,
    }
    return xr.Dataset(
        {key: (dims, value) for key, value in variables.items()},
        labels,
        {"status": warnings[0].status if warnings else "ok"},
    )
