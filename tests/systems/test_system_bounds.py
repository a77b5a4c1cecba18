"""system_bounds with precise inputs and with intervals."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.stats import binom, norm

import pymc_reliability as pmr
from models import portal_frame
from pymc_reliability.results.mode_tables import system_tables

QUIET = {"random_seed": 0, "progressbar": False}


@cache
def frame(inputs):
    model = portal_frame.build_model(inputs)
    cap = 10_000 if inputs == "precise" else 40_000
    return pmr.system_bounds("g", model=model, max_evals=cap, target_cov=None, **QUIET)


def five_digits(found, expected):
    np.testing.assert_allclose(found, expected, rtol=2e-5)


def assert_near(found, cov, expected):
    assert np.all(np.abs(np.log(found / np.asarray(expected))) <= 4 * cov + 1e-9)
    assert np.all(cov < 0.1)


def test_precise_frame():
    dt = frame("precise")
    five_digits(dt["modes"]["pf"], [3.4096e-6, 1.6020e-6, 6.7281e-12, 9.1368e-6])
    np.testing.assert_allclose(dt["system_bounds"]["frechet"], [9.1368e-6, 1.4148e-5], rtol=4e-5)
    five_digits(dt["system_bounds"]["ditlevsen"], 1.3228e-5)
    assert (dt["modes"]["method"] == "closed form").all()
    assert_near(dt["estimate"]["pf"], dt["estimate"]["cov"], 1.3228e-5)
    assert dt["estimate"]["n_evals"] <= 10_000
    assert dt["modes"]["share"].idxmax() == "g4"


def test_frame_with_an_uncertain_load():
    dt = frame("uncertain_load")
    bounds = dt["system_bounds"]
    five_digits(
        dt["modes"]["pf"].sel(bound="lower"), [2.64662e-6, 1.21401e-6, 6.72815e-12, 4.38048e-6]
    )
    five_digits(
        dt["modes"]["pf"].sel(bound="upper"), [7.17076e-6, 3.61337e-6, 6.72815e-12, 1.16099e-5]
    )
    five_digits(bounds["frechet"], [[4.38048e-6, 1.16099e-5], [8.24112e-6, 2.23941e-5]])
    five_digits(bounds["frechet_exact"], [[5.61231e-6, 1.16099e-5], [1.36547e-5, 1.54706e-5]])
    five_digits(dt["frechet_extremes"]["mu_V"], [[1.1, 0.95], [1.05497, 0.95]])
    assert_near(dt["estimate"]["pf"], dt["estimate"]["cov"], [1.2325e-5, 1.47751e-5])
    assert (dt.attrs["independence"], dt.attrs["independences_coincide"]) == ("strong", 0)


def test_frame_with_wide_means():
    dt = frame("wide_means")
    five_digits(
        dt["modes"]["pf"].sel(bound="lower"), [7.64097e-8, 8.69605e-8, 5.38242e-15, 4.159e-7]
    )
    five_digits(
        dt["modes"]["pf"].sel(bound="upper"), [0.0160766, 8.92689e-4, 7.85493e-3, 0.0160766]
    )
    five_digits(np.diag(dt["system_bounds"]["frechet"]), [4.159e-7, 0.0409007])
    five_digits(np.diag(dt["system_bounds"]["frechet_exact"]), [8.07377e-7, 0.0285259])
    assert_near(dt["estimate"]["pf"], dt["estimate"]["cov"], [1.93131e-6, 0.0266221])
    assert dt["estimate"]["n_evals"] <= 40_000


@pytest.mark.parametrize("inputs", ["precise", "wide_means"])
def test_result_is_read_without_the_model(inputs, tmp_path):
    frame(inputs).to_netcdf(tmp_path / "frame.nc")
    dt = pmr.load(tmp_path / "frame.nc")
    xr.testing.assert_equal(dt["modes"].to_dataset(), frame(inputs)["modes"].to_dataset())
    assert list(system_tables(dt)["Modes"].index) == ["g1", "g2", "g3", "g4"]
    assert "Fréchet" in repr(pmr.summary(dt))
    assert "fail" not in set(pmr.diagnose(dt)["verdict"])
    assert {"mode", "bound", "system"} <= set(pmr.plot_modes(dt, backend="none").viz.children)


@pytest.mark.parametrize("backend", ["matplotlib", "bokeh", "plotly"])
def test_plot_on_each_backend(backend):
    plot = pmr.plot_modes(frame("precise"), backend=backend, visuals={"failed": False})
    assert "share" in plot.viz.children and "failed" not in plot.viz.children


def test_plot_refuses_a_result_without_modes():
    dt = pmr.estimate("g1", model=portal_frame.build_model(), **QUIET)
    with pytest.raises(pmr.ReliabilityError, match="no modes"):
        pmr.plot_modes(dt)


@pytest.mark.parametrize(("k", "n", "beta"), [(1, 50, 4.5), (2, 5, 3), (1, 1, 3), (2, 2, -1)])
def test_independent_modes(k, n, beta):
    with pm.Model():
        x = pm.Normal("x", shape=n)
        dt = pmr.system_bounds(pmr.k_out_of_n("g", k, *(beta - x[i] for i in range(n))), **QUIET)
    p, bounds = norm.sf(beta), dt["system_bounds"]
    exact = binom.sf(k - 1, n, p)
    five_digits(bounds["frechet"], [max((n * p - k + 1) / (n - k + 1), p * (k == 1), 0), n * p / k])
    assert_near(dt["estimate"]["pf"], dt["estimate"]["cov"], exact)
    assert ("ditlevsen" in bounds) == (k == 1)
    if k == 1:
        assert bounds["ditlevsen"][0] <= exact * (1 + 1e-12) <= bounds["ditlevsen"][1] * (1 + 1e-9)
        np.testing.assert_allclose(bounds["ditlevsen"], exact, rtol=1e-4)


@pytest.mark.parametrize("method", ["auto", "form"])
def test_curved_and_black_box_modes_match_their_linear_twins(method):
    calls = []

    def solver(x):
        calls.append(len(x))
        return np.sinh(x)

    with pm.Model():
        x, y = pm.Normal("x"), pm.Normal("y")
        a, b, c = 3 - x, 3.1 - 0.95 * x - 0.3 * y, 3.3 - y
        exact = pmr.system_bounds(pmr.series("linear", a, b, c), **QUIET)
        g = pmr.series("g", pm.math.exp(a) - 1, 1e6 * pmr.blackbox(solver, vectorized=True)(b), c)
        dt = pmr.system_bounds(g, method=method, max_evals=30_000, target_cov=None, **QUIET)
    assert list(dt["modes"]["method"] == "closed form") == [False, False, True]
    assert sum(calls) < dt["estimate"]["n_evals"] <= 30_000
    np.testing.assert_allclose(dt["modes"]["pf"], exact["modes"]["pf"], rtol=0.06)
    for name in ("frechet", "ditlevsen"):
        np.testing.assert_allclose(
            dt["system_bounds"][name], exact["system_bounds"][name], rtol=0.06
        )


def test_a_mode_never_seen_to_fail_counts_only_toward_the_upper_bounds():
    with pm.Model():
        x, y = pm.Normal("x"), pm.Normal("y")
        g = pmr.series("g", 4.5 - x, pm.Deterministic("safe", pm.math.maximum(1, 3 - y)))
        with pytest.warns(pmr.ReliabilityWarning, match="Mode 'safe': No failure"):
            dt = pmr.system_bounds(g, **QUIET)
    for name in ("frechet", "ditlevsen"):
        lower, upper = dt["system_bounds"][name].values
        assert lower == pytest.approx(norm.sf(4.5))
        assert upper >= dt["modes"]["pf"].sel(mode="safe")


def test_an_estimate_outside_the_bounds_is_flagged():
    """The solver answers otherwise once its own mode has been estimated."""
    calls = []

    def drifting(x):
        calls.append(len(x))
        return 3 - x + 2 * (sum(calls) > 4000)

    with pm.Model():
        x, y = pm.Normal("x"), pm.Normal("y")
        g = pmr.series("g", pmr.blackbox(drifting, vectorized=True)(x), 5 - y)
        with pytest.warns(pmr.ReliabilityWarning, match="outside the bounds"):
            dt = pmr.system_bounds(g, max_evals=10_000, target_cov=None, **QUIET)
    assert dt.attrs["status"] == "estimates_disagree"
    assert dt["posterior"]["pf"].quantile(0.975) > 0.9 * norm.sf(3)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_exact_frechet_bounds_against_a_grid(k):
    with pm.Model():
        mu, sd = pmr.Interval("mu", -0.6, 0.9), pmr.Interval("sd", 0.7, 1.3)
        x, y = pm.Normal("x", mu, sd), pm.Normal("y", mu**2)
        dt = pmr.system_bounds(pmr.k_out_of_n("g", k, 1 - x, 1.2 + x - y, 1.5 - y), **QUIET)
    mu, sd = np.meshgrid(np.linspace(-0.6, 0.9, 601), np.linspace(0.7, 1.3, 201))
    betas = [(1 - mu) / sd, (1.2 + mu - mu**2) / np.hypot(sd, 1), 1.5 - mu**2]
    p = norm.sf(betas).reshape(3, -1)
    a, b, c = np.sort(p, axis=0)
    lower, upper = {
        1: (c, a + b + c),
        2: (np.maximum(b + c - 1, (a + b + c - 1) / 2), np.minimum(a + b, (a + b + c) / 2)),
        3: (a + b + c - 2, a),
    }[k]
    grid = np.clip([[each.min(), each.max()] for each in (lower, upper)], 0, 1)
    found = dt["system_bounds"]["frechet_exact"].values
    np.testing.assert_allclose(found, grid, rtol=5e-3)
    assert ((found - grid) * [-1, 1] > -1e-8).all()
    np.testing.assert_allclose(dt["modes"]["pf"].T, [p.min(axis=1), p.max(axis=1)], rtol=1e-4)


@pytest.mark.parametrize("enters_directly", [False, True])
def test_intervals_with_simulated_modes(enters_directly):
    with pm.Model():
        shift = pmr.Interval("shift", -0.5, 0.7)
        x = pm.Normal("x") + shift if enters_directly else pm.Normal("x", shift)
        modes = np.exp(3.5) - pm.math.exp(x), pm.math.sinh(3.5 + x), np.exp(4) - pm.LogNormal("y")
        dt = pmr.system_bounds(pmr.series("g", *modes), **QUIET)
    bounds, steady = dt["system_bounds"], norm.sf(4)
    at_kink, at_end = 2 * norm.sf(3.5) + steady, norm.sf([2.8, 4.2]).sum() + steady
    assert_near(dt["modes"]["pf"], dt["modes"]["cov"], norm.sf([[4, 2.8], [4.2, 3], [4, 4]]))
    expected = [[norm.sf(3.5), norm.sf(2.8)], [at_kink, at_end]]
    assert_near(bounds["frechet_exact"], bounds["frechet_exact_cov"], expected)
    assert_near(dt["estimate"]["pf"], dt["estimate"]["cov"], [at_kink, at_end])


def test_a_shortfall_of_a_mode_that_cannot_matter_is_only_a_note():
    with pm.Model():
        x, y = pm.Normal("x"), pm.Normal("y")
        g = pmr.series("g", -x, pm.Deterministic("safe", pm.math.maximum(1, 3 - y)))
        dt = pmr.system_bounds(g, **QUIET)
    assert dt.attrs["status"] == "ok"
    assert "'safe'" in dt.attrs["notes"]
