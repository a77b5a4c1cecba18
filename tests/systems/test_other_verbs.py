"""A system is a limit state like any other, even where its modes are in very different units.

In each model the two modes are equally likely, so a verb that lost one would be out by half.
"""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.stats import norm

import pymc_reliability as pmr
from tests.accuracy import SLOW_SUBSET, SUBSET, assert_accurate

QUIET = {"random_seed": 0, "progressbar": False}


def two_modes(shift):
    """Declare the system in the open model. Its pf is ``exact(shift)``."""
    x = pm.Normal("x", shift, 1, shape=2)
    # A margin that is not linear keeps the modes from being summed exactly.
    return pmr.series("g", 1e6 * pm.math.sinh(4 - x[0]), 1e-3 * (4 - x[1]))


def exact(shift, sd=1):
    p = norm.sf((4 - np.asarray(shift)) / sd)
    return p * (2 - p)


def assert_near(result, expected):
    assert (abs(np.log(result["pf"] / expected)) < 4 * result["cov"]).all()
    assert (result["cov"] < 0.15).all()


@pytest.mark.parametrize("approach", ["augmented", "double_loop", "random_set"])
def test_bounds(approach):
    with pm.Model():
        dt = pmr.bounds(two_modes(pmr.Interval("shift", 0, 0.5)), approach, **QUIET)
    assert_near(dt["estimate"], exact([0, 0.5]))


def test_pf_function():
    with pm.Model():
        dt = pmr.pf_function(two_modes(pmr.Interval("shift", 0, 0.5)), **QUIET)
        assert_near(pmr.pf_at(dt, {"shift": [0.1, 0.4]}), exact([0.1, 0.4]))


def test_membership():
    with pm.Model():
        g = two_modes(pmr.Fuzzy("shift", [0, 0.2, 0.5]))
        dt = pmr.membership(g, alphas=[0, 1], **QUIET)
    expected = xr.DataArray(exact([[0, 0.5], [0.2, 0.2]]), dims=("alpha", "bound"))
    assert_near(dt["estimate"], expected)


def test_pf_curve():
    with pm.Model():
        dt = pmr.pf_curve(two_modes(pm.Data("shift", 0.0)), given="shift", span=(0, 2), **QUIET)
    assert_near(dt["estimate"], exact(dt["estimate"]["shift"].values))


def test_pf_posterior():
    draws = np.random.default_rng(0).normal(0.2, 0.1, (2, 100))
    posterior = xr.Dataset({"shift": (("chain", "draw"), draws)})
    with pm.Model():
        dt = pmr.pf_posterior(two_modes(pm.Normal("shift")), posterior, over=["shift"], **QUIET)
    assert_near(dt["estimate"], exact(draws).mean())
    np.testing.assert_allclose(dt["calibrated"]["pf"], exact(draws), rtol=0.25)


def test_estimate_given_data():
    with pm.Model():
        shift = pm.Normal("shift", 0, 0.1)
        pm.Normal("seen", shift, 0.1, observed=0.4)
        dt = pmr.estimate(two_modes(shift), **QUIET)
    assert_near(dt["estimate"], exact(0.2, np.sqrt(1.005)))


def test_sensitivity():
    with pm.Model():
        dt = pmr.sensitivity(pmr.estimate(two_modes(0.0), **QUIET))
    np.testing.assert_allclose(dt["importance"]["importance"], 0.5, atol=0.15)


def test_tail_cdf_is_in_the_units_of_the_modes():
    with pm.Model():
        weakest = pmr.series("weakest", pm.Normal("a", 100, 10), pm.Normal("b", 900, 200))
        dt = pmr.tail_cdf(weakest, p_min=1e-4, **QUIET)
    tail = dt["estimate"]
    at = tail["weakest"].values
    expected = 1 - norm.sf(at, 100, 10) * norm.sf(at, 900, 200)
    assert_accurate(tail, expected, 0.3, slack=0.01)


@pytest.mark.parametrize("step", [pmr.ConditionalSampling, pmr.ModifiedMetropolis])
def test_step_methods(step):
    with pm.Model():
        x = pm.Normal("x", shape=2)
        g = pmr.parallel("g", 100 * (2 - x[0]), 1 - x[1])
        kernel = step(g, threshold=0.5)
        dt = pm.sample(
            1500, tune=200, chains=1, step=kernel, compile_kwargs={"mode": "FAST_COMPILE"}, **QUIET
        )
    assert dt["posterior"]["g"].max() <= 0.5
    edges = np.array([1.995, 0.5])
    means = dt["posterior"]["x"].mean(("chain", "draw"))
    np.testing.assert_allclose(means, norm.pdf(edges) / norm.sf(edges), atol=0.15)


def lopsided(shift):
    """The mode that matters has the larger numbers, so raw g would lead chains away from it."""
    x = pm.Normal("x", shift, 1, shape=2)
    return pmr.series("g", 1e6 * (5 - x[0]), 1e-3 * (7 - x[1]))


def given_data():
    shift = pm.Normal("shift", 0, 0.01)
    pm.Normal("seen", shift, 0.01, observed=0.0)
    return pmr.estimate(lopsided(shift), "subset", **QUIET)


def given_draws():
    draws = xr.Dataset(
        {"shift": (("chain", "draw"), np.random.default_rng(0).normal(0, 0.01, (2, 200)))}
    )
    return pmr.estimate(lopsided(pm.Normal("shift")), "subset", posterior=draws, **QUIET)


def focal_boxes():
    shift = pmr.Interval("shift", 0, 0.01)
    return pmr.bounds(lopsided(shift), "random_set", method="subset", **QUIET)


def parametric():
    return pmr.bounds(lopsided(pmr.Interval("shift", 0, 0.01)), method="subset", **QUIET)


def failed_evaluations():
    return pmr.estimate(lopsided(0.0), "subset", on_error="bound", **QUIET)


@pytest.mark.parametrize(
    "run", [given_data, given_draws, focal_boxes, parametric, failed_evaluations]
)
def test_units_do_not_hide_a_mode_from_subset_simulation(run):
    with pm.Model():
        result = run()["estimate"]
    assert_accurate(result, norm.sf(5), SLOW_SUBSET if run is given_data else SUBSET)
