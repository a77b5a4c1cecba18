import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr


def sensitivity(method="auto"):
    options = {"target_cov": 0.02, "max_evals": 4_000_000} if method != "form" else {}
    return pmr.sensitivity(pmr.estimate("g", method, random_seed=1, progressbar=False, **options))


def assert_derivative(dt, name, expected, ceiling=0.16):
    row = dt["sensitivity"].sel(parameter=name)
    # The error of pf is 2%, and the scatter of the scores adds to it.
    assert abs(row["derivative"] - expected) < 4 * row["se"] < ceiling * abs(expected)


@pytest.mark.parametrize("method", ["auto", "subset", "importance", "line", "monte_carlo"])
def test_linear_gaussian_closed_form(method):
    with pm.Model():
        x = pm.Normal("x", pm.Data("mean", 0.0), 1, shape=2)
        pm.Deterministic("g", 3 * np.sqrt(2) - x.sum())
        dt = sensitivity(method)
    # Lines need few samples to find pf, so their scores are the noisiest.
    ceiling = 0.35 if method == "line" else 0.16
    assert_derivative(dt, "x.mu[0]", 3.1338e-3, ceiling)
    assert_derivative(dt, "x.sigma[1]", 6.6478e-3, ceiling)
    assert_derivative(dt, "mean", 2 * 3.1338e-3)


def lognormal_tail(mean, cov):
    sigma = np.sqrt(np.log1p(cov**2))
    return stats.lognorm(sigma, scale=mean * np.exp(-(sigma**2) / 2)).sf(12)


FAMILIES = {
    "moments": (
        lambda **p: pmr.from_moments("x", pm.LogNormal, **p),
        {"mean": 4.0, "cov": 0.3},
        lognormal_tail,
    ),
    "gamma": (
        lambda **p: pm.Gamma("x", **p),
        {"alpha": 2.0, "beta": 2.0},
        lambda alpha, beta: stats.gamma(alpha, scale=1 / beta).sf(12),
    ),
    "exponential": (
        lambda **p: pm.Exponential("x", **p),
        {"lam": 0.8},
        lambda lam: np.exp(-12 * lam),
    ),
    "weibull": (
        lambda **p: pm.Weibull("x", **p),
        {"alpha": 2.0, "beta": 4.0},
        lambda alpha, beta: np.exp(-((12 / beta) ** alpha)),
    ),
    "poisson": (lambda **p: pm.Poisson("x", **p), {"mu": 3.0}, lambda mu: stats.poisson(mu).sf(11)),
    "truncated": (
        lambda **p: pm.Truncated("x", pm.Gumbel.dist(**p), lower=0.5),
        {"mu": 1.0, "beta": 1.0},
        lambda mu, beta: stats.gumbel_r(mu, beta).sf(12) / stats.gumbel_r(mu, beta).sf(0.5),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_parameters_are_those_the_user_gave(name):
    declare, params, tail = FAMILIES[name]
    with pm.Model():
        pm.Deterministic("g", 12 - declare(**params))
        dt = sensitivity()
    for key, value in params.items():
        rise = tail(**params | {key: value + 1e-5}) - tail(**params | {key: value - 1e-5})
        assert_derivative(dt, f"x.{key}", rise / 2e-5)


def test_parent_of_a_hierarchy():
    with pm.Model():
        pm.Deterministic("g", 5 - pm.Normal("x", pm.Normal("centre", 0, 1), 1))
        dt = sensitivity()
    assert_derivative(dt, "centre.mu", stats.norm(0, np.sqrt(2)).pdf(5))
    assert "x.mu" not in dt["sensitivity"]["parameter"]


def test_what_the_score_cannot_see_is_nan_with_a_reason():
    with pm.Model():
        shift = pm.Data("shift", 1.0)
        pm.Deterministic("g", 4 + shift - pm.Normal("x", shift) - pm.Uniform("y", 0, 1))
        dt = sensitivity()
    assert dt["sensitivity"]["derivative"].sel(parameter=["shift", "y.upper"]).isnull().all()
    assert "directly" in dt.attrs["notes"]
    assert "edge" in dt.attrs["notes"]


@pytest.mark.parametrize("method", ["auto", "form"])
def test_ranking_gives_importance_factors_even_for_symmetric_regions(method):
    with pm.Model():
        small, large = pm.Normal("small", 0, 1), pm.Normal("large", 0, 2)
        pm.Deterministic("g", 9 - abs(small + large))
        ranking = sensitivity(method)["importance"]
    assert list(ranking["input"].values) == ["large", "small"]
    assert ranking["importance"].values == pytest.approx([0.8, 0.2], abs=0.03)


def test_changed_data_are_refused():
    with pm.Model():
        pm.Deterministic("g", 3 - pm.Normal("x", pm.Data("mean", 0.0)))
        dt = pmr.estimate("g", random_seed=1, progressbar=False)
        pm.set_data({"mean": 1.0})
        with pytest.raises(pmr.ReliabilityError, match="differ"):
            pmr.sensitivity(dt)


def test_elasticity_is_the_slope_on_logarithmic_axes():
    with pm.Model():
        pm.Deterministic("g", 35 - pm.Normal("x", 20, 5))
        rows = sensitivity()["sensitivity"].sel(parameter=["x.mu", "x.sigma"])
    exact = stats.norm.pdf(3) / stats.norm.sf(3) * np.array([20 / 5, 3])
    assert list(rows["value"]) == [20, 5]
    assert np.all(abs(rows["elasticity"] - exact) < 4 * rows["elasticity_se"])
    assert np.all(4 * rows["elasticity_se"] < 0.05 * exact)
