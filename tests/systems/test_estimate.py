"""estimate on systems: accuracy, units, and what each mode contributes."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.stats import binom, norm

import pymc_reliability as pmr
from pymc_reliability.analyses.systems.estimation.rescaling import PILOT_SPREAD, rescaling
from tests.accuracy import ON_TARGET, SUBSET, assert_accurate, assert_unbiased


def estimate(model, method="auto", seed=0, **options):
    options = {"max_evals": 10_000, "target_cov": None} | options
    return pmr.estimate("g", method, model=model, random_seed=seed, progressbar=False, **options)


def assert_near(dt, exact):
    assert_accurate(dt["estimate"], exact, SUBSET if dt.attrs["method"] == "subset" else ON_TARGET)


def independent(k, n, beta):
    with pm.Model() as model:
        x = pm.Normal("x", shape=n)
        pmr.k_out_of_n("g", k, *(beta - x[i] for i in range(n)))
    return model, binom.sf(k - 1, n, norm.sf(beta))


@pytest.mark.parametrize(("k", "n", "beta"), [(1, 50, 4.5), (2, 5, 3), (3, 3, 2), (1, 1, 4)])
def test_independent_modes_against_the_binomial(k, n, beta):
    model, exact = independent(k, n, beta)
    dt = estimate(model)
    assert_near(dt, exact)
    assert dt["estimate"]["n_evals"] <= 10_000
    points = dt["design_points"]
    cut_sets = np.unique(points["u"].values[points["converged"].values] > 1, axis=0)
    assert len(cut_sets) == {50: 50, 5: 10, 3: 1, 1: 1}[n]
    assert float(dt["modes"]["share"].sum()) == pytest.approx(1)


def mixed_units():
    """The mode that matters has the largest numbers; the others would draw a chain away."""
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pmr.series(
            "g",
            pm.Deterministic("pascals", 1e8 * (4 - x[0])),
            pm.Deterministic("metres", 1e-4 * (6 - x[1])),
            pm.Deterministic("cycles", pm.math.exp(2 * (6 - x[2])) - 1),
        )
    return model, norm.sf(4) + 2 * norm.sf(6)


@pytest.mark.parametrize("method", ["auto", "importance", "line", "form", "sorm"])
def test_units_do_not_hide_a_mode(method):
    model, exact = mixed_units()
    dt = estimate(model, method)
    assert float(dt["estimate"]["pf"]) == pytest.approx(exact, rel=0.05)
    assert dt["modes"]["share"].sel(mode="pascals") > 0.99


@pytest.mark.filterwarnings("ignore::pymc_reliability.ReliabilityWarning")
def test_units_do_not_hide_a_mode_from_subset_simulation():
    model, exact = mixed_units()
    trees = [estimate(model, "subset", seed) for seed in range(12)]
    ratios = np.array([float(dt["estimate"]["pf"]) for dt in trees]) / exact
    assert_unbiased(ratios, 0.45)
    assert ratios.min() > 0.2

    failure, weighted = trees[0]["failure"], trees[0]["weighted"]
    np.testing.assert_allclose(failure["pascals"], 1e8 * (4 - failure["x"][..., 0]))
    least = np.min([failure[name] for name in ("pascals", "metres", "cycles")], axis=0)
    np.testing.assert_array_equal(failure["g"], least)
    assert weighted["g"].min() < -1e6
    assert "rescaled" in trees[0].attrs["notes"]


def test_a_mode_that_levels_off_does_not_stall_subset_simulation():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pmr.series("g", 6 - x[0], pm.math.maximum(0.1, 2.5 - x[1]))
    assert_near(estimate(model, "subset", max_evals=100_000), norm.sf(6))


@pytest.mark.parametrize("seed", range(20))
def test_rescaling_keeps_sign_and_order(seed):
    rng = np.random.default_rng(seed)
    beta, bend = rng.uniform(-1, 9, 4), rng.uniform(-2, 2, 4)
    units = 10 ** rng.uniform(-9, 9, 4)

    def modes(z):
        return units * np.expm1(bend * (beta - z)) / bend

    scale = rescaling(modes(rng.normal(size=(66, 4))), modes(rng.normal(0, PILOT_SPREAD, (134, 4))))
    g = modes(np.linspace(12, -4, 200)[:, None])
    assert (np.sign(scale(g)) == np.sign(g)).all()
    assert (np.diff(scale(g), axis=0) >= 0).all()
    assert not scale(np.zeros((1, 4))).any()


@pytest.mark.parametrize("bend", [-1.5, 1e-6, 1.5])
def test_no_pilot_leaves_a_mode_looking_far_from_failure_when_it_is_near(bend):
    rng = np.random.default_rng(0)

    def modes(z):
        return np.expm1(bend * (5 - z)) / bend * np.array([1, 1e6])

    for _ in range(200):
        near, far = rng.normal(size=(66, 2)), rng.normal(0, PILOT_SPREAD, (134, 2))
        halfway, close = rescaling(modes(near), modes(far))(modes(np.array([[2.5], [4.5]])))
        assert (halfway > 0.1).all() and (close < 0.5).all()


@pytest.mark.parametrize("method", ["auto", "monte_carlo", "line"])
def test_contributions_of_nested_modes(method):
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pair = pmr.parallel("pair", pm.Deterministic("a", 1 - x[0]), 0.5 - x[1])
        pmr.series("g", pair, pm.Deterministic("c", 1.5 - x[2]))
    dt = estimate(model, method, max_evals=20_000)
    a, b, c = norm.sf([1, 0.5, 1.5])
    pf = a * b + c - a * b * c
    of_pair = a * b * (1 - c / 2) / pf
    modes = dt["modes"]
    assert list(modes["mode"].values) == ["a", "pair_mode_1", "c"]
    exact = {
        "share": [of_pair / 2, of_pair / 2, 1 - of_pair],
        "failed": np.array([a * (b + c - b * c), b * (a + c - a * c), c]) / pf,
    }
    for name, values in exact.items():
        assert (abs(modes[name] - values) < 4 * modes[f"{name}_se"]).all()
        assert (modes[f"{name}_se"] < 0.03).all()
    pair = dt["subsystems"].sel(subsystem="pair")
    assert abs(pair["failed"] - a * b / pf) < 4 * pair["failed_se"] < 0.12


@pytest.mark.parametrize("method", ["auto", "subset", "line", "form"])
def test_a_solver_is_called_only_for_counted_evaluations(method):
    calls = []

    def sway(x, y):
        calls.append(len(x))
        return x + y

    with pm.Model() as model:
        x, y = pm.Normal("x"), pm.Normal("y")
        moved = pmr.blackbox(sway, vectorized=True)(x, y)
        pmr.series("g", pm.Deterministic("left", 4 + moved), 1e5 * (4.5 - moved))
    dt = estimate(model, method, max_evals=6000)
    assert sum(calls) <= dt["estimate"]["n_evals"] <= 6000
    left, right = norm.sf(np.array([4, 4.5]) / np.sqrt(2))
    share, se = (float(dt["modes"][name].sel(mode="left")) for name in ("share", "share_se"))
    assert abs(share - left / (left + right)) < 4 * np.nan_to_num(se, nan=1e-3)
    assert not se > (0.2 if method == "subset" else 0.04)
    if method != "form":
        failure = dt["failure"]
        np.testing.assert_allclose(failure["left"], 4 + failure["x"] + failure["y"], atol=1e-12)
        np.testing.assert_array_equal(
            failure["g"], np.minimum(failure["left"], failure["g_mode_1"])
        )


@pytest.mark.parametrize("black_box", [False, True])
def test_corner_of_curved_modes(black_box):
    with pm.Model() as model:
        x, y = pm.LogNormal("x", 0, 0.5), pm.LogNormal("y", 0, 0.3)
        x = pmr.blackbox(lambda x: x, vectorized=True)(x) if black_box else x
        pmr.parallel("g", np.exp(1.5) - x, 1e6 * (np.exp(0.6) - y))
    dt = estimate(model)
    np.testing.assert_allclose(dt["design_points"]["u"][0], [3, 2], atol=0.05)
    assert_near(dt, norm.sf(3) * norm.sf(2))


def test_nan_in_a_mode_that_does_not_decide_is_an_error():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pmr.k_out_of_n("g", 2, 1 - x[0], 1 - x[1], 5 + pm.math.log(x[2]))
    with pytest.raises(pmr.ReliabilityError, match="NaN"):
        estimate(model, "monte_carlo")


def test_modes_of_a_solver_are_kept_with_an_executor():
    with pm.Model() as model:
        moved = pmr.blackbox(np.sinh, vectorized=True)(pm.Normal("x"))
        pmr.series("g", 10 + moved, 1e5 * (12 - moved))
    with ThreadPoolExecutor(2) as executor:
        shared = estimate(model, "subset", executor=executor)
    alone = estimate(model, "subset")
    for group in ("estimate", "modes", "failure"):
        xr.testing.assert_equal(shared[group].to_dataset(), alone[group].to_dataset())
