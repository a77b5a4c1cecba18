"""A case is a call that is refused, and the same task done in each way that the error advises."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from arviz_plots import PlotCollection
from scipy.special import ndtr

import pymc_reliability as pmr
from tests.accuracy import ON_TARGET, assert_accurate

QUIET = {"random_seed": 0, "progressbar": False, "backend": "numpy"}
bounds = partial(pmr.bounds, **QUIET)
estimate = partial(pmr.estimate, **QUIET)
membership = partial(pmr.membership, alphas=[0], **QUIET)
pf_curve = partial(pmr.pf_curve, p_min=1e-3, **QUIET)
pf_function = partial(pmr.pf_function, **QUIET)
pf_posterior = partial(pmr.pf_posterior, **QUIET)
system_bounds = partial(pmr.system_bounds, **QUIET)
tail_cdf = partial(pmr.tail_cdf, p_min=1e-3, **QUIET)

PF = ndtr(-2.0)  # of margin()
RANGE = ndtr([-2.0, -1.0])  # of margin(mu), for mu from 0 to 1
DRAWS = xr.Dataset({"mu": (("chain", "draw"), np.linspace(-0.01, 0.01, 8).reshape(2, 4))})


def margin(mu=0.0):
    return pm.Deterministic("g", 2 - pm.Normal("x", mu))


def interval():
    return pmr.Interval("mu", 0, 1)


def with_data(g, on="x"):
    """One reading, after which a standard normal x is N(0, 1/2)."""
    pm.Normal("reading", pm.modelcontext(None)[on], observed=0.0)
    return g


class Way(NamedTuple):
    """A way to follow advice. It expects an exact pf, or a result that passes a test."""

    call: Callable
    expected: object
    max_cov: float = ON_TARGET
    # Under a tight cap a run gives its result with a warning that says so.
    may_warn: bool = False


def case(advice, refused, *ways):
    """``advice`` quotes the error, so that a change of advice calls for a change of the case."""
    return pytest.param(advice, refused, ways, id=advice[:60])


def each_case(*cases):
    return pytest.mark.parametrize(("advice", "refused", "ways"), cases)


def is_plot(result):
    return isinstance(result, PlotCollection)


def estimate_of(result):
    """The verbs return a tree, and ``integrate`` and ``pf_at`` a table of estimates alone."""
    return result["estimate"] if isinstance(result, xr.DataTree) else result


def has_pf(result):
    pf = estimate_of(result)["pf"].values
    return bool(np.all((pf >= 0) & (pf <= 1)) and pf.any())


def is_exactly(pf):
    return lambda result: np.allclose(result["estimate"]["pf"], pf, rtol=1e-3, atol=0)


def assert_advice_works(advice, refused, ways):
    """Every call has a model of its own."""
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=re.escape(advice)):
        refused()
    assert ways
    for number, way in enumerate(ways, 1):
        action = "ignore" if way.may_warn else "error"
        with pm.Model(), warnings.catch_warnings(action=action, category=pmr.ReliabilityWarning):
            result = way.call()
        if callable(way.expected):
            assert way.expected(result), f"way {number} gave {result}"
        else:
            assert_accurate(estimate_of(result), way.expected, way.max_cov, slack=1e-3)
