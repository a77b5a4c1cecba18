import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy.special import ndtr

import pymc_reliability as pmr
from pymc_reliability.errors import InputError
from tests.accuracy import assert_accurate
from validation.calibration_cases import Conjugate, as_posterior, in_the_tail, mean_and_spread

QUANTILES = [0.05, 0.5, 0.95]


def by_draw(model, posterior, over=None, **options):
    return pmr.pf_posterior(
        "g", posterior, over, model=model, random_seed=0, progressbar=False, **options
    )


def assert_matches(dt, exact):
    pf, cov = (dt["calibrated"][name].values.ravel() for name in ("pf", "cov"))
    np.testing.assert_allclose(np.quantile(pf, QUANTILES), np.quantile(exact, QUANTILES), 0.15)
    assert np.mean(np.abs(np.log(pf / exact)) < 4 * cov) > 0.95
    assert np.quantile(cov, 0.95) < 0.15
    assert np.abs(np.log(pf / exact)).max() < 0.7
    assert_accurate(dt["estimate"], exact.mean(), 0.08)
    assert dt["estimate"]["n_evals"] <= 50_000


@pytest.fixture(scope="module")
def result():
    base = Conjugate(10)
    mu = base.draws(0, 1000)
    posterior = as_posterior(mu=mu)["posterior"].to_dataset()
    posterior = posterior.assign_coords(chain=[1, 3, 5, 7], draw=100 + np.arange(250))
    return by_draw(base.build(data=False), posterior, "mu"), base.pf_given(mu)


def test_the_tree_keeps_spread_and_simulation_error_apart(result, tmp_path):
    dt, exact = result
    assert_matches(dt, exact)
    assert list(dt["calibrated"]["chain"]) == [1, 3, 5, 7]
    assert dt["calibrated"]["draw"][0] == 100
    assert dt["calibrated"]["log10_pf"].std() > 5 * dt["posterior"]["log10_pf"].std()
    assert "log10_pf" in az.summary(dt, group="calibrated").index
    dt.to_netcdf(tmp_path / "result.nc")
    text = repr(pmr.summary(pmr.load(tmp_path / "result.nc")))
    assert "Spread due to limited data" in text
    assert "Simulation error" in text


@pytest.mark.parametrize(("direct", "approach"), [(False, "reweighting"), (True, "interpolation")])
def test_two_parameters(direct, approach):
    model, posterior, exact = mean_and_spread(30, direct, size=1000)
    dt = by_draw(model, posterior, ["mu", model["sigma"]])
    assert dt.attrs["method_used"] == approach
    assert_matches(dt, exact)


def test_a_calibrated_input_outside_over_is_not_left_to_its_prior():
    model, posterior, exact = mean_and_spread(100, False, size=400)
    dt = by_draw(model, posterior, ["mu"])
    assert "sigma went with each draw too" in dt.attrs["notes"]
    assert_matches(dt, exact)


def test_a_black_box_with_a_direct_parameter():
    with pm.Model() as model:
        margin = pmr.blackbox(lambda a, x: np.exp(a) - np.exp(x), vectorized=True)
        pm.Deterministic("g", margin(pm.Flat("a"), pm.Normal("x")))
    a = np.random.default_rng(0).normal(4, 0.3, 400)
    assert_matches(by_draw(model, as_posterior(a=a), max_evals=25_000), ndtr(-a))


def test_draws_that_hardly_overlap():
    base = in_the_tail()
    mu = base.draws(0, 1000)
    with pytest.warns(pmr.ReliabilityWarning, match="carry the mean"):
        dt = by_draw(base.build(data=False), as_posterior(mu=mu))
    assert_matches(dt, base.pf_given(mu))


def test_a_support_that_moves():
    with pm.Model() as model:
        pm.Deterministic("g", 1 - pm.Uniform("x", 0, pm.Flat("top")))
    top = np.random.default_rng(0).normal(1.02, 0.015, 400)
    with pytest.warns(pmr.ReliabilityWarning, match="No failure was found for"):
        dt = by_draw(model, as_posterior(top=top), max_evals=30_000)
    pf, cov = (dt["calibrated"][name].values.ravel() for name in ("pf", "cov"))
    assert np.isinf(cov[top <= 1]).all()
    assert (pf > 0).all()
    np.testing.assert_allclose(pf[top > 1.01], 1 - 1 / top[top > 1.01], rtol=0.25)


@pytest.mark.parametrize("method", ["auto", "form"])
def test_few_distinct_draws_get_a_run_each(method):
    with pm.Model() as model:
        pm.Deterministic("g", 5 - pm.Poisson("flaws", 1) - pm.Normal("x"))
    flaws = np.random.default_rng(0).integers(0, 3, 400)
    dt = by_draw(model, as_posterior(flaws=flaws), method=method)
    assert len(dt["parts"].children) == 3
    np.testing.assert_allclose(dt["calibrated"]["pf"].values.ravel(), ndtr(flaws - 5.0), rtol=0.12)


def test_a_small_cap_holds_and_warns():
    model, posterior, _ = mean_and_spread(8, False, size=400)
    with pytest.warns(pmr.ReliabilityWarning, match="c.o.v. above"):
        dt = by_draw(model, posterior, max_evals=2400)
    assert dt["estimate"]["n_evals"] <= 2400


def test_bad_parameters_are_refused():
    with pm.Model() as model:
        pm.Normal("idle")
        pm.Deterministic("g", 4 - pm.Normal("x", pm.Normal("mu")))
    draws = np.random.default_rng(0).normal(size=400)
    posterior = as_posterior(mu=draws, idle=draws)
    for over, words in [
        ("nu", "no variable 'nu'"),
        ("x", "does not hold x"),
        (["mu", "idle"], "does not depend on idle"),
        ([], "empty"),
    ]:
        with pytest.raises(InputError, match=words):
            by_draw(model, posterior, over)
    with pytest.raises(InputError, match="nothing in 'g' is random"):
        by_draw(model, as_posterior(x=draws))
    with pytest.raises(InputError, match="max_evals"):
        by_draw(model, posterior, max_evals=100)


def test_plots_show_the_draws_and_the_target(result):
    dt, _ = result
    pf = dt["calibrated"]["pf"].values.ravel()
    [axes] = pmr.plot_calibrated(dt, target=1e-7, backend="matplotlib").viz["figure"].item().axes
    assert (axes.get_xlabel(), axes.get_yscale()) == ("mu", "log")
    np.testing.assert_allclose(axes.collections[0].get_offsets()[:, 1], pf)
    assert f"exceeded by {np.mean(pf > 1e-7):.1%}" in axes.get_legend_handles_labels()[1][-1]

    options = {"random_seed": 0, "progressbar": False}
    updated = pmr.estimate("g", model=Conjugate(5).build(), **options)
    for plot in (pmr.plot_updating(updated, target=1e-6), pmr.plot_updating(dt, updated)):
        [axes] = plot.viz["figure"].item().axes
        labels = [label.get_text() for label in axes.get_yticklabels()]
        assert labels == ["after the data", "before the data"]
    plt.close("all")
    for backend in ("bokeh", "plotly", "none"):
        assert "draws" in pmr.plot_calibrated(dt, backend=backend).viz
        assert "dist" in pmr.plot_updating(dt, target=1e-6, backend=backend).viz

    with pm.Model():
        plain = pmr.estimate(3 - pm.Normal("x"), **options)
    for call in (
        lambda: pmr.plot_updating(plain),
        lambda: pmr.plot_calibrated(updated),
        lambda: pmr.plot_calibrated(dt, "nu"),
        lambda: pmr.plot_calibrated(dt, coords={"site": 0}),
    ):
        with pytest.raises(InputError):
            call()
