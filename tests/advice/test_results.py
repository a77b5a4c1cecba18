"""Advice about results that lack what a plot or a later step needs."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr
from tests.advice.cases import (
    DRAWS,
    Way,
    assert_advice_works,
    bounds,
    case,
    each_case,
    estimate,
    has_pf,
    interval,
    is_plot,
    margin,
    membership,
    pf_curve,
    pf_function,
    pf_posterior,
    system_bounds,
    with_data,
)

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def plain():
    return estimate(margin())


def by_draw():
    return pf_posterior(margin(pm.Normal("mu")), DRAWS)


def system():
    return pmr.series("system", margin(), 2 - pm.Normal("y"))


@cache
def curve():
    with pm.Model(model=None):
        load = pm.Data("load", 1.0)
        return pf_curve(pm.Normal("capacity", 10) - load, given=load, span=(0, 20), p_min=1e-6)


def life():
    return pmr.lifetime(curve(), stats.gamma(50, scale=0.15), years=3)


@cache
def many_means():
    with pm.Model(model=None) as model:
        x = pm.Normal("x", pmr.Interval("mu", 0, np.linspace(0.4, 0.01, 8)))
        return pf_function(5 - x.sum()), model


def grid_of_last_pair():
    result, model = many_means()
    mu = np.zeros((2, 2, 8))
    mu[1, :, 6] = mu[:, 1, 7] = 0.01
    return pmr.pf_at(result, {"mu": mu}, model)


def solved():
    function = pmr.blackbox(lambda x, mu: 2 - x - mu, vectorized=True)
    return pm.Deterministic("g", function(pm.Normal("x"), interval()))


def ranks_x(result):
    return list(result["importance"]["input"].values) == ["x"]


def after_new_data(result_of):
    mu = pm.Data("mu", 0.0)
    earlier = estimate(margin(mu))
    mu.set_value(1.0)
    return pmr.sensitivity(result_of(earlier))


def with_its_model():
    with pm.Model(model=None) as model:
        result = plain()
    margin(1.0)
    return pmr.sensitivity(result, model=model)


@each_case(
    case(
        "Results are the whole trees that pmr.estimate and the other verbs return.",
        lambda: pmr.summary(plain()["estimate"]),
        Way(lambda: pmr.summary(plain()), lambda table: len(table) == 1),
    ),
    case(
        "Pass it as g=.",
        lambda: pmr.sensitivity(estimate(2 - pm.Normal("x"))),
        Way(lambda: pmr.sensitivity(estimate(g := 2 - pm.Normal("x")), g=g), ranks_x),
    ),
    case(
        "Pass that model, or estimate again.",
        lambda: after_new_data(lambda earlier: earlier),
        Way(with_its_model, ranks_x),
        Way(lambda: after_new_data(lambda earlier: estimate("g")), ranks_x),
    ),
    case(
        "Pass it through pmr.sensitivity first.",
        lambda: pmr.plot_sensitivity(plain()),
        Way(lambda: pmr.plot_sensitivity(pmr.sensitivity(plain())), is_plot),
    ),
    case(
        'They come from method="subset".',
        lambda: pmr.plot_levels(plain()),
        Way(lambda: pmr.plot_levels(estimate(margin(), "subset")), is_plot),
    ),
    case(
        "They come from pmr.system_bounds, or from pmr.estimate on a system that was seen to fail.",
        lambda: pmr.plot_modes(plain()),
        Way(lambda: pmr.plot_modes(system_bounds(system())), is_plot),
        Way(lambda: pmr.plot_modes(estimate(system())), is_plot),
    ),
    case(
        "Pass one of pmr.pf_posterior, or of pmr.estimate on a model with data or with posterior=.",
        lambda: pmr.plot_updating(plain()),
        Way(lambda: pmr.plot_updating(by_draw()), is_plot),
        Way(lambda: pmr.plot_updating(estimate(with_data(margin()))), is_plot),
        Way(lambda: pmr.plot_updating(estimate(margin(pm.Normal("mu")), posterior=DRAWS)), is_plot),
    ),
    case(
        "That comes from pmr.pf_posterior.",
        lambda: pmr.plot_calibrated(plain()),
        Way(lambda: pmr.plot_calibrated(by_draw()), is_plot),
    ),
    case(
        "Use pmr.plot_lifetime, or pass the curve behind it.",
        lambda: pmr.plot_curve(life()),
        Way(lambda: pmr.plot_lifetime(life()), is_plot),
        Way(lambda: pmr.plot_curve(curve()), is_plot),
    ),
    case(
        "Pass it through pmr.lifetime first.",
        lambda: pmr.plot_time_effects(curve()),
        Way(lambda: pmr.plot_time_effects(life()), is_plot),
    ),
    case(
        "Say which family the map should show, as in family=pm.Gumbel.",
        lambda: pmr.plot_states(life(), resolution=4),
        Way(lambda: pmr.plot_states(life(), resolution=4, family=pm.Gumbel), is_plot),
    ),
    case(
        "That needs pmr.pf_function on a model with an Interval of some width",
        lambda: pmr.plot_pf_function(plain()),
        Way(lambda: pmr.plot_pf_function(pf_function(margin(interval()))), is_plot),
    ),
    case(
        "Plot 'mu[6]' and 'mu[7]' one at a time, or evaluate a grid with pmr.pf_at.",
        lambda: pmr.plot_pf_function(many_means()[0], var_names=["mu[6]", "mu[7]"]),
        Way(lambda: pmr.plot_pf_function(many_means()[0], var_names="mu[7]"), is_plot),
        Way(grid_of_last_pair, has_pf),
    ),
    case(
        "That comes from pmr.membership.",
        lambda: pmr.plot_membership(plain()),
        Way(lambda: pmr.plot_membership(membership(margin(pmr.Fuzzy("mu", [0, 0.5, 1])))), is_plot),
    ),
    case(
        "Index an array, as in x[:4].",
        lambda: pmr.plot_input(pmr.Interval("x", 0, 1, shape=13)),
        Way(lambda: pmr.plot_input(pmr.Interval("x", 0, 1, shape=13)[:4]), is_plot),
    ),
    case(
        'For a result of pmr.bounds with approach="random_set", use plot_exceedance.',
        lambda: pmr.plot_input(bounds(margin(interval()))),
        Way(lambda: pmr.plot_exceedance(bounds(margin(interval()), "random_set")), is_plot),
    ),
    case(
        "Random-set bounds hold them if max_evals leaves room",
        lambda: pmr.plot_exceedance(bounds(margin(interval()))),
        Way(lambda: pmr.plot_exceedance(bounds(margin(interval()), "random_set")), is_plot),
    ),
    case(
        'black box. Use pmr.bounds with approach="random_set", and plot_exceedance.',
        lambda: pmr.plot_input(solved()),
        Way(lambda: pmr.plot_exceedance(bounds(solved(), "random_set")), is_plot),
    ),
)
def test_advice_about_results(advice, refused, ways):
    assert_advice_works(advice, refused, ways)
