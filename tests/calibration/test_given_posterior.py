import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.special import ndtr

import pymc_reliability as pmr
from pymc_reliability.errors import InputError
from tests.accuracy import ON_TARGET, SUBSET, assert_accurate, assert_unbiased
from validation.calibration_cases import Conjugate, as_posterior, in_the_tail
from validation.tools import replicate


def estimate(model, posterior, seed=0, **options):
    return pmr.estimate(
        "g", model=model, posterior=posterior, random_seed=seed, progressbar=False, **options
    )


def assert_near(dt, pf):
    assert_accurate(dt["estimate"], pf, SUBSET if dt.attrs["method"] == "subset" else ON_TARGET)


@pytest.fixture(scope="module")
def simple():
    base = Conjugate(20)
    mu = base.draws(0, 1000)
    return base.build(data=False), as_posterior(mu=mu), base.pf_given(mu).mean()


@pytest.mark.parametrize("n", [5, 500])
def test_unbiased_for_the_average_over_the_draws(n):
    base = Conjugate(n)
    model, mu = base.build(data=False), base.draws(0)
    posterior, exact = as_posterior(mu=mu), base.pf_given(mu)
    runs = replicate(lambda seed: estimate(model, posterior, seed), exact.mean(), 12)
    assert_unbiased(runs.ratio, 0.07)  # the manual has 0.032 and 0.025
    assert runs.coverage >= 0.75
    effective = estimate(model, posterior)["calibration"]["effective_draws"]
    assert float(effective) == pytest.approx(exact.sum() ** 2 / (exact @ exact), rel=0.4)


def test_a_calibration_from_pm_sample_in_the_same_model():
    base = Conjugate(20)
    with base.build() as model:
        idata = pm.sample(1000, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
    dt = estimate(model, idata)
    assert list(dt["calibration"]["matched"].values) == ["mu"]
    assert "draws of R, S were not used" in dt.attrs["notes"]
    exact = base.pf_given(idata["posterior"]["mu"].values)
    assert_near(dt, exact.mean())
    by_draw = pmr.pf_posterior("g", idata, model=model, random_seed=0, progressbar=False)
    np.testing.assert_allclose(by_draw["calibrated"]["pf"], exact, rtol=0.3)


def test_the_likelihood_is_never_evaluated():
    def solver(x):
        raise AssertionError

    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("y", pmr.blackbox(solver)(mu), 1, observed=0.0)
        pm.Deterministic("g", 4 - pm.Normal("x", mu))
    mu = np.random.default_rng(0).normal(0, 0.1, 400)
    dt = estimate(model, as_posterior(mu=mu))
    assert dt["estimate"]["n_likelihood_evals"] == 0
    assert dt.attrs.get("failed_evaluations", 0) == 0
    assert_near(dt, ndtr(mu - 4).mean())


def test_draws_are_taken_jointly_and_keep_their_dims():
    rng = np.random.default_rng(0)
    a = rng.normal(0, 1, (2000, 2))
    b = rng.normal(0, 0.1, 2000) - a.sum(axis=1)
    with pm.Model(coords={"site": ["x", "y"]}) as model:
        total = pm.Flat("a", dims="site").sum() + pm.Flat("b")
        pm.Deterministic("g", 4.5 - total - pm.Normal("load"))
    posterior = as_posterior(a=a, b=b)["posterior"].to_dataset().rename(a_dim_0="site")
    posterior = posterior.assign_coords(site=["x", "y"])
    dt = estimate(model, posterior.transpose("site", ...))
    assert_near(dt, ndtr(a.sum(axis=1) + b - 4.5).mean())
    assert dt["failure"]["a"].dims == ("chain", "draw", "site")
    with pytest.raises(InputError, match=r"coordinates of 'a'.*\[x, y\].*\[y, x\]"):
        estimate(model, posterior.assign_coords(site=["y", "x"]))
    with pytest.raises(InputError, match=r"'a' has shape \(2,\).*\(1,\)"):
        estimate(model, posterior.isel(site=[0]))


def test_every_form_of_posterior_gives_one_result(simple, tmp_path):
    model, posterior, _ = simple
    posterior.to_netcdf(tmp_path / "calibration.nc")
    dataset = posterior["posterior"].to_dataset()
    forms = [tmp_path / "calibration.nc", posterior["posterior"], dataset]
    forms.append(dataset.stack(sample=["chain", "draw"]))
    dt = estimate(model, posterior)
    assert {float(estimate(model, form)["estimate"]["pf"]) for form in forms} == {
        float(dt["estimate"]["pf"])
    }
    dt.to_netcdf(tmp_path / "result.nc")
    assert "jointly: mu" in repr(pmr.summary(pmr.load(tmp_path / "result.nc")))


@pytest.mark.parametrize("method", ["subset", "importance"])
def test_other_methods_keep_to_the_cap(simple, method):
    model, posterior, exact = simple
    dt = estimate(model, posterior, method=method, max_evals=12_000, target_cov=None)
    assert 9000 < dt["estimate"]["n_evals"] <= 12_000
    assert_accurate(dt["estimate"], exact, 0.8 if method == "subset" else ON_TARGET)


def test_a_system_with_modes_in_different_units():
    with pm.Model() as model:
        x = pm.Normal("x", pm.Flat("mu"))
        pmr.series("g", 1e6 * (4.5 - x), 1e-3 * (7 - pm.Normal("y")))
    mu = np.random.default_rng(0).normal(0, 0.2, 1000)
    assert_near(estimate(model, as_posterior(mu=mu), method="subset"), ndtr(mu - 4.5).mean())


@pytest.mark.parametrize("seed", range(3))
def test_failure_in_the_tail_warns_and_widens(seed):
    base = in_the_tail()
    with pytest.warns(pmr.ReliabilityWarning, match="without posterior="):
        dt = estimate(base.build(data=False), as_posterior(mu=base.draws(seed)))
    assert dt.attrs["status"] == "posterior_tail"
    low, high = dt["posterior"]["pf"].quantile([0.025, 0.975])
    assert low < base.pf < high


def test_a_limit_state_of_the_draws_alone_is_counted():
    with pm.Model() as model:
        pm.Deterministic("g", pm.Data("limit", 1.0) - pm.Flat("x"))
        x = np.random.default_rng(0).standard_normal(2000)
        dt = estimate(model, as_posterior(x=x))
        assert float(dt["estimate"]["pf"]) == pytest.approx(np.mean(x >= 1))
        assert dt["posterior"]["pf"].std() == pytest.approx(np.sqrt(0.133 / 2000), rel=0.3)
        pm.set_data({"limit": 5.0})
        with pytest.warns(pmr.ReliabilityWarning, match="beyond all 2,000 draws"):
            dt = estimate(model, as_posterior(x=x))
    assert float(dt["estimate"]["pf"]) == pytest.approx(3 / 2000, rel=0.15)


def test_doubtful_calibrations_warn(simple):
    model, posterior, _ = simple
    diverged = posterior.copy()
    flags = np.arange(1000).reshape(4, 250) < 3
    diverged["sample_stats"] = xr.Dataset({"diverging": (("chain", "draw"), flags)})
    with pytest.warns(pmr.ReliabilityWarning, match="3 divergences"):
        estimate(model, diverged)
    apart = posterior["posterior"].to_dataset() + xr.DataArray([0, 0, 0, 1.0], dims="chain")
    with pytest.warns(pmr.ReliabilityWarning, match="R-hat .* mu"):
        estimate(model, apart)
    other = posterior.copy()
    other["observed_data"] = xr.Dataset({"earlier": 1.0})
    with pytest.warns(pmr.ReliabilityWarning, match="observes tests"):
        estimate(Conjugate(20).build(), other)
    with Conjugate(20).build(data=False) as tested:
        pmr.observe_inequality("inspected", tested["mu"] > 31)
    with pytest.warns(pmr.ReliabilityWarning, match="observes inspected"):
        estimate(tested, other)


def test_bad_posteriors_are_refused(simple, tmp_path):
    model, posterior, _ = simple
    (tmp_path / "text.nc").write_text("not netCDF")
    for bad, words in [
        (as_posterior(nu=np.ones(8)), "shares no variable.*nu.*mu"),
        (as_posterior(mu=np.full(8, np.nan)), "'mu' are not all finite"),
        (as_posterior(mu=np.ones((8, 3))), "shape"),
        (xr.Dataset({"mu": ("row", [1.0])}), "chain and draw"),
        (xr.DataTree.from_dict({"prior": xr.Dataset()}), "no group 'posterior'"),
        (tmp_path / "missing.nc", "no file"),
        (tmp_path / "text.nc", "not a netCDF"),
        ([1.0], "not list"),
    ]:
        with pytest.raises(InputError, match=words):
            estimate(model, bad)
    with pytest.raises(InputError, match="form"):
        estimate(model, posterior, method="form")


def test_no_prior_stands_in_for_what_the_data_inform():
    draws = np.random.default_rng(0).normal(size=400)
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
        pm.Normal("y", mu, sigma, observed=[0.0, 1.0])
        pm.Deterministic("g", 9 - pm.Normal("x", mu, sigma))
    with pytest.raises(InputError, match="data bear on sigma"):
        estimate(model, as_posterior(mu=draws))
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Deterministic("g", 9 - pm.Normal("x", mu) - mu)
    with pytest.raises(InputError, match="holds 'x' but not mu"):
        estimate(model, as_posterior(x=draws))


@pytest.mark.parametrize("repeats", [1, 16])
def test_the_error_of_finitely_many_draws_allows_for_autocorrelation(repeats):
    base = Conjugate(50)
    mu = base.draws(0, 400)
    dt = estimate(base.build(data=False), as_posterior(mu=np.repeat(mu, repeats)), target_cov=0.01)
    exact = base.pf_given(mu)
    error = exact.std() / exact.mean() / np.sqrt(400)
    assert float(dt["calibration"]["draw_cov"]) == pytest.approx(error, rel=0.35)
    assert float(np.log(dt["posterior"]["pf"]).std()) == pytest.approx(error, rel=0.35)
