"""system_bounds with p-boxes and Dempster-Shafer structures."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy.stats import norm

import pymc_reliability as pmr
from models import portal_frame
from tests.accuracy import ON_TARGET, assert_accurate

QUIET = {"random_seed": 0, "progressbar": False}


def test_frame_with_four_focal_sets():
    model = portal_frame.build_model("p_boxes", masses=[0.1, 0.4, 0.4, 0.1])
    dt = pmr.system_bounds("g", model=model, **QUIET)
    np.testing.assert_allclose(dt["estimate"]["pf"], [0, 0.365221], atol=5e-7)
    uppers = [0.2319, 0.0441, 0.2021, 0.04938]
    np.testing.assert_allclose(dt["modes"]["pf"].T, [np.zeros(4), uppers], atol=5e-7)
    np.testing.assert_allclose(np.diag(dt["system_bounds"]["frechet"]), [0, 0.52748], atol=5e-6)
    assert (dt["modes"]["method"] == "enumeration").all()
    assert dt.attrs["image_method"] == "linear_program" and dt.attrs["images_proved"]
    assert (dt.attrs["independence"], dt.attrs["independences_coincide"]) == ("random_set", 0)
    assert "zero" in pmr.plot_modes(dt, backend="none").viz.children


# A mode's lower bound is near 1e-14, and its share of the cap is too small to confirm that.
@pytest.mark.filterwarnings("ignore:Mode 'g.'. Lower bound. No independent check")
def test_frame_with_undiscretised_p_boxes():
    model = portal_frame.build_model("p_boxes")
    dt = pmr.system_bounds("g", model=model, max_evals=40_000, target_cov=None, **QUIET)
    for group, exact in (("estimate", 0.02056), ("modes", [0.01454, 2.616e-4, 6.489e-3, 2.558e-4])):
        upper = dt[group].sel(bound="upper")
        assert_accurate(upper, exact, 0.12)
    assert dt["estimate"]["n_evals"] <= 40_000


X = [(-1.0, 1.0), (0.0, 2.0), (1.5, 3.0)], [0.5, 0.3, 0.2]
Y = [(0.0, 0.5), (0.7, 1.4), (1.2, 1.6)], [0.6, 0.3, 0.1]


def opposed(x, y):
    """Two modes that pull x opposite ways, so a box can fail throughout though neither does."""
    return x - y + 0.13, 0.91 - x - y, 1.43 - x + y / 2


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("bend", [lambda g: g, lambda g: g + g**3], ids=["linear", "curved"])
def test_max_min_against_brute_force(k, bend):
    with pm.Model():
        modes = opposed(pmr.DempsterShafer("x", *X), pmr.DempsterShafer("y", *Y))
        dt = pmr.system_bounds(pmr.k_out_of_n("g", k, *map(bend, modes)), **QUIET)
    exact, by_modes = np.zeros(2), np.zeros(2)
    for (x, mass_x), (y, mass_y) in product(zip(*X, strict=True), zip(*Y, strict=True)):
        grid = np.meshgrid(np.linspace(*x, 201), np.linspace(*y, 201))
        values = np.reshape(opposed(*grid), (3, -1))
        g = np.sort(values, axis=0)[k - 1]
        exact += mass_x * mass_y * np.array([g.max() <= 0, g.min() <= 0])
        ends = np.sort([values.max(axis=1), values.min(axis=1)])[:, k - 1]
        by_modes += mass_x * mass_y * (ends <= 0)
    np.testing.assert_allclose(dt["estimate"]["pf"], exact, atol=1e-12)
    assert (exact[0] > by_modes[0] + 0.01 > 0.02) if k == 1 else (exact[1] < by_modes[1] - 0.01)
    lower, upper = np.diag(dt["system_bounds"]["frechet"])
    assert lower - 1e-12 <= exact[0] and exact[1] <= upper + 1e-12


def test_the_two_independences_agree_where_the_result_says_so():
    with pm.Model():
        x, y = pm.Normal("x", pmr.Interval("mu", 0, 0.5)), pm.Normal("y")
        g = pmr.series("g", 3 - x, 5 - x - y, 3.2 - y)
        strong = pmr.system_bounds(g, **QUIET)
        random_set = pmr.system_bounds(g, "random_set", **QUIET)
    assert strong.attrs["independences_coincide"] == random_set.attrs["independences_coincide"] == 1
    for group in ("estimate", "modes"):
        a, b = strong[group], random_set[group]
        assert max(a["cov"].max(), b["cov"].max()) < ON_TARGET
        assert (abs(np.log(a["pf"] / b["pf"])) <= 4 * np.hypot(a["cov"], b["cov"]) + 1e-12).all()
    np.testing.assert_allclose(random_set["modes"]["pf"][2], norm.sf(3.2))


def test_a_slope_that_is_random_does_not_count_as_one_direction():
    with pm.Model():
        g = pmr.series("g", 3 - pm.Normal("x", 0, pmr.Interval("sd", 1, 1.2)))
        dt = pmr.system_bounds(g, **QUIET)
    assert not dt.attrs["independences_coincide"]
    np.testing.assert_allclose(dt["modes"]["pf"][0], norm.sf([3, 2.5]))
