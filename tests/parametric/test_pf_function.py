import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_reliability as pmr
from models import front_axle

QUIET = {"progressbar": False, "random_seed": 1}
sf = stats.norm.sf


def lognormal_sf(x, mean, sd):
    variance = np.log1p((sd / mean) ** 2)
    return sf((np.log(x / mean) + variance / 2) / np.sqrt(variance))


def coupled(a):
    c = pmr.GaussianCopula("c", np.array([[1, 0.5], [0.5, 1]]))
    x = pmr.Marginal("x", pm.Normal.dist(a, 1), level=c[1])
    return 6 - x - pt.log(pmr.Marginal("y", pm.LogNormal.dist(0, 1), level=1 - c[0]))


# The limit state as a function of a ∈ [1, 2], and the exact pf(a).
FAMILIES = {
    "mean": (lambda a: 5 - pm.Normal("x", a, 1), lambda a: sf(5 - a)),
    "spread": (lambda a: 4 - pm.Normal("x", 0, 0.5 + a / 2), lambda a: sf(8 / (1 + a))),
    "moments": (
        lambda a: 9 - pmr.from_moments("x", pm.LogNormal, mean=2 + a, sd=1),
        lambda a: lognormal_sf(9, 2 + a, 1),
    ),
    "shared": (
        lambda a: 8 - pm.Normal("x", a, 1) - pm.Normal("y", 0, a),
        lambda a: sf((8 - a) / np.hypot(1, a)),
    ),
    "shape": (lambda a: 9 - pm.Gamma("x", a, 1), lambda a: stats.gamma.sf(9, a)),
    "discrete": (lambda a: 6.5 - pm.Poisson("x", a), lambda a: stats.poisson.sf(6, a)),
    "hierarchy": (
        lambda a: 6 - pm.Normal("x", pm.Normal("m", a, 1), 1),
        lambda a: sf((6 - a) / np.sqrt(2)),
    ),
    "censored": (
        lambda a: 5 - pm.Censored("x", pm.Normal.dist(a, 1), lower=0, upper=None),
        lambda a: sf(5 - a),
    ),
    "moving edge": (
        lambda a: 0.9 - pm.Uniform("x", 0, a),
        lambda a: 1 - 0.9 / a,
    ),
    "moving truncation": (
        lambda a: 3 - pm.TruncatedNormal("x", 0, 1, lower=a),
        lambda a: sf(3) / sf(a),
    ),
    "copula": (coupled, lambda a: sf(6 - a)),
}


def run(build, **kwargs):
    with pm.Model() as model:
        pm.Deterministic("g", build(pmr.Interval("a", 1, 2)))
    settings = {"max_evals": 12_000, "target_cov": None} | QUIET | kwargs
    return model, pmr.pf_function("g", model=model, **settings)


def assert_close(found, exact, largest_cov):
    assert (found["cov"] < largest_cov).all()
    assert (np.abs(found["pf"] / exact - 1) < 4 * found["cov"]).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_any_family_and_parameter(name):
    build, exact = FAMILIES[name]
    model, dt = run(build)
    a = np.array([1, 1.3, 1.5, 2])
    assert_close(pmr.pf_at(dt, {"a": a}, model=model), exact(a), 0.2)


def test_failure_that_only_the_very_end_of_a_moving_support_allows():
    with pytest.warns(pmr.ReliabilityWarning, match="Few samples"):
        model, dt = run(lambda a: 1.999 - pm.Uniform("x", 0, a))
    assert_close(pmr.pf_at(dt, {"a": 2}, model=model), 0.001 / 2, 0.2)


@pytest.mark.parametrize("method", ["monte_carlo", "importance", "subset", "line", "auto"])
def test_error_bars_hold_for_each_method(method):
    with pm.Model():
        g = 4.5 - pm.Normal("x", pmr.Interval("a", 1, 2), 1) - pm.Normal("y")
        a, seeds = np.array([1.0, 2.0]), 12
        settings = {"max_evals": 12_000, "target_cov": None, "progressbar": False}
        found = [
            pmr.pf_at(pmr.pf_function(g, method, random_seed=seed, **settings), {"a": a})
            for seed in range(seeds)
        ]
    ratio = np.array([each["pf"] for each in found]) / sf((4.5 - a) / np.sqrt(2))
    stated = np.mean([each["cov"] for each in found], axis=0)
    # Plain Monte Carlo sees about 40 failures that count at the safer end.
    assert (stated < (0.2 if method in ("monte_carlo", "subset") else 0.08)).all()
    assert (np.abs(ratio.mean(axis=0) - 1) < 3.5 * stated / np.sqrt(seeds)).all()
    assert (ratio.std(axis=0, ddof=1) < 1.7 * stated).all()


@pytest.fixture(scope="module")
def axle():
    model = front_axle.build_model()
    return model, pmr.pf_function("g", model=model, max_evals=20_000, target_cov=None, **QUIET)


def test_axle_after_saving_with_a_model_built_anew(axle, tmp_path):
    model, dt = axle
    dt.to_netcdf(tmp_path / "axle.nc")
    values = {"mu_a": [11, 12, 13], "mu_t": [13, 14, 15]}
    found = pmr.pf_at(pmr.load(tmp_path / "axle.nc"), values, model=front_axle.build_model())
    xr.testing.assert_allclose(found, pmr.pf_at(dt, values, model=model))
    assert_close(found, [0.04153, 5.616e-3, 4.535e-4], 0.12)
    assert dt["estimate"]["pf"] == pytest.approx(found["pf"][1])
    assert dt["estimate"]["n_evals"] == 20_000
    assert "not a bound" in repr(pmr.summary(dt))


def test_values_broadcast_by_position_and_by_name(axle):
    model, dt = axle
    a, t = np.linspace(11, 13, 3), np.linspace(13, 15, 4)
    plain = pmr.pf_at(dt, {"mu_a": a[:, None], model["mu_t"]: t}, model=model)
    named = {"mu_a": xr.DataArray(a, dims="mu_a"), "mu_t": xr.DataArray(t, dims="mu_t")}
    grid = pmr.pf_at(dt, named, model=model)
    np.testing.assert_allclose(grid["pf"], plain["pf"])
    one = pmr.pf_at(dt, {"mu_a": 12, "mu_t": 15}, model=model)
    assert one["pf"].shape == ()
    assert grid["pf"].sel(mu_a=12, mu_t=15) == pytest.approx(float(one["pf"]))


def test_array_valued_and_zero_width_intervals():
    with pm.Model():
        mu = pmr.Interval("mu", [0, 0, 1], [1, 0.5, 1])
        g = 7 - pm.Normal("x", mu, pmr.Interval("sigma", 1, 1)).sum()
        dt = pmr.pf_function(g, **QUIET)
        whole = pmr.pf_at(dt, {"mu": [[0, 0, 1], [1, 0.5, 1]]})
        parts = pmr.pf_at(dt, {"mu[0]": [0, 1], "mu[1]": [0, 0.5]})
    np.testing.assert_array_equal(whole["pf"], parts["pf"])
    assert_close(whole, sf(np.array([6, 4.5]) / np.sqrt(3)), 0.07)


def test_pf_at_evaluates_no_limit_state():
    calls = []

    def margin(x):
        calls.append(len(x))
        return 5 - x

    model, dt = run(lambda a: pmr.blackbox(margin, vectorized=True)(pm.Normal("x", a, 1)))
    before = sum(calls)
    pmr.pf_at(dt, {"a": np.linspace(1, 2, 50)}, model=model)
    assert 0 < before == sum(calls) <= dt["estimate"]["n_evals"] <= 12_000


def test_warns_where_few_samples_carry_the_estimate():
    with pytest.warns(pmr.ReliabilityWarning, match="Few samples carry pf near a = 1 "):
        model, dt = run(lambda a: 16 - pm.Normal("x", 6 * a, 0.5) - pm.Normal("y", 0, 1))
    assert dt.attrs["status"] == "few_samples"
    assert_close(pmr.pf_at(dt, {"a": 2}, model=model), sf(4 / np.hypot(0.5, 1)), 0.1)
    with pytest.warns(pmr.ReliabilityWarning, match="1 of 2 points"):
        pmr.pf_at(dt, {"a": [1, 2]}, model=model)


def test_nothing_can_fail():
    with pytest.warns(pmr.ReliabilityWarning):
        model, dt = run(lambda a: pt.maximum(1, 3 - pm.Normal("x", a, 1)))
    assert dt.attrs["status"] != "ok"
    assert dt["estimate"]["pf"] > 0
    with pytest.warns(pmr.ReliabilityWarning, match="Few samples"):
        assert pmr.pf_at(dt, {"a": 1.5}, model=model)["cov"] == np.inf


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"mu_a": 12}, "Give a value for 'mu_t'"),
        ({"mu_a": 14, "mu_t": 14}, "mu_a = 14 is outside its range"),
        ({"mu_a": np.nan, "mu_t": 14}, "outside its range"),
        ({"mu_a": 12, "mu_t": 14, "b": 1}, "'b' is not an Interval"),
        ({"mu_a": [11, 12], "mu_t": [13, 14, 15]}, "do not broadcast"),
        ({"mu_a": "wide", "mu_t": 14}, "must be numbers"),
        ([12, 14], "must map names"),
    ],
)
def test_bad_values(axle, values, message):
    with pytest.raises(pmr.ReliabilityError, match=message):
        pmr.pf_at(axle[1], values, model=axle[0])


def test_another_model_is_refused(axle):
    with pm.Model() as other:
        pm.Normal("a", pmr.Interval("mu_a", 11, 13), 1.3)
        pm.Normal("t", pmr.Interval("mu_t", 13, 15), 1.4)
    for model in (other, pm.Model()):
        with pytest.raises(pmr.ReliabilityError, match="differ"):
            pmr.pf_at(axle[1], {"mu_a": 12, "mu_t": 14}, model=model)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda a: 5 - a - pm.Normal("x", a), "'a' enters the limit state directly"),
        (lambda a: 5 - pm.Normal("x"), "no Interval"),
        (lambda a: 5 - pm.Normal("x", a, pmr.Fuzzy("s", [1, 2, 3])), "'s' is imprecise but"),
        (lambda a: 5 - pm.Normal("x", 0, a - 1), "'x' has invalid parameters at a = 1"),
        (lambda a: 5 - pm.Normal("x", pmr.Interval("b", a, 3)), "range of 'b' depends on 'a'"),
        (lambda a: 5 - pm.Censored("x", pm.Normal.dist(), a, None), "point mass"),
        (lambda a: 5 - pm.Normal("x", pmr.blackbox(np.sqrt)(a)), "black box"),
        (lambda a: 5 - pm.Normal("x", a) + 0 * pm.Normal("y", a, observed=1), "data .y. rest on"),
    ],
)
def test_models_that_cannot_be_reweighted(build, message):
    with pytest.raises(pmr.ReliabilityError, match=message):
        run(build)


def test_form_has_no_samples_to_reweight():
    with pytest.raises(pmr.ReliabilityError, match="FORM draws no samples"):
        run(FAMILIES["mean"][0], method="form")


def test_a_sample_too_large_to_keep_is_thinned_without_bias():
    def build(a):
        return 4 - pm.Normal("x", a / 100, 0.1, shape=100).sum()

    model, dt = run(build, max_evals=60_000)
    assert_close(pmr.pf_at(dt, {"a": [1, 2]}, model=model), sf([3, 2]), 0.06)
