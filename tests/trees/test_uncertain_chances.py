"""The diagram gives pf given the other inputs, and every verb averages or varies that."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_reliability as pmr
from tests.accuracy import assert_accurate

QUIET = {"random_seed": 0, "progressbar": False}
FAILURES, DEMANDS = np.array([2, 1, 5, 3, 8]), np.array([1000, 800, 500, 400, 600])
A, B = 0.5 + FAILURES, 0.5 + DEMANDS - FAILURES
LOADS = np.linspace(-9, 9, 36001)
LOAD_CHANCES = special.softmax(-(LOADS**2) / 2)


def pf_at(p):
    return 1 - (1 - p[..., :2].prod(axis=-1)) * (1 - p[..., 2:].prod(axis=-1))


def tree(p):
    down = pm.Bernoulli("down", p)
    return pm.Deterministic("g", 0.5 - (down[:2].all() | down[2:].all()))


def assert_summed(dt, right, max_cov=0.05):
    assert "diagram_nodes" in dt["statistics"]
    assert_accurate(dt["estimate"], right, max_cov=max_cov)


@pytest.fixture(scope="module")
def draws():
    return np.random.default_rng(0).beta(A, B, (4, 1000, 5))


@pytest.mark.parametrize("form", ["prior", "data"])
def test_chances_from_counts(form):
    with pm.Model():
        p = pm.Beta("p", A, B) if form == "prior" else pm.Beta("p", 0.5, 0.5, shape=5)
        if form == "data":
            pm.Binomial("k", DEMANDS, p, observed=FAILURES)
        dt = pmr.estimate(tree(p), **QUIET)
    mean = A / (A + B)
    assert_summed(dt, pf_at(mean))
    np.testing.assert_allclose(
        dt["cut_sets"]["probability"], [mean[:2].prod(), mean[2:].prod()], 0.2
    )
    assert float(dt["events"]["birnbaum"].sel(event="down[0]")) == pytest.approx(mean[1], rel=0.2)
    assert set(dt["failure"].data_vars) == {"p", "down", "g"}


def test_over_draws_and_for_each(draws):
    posterior = az.from_dict({"posterior": {"p": draws}})
    with pm.Model():
        g = tree(pm.Beta("p", 0.5, 0.5, shape=5))
        mean = pmr.estimate(g, posterior=posterior, **QUIET)
        each = pmr.pf_posterior(g, posterior, **QUIET)
    np.testing.assert_allclose(each["calibrated"]["pf"], pf_at(draws), rtol=1e-9)
    assert not each["calibrated"]["cov"].any()
    for dt in (mean, each):
        assert float(dt["estimate"]["pf"]) == pytest.approx(pf_at(draws).mean())
        low, high = dt["posterior"]["pf"].quantile([0.001, 0.999])
        assert low < pf_at(A / (A + B)) < high < 1.3 * low


@pytest.mark.parametrize("form", ["fragility", "capacity", "black box"])
def test_a_shared_load(form):
    with pm.Model():
        load = pm.Normal("load")
        if form == "black box":
            load = pmr.blackbox(lambda x: x, vectorized=True)(load)
        if form == "capacity":
            down = pm.Normal("capacity", 4, 1, shape=30) < load
        else:
            down = pm.Bernoulli("down", pm.math.invprobit(load - 4), shape=30)
        dt = pmr.estimate(11.5 - down.sum(), **QUIET)
    assert_summed(dt, LOAD_CHANCES @ stats.binom.sf(11, 30, stats.norm.cdf(LOADS - 4)))
    assert float(dt["failure"]["load"].mean()) > 2.5


def test_a_load_that_is_an_event_too():
    with pm.Model():
        load = pm.Normal("load")
        down = pm.Bernoulli("down", pm.math.invprobit(0.3 * load - 2.5), shape=30).sum()
        dt = pmr.estimate(0.5 - ((down >= 9) | ((load < -3.5) & (down >= 1))), **QUIET)
    p = stats.norm.cdf(0.3 * LOADS - 2.5)
    assert_summed(dt, LOAD_CHANCES @ stats.binom.sf(np.where(LOADS < -3.5, 0, 8), 30, p))


def test_capacity_that_is_left_against_two_continuous_inputs():
    with pm.Model():
        left = 30 - pm.Bernoulli("down", 0.01, shape=30).sum()
        dt = pmr.estimate(
            left * pm.LogNormal("unit", 0, 0.03) - pm.Normal("demand", 22, 0.7), **QUIET
        )
    lost = np.arange(31)[:, None]
    given = stats.norm.sf((30 - lost) * np.exp(0.03 * LOADS), 22, 0.7) @ LOAD_CHANCES
    assert_summed(dt, stats.binom.pmf(lost[:, 0], 30, 0.01) @ given)


def test_bounds_on_imprecise_chances():
    with pm.Model():
        p = pmr.Interval("p", 0.5 * A / B, 2 * A / B)
        dt = pmr.bounds(tree(p), **QUIET)
    right = [pf_at(0.5 * A / B), pf_at(2 * A / B)]
    np.testing.assert_allclose(dt["estimate"]["pf"], right, rtol=1e-6)


def two_of_ten(time):
    return stats.binom.sf(1, 10, -np.expm1(-1e-5 * np.asarray(time)))


def test_pf_by_mission_time():
    with pm.Model():
        lives, time = pm.Exponential("life", 1e-5, shape=10), pm.Data("time", 1.0)
        dt = pmr.pf_curve(1.5 - (lives < time).sum(), given=time, span=(10, 1000), **QUIET)
    pf = dt["estimate"]["pf"]
    low, high = dt["posterior"]["pf"].quantile([0.005, 0.995], dim=("chain", "draw"))
    right = two_of_ten(pf[pf.dims[0]])
    assert np.mean((0.999 * low < right) & (right < 1.001 * high)) >= 0.95
    assert np.median(np.abs(pf / right - 1)) < 0.01


def test_first_passage_of_a_tree():
    times = np.array([10.0, 30, 100, 300, 1000])
    with pm.Model():
        lives = pm.Exponential("life", 1e-5, shape=10)
        margin = 1.5 - (lives < times[:, None]).sum(axis=1)
        dt = pmr.first_passage(margin, t=times, continuous=False, **QUIET)
    np.testing.assert_allclose(dt["estimate"]["pf"], two_of_ten(times), rtol=0.2)
    assert float(dt["estimate"]["pf"][-1]) == pytest.approx(two_of_ten(1000), rel=0.03)


def test_the_tail_of_a_systems_lifetime():
    with pm.Model():
        lives = pm.Exponential("life", 1e-3, shape=(4, 3))
        tail = pmr.tail_cdf(pm.Deterministic("x", pt.max(lives, axis=1).min()), **QUIET)
    right = 1 - (1 - (-np.expm1(-0.01)) ** 3) ** 4
    assert float(pmr.integrate(tail, 10.0)["pf"]) == pytest.approx(right, rel=0.15)
