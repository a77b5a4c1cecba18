"""Quantiles from a hand-written logcdf, which is seldom right outside its support."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import ndtr

import pymc_reliability as pmr
from pymc_reliability.graph.model_function import model_function

SCORES = np.array([-6, -4, -1, 0, 0.5, 2, 4, 6])


def gev(t):
    return pt.switch(1 - 0.2 * t > 0, -((1 - 0.2 * t) ** 5), -np.inf)


# Each in a standard variable, with what it does outside the support.
FLAWED = {
    "drops to 0 above": (gev, stats.genextreme(0.2)),
    "turns round below": (lambda t: pt.log(1 - pt.exp(-(t**2))), stats.weibull_min(2)),
    "NaN below": (lambda t: pt.log(1 - pt.exp(-(t**2.5))), stats.weibull_min(2.5)),
    "turns round above": (
        lambda t: pt.log(1 - (1 - t / 2) ** 2) + 0 * pt.sqrt(t),
        stats.genpareto(-0.5),
    ),
    "passes 1": (pt.log, stats.uniform()),
    "both": (lambda t: pt.log(t**2), stats.powerlaw(2)),
    "has a pole": (lambda t: pt.log1p(-((1 + t) ** -2)), stats.lomax(2)),
    "heavy and whole": (lambda t: pt.log(pt.arctan2(1, -t) / np.pi), stats.cauchy()),
}


def quantiles(x, *others):
    u = np.column_stack([*(np.full(len(SCORES), each) for each in others), SCORES])
    return model_function(pm.modelcontext(None), x).limit_state()(u)


def assert_scores(x, law):
    tails = np.where(SCORES < 0, law.cdf(x), law.sf(x))
    np.testing.assert_allclose(tails, ndtr(-np.abs(SCORES)), rtol=2e-3)


@pytest.mark.parametrize("name", FLAWED)
@pytest.mark.parametrize(("loc", "scale"), [(0.0, 1.0), (-2e5, 3e3), (4e-9, 1e-9)])
def test_the_support_is_found_at_any_place_and_scale(name, loc, scale):
    logcdf, law = FLAWED[name]
    with pm.Model():
        x = pm.CustomDist(
            "x", np.float64(loc), np.float64(scale), logcdf=lambda v, a, b: logcdf((v - a) / b)
        )
        assert_scores((quantiles(x) - loc) / scale, law)


@pytest.mark.parametrize("name", FLAWED)
def test_with_no_parameter_and_with_a_random_one(name):
    logcdf, law = FLAWED[name]
    with pm.Model():
        assert_scores(
            (quantiles(pm.CustomDist("x", logcdf=lambda v: logcdf((v - 200) / 40))) - 200) / 40, law
        )
        y = pm.CustomDist("y", pm.Normal("loc", 5, 2), logcdf=lambda v, a: logcdf(v - a))
        parents = np.linspace(-3, 3, len(SCORES))
        assert_scores(quantiles(y, parents) - (5 + 2 * parents), law)


def test_an_atom_is_hit_exactly():
    def logcdf(v):
        return pt.switch(v < 0.1, -np.inf, pt.switch(v >= 3, 0, pt.log1p(-0.6 * pt.exp(0.1 - v))))

    with pm.Model():
        x = quantiles(pm.CustomDist("x", logcdf=logcdf))
    np.testing.assert_array_equal(x[[0, 1, 2, 5, 6, 7]], [0.1, 0.1, 0.1, 3, 3, 3])


def test_a_discrete_logcdf_that_is_wrong_below_its_support():
    with pm.Model():
        x = pm.CustomDist("x", 0.3, logcdf=lambda k, p: pt.log(1 - (1 - p) ** k), dtype="int64")
        np.testing.assert_array_equal(quantiles(x), stats.geom(0.3).ppf(ndtr(SCORES)))


@pytest.mark.parametrize(
    ("logcdf", "fault"),
    [
        (lambda v: pt.log(0.9 * pt.sigmoid(v)), "nowhere"),
        (lambda v: pt.log(1 - (1 - v**2) ** 2), "more than one place"),
        (stats.norm.logcdf, "pmr.from_scipy"),
    ],
)
def test_what_is_no_cdf_is_refused_by_name(logcdf, fault):
    with pm.Model():
        x = pm.CustomDist("x", logcdf=logcdf)
        with pytest.raises(pmr.ReliabilityError, match=f"'x' has a logcdf.*{fault}"):
            quantiles(x)


def test_the_advised_guard_settles_which_rise_is_meant():
    def logcdf(v):
        return pt.switch(v < 0, -np.inf, pt.switch(v > 1, 0, pt.log(1 - (1 - v**2) ** 2)))

    with pm.Model():
        x = quantiles(pm.CustomDist("x", logcdf=logcdf))
    np.testing.assert_allclose(x, np.sqrt(1 - np.sqrt(ndtr(-SCORES))), rtol=1e-4)
