import json
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.special import ndtr

import pymc_reliability as pmr
from models import network, oscillator, slab, sums
from tests.accuracy import SLOW_SUBSET, assert_accurate
from validation import random_curves

BOTH = ["auto", "subset"]
AGES = [0, 10, 20, 30, 40, 50]
SLAB = np.array([1.8531e-8, 3.857e-7, 5.9721e-6, 7.0301e-5, 6.4191e-4, 4.6179e-3])


def model_of(margin, start=0.0):
    with pm.Model() as model:
        pm.Deterministic("g", margin(pm.Normal("u", shape=3), pm.Data("t", start)))
    return model


def curve(model, method="auto", given="t", **options):
    options = {"random_seed": 1, "max_evals": 30_000, "progressbar": False} | options
    return pmr.pf_curve("g", method, given=given, model=model, **options)


def assert_matches(dt, exact, floor=1e-11):
    """Within four of the curve's own standard errors wherever it is above the floor."""
    [dim] = dt["estimate"]["pf"].dims
    truth = exact(dt["estimate"][dim].values)
    pf, cov = (dt["estimate"][name].values[truth > floor] for name in ("pf", "cov"))
    max_cov = SLOW_SUBSET if dt.attrs["method"] == "subset" else 0.1
    assert_accurate({"pf": pf, "cov": cov}, truth[truth > floor], max_cov, slack=0.02)


@pytest.mark.parametrize(
    ("method", "rmse"), [("auto", 0.06), ("subset", 0.45), (pmr.Subset(prediction="pilot"), 0.45)]
)
def test_ageing_slab_over_seeds(method, rmse):
    model = slab.build_ageing_model()
    trees = [curve(model, method, span=(0, 50), max_evals=40_000, random_seed=s) for s in range(8)]
    ratios = np.array([dt["estimate"]["pf"].sel(t=AGES) for dt in trees]) / SLAB
    assert np.sqrt(np.mean((ratios - 1) ** 2)) < rmse
    ends = np.array(
        [dt["posterior"]["pf"].sel(t=AGES).quantile([0.025, 0.975], "draw") for dt in trees]
    )
    assert np.mean((ends[:, 0, 0] <= SLAB) & (ends[:, 1, 0] >= SLAB)) > 0.8
    assert max(int(dt["estimate"]["n_evals"]) for dt in trees) <= 40_000


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("sign", [1, -1])
def test_either_direction_is_monotone_and_bracketed(method, sign):
    dt = curve(model_of(lambda u, t: 2 + sign * t - u[0]), method, span=(-3, 3))
    assert_matches(dt, lambda t: ndtr(-2 - sign * t))
    pf, stairs = dt["estimate"]["pf"].values, dt["staircases"]
    assert np.all(sign * np.diff(pf) <= 1e-12)
    assert np.all((stairs["lower"] <= pf * (1 + 1e-9)) & (pf <= stairs["upper"] * (1 + 1e-9)))
    assert dt["nodes"].attrs["direction"] == -sign


@pytest.mark.parametrize("method", ["importance", "line", "monte_carlo"])
def test_other_methods_run_at_nodes(method):
    dt = curve(model_of(lambda u, t: t - u[0]), method, span=(0, 2))
    assert_matches(dt, lambda t: ndtr(-t))
    assert method in dt.attrs["method_used"]


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    ("margin", "exact", "span"),
    [
        (lambda u, t: t - u[0], lambda t: ndtr(-t), (-40, 40)),
        (lambda u, t: 2 + 2 * (t > 0.375) - u[0], lambda t: ndtr(-2 - 2 * (t > 0.375)), (0, 1)),
        (lambda u, t: pt.switch(u[0] > t, -1.0, 1.0), lambda t: ndtr(-t), (0, 4)),
        (lambda u, t: u[0] - 100 + t, np.ones_like, (0, 1)),
        (lambda u, t: 3 - u[0] + 0 * t, lambda t: ndtr(-3) + 0 * t, (0, 1)),
    ],
    ids=["plateau", "cliff", "yes or no", "all fails", "level"],
)
def test_awkward_shapes(method, margin, exact, span):
    assert_matches(curve(model_of(margin), method, span=span, max_evals=60_000), exact)


@pytest.mark.parametrize("method", ["auto", pmr.Subset(probe=False)])
@pytest.mark.parametrize(("step", "span"), [(1.2, (0, 4)), (0.002, (0, 2000))])
def test_integer_variable(method, step, span):
    seen = set()

    def margin(u, t):
        seen.update(np.unique(t))
        return step * t - u[:, 0]

    model = model_of(pmr.blackbox(margin, vectorized=True), np.array(0))
    dt = curve(model, method, span=span)
    assert all(float(t).is_integer() for t in seen)
    assert dt["estimate"]["t"].dtype.kind == "i"
    assert_matches(dt, lambda t: ndtr(-step * t))


def test_integer_random_variable_integrates_to_the_sum():
    with pm.Model() as model:
        pm.Deterministic("g", 6 - 0.5 * pm.Poisson("n", 2) - pm.Normal("u"))
    n = np.arange(40)
    exact = stats.poisson(2).pmf(n) @ ndtr(0.5 * n - 6)
    result = pmr.integrate(curve(model, given="n"), model["n"])
    assert abs(result["pf"] / exact - 1) < 4 * result["cov"] < 0.3


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("case", ["Fs", "S0", "g2a", "g2b"])
def test_integrating_recovers_pf(method, case):
    if case in ("Fs", "S0"):
        model, exact = oscillator.build_model(), 3.784e-7
        given = dist = model[case]
    else:
        model, exact = sums.build_model(case), 1e-6
        given, dist = model["x"][3], stats.expon()
    result = pmr.integrate(curve(model, method, given, max_evals=None), dist)
    assert_accurate(result, exact, 0.08 if method == "auto" else SLOW_SUBSET)


def test_network_agrees_with_plain_monte_carlo():
    model = network.build_model(nodes=10, demand=0.5)
    dt = curve(model, pmr.Subset(draws=200), "removed", span=(0, 12), chains=1, max_evals=None)
    solver = network.flow_solver(network.ring_links(10, 2), 10)
    rng, scale = np.random.default_rng(0), 0.2 * np.sqrt(6) / np.pi
    demand = stats.gumbel_r(0.5 - np.euler_gamma * scale, scale)
    exact = np.mean([demand.sf(solver(c, 6)) for c in rng.random((1000, 30))])
    point = dt["estimate"].sel(removed=6)
    assert abs(np.log(point["pf"] / exact)) < 4 * np.hypot(point["cov"], 0.1) < 2.2


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    "margin",
    [
        lambda u, t: 2 + 8 * (t - 0.45) ** 2 - u[0],
        lambda u, t: 4 - 8 * (t - 0.4) ** 2 - u[0],
        lambda u, t: 3 + t - 1.5 * pt.exp(-(((t - 0.37) / 0.05) ** 2)) - u[0],
        lambda u, t: 3 + t - pt.cos(t) * u[0] - pt.sin(t) * u[1],
    ],
    ids=["hump", "dip", "spike", "turning"],
)
def test_a_limit_state_that_is_not_monotone_is_reported(method, margin):
    with pytest.warns(pmr.ReliabilityWarning, match="not monotone in t"):
        dt = curve(model_of(margin), method, span=(0, 1), max_evals=20_000)
    assert dt.attrs["status"] == "not_monotone"


def test_subset_reports_a_mode_that_takes_over():
    model = model_of(lambda u, t: pt.minimum(1 + 6 * t - u[0], 4 - u[1]))
    with pytest.warns(pmr.ReliabilityWarning, match="missed a failure region"):
        dt = curve(model, "subset", span=(0, 1))
    assert dt["posterior"]["pf"].sel(t=1).quantile(0.975) > ndtr(-4) / 2


@pytest.mark.parametrize("method", BOTH)
def test_nothing_fails(method):
    with pytest.warns(pmr.ReliabilityWarning, match="No failure was found"):
        dt = curve(model_of(lambda u, t: pt.maximum(1, 3 - u[0]) + t), method, span=(0, 1))
    assert (dt["estimate"]["pf"] > 0).all()
    assert np.isinf(dt["estimate"]["cov"]).all()


def test_a_curve_cut_short_is_an_upper_bound_beyond():
    with pytest.warns(pmr.ReliabilityWarning, match="ran out along the curve"):
        dt = curve(
            model_of(lambda u, t: t - u[0]), pmr.Subset(draws=500), span=(0, 7), max_evals=3000
        )
    assert dt["estimate"]["n_evals"] <= 3000
    assert np.isinf(dt["estimate"]["cov"][-1])
    assert dt["estimate"]["pf"][-1] > ndtr(-7)


@pytest.mark.filterwarnings("ignore::pymc_reliability.ReliabilityWarning")
@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize("cap", [1200, 1777, 5000])
def test_the_cap_is_strict_and_the_count_true(method, cap):
    calls = []

    def margin(u, t):
        calls.append(len(u))
        return t - u[:, 0]

    model = model_of(pmr.blackbox(margin, vectorized=True))
    dt = curve(model, method, span=(1, 5), max_evals=cap, target_cov=None)
    # A black box is not asked twice for one point, so it may see fewer than are counted.
    assert 0.6 * cap < sum(calls) <= dt["estimate"]["n_evals"] <= cap


def test_subset_reaches_a_target():
    model = model_of(lambda u, t: t - u[0])
    dt = curve(model, "subset", span=(0, 3), target_cov=0.04, max_evals=None)
    assert dt["parts/last_node/estimate"]["cov"] <= 0.04


def test_dependent_inputs_are_refused():
    with pm.Model() as model:
        common = pm.Normal("common")
        a, b = pm.Normal("a", common), pm.Normal("b", common)
        pair, many = (
            pm.MvNormal("pair", np.zeros(2), np.eye(2) + 1),
            pm.Normal("many", common, shape=2),
        )
        pm.Deterministic("g", 9 - a - b - pair.sum() - many.sum())
    for given in (a, pair[0], many[0]):
        with pytest.raises(pmr.ReliabilityError, match="not independent"):
            curve(model, given=given, span=(0, 1))


def test_a_copula_is_dependence():
    with pm.Model() as model:
        levels = pmr.GaussianCopula("c", [[1, 0.5], [0.5, 1]])
        a, b = (
            pmr.Marginal(name, pm.Normal.dist(), level=levels[k]) for k, name in enumerate("ab")
        )
        pm.Deterministic("g", 5 - a - b)
    with pytest.raises(pmr.ReliabilityError, match="they share 'c'"):
        curve(model, given="a", span=(0, 1))


def test_a_parent_is_conditioned_on_exactly():
    with pm.Model() as model:
        pm.Deterministic("g", 4 - pm.Normal("child", pm.Normal("parent")))
    dt = curve(model, given="parent", span=(-1, 2))
    assert_matches(dt, lambda y: ndtr(y - 4))
    assert "child follows parent" in dt.attrs["notes"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give span"),
        ({"span": (1, 0)}, "the lower first"),
        ({"span": (0, np.inf)}, "finite"),
        ({"span": 3}, "two finite numbers"),
        ({"span": (0, 1), "given": "u"}, "must be a scalar"),
        ({"span": (0, 1), "given": "unused"}, "not computed from"),
        ({"span": (0, 1.5), "given": "n"}, "holds integers"),
        ({"span": (0, 1), "p_min": 0}, "p_min"),
        ({"span": (0, 1), "max_evals": 500}, "too small"),
        ({"span": (0, 1), "method": pmr.Subset(robust=True)}, "not a curve"),
    ],
)
def test_bad_arguments(options, message):
    with model_of(lambda u, t: t + pm.Data("n", np.array(1)) - u[0]) as model:
        pm.Normal("unused")
    with pytest.raises(pmr.ReliabilityError, match=message):
        curve(model, **options)


@pytest.mark.parametrize("method", BOTH)
def test_result_repeats_and_saves(method, tmp_path):
    with pm.Model() as model:
        pm.Deterministic("g", pm.Data("beta", 3.0) - pm.Normal("u"))
    dt = curve(model, method, "beta", span=(1, 3))
    assert model["beta"].get_value() == 3.0
    with ThreadPoolExecutor(2) as executor:
        again = curve(model, method, "beta", span=(1, 3), executor=executor)
    xr.testing.assert_equal(dt, again)
    dt.to_netcdf(tmp_path / "curve.nc")
    loaded = pmr.load(tmp_path / "curve.nc")
    xr.testing.assert_equal(pmr.integrate(loaded, 2.0), pmr.integrate(dt, 2.0))
    assert pmr.summary(loaded).index.name == "beta_value"
    assert json.loads(loaded.attrs["settings"])["span"] == [1, 3]
    assert set(pmr.diagnose(loaded)["verdict"]) == {"ok"}


@pytest.mark.parametrize(("unit", "least"), [(1, 5), (-1e3, 5), (1e-3, 0.01)])
def test_a_span_that_reaches_far_below_p_min(unit, least):
    """The load's own law draws nodes to the body, and they say nothing of the long step beside."""
    with pm.Model() as model:
        load = pm.Normal("load", 10 * unit, 1.5 * abs(unit))
        pm.Deterministic("g", pm.LogNormal("strength", 3.4, 0.1) - load / unit)
    dt = curve(model, given="load", span=sorted([least * unit, 45 * unit]), max_evals=None)
    assert dt.attrs["status"] == "ok"
    assert_matches(dt, lambda y: ndtr((np.log(y / unit) - 3.4) / 0.1))


@pytest.mark.parametrize("max_evals", [None, 6000])
def test_random_curves_are_right_or_warn(max_evals):
    with warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
        verdicts = [random_curves.judged(seed, max_evals=max_evals) for seed in range(15)]
    assert not any(each.is_silent_miss for each in verdicts)
    # Three standard errors below 95%, if each curve counts as two independent points.
    assert np.mean([each.covered.mean() for each in verdicts]) > 0.83


def test_the_last_scraps_of_the_cap_make_no_starved_node():
    """Near the edge of a lower tail some nodes are repeated, which leaves little for the rest."""
    model = sums.build_model("g2b")
    with warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
        trees = [
            curve(model, given=model["x"][0], max_evals=60_000, random_seed=s) for s in range(8)
        ]
    for dt in trees:
        spent = [int(part["estimate"]["n_evals"]) for part in dt["parts"].children.values()]
        assert min(spent) > np.median(spent) / 4
