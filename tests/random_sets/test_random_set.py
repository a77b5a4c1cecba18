"""Random-set bounds against closed forms, quadrature and brute force."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_reliability as pmr
from models import cantilever_tube, parabola, truss
from tests.accuracy import assert_accurate

PARABOLA = (2.4956e-4, 0.5532)
Phi = stats.norm.cdf


def bounds(g="g", **kwargs):
    return pmr.bounds(g, "random_set", **{"random_seed": 1, "progressbar": False} | kwargs)


def assert_near(dt, reference, max_cov=0.11):
    estimate = dt["estimate"]
    assert np.all(estimate["cov"] < max_cov)
    np.testing.assert_array_less(
        np.abs(estimate["pf"] - reference), 4 * estimate["cov"] * reference + 1e-12
    )
    draws = dt["posterior"]["pf"]
    assert np.all(draws.sel(bound="lower") <= draws.sel(bound="upper"))


@pytest.mark.parametrize(
    ("module", "reference"),
    [
        (parabola, PARABOLA),
        (cantilever_tube, (5.011e-4, 9.843e-3)),
        (truss, (1.509e-5, 1.502e-3)),
    ],
)
def test_the_worked_models(module, reference):
    dt = pmr.bounds(
        "g", model=module.build_model(), random_seed=1, progressbar=False, max_evals=60_000,
        target_cov=0.08,
    )  # fmt: skip
    assert_near(dt, reference)
    assert dt["estimate"]["n_evals"] <= 60_000
    assert (dt.attrs["image_method"], dt.attrs["images_proved"]) == ("enclosure", 1)


@pytest.mark.parametrize("method", ["subset", "importance", "line", "monte_carlo"])
def test_every_sampling_method_gives_both_bounds(method):
    with pm.Model():
        g = 2.5 - pmr.PBox("x", pm.Normal, mu=(-0.5, 0.5), sigma=1) - pm.Normal("y")
        dt = bounds(g, method=method, max_evals=50_000, target_cov=None)
    assert dt["estimate"]["n_evals"] <= 50_000
    reference = Phi(np.array([-3, -2]) / np.sqrt(2))
    assert_accurate(dt["estimate"], reference, 0.25 if method == "subset" else 0.1, slack=4e-3)


def test_form_is_exact_for_a_plane():
    with pm.Model():
        g = 4 - pm.Normal("x", pmr.Interval("mu", -0.5, 0.5), pmr.Interval("sd", 0.8, 1))
        dt = bounds(g, method="form")
    np.testing.assert_allclose(dt["estimate"]["pf"], Phi([-4.5 / 0.8, -3.5]), rtol=1e-3)


def test_interval_monte_carlo_seeks_the_greatest_g_only_where_the_least_fails():
    with pm.Model():
        g = 2 - pmr.PBox("x", pm.Normal, mu=(-0.5, 0.5), sigma=1)
        dt = bounds(g, method=pmr.MonteCarlo(draws=5000))
    assert_near(dt, Phi([-2.5, -1.5]))
    lower, upper = dt["statistics"]["n_boxes"].values
    assert upper == 20_000
    assert lower == round(float(dt["estimate"]["pf"].sel(bound="upper")) * upper)


@pytest.mark.parametrize(
    ("shift", "sign", "pf"), [(0, 1, [0, 0]), (0, -1, [1, 1]), (1.5, 1, [0, 1])]
)
@pytest.mark.parametrize("approach", ["random_set", "auto", "double_loop"])
def test_degenerate_bounds(shift, sign, pf, approach):
    with pm.Model():
        g = sign * pmr.Interval("a", 1, 2) - shift
        dt = pmr.bounds(g, approach, progressbar=False)
    assert list(dt["estimate"]["pf"]) == pf
    assert dt.attrs["status"] == "ok"


@pytest.mark.parametrize("seed", range(3))
def test_an_interval_of_zero_width_gives_bounds_that_meet_and_do_not_cross(seed):
    with pm.Model():
        g = 3 - pm.Normal("x", pmr.Interval("mu", 0, 0), 1)
        dt = bounds(g, random_seed=seed, max_evals=30_000, target_cov=None)
    assert_near(dt, [1.3499e-3] * 2)
    assert dt["estimate"]["pf"][0] <= dt["estimate"]["pf"][1]


def test_extremes_inside_the_box_and_a_lower_bound_of_zero():
    with pm.Model():
        g = pm.Normal("x", pmr.Interval("mu", -1, 1), 1) ** 2 - 0.01
        dt, fixed = bounds(g), pmr.bounds(g, random_seed=1, progressbar=False)
    assert_near(dt, [0, 0.7287])
    assert dt["estimate"]["pf"][0] == 0
    assert dt.attrs["status"] == "ok"
    np.testing.assert_allclose(fixed["estimate"]["pf"], [0.04839, 0.07966], rtol=0.2)


def test_a_black_box_is_searched_and_every_call_is_counted():
    calls = []

    def solver(x1, x2):
        calls.append(len(x1))
        return 7 - x1**2 + x2

    with parabola.build_model() as model:
        g = pmr.blackbox(solver, vectorized=True)(model["x1"], model["x2"])
        dt = bounds(g, max_evals=150_000, target_cov=0.1)
        with pytest.raises(pmr.ReliabilityError, match="black box"):
            bounds(g, images="enclosure")
    assert_near(dt, PARABOLA)
    assert (dt.attrs["image_method"], dt.attrs["images_proved"]) == ("search", 0)
    # The two bounds share some points, for which the solver is called once.
    assert sum(calls) <= dt["estimate"]["n_evals"] <= min(1.2 * sum(calls), 150_000)


@pytest.mark.parametrize("images", ["search", "enclosure"])
def test_a_narrow_valley_inside_the_box_is_found(images):
    with pm.Model():
        a = pmr.Interval("a", 0, 1, shape=3)
        g = ((a - [0.3, 0.8, 0.55]) ** 2).sum() - 1e-4
        assert list(bounds(g, images=images)["estimate"]["pf"]) == [0, 1]
        assert list(bounds(g + 2e-4, images=images)["estimate"]["pf"]) == [0, 0]


@pytest.mark.parametrize(
    ("options", "per_box"),
    [
        ({"images": "vertices"}, 4),
        ({"images": "monotone"}, 4),
        ({"monotone": {"r": 1, "s": "decreasing"}}, 1),
        ({"monotone": {"r": 1}, "images": "vertices"}, 2),
    ],
)
def test_corners_on_request(options, per_box):
    with pm.Model():
        g = pmr.Interval("r", 2, 2.5) - pmr.PBox("s", pm.Normal, mu=(0, 0.5), sigma=1)
        dt = bounds(g, method=pmr.MonteCarlo(draws=5000), **options)
    assert_near(dt, Phi([-2.5, -1.5]))
    assert list(dt["statistics"]["evals_per_box"]) == [per_box] * 2
    assert dt.attrs["images_proved"] == 0


def test_a_wrong_declaration_is_refused():
    with pm.Model():
        g = pmr.Interval("r", 2, 2.5) - pmr.PBox("s", pm.Normal, mu=(0, 0.5), sigma=1)
        with pytest.raises(pmr.ReliabilityError, match="'s' as monotone= declares"):
            bounds(g, monotone={"r": 1, "s": 1})


def test_forty_monotone_inputs_cost_no_more_than_twice_four():
    cost = {}
    for n in (4, 40):
        with pm.Model():
            x = pmr.PBox("x", pm.LogNormal, mu=(0, 0.05), sigma=0.2, shape=n)
            g = pt.sqrt((x[::2] ** 2).sum()) - (x[1::2] ** 3).mean() * np.sqrt(n / 2) / 1.2
            dt = bounds(g, method=pmr.MonteCarlo(draws=1000), target_cov=None)
        assert dt.attrs["images_proved"] == 1
        cost[n] = dt["statistics"]["evals_per_box"].values
    assert np.all(cost[40] <= 2 * cost[4])
    assert np.all(cost[40] <= 4)


def test_the_greatest_of_a_minimum_lies_at_a_kink():
    with pm.Model():
        a, x = pmr.Interval("a", -1, 2), pm.Normal("x")
        dt = bounds(pt.minimum(2 + pt.sinh(a) - x, 2 - a - x), target_cov=0.1)
    assert_near(dt, Phi([-2, 0]))


def test_boxes_that_cannot_be_resolved_widen_the_bounds_and_are_reported():
    with pm.Model():
        a, x = pmr.Interval("a", 0, 100, shape=4), pm.Normal("x")
        g = 1 - x + (pt.sin(a) ** 2 + pt.cos(a) ** 2 - 1).sum()
        with pytest.warns(pmr.ReliabilityWarning, match="not resolved"):
            dt = bounds(g, images="enclosure", method=pmr.MonteCarlo(draws=25))
        searched = bounds(g, method=pmr.MonteCarlo(draws=250))
    assert dt["estimate"]["pf"][0] < Phi(-1) < dt["estimate"]["pf"][1]
    assert (dt.attrs["status"], dt.attrs["images_proved"]) == ("unresolved_images", 0)
    assert searched.attrs["image_method"] == "search"
    assert_near(searched, Phi([-1, -1]))


def test_dempster_shafer_structures_are_enumerated_exactly():
    first, second = [(2, 4), (0, 1), (1, 3)], [(-1, 1), (0.5, 2), (2, 3), (9, 10)]
    masses = [0.5, 0.2, 0.3], [0.6, 0.3, 0.1, 0.0]
    expected = np.zeros(2)
    for (a, p), (b, q) in product(*map(zip, (first, second), masses)):
        expected += p * q * np.array([a[1] - b[0] <= 0, a[0] - b[1] <= 0])
    with pm.Model():
        g = pmr.DempsterShafer("a", first, masses[0]) - pmr.DempsterShafer("b", second, masses[1])
        dt = pmr.bounds(g, progressbar=False)
        assert_near(bounds(g, method=pmr.MonteCarlo(draws=2500)), expected)
    np.testing.assert_allclose(dt["estimate"]["pf"], expected, rtol=1e-12)
    np.testing.assert_allclose(dt["exceedance"]["pf"].sel(threshold=0), expected, rtol=1e-12)
    assert dt.attrs["method_used"] == "enumeration"
    assert list(dt["estimate"]["cov"]) == [0, 0]


def test_too_many_joint_sets_for_the_cap_are_sampled():
    with pm.Model():
        x = pmr.DempsterShafer("x", [(0, 0.5), (0.5, 1)], [0.5, 0.5], shape=30)
        dt = bounds(11 - x.sum(), max_evals=60_000, target_cov=None)
    assert dt["estimate"]["n_evals"] <= 60_000
    assert_near(dt, [stats.binom.sf(21, 30, 0.5), 1], max_cov=0.3)


def test_outer_discretisation_contains_the_bounds_and_closes_in():
    def with_masses(masses):
        with pm.Model():
            x = pmr.PBox("x", pm.Normal, mu=(-0.5, 0.5), sigma=1, masses=masses)
            return bounds(1 - x)["estimate"]["pf"].values

    exact = Phi([-1.5, -0.5])
    np.testing.assert_allclose(with_masses([0.1, 0.4, 0.4, 0.1]), [0, 0.5])
    np.testing.assert_allclose(with_masses(10), [0, 0.4])
    np.testing.assert_allclose(with_masses(5000), [334 / 5000, 1543 / 5000])
    assert 334 / 5000 < exact[0] < exact[1] < 1543 / 5000


def test_a_fuzzy_number_gives_necessity_and_possibility():
    with pm.Model():
        x = pmr.Fuzzy("x", [0, 2, 3, 4])
        assert_near(bounds(3.8 - x, max_evals=20_000, target_cov=None), [0, 0.2])
        assert_near(bounds(1 - x, method="monte_carlo"), [0.5, 1])


def test_a_copula_couples_precise_and_imprecise_inputs_far_into_the_tail():
    with pm.Model():
        c = pmr.GaussianCopula("c", 0.6)
        x = pmr.PBox("x", left=pm.Normal.dist(-1, 1), right=pm.Normal.dist(0, 1), level=c[0])
        dt = bounds(17 - x - pmr.Marginal("y", pm.Normal.dist(), c[1]))
    assert_near(dt, Phi(-np.array([18, 17]) / np.sqrt(3.2)))


def test_a_shared_level_makes_structures_comonotone():
    with pm.Model():
        level = pm.Uniform("level")
        a = pmr.DempsterShafer("a", [(2, 3), (0, 1)], [0.3, 0.7], level=level)
        b = pmr.DempsterShafer("b", [(0, 1), (2, 3)], [0.8, 0.2], level=level)
        assert_near(bounds(4 - a - b, method="monte_carlo"), [0.2, 0.3])


def test_ends_may_be_random_or_imprecise():
    with pm.Model():
        centre = pm.Normal("centre")
        half = pmr.Interval("half", 0.1, 0.5)
        x = pmr.Interval("x", centre - half, centre + half)
        dt = pmr.bounds(3 - x, random_seed=1, progressbar=False)
    assert_near(dt, Phi([-3.5, -2.5]))


def test_the_envelope_of_a_family_may_come_from_inside_its_ranges():
    sigma = np.linspace(0.5, 6, 2001)
    tail = stats.gamma.sf(2, (1 / sigma) ** 2, scale=sigma**2)
    assert tail.max() > 1.5 * max(tail[0], tail[-1])
    with pm.Model():
        dt = bounds(2 - pmr.PBox("x", pm.Gamma, mu=1, sigma=(0.5, 6), masses=400))
    np.testing.assert_allclose(dt["estimate"]["pf"], [tail.min(), tail.max()], atol=1 / 400)


def test_nan_in_a_box_is_an_error_that_shows_the_input():
    with pm.Model():
        a = pmr.Interval("a", -1, 4)
        for g in (pt.sqrt(a) + 1, 3 + pt.sqrt(a) - pm.Normal("x")):
            with pytest.raises(pmr.ReliabilityError, match=r"NaN at .*a = -1"):
                bounds(g)


def test_a_graph_whose_enclosures_are_too_wide_is_searched():
    with pm.Model():
        mean, cov = pmr.Interval("mean", 4, 5), pmr.Interval("cov", 0.1, 0.15)
        g = pmr.from_moments("x", pm.Weibull, mean=mean, cov=cov) - 2.5
        dt = bounds(g, target_cov=0.1)
    corners = [(5, 12.15343), (4, 7.906923)]  # the shapes that give those c.o.v.
    assert_near(dt, [-np.expm1(-((2.5 * special.gamma(1 + 1 / k) / m) ** k)) for m, k in corners])
    assert dt.attrs["image_method"] == "search"


def test_new_data_are_honoured():
    with pm.Model():
        g = pmr.DempsterShafer("x", [(0, 1), (2, 3)], [0.25, 0.75]) - pm.Data("limit", 0.5)
        assert list(bounds(g)["estimate"]["pf"]) == [0, 0.25]
        pm.set_data({"limit": 2.5})
        assert list(bounds(g)["estimate"]["pf"]) == [0.25, 1]


def test_a_precise_model_has_equal_bounds():
    with pm.Model():
        dt = pmr.bounds(3 - pm.Normal("x"), random_seed=1, progressbar=False)
    assert_near(dt, [1.3499e-3] * 2)
    assert dt["estimate"]["pf"][0] == dt["estimate"]["pf"][1]


@pytest.mark.filterwarnings("ignore::pymc_reliability.ReliabilityWarning")
@pytest.mark.parametrize("method", ["auto", "subset", "monte_carlo", "line", "form"])
def test_a_small_cap_is_kept_or_refused(method):
    model = parabola.build_model()
    assert bounds(model=model, method=method, max_evals=4001)["estimate"]["n_evals"] <= 4001
    with pytest.raises(pmr.ReliabilityError, match="max_evals"):
        bounds(model=model, method=method, max_evals=10)


@pytest.fixture(scope="module")
def result():
    with pm.Model(coords={"span": ["north", "south"]}):
        x = pmr.PBox("x", pm.Normal, mu=(0, 0.5), sigma=1, dims="span")
        return bounds(pm.Deterministic("g", 5 - x.sum()))


def test_exceedance_curves_follow_the_closed_form(result):
    curves = result["exceedance"].to_dataset().dropna("threshold")
    exact = Phi((curves["threshold"].values - [[5], [4]]) / np.sqrt(2))
    assert exact.min() < 1e-3
    assert np.all(abs(curves["pf"] / exact - 1) < 5 * curves["cov"] + 0.02)
    assert curves["cov"].median() < 0.15 and curves["cov"].max() < 0.7
    assert np.all(curves["pf"][0] <= curves["pf"][1])


def test_failures_are_boxes_with_both_ends(result):
    boxes = result["failure"]["x"]
    assert boxes.dims == ("chain", "draw", "span", "focal_end")
    np.testing.assert_allclose(boxes.diff("focal_end"), 0.5)
    assert boxes.sel(focal_end="upper").sum("span").min() >= 5
    assert result["parts/lower/failure"]["x"].sel(focal_end="lower").sum("span").min() >= 5


def test_a_saved_result_can_be_read_without_the_model(result, tmp_path):
    result.to_netcdf(tmp_path / "bounds.nc")
    loaded = pmr.load(tmp_path / "bounds.nc")
    assert list(pmr.summary(loaded).index) == ["lower", "upper"]
    assert len(pmr.diagnose(loaded))
    drawn = pmr.plot_exceedance(loaded, backend="none")
    assert {"bound", "band", "estimate"} <= set(drawn.viz.children)


def test_a_seed_repeats_the_result_on_any_number_of_cores():
    model = parabola.build_model()
    one, two = (bounds(model=model, method="subset", cores=cores) for cores in (1, 2))
    assert one["estimate"].to_dataset().equals(two["estimate"].to_dataset())
