import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_reliability as pmr
from models import composite_beam, front_axle, parabola
from tests.accuracy import assert_accurate

APPROACHES = ["augmented", "double_loop"]
SETTINGS = {"progressbar": False, "random_seed": 1, "max_evals": 20_000, "target_cov": None}
sf = stats.norm.sf


def bounds(build, approach="auto", **kwargs):
    with pm.Model():
        return pmr.bounds(build(), approach, **SETTINGS | kwargs)


def assert_close(dt, exact, slack=0.0):
    """``slack`` allows for an extreme that is only nearly located."""
    found = dt["estimate"]
    assert (found["cov"] < 0.06).all()
    assert (np.abs(found["pf"] / exact - 1) < 4 * found["cov"] + slack).all()


@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.parametrize(
    ("build", "exact", "places"),
    [
        (front_axle.build_model, [4.535e-4, 0.04153], {"mu_a": [13, 11], "mu_t": [15, 13]}),
        (composite_beam.build_model, [2.711e-3, 0.465], {"mu_B": [210, 190], "mu_D": [22, 18]}),
        (lambda: parabola.build_model(False), [8.9894e-3, 0.43079], {"mu1": [0, 2]}),
    ],
    ids=["axle", "beam", "parabola"],
)
def test_published_problems(build, exact, places, approach):
    dt = pmr.bounds("g", approach, model=build(), **SETTINGS)
    assert_close(dt, exact, 0.03)
    assert dt.attrs["approach"] == approach
    assert dt["estimate"]["n_evals"] <= 20_000
    for name, values in places.items():
        np.testing.assert_allclose(dt["extremes"][name], values, atol=0.25)


def test_tree_says_what_was_answered_and_saves(tmp_path):
    model = front_axle.build_model()
    pmr.bounds("g", model=model, **SETTINGS).to_netcdf(tmp_path / "bounds.nc")
    dt = pmr.load(tmp_path / "bounds.nc")
    text = " ".join(repr(pmr.summary(dt)).split())
    assert "each Interval is one fixed unknown" in text
    assert "The upper bound is at mu_a = 11, mu_t = 13" in text
    assert dt["posterior"]["pf"].dims == ("chain", "draw", "bound")
    assert (dt["parts/upper/failure"]["g"] <= 0).all()
    assert (pmr.diagnose(dt)["verdict"] != "fail").all()
    centre = pmr.pf_at(dt, {"mu_a": 12, "mu_t": 14}, model=model)
    assert_accurate(centre, 5.616e-3)


def test_single_run_is_the_extreme_of_its_own_function():
    with front_axle.build_model():
        dt = pmr.bounds("g", "augmented", confirm=False, **SETTINGS)
        places = {name: dt["extremes"][name].values for name in ("mu_a", "mu_t")}
        np.testing.assert_allclose(dt["estimate"]["pf"], pmr.pf_at(dt, places)["pf"])
    assert list(dt["parts"].children) == ["augmented"]
    assert_close(dt, [4.535e-4, 0.04153])


@pytest.mark.parametrize("approach", ["auto", *APPROACHES])
@pytest.mark.parametrize(
    ("margin", "exact"),
    [
        (lambda a: a, [0, 0]),
        (lambda a: -a, [1, 1]),
        (lambda a: a - 1.5, [0, 1]),
        (lambda a: (a - 1.37) ** 2 - 1e-9, [0, 1]),
    ],
)
def test_no_random_variable(margin, exact, approach):
    dt = bounds(lambda: margin(pmr.Interval("a", 1, 2)), approach)
    assert dt["estimate"]["pf"].values.tolist() == exact
    assert pmr.summary(dt)["pf"].tolist() == exact


@pytest.mark.parametrize("approach", APPROACHES)
def test_interval_of_zero_width(approach):
    dt = bounds(lambda: 3 - pm.Normal("x", pmr.Interval("mu", 0, 0), 1), approach)
    assert_close(dt, sf(3))
    assert np.ptp(dt["estimate"]["pf"].values) == 0


@pytest.mark.parametrize("approach", APPROACHES)
def test_extremes_inside_the_box(approach):
    dt = bounds(lambda: pm.Normal("x", pmr.Interval("mu", -1, 1), 1) ** 2 - 0.01, approach)
    assert_close(dt, [0.04839, 0.07966], 0.02)


def test_far_end_of_a_wide_range():
    def build():
        mu = pmr.Interval("mu", [-6, -1], [3, 1])
        return 6 - pm.Normal("x", mu, [1, 0.3]).sum()

    assert_close(bounds(build), sf(np.array([13, 2]) / np.hypot(1, 0.3)))


def test_interval_that_enters_directly_takes_the_double_loop():
    def build():
        return pm.Normal("r", 10, 1) - pmr.Interval("a", 1, 1.3) * pm.Normal("s", 5, 1)

    dt = bounds(build)
    a = np.array([1, 1.3])
    assert_close(dt, sf((10 - 5 * a) / np.hypot(1, a)))
    assert dt.attrs["approach"] == "double_loop"
    assert "'a' enters the limit state directly" in dt.attrs["notes"]
    with pytest.raises(pmr.ReliabilityError, match='Use approach="double_loop"'):
        bounds(build, "augmented")


def test_narrow_peak_between_the_points_of_a_grid():
    def build():
        resonance = pt.exp(-(((pmr.Interval("a", 0, 1) - 0.69) / 0.03) ** 2))
        return 4 - 2 * resonance - pm.Normal("x")

    assert_close(bounds(build, max_evals=40_000), sf([4, 2]), 0.1)


@pytest.mark.parametrize("directly", [False, True])
def test_mode_that_is_rare_over_the_box_but_decides_the_minimum(directly):
    def build():
        a = pmr.Interval("a", -0.5, 0.9)
        x = pm.Normal("x") + a if directly else pm.Normal("x", a)
        return pt.minimum(np.exp(3.5) - pt.exp(x), 3.9 + x)

    assert_close(bounds(build), [2 * sf(3.7), sf(2.6) + sf(4.8)], 0.06)


def test_support_that_moves_out_of_reach():
    with pytest.warns(pmr.ReliabilityWarning, match="Lower bound: No failure"):
        dt = bounds(lambda: 1.9 - pm.Uniform("x", 0, pmr.Interval("a", 1, 2)))
    assert dt["estimate"]["pf"].values == pytest.approx([0, 0.05], rel=0.05)


def test_nothing_can_fail_gives_a_bound_and_a_warning():
    with pytest.warns(pmr.ReliabilityWarning):
        dt = bounds(lambda: pt.maximum(1, 3 - pm.Normal("x", pmr.Interval("a", 0, 1))))
    lower, upper = dt["estimate"]["pf"].values
    assert lower == 0 < upper
    assert dt.attrs["status"] != "ok"


def test_everything_fails():
    dt = bounds(lambda: pm.Normal("x", pmr.Interval("a", 0, 1)) - 100)
    assert dt["estimate"]["pf"].values == pytest.approx([1, 1], abs=0.02)


def test_interval_correlation():
    def build():
        rho = pmr.Interval("rho", 0.1, 0.7)
        c = pmr.GaussianCopula("c", pt.stack([[1, rho], [rho, 1]]))
        return 5 - pmr.Marginal("x", pm.Normal.dist(), level=c).sum()

    assert_close(bounds(build, max_evals=8000), sf(5 / np.sqrt([2.2, 3.4])))


def test_form_in_the_double_loop():
    dt = bounds(lambda: 4 - pm.Normal("x", pmr.Interval("a", 0, 1)), method="form")
    np.testing.assert_allclose(dt["estimate"]["pf"], sf([4, 3]), rtol=1e-3)
    assert dt.attrs["approach"] == "double_loop"


@pytest.mark.filterwarnings("ignore::pymc_reliability.ReliabilityWarning")
@pytest.mark.parametrize("approach", APPROACHES)
@pytest.mark.parametrize("cap", [700, 1500, 5003])
def test_every_evaluation_is_counted_and_capped(cap, approach):
    calls = []

    def margin(x):
        calls.append(len(x))
        return 5 - x.sum(axis=1)

    def build():
        x = pm.Normal("x", pmr.Interval("mu", 0, 0.5, shape=3))
        return pmr.blackbox(margin, vectorized=True)(x)

    dt = bounds(build, approach, max_evals=cap)
    # A point that comes up twice is counted twice but solved once.
    counted = int(dt["estimate"]["n_evals"])
    assert 0.9 * counted < sum(calls) <= counted <= cap


def test_cap_too_small():
    with pytest.raises(pmr.ReliabilityError, match="max_evals is too small"):
        pmr.bounds("g", model=front_axle.build_model(), **SETTINGS | {"max_evals": 100})


def test_a_seed_repeats_the_result():
    first, second = (pmr.bounds("g", model=front_axle.build_model(), **SETTINGS) for _ in "ab")
    assert first["posterior"].equals(second["posterior"])
