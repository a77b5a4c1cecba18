"""``posterior=`` when the data have changed, with and without a record of the old ones."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.analyses.calibration.draws.calibration_draws import read_calibration
from pymc_reliability.analyses.calibration.draws.density_check import follow_posterior
from pymc_reliability.analyses.calibration.draws.matching import match
from pymc_reliability.errors import InputError
from tests.accuracy import assert_accurate
from validation.calibration_cases import as_posterior

QUIET = {"random_seed": 0, "progressbar": False}
TESTS = np.array([31.2, 33.9, 30.4, 32.8, 31.7])


def means(tests=TESTS, size=2000):
    """Exact draws of the posterior of mu in ``strength``."""
    variance = 1 / (1 / 25 + len(tests) / 4)
    mean = variance * (30 / 25 + tests.sum() / 4)
    return np.random.default_rng(0).normal(mean, np.sqrt(variance), size)


def strength(tests=TESTS, mutable=True, prior_mean=lambda: 30, error=lambda: 2):
    with pm.Model() as model:
        mu = pm.Normal("mu", prior_mean(), 5)
        pm.Normal("tests", mu, error(), observed=pm.Data("results", tests) if mutable else tests)
        pm.Deterministic("g", pm.Normal("R", mu, 2) - pm.Normal("S", 24, 1))
    return model


def recorded(draws, **groups):
    tree = as_posterior(**draws)
    tree["posterior"].attrs["inference_library"] = "pymc"
    for name, values in groups.items():
        tree[name] = az.dict_to_dataset(values, sample_dims=[])
    return tree


def extracted(**draws):
    return az.extract(recorded(draws), keep_dataset=True)


def like_nutpie(**draws):
    tree = as_posterior(**draws)
    tree["sample_stats"] = xr.Dataset({"diverging": False})
    return tree


def whole(**draws):
    return recorded(draws, observed_data={"tests": TESTS})


def matched(model, draws, g="g"):
    return match(model, model[g], read_calibration(draws))


def doubts(model, draws):
    warnings = matched(model, draws).warnings
    assert {each.status for each in warnings} <= {"data_not_used"}
    return " ".join(each.message for each in warnings)


FORMS = pytest.mark.parametrize("form", [whole, extracted, like_nutpie, as_posterior])


@FORMS
def test_observations_that_changed_are_noticed_in_every_form(form):
    draws, model = form(mu=means()), strength()
    assert not doubts(model, draws)
    for new in (np.append(TESTS, [26.1, 25.2]), TESTS - 1, np.tile(TESTS, 3), np.zeros(5)):
        pm.set_data({"results": new}, model=model)
        assert "tests" in doubts(model, draws)


def test_the_warning_reaches_the_status_and_its_advice_works():
    new = np.append(TESTS, [26.1, 25.2])
    model = strength(new, mutable=False)
    with pytest.warns(pmr.ReliabilityWarning, match="observed values of tests differ"):
        dt = pmr.estimate("g", posterior=whole(mu=means()), model=model, **QUIET)
    assert dt.attrs["status"] == "data_not_used"
    exact = stats.norm.cdf(24, means(new, 10**6), np.sqrt(5)).mean()
    assert_accurate(pmr.estimate("g", model=model, **QUIET)["estimate"], exact)


def test_numbers_put_together_by_hand_are_taken_as_they_are():
    model = strength(mutable=False)
    assert not doubts(model, as_posterior(mu=means() - 3))
    assert doubts(model, extracted(mu=means() - 3))


def test_only_rounding_is_forgiven():
    far = 1.7e9 + TESTS
    draws = recorded({"mu": means()}, observed_data={"tests": far})
    assert not doubts(strength(far), draws)
    assert doubts(strength(far + 60), draws)
    single = recorded({"mu": means()}, observed_data={"tests": TESTS.astype("float32")})
    assert not doubts(strength(), single)


def test_draws_that_saw_no_data():
    prior = {"mu": np.random.default_rng(0).normal(30, 5, 2000)}
    beside = whole(mu=means())
    beside["prior"] = as_posterior(**prior)["posterior"]
    for draws in (recorded(prior), recorded(prior, observed_data={}), beside["prior"]):
        assert "tests" in doubts(strength(mutable=False), draws)


@pytest.mark.parametrize("sigma", [None, 0.5])
def test_an_inequality_that_was_added_after_the_fit(sigma):
    with strength() as model:
        pmr.observe_inequality("inspected", model["mu"] < 32.5, sigma=sigma)
    mu = means(size=8000)
    seen = mu + (sigma or 0) * np.random.default_rng(1).normal(size=len(mu)) < 32.5
    assert "inspected" in doubts(model, whole(mu=mu))
    assert not doubts(model, whole(mu=mu[seen][:2000]))


def test_a_change_that_only_the_likelihood_or_a_prior_reads():
    groups = {"observed_data": {"tests": TESTS}, "constant_data": {"it": 2.0}}
    model = strength(error=lambda: pm.Data("it", 2.0))
    draws = recorded({"mu": means(), "other": means()}, **groups)
    assert not doubts(model, draws)
    pm.set_data({"it": 4.0}, model=model)
    assert "likelihood rests on it" in doubts(model, draws)

    with strength(prior_mean=lambda: pm.Data("it", 25.0)) as model:
        other = pm.Normal("other")
        pm.Potential("tie", -(other**2))
        pm.Deterministic("both", model["g"] + other)
    messages = [each.message for each in matched(model, draws, "both").warnings]
    assert any("prior of mu changed" in each for each in messages)


def test_an_intervention_on_an_observed_variable_is_a_change():
    with pm.Model() as model:
        wave = pm.Normal("wave", 5, 1, observed=4.0)
        pm.Deterministic("g", 20 - pm.Normal("stress", pm.Normal("k", 2) * wave))
    k = np.random.default_rng(0).normal(2, 0.1, 400)
    draws = recorded({"k": k, "stress": 4 * k}, observed_data={"wave": 4.0})
    assert matched(pm.do(model, {"wave": 9.0}), draws).names == ["k"]
    assert matched(pm.do(model, {"wave": 4.0}), draws).names == ["stress"]


def test_where_the_density_cannot_be_tried_the_status_says_so():
    def solver(x):
        raise AssertionError

    with pm.Model() as model:
        mu = pm.Normal("mu", 30, 5)
        pm.Normal("tests", pmr.blackbox(solver)(mu), 2, observed=pm.Data("results", TESTS))
        pm.Deterministic("g", pm.Normal("R", mu, 2) - 24)
    assert "no record of tests" in doubts(model, like_nutpie(mu=means()))
    assert not doubts(model, whole(mu=means()))
    assert not doubts(model, as_posterior(mu=means()))


@FORMS
def test_what_no_data_bear_on_comes_from_the_model(form):
    rng, mu = np.random.default_rng(1), means()
    draws = form(mu=mu, R=rng.normal(mu, 2), S=rng.normal(24, 1, len(mu)))
    found = matched(strength(), draws)
    assert (found.names, found.warnings) == (["mu"], [])


def test_draws_with_a_law_of_their_own_may_come_from_other_data():
    draws = {"mu": means(), "S": np.random.default_rng(1).normal(25, 0.3, 2000)}
    by_hand = matched(strength(), as_posterior(**draws))
    assert (by_hand.names, by_hand.warnings) == (["mu", "S"], [])
    assert "declare as pm.Flat" in doubts(strength(), extracted(**draws))
    with pm.Model() as model:
        mu = pm.Normal("mu", 30, 5)
        pm.Normal("tests", mu, 2, observed=TESTS)
        pm.Deterministic("g", pm.Normal("R", mu, 2) - pm.Flat("S"))
    flat = matched(model, extracted(**draws))
    assert (flat.names, flat.warnings) == (["mu", "S"], [])


def latent(store):
    """f = a·x + noise is measured. The draws are exact, at x = 1."""
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 1) * pm.Data("x", 1.0)
        f = pm.Normal("f", pm.Deterministic("mean", mean) if store else mean, 1)
        pm.Normal("y", f, 1, observed=3.0)
        pm.Deterministic("g", 6 - pm.Normal("new", f))
    cov = np.linalg.inv([[2, -1], [-1, 2]])
    a, f = np.random.default_rng(0).multivariate_normal(cov @ [0, 3], cov, 2000).T
    return model, {"a": a, "f": f} | ({"mean": a} if store else {})


@pytest.mark.parametrize("form", [extracted, like_nutpie, as_posterior])
def test_a_latent_variable_below_data_with_no_record(form):
    model, draws = latent(store=False)
    assert not doubts(model, form(**draws))
    pm.set_data({"x": 2.0}, model=model)
    assert "draws of f hold for the x of their time" in doubts(model, form(**draws))


@pytest.mark.parametrize("form", [like_nutpie, as_posterior])
def test_a_stored_deterministic_shows_whether_the_data_changed(form):
    model, draws = latent(store=True)
    assert matched(model, form(**draws)).names == ["f"]
    pm.set_data({"x": 2.0}, model=model)
    dt = pmr.estimate("g", posterior=form(**draws), model=model, **QUIET)
    assert_accurate(dt["estimate"], stats.norm.sf(6, 2 * draws["a"], np.sqrt(2)).mean())


def test_a_stored_deterministic_that_cannot_be_rebuilt_or_is_undefined():
    model, draws = latent(store=True)
    with model:
        pm.Deterministic("h", 6 - pm.Normal("other", model["mean"]))
        pm.Deterministic("k", 6 - pm.Deterministic("root", pm.math.sqrt(pm.Normal("b"))))
    [warning] = matched(model, extracted(mean=draws["mean"]), "h").warnings
    assert "draws of mean hold for the x" in warning.message
    with pytest.raises(InputError, match="'root' differs"):
        matched(model, as_posterior(b=-np.ones(8), root=np.ones(8)), "k")


def test_shuffled_draws_do_not_hide_chains_that_disagree():
    apart = as_posterior(mu=means() + np.repeat([0, 0, 0, 1.0], 500))
    with pm.Model() as model:
        pm.Deterministic("g", pm.Normal("R", pm.Flat("mu"), 2) - 24)
    shuffled = az.extract(apart, num_samples=1000, random_seed=0, keep_dataset=True)
    stuck = as_posterior(mu=np.repeat([30.0, 31, 32, 33], 100))
    for draws in (shuffled, stuck):
        assert [each.status for each in matched(model, draws).warnings] == ["poor_r_hat"]


def test_nutpie_s_own_output():
    import nutpie

    x = np.linspace(0, 10, 12)
    y = 2 + 0.5 * x + np.random.default_rng(0).normal(size=12)
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 10), pm.Normal("b", 0, 10)
        sd, position = pm.HalfNormal("sd"), pm.Data("position", 5.0)
        pm.Normal("y", a + b * x, sd, observed=pm.Data("readings", y))
        g = pm.Deterministic("g", pm.Normal("limit", 12, 2) - pm.Normal("demand", a + b * position))
        compiled = nutpie.compile_pymc_model(model)
        fit = nutpie.sample(compiled, chains=2, cores=1, seed=1, progress_bar=False)
        pm.set_data({"position": 12.0})
        mean = (fit["posterior"]["a"] + 12 * fit["posterior"]["b"]).values
        for draws in (fit, az.extract(fit)):
            found = pmr.estimate(g, posterior=draws, **QUIET)["estimate"]
            assert_accurate(found, stats.norm.sf(12, mean, np.sqrt(5)).mean())
        pm.set_data({"readings": y + 1})
    assert doubts(model, fit) and doubts(model, az.extract(fit))


def test_the_density_check_holds_at_ends_and_with_discrete_and_multivariate_variables():
    rng, counts, seen = np.random.default_rng(0), np.array([5, 1, 9]), np.array([0.4, 1.7, 1.1])
    with pm.Model() as model:
        pm.Multinomial("counts", 15, pm.Dirichlet("p", np.ones(3)), observed=counts)
        pm.Uniform("seen", 0, pm.Pareto("end", 1, 1), observed=seen)
        pm.Bernoulli("alarm", 0.1 + 0.8 * pm.Bernoulli("leak", 0.5), observed=1)
    draws = {
        "p": rng.dirichlet(1 + counts, 2000),
        "end": 1.7 * (1 + rng.pareto(4, 2000)),
        "leak": rng.binomial(1, 0.9, 2000),
    }

    def verdict(**others):
        return follow_posterior(model, read_calibration(as_posterior(**draws | others)))

    assert verdict() is True
    assert verdict(p=rng.dirichlet([6, 5, 7], 2000)) is False
    assert verdict(end=draws["end"] - 0.01) is False


@pytest.mark.parametrize("centred", [True, False])
def test_bambi_in_every_form(centred):
    import bambi

    x = np.linspace(10, 14, 40)
    data = pd.DataFrame({"x": x, "y": x + np.random.default_rng(0).normal(size=40)})
    fitted = bambi.Model("y ~ x", data, center_predictors=centred)
    fitted.set_alias({"Intercept": "level"})
    fit = fitted.fit(400, tune=400, chains=2, cores=1, **QUIET)
    values = {name: each.values for name, each in fit["posterior"].data_vars.items()}
    exact = stats.norm.sf(16, values["level"] + 14 * values["x"], values["sigma"]).mean()
    with fitted.backend.model:
        g = 16 - pmr.new_observation("y")[-1]
        for draws in (fit, az.extract(fit), az.from_dict({"posterior": values})):
            if centred:
                with pytest.raises(InputError, match="Bambi stores level"):
                    pmr.estimate(g, posterior=draws, **QUIET)
            else:
                assert_accurate(pmr.estimate(g, posterior=draws, **QUIET)["estimate"], exact)
    with pm.Model():
        g = 16 - pm.Normal("y", pm.Flat("level") + 14 * pm.Flat("x"), pm.HalfFlat("sigma"))
        assert_accurate(pmr.estimate(g, posterior=az.extract(fit), **QUIET)["estimate"], exact)
