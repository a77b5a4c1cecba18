import json

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_reliability as pmr
from pymc_reliability.errors import InputError
from pymc_reliability.graph.model_function import model_function
from pymc_reliability.inputs.fields import expansions
from validation.process_problems import DIFFUSION, diffusion

QUIET = {"random_seed": 1, "progressbar": False}
cov = pm.gp.cov


def grid(*lengths):
    axes = np.meshgrid(*(np.linspace(0, 1, n) for n in lengths))
    return np.random.default_rng(0).permutation(np.stack(axes, -1).reshape(-1, len(lengths)))


def scattered(count, dim):
    return np.random.default_rng(0).random((count, dim))


def rough(points, length):
    return cov.Matern12(points.shape[1], ls=length), np.exp(-cdist(points, points) / length)


def smooth(points, length):
    exact = np.exp(-cdist(points, points, "sqeuclidean") / 2 / length**2)
    return cov.ExpQuad(points.shape[1], ls=length), exact


@pytest.mark.parametrize(
    ("points", "kernel", "length", "is_large", "method"),
    [
        (scattered(60, 2), rough, 0.3, False, "a full factor"),
        (scattered(60, 1), smooth, 0.3, False, "Karhunen–Loève"),
        (5e6 + scattered(60, 1), smooth, 0.3, False, "Karhunen–Loève"),
        (grid(101), rough, 0.01, True, "FFT"),
        (grid(12, 9), rough, 0.1, True, "FFT"),
        (grid(5, 6, 4), smooth, 0.1, True, "FFT"),
        (grid(80), smooth, 3.0, True, "Karhunen–Loève"),
        (scattered(100, 3), rough, 0.3, True, "a full factor"),
    ],
)
def test_every_expansion_gives_the_covariance(
    monkeypatch, points, kernel, length, is_large, method
):
    if is_large:
        for name, value in {"_MOST_DENSE": 10, "_MOST_TERMS": 30, "_BLOCK_ROWS": 16}.items():
            monkeypatch.setattr(expansions, name, value)
    cov_func, exact = kernel(points, length)
    weights = np.random.default_rng(1).normal(size=len(points))
    with pm.Model() as model:
        g = pmr.RandomField("f", points, 4 * cov_func) @ weights
    function = model_function(model, g)
    factor = function.physical(np.eye(function.dim))["f"].T
    np.testing.assert_allclose(factor @ factor.T, 4 * exact, atol=5e-4)
    slope = function.limit_state().value_and_gradient(np.zeros((1, function.dim)))[1]
    np.testing.assert_allclose(slope[0], weights @ factor, atol=1e-10)
    assert model["f_normals"].tag.expansion[0] == method


def test_pymc_draws_a_field_with_its_marginal_and_dims():
    with pm.Model(coords={"cell": np.linspace(0, 1, 3000)}) as model:
        kernel = 7 * cov.Matern12(1, ls=0.001) + cov.WhiteNoise(1.0)
        law = pm.Weibull.dist(2, 3)
        field = pmr.RandomField("f", model.coords["cell"], kernel, marginal=law, dims="cell")
    drawn = pm.draw(field, 40, random_seed=1, mode="FAST_COMPILE")[:, ::30]
    assert stats.kstest(drawn.ravel(), stats.weibull_min(2, scale=3).cdf).pvalue > 0.001
    assert model.named_vars_to_dims["f"] == ("cell",)


def test_diffusion_keeps_all_its_variance_unless_told_otherwise():
    whole, cut = (pmr.estimate("g", model=diffusion(terms=n), **QUIET) for n in (None, 150))
    assert float(whole.estimate["pf"]) == pytest.approx(DIFFUSION, rel=0.08)
    assert float(cut.estimate["pf"]) == pytest.approx(1.58e-4, rel=0.08)
    assert json.loads(whole.attrs["variance_kept"]) == {"a": 1.0}
    assert 0.87 <= json.loads(cut.attrs["variance_kept"])["a"] < 0.88
    assert "would raise pf" in cut.attrs["notes"]


def sd_of_mean(x, length):
    return np.sqrt(np.exp(-np.abs(x[:, None] - x) / length).mean())


@pytest.mark.parametrize("size", [20, 401])
def test_a_random_length_and_amplitude(size):
    x, (nodes, weights) = np.linspace(0, 1, size), np.polynomial.hermite_e.hermegauss(15)
    sds = np.outer([sd_of_mean(x, 0.1 * np.exp(0.3 * z)) for z in nodes], np.exp(0.1 * nodes))
    exact = weights @ stats.norm.sf(1.7 / sds) @ weights / (2 * np.pi)
    with pm.Model():
        length, sd = pm.LogNormal("length", np.log(0.1), 0.3), pm.LogNormal("sd", 0, 0.1)
        field = pmr.RandomField("f", x, sd**2 * cov.Matern12(1, ls=length))
        found = pmr.estimate(1.7 - field.mean(), **QUIET).estimate
    assert float(found["pf"]) == pytest.approx(exact, rel=0.15)


def test_an_imprecise_length():
    x = np.linspace(0, 1, 10)
    with pm.Model():
        field = pmr.RandomField("f", x, cov.Matern12(1, ls=pmr.Interval("length", 0.1, 0.3)))
        found = pmr.bounds(1.7 - field.mean(), approach="double_loop", **QUIET).estimate["pf"]
    exact = [stats.norm.sf(1.7 / sd_of_mean(x, length)) for length in (0.1, 0.3)]
    np.testing.assert_allclose(found, exact, rtol=0.15)


def test_an_imprecise_mean():
    x = np.linspace(0, 1, 10)
    with pm.Model():
        law = pm.Normal.dist(pmr.Interval("mean", -0.2, 0.1), 1)
        field = pmr.RandomField("f", x, cov.Matern12(1, ls=0.2), marginal=law)
        found = pmr.bounds(1.7 - field.mean(), **QUIET).estimate["pf"]
    exact = stats.norm.sf(1.7, [-0.2, 0.1], sd_of_mean(x, 0.2))
    np.testing.assert_allclose(found, exact, rtol=0.15)


def test_a_calibrated_length():
    x, lengths = np.linspace(0, 1, 10), np.random.default_rng(0).uniform(0.1, 0.4, 200)
    draws = xr.Dataset({"length": (("chain", "draw"), lengths.reshape(2, -1))})
    with pm.Model():
        field = pmr.RandomField("f", x, cov.Matern12(1, ls=pm.LogNormal("length")))
        found = pmr.estimate(1.7 - field.mean(), posterior=draws, **QUIET).estimate
    exact = np.mean([stats.norm.sf(1.7 / sd_of_mean(x, length)) for length in lengths])
    assert float(found["pf"]) == pytest.approx(exact, rel=0.15)


def test_measurements_condition_a_field():
    x, places, values = np.linspace(0, 1, 30), [3, 20], np.array([1.0, -0.4])
    kernel, prior = rough(x[:, None], 0.3)
    gain = np.linalg.solve(prior[np.ix_(places, places)] + 0.01 * np.eye(2), prior[places, 8])
    exact = stats.norm.sf(4, gain @ values, np.sqrt(1 - gain @ prior[places, 8]))
    with pm.Model():
        field = pmr.RandomField("f", x, kernel)
        pm.Normal("measured", field[places], 0.1, observed=values)
        found = pmr.estimate(4 - field[8], **QUIET).estimate
    assert float(found["pf"]) == pytest.approx(exact, rel=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"X": np.zeros((5, 4))}, "1 to 3 columns"),
        (lambda: {"X": np.zeros((5, 2))}, "input_dim=1"),
        (lambda: {"X": [0, np.nan]}, "not finite"),
        (lambda: {"X": pm.Normal("x", shape=3)}, "fixed numbers"),
        (lambda: {"cov_func": np.eye(5)}, "pm.gp.cov"),
        (lambda: {"cov_func": cov.Constant(2.0) + -1 * cov.ExpQuad(1, 1)}, "semi-definite"),
        (lambda: {"marginal": pm.Normal.dist(np.zeros(3))}, "for 5 points"),
        (
            lambda: {"cov_func": cov.ExpQuad(1, pm.Gamma("l", 2, 1)), "terms": 2},
            "fixed correlation",
        ),
        (lambda: {"cov_func": cov.ExpQuad(1, pm.Gamma("l", 2, 1)), "X": scattered(500, 1)}, "slow"),
    ],
)
def test_what_cannot_work_is_refused(arguments, message):
    with pm.Model() as model, pytest.raises(InputError, match=f"'f': .*{message}"):
        pmr.RandomField("f", **{"X": np.arange(5.0), "cov_func": cov.ExpQuad(1, 1)} | arguments())
    assert "f_normals" not in model.named_vars
