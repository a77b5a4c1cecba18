"""Where the logic cannot be read, sampling must not be low and sure."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr
from tests.accuracy import assert_accurate, assert_unbiased
from validation.random_trees import random_tree
from validation.tools import estimator, replicate

QUIET = {"random_seed": 0, "progressbar": False}


def boxed(fails, chances):
    with pm.Model() as model:
        box = pmr.blackbox(lambda down: 0.5 - fails(down > 0), vectorized=True)
        pm.Deterministic("g", box(pm.Bernoulli("down", chances)))
    return model


def short_beside_wide(down):
    """Twelve barriers of four events each, or five given events."""
    return down[:, :48].reshape(-1, 12, 4).any(axis=2).all(axis=1) | down[:, 48:].all(axis=1)


SHORT_BESIDE_WIDE = 0.01**5 + (1 - 0.99**4) ** 12


@pytest.mark.parametrize("method", ["auto", "importance"])
def test_a_short_cut_set_beside_wide_ones(method):
    runs = replicate(
        estimator(boxed(short_beside_wide, np.full(53, 0.01)), method), SHORT_BESIDE_WIDE, 4
    )
    assert_unbiased(runs.ratio, max_rmse=0.06)
    assert not runs.warned.any()


def test_two_families_of_many_small_cut_sets():
    def fails(down):
        return down[:, :27].reshape(-1, 3, 9).any(axis=2).all(axis=1) | (
            down[:, 27:].sum(axis=1) >= 5
        )

    right = 1 - (1 - (1 - 0.999**9) ** 3) * stats.binom.cdf(4, 10, 0.02)
    runs = replicate(estimator(boxed(fails, np.repeat([1e-3, 0.02], [27, 10]))), right, 5)
    assert_unbiased(runs.ratio, max_rmse=0.08)
    assert runs.coverage >= 0.8


def test_generated_trees():
    runs = []
    for tree in (random_tree(seed, events=(14, 18)) for seed in range(12)):
        if pf := tree.by_enumeration():
            runs.append(replicate(estimator(tree.model(black_box=True)), pf, 1))
    assert_unbiased([each.ratio[0] for each in runs], max_rmse=0.08)
    assert np.mean([each.coverage for each in runs]) >= 0.75


def test_few_events_are_all_tried():
    dt = estimator(boxed(lambda down: down.sum(axis=1) >= 4, np.full(9, 0.01)))(0)
    assert float(dt["estimate"]["pf"]) == pytest.approx(stats.binom.sf(3, 9, 0.01), rel=1e-6)
    assert (dt.attrs["method_used"], int(dt["estimate"]["n_evals"])) == ("exact", 512)
    assert dt["failure"]["down"].sum("down_dim_0").min() == 4


def test_states_of_categorical_inputs():
    with pm.Model():
        box = pmr.blackbox(
            lambda x: 0.5 - ((x[:, :2] == 2).all(axis=1) | (x[:, 2:5] > 0).all(axis=1)),
            vectorized=True,
        )
        dt = pmr.estimate(box(pm.Categorical("x", [0.99, 0.009, 0.001], shape=12)), **QUIET)
    assert_accurate(dt["estimate"], 2e-6)


def test_the_interval_reaches_what_no_search_can_exclude():
    """Four given events among so many would look just like the vote that hides them."""
    model = boxed(lambda down: down.sum(axis=1) >= 7, np.full(60, 1e-3))
    with pytest.warns(pmr.ReliabilityWarning, match="could not rule out"):
        dt = estimator(model)(0)
    assert dt.attrs["status"] == "unconfirmed"
    assert_accurate(dt["estimate"], stats.binom.sf(6, 60, 1e-3), max_cov=0.1)
    assert dt["posterior"]["pf"].quantile(0.975) > 1e-12


def test_events_that_make_it_safer_are_never_confirmed():
    model = boxed(lambda down: down[:, :3].all(axis=1) & ~down[:, 3], np.full(15, 0.01))
    with pytest.warns(pmr.ReliabilityWarning, match="make the system safer"):
        assert_accurate(estimator(model)(0)["estimate"], 1e-6 * 0.99)


@pytest.mark.parametrize("cap", [200, 700, 3000])
def test_a_small_cap_is_kept_and_owned_up_to(cap):
    model = boxed(short_beside_wide, np.full(53, 0.01))
    runs = replicate(estimator(model, "importance", max_evals=cap), SHORT_BESIDE_WIDE, 4)
    assert runs.n_evals.max() <= cap
    assert np.all(runs.warned | (runs.ratio > 0.5))


def top_event(chances, scale=1.0):
    box = pmr.blackbox(lambda down, x: (0.5 - short_beside_wide(down > 0)) * x, vectorized=True)
    return box(pm.Bernoulli("down", chances, shape=53), scale)


@pytest.mark.parametrize("evidence", ["prior", "data", "draws"])
def test_uncertain_chances(evidence):
    options = dict(QUIET)
    with pm.Model():
        p = pm.Beta("p", 1, 1, shape=53) if evidence == "data" else pm.Beta("p", 10, 990, shape=53)
        if evidence == "data":
            pm.Binomial("k", 998, p, observed=np.full(53, 9))
        if evidence == "draws":
            draws = np.random.default_rng(0).beta(10, 990, (4, 1000, 53))
            options["posterior"] = az.from_dict({"posterior": {"p": draws}})
        dt = pmr.estimate(top_event(p), **options)
    assert_accurate(dt["estimate"], SHORT_BESIDE_WIDE)
    # Failure favours the larger chances, by as much as one more observed failure would.
    assert float(dt["failure"]["p"][..., 48:].mean()) == pytest.approx(11 / 1001, rel=0.05)


@pytest.mark.parametrize("reach", ["through the chances", "directly"])
def test_with_a_load_it_is_not_sure(reach):
    with pm.Model(), warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
        load = pm.LogNormal("load", 0, 0.8)
        g = top_event(0.01, load) if reach == "directly" else top_event(pm.math.tanh(0.01 * load))
        dt = pmr.estimate(g, max_evals=30_000, **QUIET)
    assert dt.attrs["status"] != "ok"
    assert dt["posterior"]["pf"].quantile(0.975) > SHORT_BESIDE_WIDE
