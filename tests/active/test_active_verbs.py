"""One surrogate serves a whole analysis. Each verb is run on a load whose pf is exact."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_reliability as pmr
from tests.accuracy import assert_accurate

Φ = stats.norm.cdf
CAP = 50
OPTIONS = {"method": "active", "max_evals": CAP, "random_seed": 0, "progressbar": False}
# The response exceeds this where the sum of its arguments exceeds 4.
LIMIT = np.exp(1.0)


@pytest.fixture
def response():
    def solver(a, b):
        calls.append((a, b))
        return np.exp((a + b) / 4)

    calls = []
    wrapped = pmr.blackbox(solver)
    yield lambda a: wrapped(a, pm.Normal("b"))
    assert 0 < len(calls) <= CAP


def exact(mean, variance=2.0):
    return Φ((np.asarray(mean) - 4) / np.sqrt(variance))


def check(dt, pf, max_cov=0.07):
    assert dt.attrs["method_used"] == "active"
    assert int(dt["estimate"]["n_evals"]) == sum(x.sizes["call"] for x in dt["calls"].values())
    assert_accurate(dt["estimate"], pf, max_cov)


@pytest.mark.parametrize("approach", ["auto", "double_loop", "random_set"])
def test_bounds(response, approach):
    with pm.Model():
        g = LIMIT - response(pm.Normal("a", pmr.Interval("mean", -1, 0.5)))
        check(pmr.bounds(g, approach=approach, **OPTIONS), exact([-1, 0.5]))


def test_membership(response):
    with pm.Model():
        g = LIMIT - response(pm.Normal("a", pmr.Fuzzy("mean", [-1, 0, 0.5])))
        check(pmr.membership(g, alphas=[0, 1], **OPTIONS), exact([[-1, 0.5], [0, 0]]))


def test_pf_function(response):
    with pm.Model():
        g = LIMIT - response(pm.Normal("a", pmr.Interval("mean", -0.5, 0.5)))
        dt = pmr.pf_function(g, **OPTIONS)
        check(dt, exact(0))
        assert_accurate(pmr.pf_at(dt, {"mean": [-0.5, 0.5]}), exact([-0.5, 0.5]))


def test_pf_curve(response):
    with pm.Model():
        g = LIMIT - response(pm.Normal("a"))
        dt = pmr.pf_curve(g, given="a", span=(-1, 2), **OPTIONS)
    check(dt, exact(dt["estimate"]["a"], 1.0), 0.15)
    assert (dt["posterior"]["pf"].diff("a") >= 0).all()


def test_tail_cdf(response):
    with pm.Model():
        x = pm.Deterministic("x", response(pm.Normal("a")))
        dt = pmr.tail_cdf(x, tail="upper", p_min=1e-5, **OPTIONS)
    check(dt, Φ(-4 * np.log(dt["estimate"]["x"]) / np.sqrt(2)), 0.15)


def test_system_bounds(response):
    with pm.Model():
        x = response(pm.Normal("a"))
        g = pmr.series(
            "g", pm.Deterministic("high", LIMIT - x), pm.Deterministic("low", x - 1 / LIMIT)
        )
        check(pmr.system_bounds(g, **OPTIONS), 2 * exact(0))


def calibrated(response):
    mean = pm.Normal("mean")
    draws = 0.3 * stats.norm.ppf((np.arange(400) + 0.5) / 400)
    draws = np.random.default_rng(0).permutation(draws)
    posterior = xr.Dataset({"mean": (("chain", "draw"), draws.reshape(2, 200))})
    return LIMIT - response(pm.Normal("a", mean)), posterior, draws


def test_a_posterior(response):
    with pm.Model():
        g, posterior, draws = calibrated(response)
        check(pmr.estimate(g, posterior=posterior, **OPTIONS), exact(draws).mean())


def test_pf_posterior(response):
    with pm.Model():
        g, posterior, draws = calibrated(response)
        dt = pmr.pf_posterior(g, posterior=posterior, **OPTIONS)
    check(dt, exact(draws).mean())
    assert_accurate(dt["calibrated"], exact(draws).reshape(2, 200), 0.2)


def test_observed_data(response):
    """The prior is vague, and the mean's posterior is N(0, 1/4)."""
    with pm.Model():
        mean = pm.Normal("mean", 0, 100)
        pm.Normal("measured", mean, 1, observed=[-1, 1, 0.5, -0.5])
        dt = pmr.estimate(LIMIT - response(pm.Normal("a", mean)), **OPTIONS)
    check(dt, exact(0, 2.25))
    assert np.abs(dt["calls/solver"]["point"]).max() < 15
