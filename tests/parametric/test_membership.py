import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_reliability as pmr
from models import linear_gaussian, shear_frame

QUIET = {"progressbar": False, "random_seed": 1}
ALPHAS = [0, 0.5, 1]
LINEAR = np.array([[1.7943e-6, 0.028019], [9.7205e-5, 8.0672e-3], [1.3499e-3] * 2])
FRAME = np.array([[3.477e-8, 0.0109], [3.78e-6, 1.626e-3], [1.231e-4] * 2])
sf = stats.norm.sf


def assert_close(dt, exact, slack=0.01):
    found = dt["estimate"]
    assert (found["cov"] < 0.06).all()
    assert (np.abs(found["pf"] / exact - 1) < 4 * found["cov"] + slack).all()


@pytest.fixture(scope="module")
def frame():
    settings = {"max_evals": 60_000, "target_cov": 0.04} | QUIET
    return pmr.membership("g", ALPHAS, model=shear_frame.build_model(), **settings)


def test_thirty_fuzzy_parameters(frame):
    assert_close(frame, FRAME, 0.03)
    assert frame["estimate"]["pf"].dims == ("alpha", "bound")
    assert frame["estimate"]["n_evals"] <= 60_000
    assert not frame.attrs["approximate"]
    worst = frame["extremes"].sel(alpha=0, bound="upper", storey=[1, 2, 3])
    assert (worst["mean"] == 17.5).all()
    assert (worst["sd"] == 2).all()


def test_auto_reports_how_far_off_the_surrogate_was(frame, tmp_path):
    frame.to_netcdf(tmp_path / "frame.nc")
    dt = pmr.load(tmp_path / "frame.nc")
    ratio = dt["surrogate"]["pf"] / dt["estimate"]["pf"]
    np.testing.assert_allclose(dt["surrogate"]["ratio"], ratio)
    factor = np.exp(np.abs(np.log(ratio.values)).max())
    assert f"factor of up to {factor:.3g}" in " ".join(repr(pmr.summary(dt)).split())


def test_intervening_with_exact_inputs_is_the_closed_form():
    with linear_gaussian.build_model():
        dt = pmr.membership("g", ALPHAS, "intervening", method="form", **QUIET)
    np.testing.assert_allclose(dt["estimate"]["pf"], LINEAR, rtol=1e-3)


def test_linear_with_exact_inputs_is_the_tangent_in_beta():
    with linear_gaussian.build_model():
        dt = pmr.membership("g", 0, "linear", method="form", **QUIET)
    rise = (2 * 0.5 * 3.1338e-3 + 2 * 0.2 * 6.6478e-3) / stats.norm.pdf(3)
    np.testing.assert_allclose(dt["estimate"]["pf"][0], sf([3 + rise, 3 - rise]), rtol=2e-3)


def test_surrogates_are_labelled_and_intervening_is_the_better():
    errors = {}
    for approach in ("intervening", "linear"):
        with shear_frame.build_model():
            dt = pmr.membership("g", ALPHAS, approach, max_evals=20_000, target_cov=None, **QUIET)
        assert dt.attrs["approximate"] == 1
        assert "approximate" in repr(pmr.summary(dt))
        assert dt["estimate"]["n_evals"] <= 20_000
        errors[approach] = np.abs(np.log(dt["estimate"]["pf"].values / FRAME)).max()
    assert errors["intervening"] < 0.25
    assert errors["linear"] > 0.7


@pytest.mark.parametrize("mean", [-4.0, 0.0, 4.0])
def test_expansion_point_of_any_sign(mean):
    """The surrogate is of first order, which here leaves a few per cent."""
    with pm.Model():
        mu = pmr.Fuzzy("mu", [mean - 0.3, mean, mean + 0.3])
        g = np.exp(0.3) - pt.exp((pm.Normal("x", mu, 1) - mean) / 10)
        dt = pmr.membership(g, 0, "intervening", method="form", **QUIET)
    np.testing.assert_allclose(dt["estimate"]["pf"][0], sf([3.3, 2.7]), rtol=0.05)


@pytest.mark.parametrize("approach", ["auto", "double_loop"])
def test_simulated_cuts_are_nested(approach):
    with linear_gaussian.build_model():
        dt = pmr.membership("g", [1, 0, 0.5, 0.499], approach, **QUIET)
    assert dt["estimate"]["alpha"].values.tolist() == [0, 0.499, 0.5, 1]
    assert_close(dt.sel(alpha=ALPHAS), LINEAR, 0.02)
    lower, upper = dt["estimate"]["pf"].values.T
    assert (np.diff([*lower, *upper[::-1]]) >= 0).all()


def test_surrogate_with_no_slope_at_the_core_does_not_mislead_auto():
    with pm.Model():
        g = 3.5 - abs(pm.Normal("x", pmr.Fuzzy("mu", [-0.4, 0, 1]), 1))
        dt = pmr.membership(g, [0, 1], **QUIET)
    assert_close(dt, [[2 * sf(3.5), sf(2.5) + sf(4.5)], [2 * sf(3.5)] * 2], 0.03)


def test_trapezoid_and_interval():
    with pm.Model():
        x = pm.Normal("x", pmr.Fuzzy("mu", [0, 0.2, 0.4, 1]), pmr.Interval("sigma", 1, 1.1))
        dt = pmr.membership(4 - x, [0, 1], **QUIET)
    assert_close(dt, sf(np.array([[4, 3 / 1.1], [3.8, 3.6 / 1.1]])))


@pytest.mark.parametrize("approach", ["auto", "intervening"])
def test_fuzzy_number_in_the_limit_state_itself(approach):
    with pm.Model():
        g = pmr.Fuzzy("limit", [2.5, 3, 4]) - pm.Normal("x")
        dt = pmr.membership(g, [0, 1], approach, **QUIET)
    assert_close(dt, sf([[4, 2.5], [3, 3]]))


def test_fuzzy_rate_of_a_discrete_input():
    with pm.Model():
        g = 7.5 - pm.Poisson("n", pmr.Fuzzy("rate", [1.8, 2, 2.2]))
        dt = pmr.membership(g, 0, "intervening", **QUIET)
    np.testing.assert_allclose(dt["estimate"]["pf"][0], stats.poisson.sf(7, [1.8, 2.2]), rtol=0.2)


def test_no_random_variable():
    with pm.Model():
        dt = pmr.membership(pmr.Fuzzy("a", [-1, 1, 2]), [0, 0.75, 1], **QUIET)
    assert dt["estimate"]["pf"].values.tolist() == [[0, 1], [0, 0], [0, 0]]


def test_core_that_cannot_fail():
    with pm.Model():
        g = 1.9 - pm.Uniform("x", 0, pmr.Fuzzy("edge", [1, 1.5, 2]))
        with pytest.warns(pmr.ReliabilityWarning, match="No failure"):
            dt = pmr.membership(g, [0, 1], max_evals=30_000, **QUIET)
        with pytest.raises(pmr.ReliabilityError, match="needs the sensitivities"):
            pmr.membership(g, [0, 1], "intervening", max_evals=5000, **QUIET)
    assert dt["estimate"]["pf"].values[0] == pytest.approx([0, 0.05], rel=0.2)


@pytest.mark.parametrize(
    ("kwargs", "message"),
    [
        ({"alphas": [0, 1.5]}, "alphas must be"),
        ({"alphas": []}, "alphas must be"),
        ({"alphas": [np.nan]}, "alphas must be"),
        ({"alphas": "all"}, "alphas must be"),
        ({"approach": "vertex"}, "approach must be"),
        ({"max_evals": 500}, "max_evals is too small"),
    ],
)
def test_bad_arguments(kwargs, message):
    with pytest.raises(pmr.ReliabilityError, match=message):
        pmr.membership("g", model=linear_gaussian.build_model(), **QUIET | kwargs)


def test_other_kinds_of_model_are_refused():
    with pm.Model():
        with pytest.raises(pmr.ReliabilityError, match="no Fuzzy node"):
            pmr.membership(3 - pm.Normal("x"), **QUIET)
        with pytest.raises(pmr.ReliabilityError, match="random_set"):
            pmr.membership(3 - pmr.PBox("y", pm.Normal, mu=(0, 1), sigma=1), **QUIET)
