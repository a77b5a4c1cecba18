"""``posterior=`` after interventions, changed data, and samplers other than PyMC's own."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.errors import InputError
from tests.accuracy import assert_accurate

QUIET = {"random_seed": 0, "progressbar": False}
A, B, NOISE = np.random.default_rng(0).normal(1, 0.1, (3, 2, 1000))
X = np.ones(3)


def pf(g, posterior, **options):
    return pmr.estimate(g, posterior=posterior, **QUIET | options)["estimate"]


def tail(limit, mean, sd=1.0):
    return stats.norm.sf(limit, mean, sd).mean()


@pytest.fixture
def sum_of_two():
    with pm.Model() as model:
        total = pm.Deterministic("total", pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10))
        pm.Deterministic("g", 7 - pm.Normal("new", total))
    return model, az.from_dict({"posterior": {"a": A, "b": B, "total": A + B}})


@pytest.mark.parametrize("shared", [True, False])
def test_an_intervention_stands(sum_of_two, shared):
    model, draws = sum_of_two
    what_if = pm.do(model, {"b": 3.0}, make_interventions_shared=shared)
    assert_accurate(pf("g", draws, model=what_if), tail(7, A + 3))
    by_draw = pmr.pf_posterior("g", draws, model=what_if, **QUIET)
    assert_accurate(by_draw["estimate"], tail(7, A + 3), max_cov=0.1)
    assert list(by_draw["calibration"]["matched"]) == ["a"]


def test_an_intervention_may_be_an_expression_or_on_a_deterministic(sum_of_two):
    model, draws = sum_of_two
    assert_accurate(pf("g", draws, model=pm.do(model, {"b": 2 * model["a"]})), tail(7, 3 * A))
    assert_accurate(pf("g", draws, model=pm.do(model, {"total": 4 * model["a"]})), tail(7, 4 * A))
    random = pm.do(model, {"b": pm.Normal.dist(3, 0.5)})
    assert_accurate(pf("g", draws, model=random), tail(7, A + 3, np.sqrt(1.25)))


def test_a_placeholder_of_pm_data_still_comes_from_the_draws():
    with pm.Model():
        g = 6 - pm.Normal("new", pm.Data("a", 0.0))
        assert_accurate(pf(g, az.from_dict({"posterior": {"a": A}})), tail(6, A))


@pytest.mark.parametrize("change", ["set_data", "do"])
def test_a_latent_variable_below_a_change_is_drawn_again(change):
    latent = A[..., None] * X + 2 * (NOISE[..., None] - 1)
    draws = az.from_dict(
        {"posterior": {"a": A, "f": latent}, "constant_data": {"x": X}, "observed_data": {"y": X}}
    )
    with pm.Model() as model:
        f = pm.Normal("f", pm.Normal("a", 0, 5) * pm.Data("x", X), 0.2, shape=3)
        pm.Normal("y", f, 1, observed=X)
        pm.Deterministic("g", 6 - pm.Normal("new", f[0]))
    assert_accurate(pf("g", draws, model=model), tail(6, latent[..., 0]))
    if change == "set_data":
        pm.set_data({"x": 3 * X}, model=model)
    dt = pmr.estimate(
        "g",
        posterior=draws,
        model=model if change == "set_data" else pm.do(model, {"x": 3 * X}),
        **QUIET,
    )
    assert_accurate(dt["estimate"], tail(6, 3 * A, np.sqrt(1.04)))
    assert "f was drawn again" in dt.attrs["notes"]


def regression(stored):
    draws = az.from_dict(
        {"posterior": stored, "constant_data": {"x": X}, "observed_data": {"y": X}}
    )
    with pm.Model() as model:
        mu = pm.Deterministic("mu", pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * pm.Data("x", X))
        pm.Normal("y", mu, 1, observed=X)
        pm.Deterministic("g", 7 - pm.Normal("new", mu[0]))
    return model, draws


MU = A[..., None] + B[..., None] * X


def test_a_stored_deterministic_is_computed_again_at_new_data_or_refused():
    model, draws = regression({"a": A, "b": B, "mu": MU})
    pm.set_data({"x": 3 * X}, model=model)
    assert_accurate(pf("g", draws, model=model), tail(7, A + 3 * B))
    with pytest.raises(InputError, match="the posterior lacks b"):
        pf("g", regression({"a": A, "mu": MU})[1], model=model)


def test_a_stored_deterministic_that_differs_is_used_where_that_is_sound():
    model, draws = regression({"a": A - 2, "b": B, "mu": MU})
    assert_accurate(pf("g", draws, model=model), tail(7, A + B))
    with model, pytest.raises(InputError, match="'mu' differs"):
        pf(7 - pm.Normal("other", model["a"]), draws)
    pm.set_data({"x": 3 * X}, model=model)
    with pytest.raises(InputError, match="'mu' differs"):
        pf("g", draws, model=model)


def test_a_model_changed_on_purpose_is_refused_with_advice_that_works(sum_of_two):
    _, draws = sum_of_two
    with pm.Model():
        g = 7 - pm.Normal("new", pm.Deterministic("total", pm.Flat("a") + 2 * pm.Flat("b")))
        with pytest.raises(InputError, match="drop 'total' from the posterior"):
            pf(g, draws)
        assert_accurate(
            pf(g, draws["posterior"].to_dataset().drop_vars("total")), tail(7, A + 2 * B)
        )


def test_a_new_observation_is_one_line_and_the_error_shows_it():
    draws = az.from_dict({"posterior": {"a": A}, "observed_data": {"y": X}})
    with pm.Model():
        x = pm.Data("x", X)
        y = pm.Normal("y", pm.Normal("a", 0, 5) * x, 1, observed=pm.Data("seen", X), shape=x.shape)
        pm.set_data({"x": [2.0], "seen": [0.0]})
        for posterior in (draws, None):
            with pytest.raises(InputError, match=r'pmr.new_observation\("y"\)'):
                pf(7 - y[0], posterior)
        assert_accurate(pf(7 - pmr.new_observation("y")[0], draws), tail(7, 2 * A))
        assert pmr.new_observation(y) is pmr.new_observation("y")
        with pytest.raises(InputError, match="not observed"):
            pmr.new_observation("a")


def test_a_calibration_in_the_place_of_the_method_is_told_where_it_goes(sum_of_two):
    model, draws = sum_of_two
    with pytest.raises(InputError, match="posterior="):
        pmr.estimate("g", draws, model=model)


def test_one_element_of_many_is_a_problem_in_one_parameter():
    days = np.random.default_rng(1).normal(1, 0.2, (2, 500, 300))
    draws = az.from_dict({"posterior": {"level": days}})
    with pm.Model():
        g = 5 - pm.Flat("level", shape=300)[-1] - pm.Normal("load")
        dt = pmr.pf_posterior(g, draws, **QUIET)
        ranked = pmr.sensitivity(pmr.estimate(g, posterior=draws, **QUIET), g=g)["importance"]
    assert_accurate(dt["calibrated"], stats.norm.sf(5 - days[..., -1]), max_cov=0.1)
    assert list(ranked["input"].values) == ["load", "level[299]"]
    assert float(ranked["importance"][1]) == pytest.approx(0.04 / 1.04, abs=0.02)


def test_sensitivity_given_data_by_tempering():
    with pm.Model():
        mean = pm.Normal("mean")
        pm.Normal("y", mean, 1, observed=[0.5, 1.5, 0.7, 1.3])
        g = pm.Deterministic("g", 5 - pm.Normal("load", mean))
        found = pmr.sensitivity(pmr.estimate(g, **QUIET))
    assert float(found["importance"]["importance"].sel(input="mean")) == pytest.approx(
        1 / 6, abs=0.03
    )
    assert list(found["sensitivity"]["parameter"].values) == ["load.sigma"]


def test_bambi_whose_stored_intercept_is_not_that_of_its_pymc_model():
    import bambi

    x = np.linspace(0, 4, 60)
    data = pd.DataFrame({"x": x, "y": 10 + x + np.random.default_rng(0).normal(size=60)})
    fitted = bambi.Model("y ~ x", data)
    fit = fitted.fit(500, tune=300, chains=2, cores=1, include_response_params=True, **QUIET)
    posterior = fit["posterior"]
    with fitted.backend.model as model:
        g = 15.5 - pm.Normal("new", model["mu"][30], model["sigma"])
        exact = tail(15.5, posterior["mu"].values[..., 30], posterior["sigma"].values)
        assert_accurate(pf(g, fit), exact)
        fit["posterior"] = posterior.to_dataset().drop_vars("mu")
        with pytest.raises(InputError, match="include_response_params"):
            pf(g, fit)


@pytest.mark.parametrize(
    "sample",
    [
        lambda: pm.sample(chains=2, cores=1, nuts_sampler="nutpie", **QUIET),
        lambda: pm.sample_smc(chains=2, cores=1, **QUIET),
    ],
    ids=["nutpie", "smc"],
)
def test_other_samplers(sample):
    with pm.Model():
        mean, sd = pm.Normal("mean"), pm.LogNormal("sd", 0, 0.05)
        pm.Normal("y", mean, sd, observed=[0.5, 1.5, 0.7, 1.3])
        fit = sample()
        g = 4.5 - pm.Normal("new", mean, sd)
        exact = tail(4.5, fit["posterior"]["mean"].values, fit["posterior"]["sd"].values)
        assert_accurate(pf(g, fit), exact)
