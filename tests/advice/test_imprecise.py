"""Advice about intervals, fuzzy numbers and random sets."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import ndtr

import pymc_reliability as pmr
from tests.advice.cases import (
    PF,
    RANGE,
    Way,
    assert_advice_works,
    bounds,
    case,
    each_case,
    estimate,
    has_pf,
    interval,
    is_exactly,
    margin,
    membership,
    pf_curve,
    pf_function,
    with_data,
)

WITH_PRIOR = ndtr(-np.sqrt(2))  # of margin(mu), for a standard normal mu
MEANS, SIGMAS = np.array([0.2, 0.5, 0.8]), np.array([1.2, 1.8])
GRID = ndtr((MEANS[:, None] - 2) / SIGMAS)


def fuzzy():
    return pmr.Fuzzy("mu", [0, 0.5, 1])


def random_set(g, **options):
    return bounds(g, "random_set", **options)


def shifted():
    """The interval is no parameter of a distribution, so samples cannot be reweighted."""
    return 2 - pm.Normal("x") - interval()


def solved():
    return pmr.blackbox(lambda x, mu: 2 - x - mu, vectorized=True)(pm.Normal("x"), interval())


def many_intervals():
    return 2 - pm.Normal("x") - pmr.Interval("mu", 0, 1, shape=21).mean()


def random_ends():
    x = pm.Normal("x")
    return 2 - pmr.Interval("y", x, x + 1)


def root(least, define=lambda a: a):
    """With no random input, it fails for a above 1/4."""
    return 0.5 - pt.sqrt(define(pmr.Interval("a", least, 1)))


def positive(a):
    return pt.maximum(a, 0)


def spread(least):
    return 2 - pm.Normal("x", 0, pmr.Interval("sigma", least, 2))


def at(mu, result):
    return pmr.pf_at(result, {"mu": mu})


def grid(mu, sigma):
    result = pf_function(2 - pm.Normal("x", interval(), pmr.Interval("sigma", 1, 2)))
    return pmr.pf_at(result, {"mu": mu, "sigma": sigma})


def safe_at_core(approach):
    """It can fail only where the fuzzy number is above 0.75."""
    return membership(0.75 - fuzzy() + pm.Uniform("x"), approach=approach)


@each_case(
    case(
        "not one number. Use pmr.bounds, or give it a distribution.",
        lambda: estimate(margin(interval())),
        Way(lambda: bounds(margin(interval())), RANGE),
        Way(lambda: estimate(margin(pm.Normal("mu"))), WITH_PRIOR),
    ),
    case(
        "has no draws. Use pmr.bounds.",
        lambda: pm.draw(margin(interval()), mode="FAST_COMPILE"),
        Way(lambda: bounds(margin(interval())), RANGE),
    ),
    case(
        "has no density. Use pmr.bounds, or give it a prior.",
        lambda: (margin(interval()), pm.modelcontext(None).logp()),
        Way(lambda: bounds(margin(interval())), RANGE),
        Way(
            lambda: (margin(pm.Normal("mu")), pm.modelcontext(None).logp())[1], lambda x: not x.ndim
        ),
    ),
    case(
        "Give it a prior, use a separate variable for the data, or fix it with pm.do",
        lambda: bounds(with_data(margin(interval()))),
        Way(lambda: bounds(with_data(margin(interval()), on=pm.Normal("z").name)), RANGE),
    ),
    case(
        'Leave them out, or pass approach="random_set".',
        lambda: bounds(margin(interval()), monotone={"mu": -1}),
        Way(lambda: bounds(margin(interval())), RANGE),
        Way(lambda: random_set(margin(interval()), monotone={"mu": -1}), RANGE),
    ),
    case(
        'which cannot be done: FORM draws no samples. Use approach="double_loop".',
        lambda: bounds(margin(interval()), "augmented", method="form"),
        Way(lambda: bounds(margin(interval()), "double_loop", method="form"), is_exactly(RANGE)),
    ),
    case(
        'pmr.bounds with approach="double_loop" needs no reweighting, and if there is just one '
        "Interval, pmr.pf_curve with given= and span= gives pf along it.",
        lambda: pf_function(shifted()),
        Way(lambda: bounds(shifted(), "double_loop"), RANGE),
        Way(lambda: pf_curve(shifted(), given="mu", span=(0, 1)), has_pf),
    ),
    case(
        'Use pmr.bounds with approach="random_set", or pmr.membership if every imprecise node is',
        lambda: pf_function(margin(fuzzy())),
        Way(lambda: random_set(margin(fuzzy())), has_pf),
        Way(lambda: membership(margin(fuzzy())), RANGE),
    ),
    case(
        "Use pmr.estimate, or make a parameter a pmr.Interval.",
        lambda: pf_function(margin()),
        Way(lambda: estimate(margin()), PF),
        Way(lambda: at(0, pf_function(margin(interval()))), PF),
    ),
    case(
        "Use pmr.estimate, or make a parameter a pmr.Fuzzy.",
        lambda: membership(margin()),
        Way(lambda: membership(margin(fuzzy())), RANGE),
    ),
    case(
        "approach=\"random_set\", or write it as a function of 'x' and of a node whose ends are",
        lambda: bounds(random_ends(), "double_loop"),
        Way(lambda: random_set(random_ends()), RANGE),
        Way(lambda: bounds(shifted(), "double_loop"), RANGE),
    ),
    case(
        "Narrow the range.",
        lambda: bounds(spread(-1)),
        Way(lambda: bounds(spread(1)), RANGE),
    ),
    case(
        "Define g there.",
        lambda: bounds(root(-1)),
        Way(lambda: bounds(root(-1, positive)), is_exactly([0, 1])),
    ),
    case(
        "Define g there, or narrow the imprecise inputs.",
        lambda: random_set(root(-1)),
        Way(lambda: random_set(root(-1, positive)), is_exactly([0, 1])),
        Way(lambda: random_set(root(0)), is_exactly([0, 1])),
    ),
    case(
        'has no design point. Use approach="auto".',
        lambda: safe_at_core("linear"),
        Way(lambda: safe_at_core("auto"), has_pf, may_warn=True),
    ),
    case(
        'Use pmr.pf_function, or pmr.bounds with approach="augmented".',
        lambda: at(0, bounds(margin(interval()), "double_loop")),
        Way(lambda: at(0, pf_function(margin(interval()))), PF),
        Way(lambda: at(0, bounds(margin(interval()), "augmented")), PF, max_cov=0.15),
    ),
    case(
        "Widen the Interval and run pmr.pf_function again.",
        lambda: at(2, pf_function(margin(interval()))),
        Way(lambda: at(2, pf_function(margin(pmr.Interval("mu", 0, 2)))), 0.5),
    ),
    case(
        "For a grid, use numpy.meshgrid, or DataArrays with different dimensions.",
        lambda: grid(MEANS, SIGMAS),
        Way(lambda: grid(*np.meshgrid(MEANS, SIGMAS, indexing="ij")), GRID, max_cov=0.15),
        Way(
            lambda: grid(xr.DataArray(MEANS, dims="a"), xr.DataArray(SIGMAS, dims="b")),
            GRID,
            max_cov=0.15,
        ),
    ),
    case(
        "Give 1 if g rises with it and -1 if g falls, or leave it out.",
        lambda: random_set(shifted(), monotone={"mu": 1}),
        Way(lambda: random_set(shifted(), monotone={"mu": -1}), RANGE),
        Way(lambda: random_set(shifted()), RANGE),
    ),
    case(
        'you do not know the directions, pass images="monotone".',
        lambda: random_set(shifted(), monotone=True),
        Way(lambda: random_set(shifted(), images="monotone"), RANGE),
    ),
    case(
        'too many to try. Use images="auto" or "monotone".',
        lambda: random_set(many_intervals(), images="vertices"),
        Way(lambda: random_set(many_intervals(), images="auto"), RANGE),
        Way(lambda: random_set(many_intervals(), images="monotone"), RANGE),
    ),
    case(
        'passes through a black box. Use images="auto" or "search".',
        lambda: random_set(solved(), images="enclosure"),
        Way(lambda: random_set(solved(), images="auto"), RANGE),
        Way(lambda: random_set(solved(), images="search"), RANGE),
    ),
    case(
        "max_evals is too small to evaluate g for each bound. Raise it.",
        lambda: bounds(root(0), max_evals=1),
        Way(lambda: bounds(root(0), max_evals=100), is_exactly([0, 1])),
    ),
    case(
        "one box takes at least 6. Raise it.",
        lambda: random_set(root(0), max_evals=1),
        Way(lambda: random_set(root(0), max_evals=6), is_exactly([0, 1])),
    ),
    case(
        "Raise it to 13,200 or more. Declaring monotone= may lower that.",
        lambda: random_set(solved(), max_evals=2000, target_cov=0.3),
        Way(lambda: random_set(solved(), max_evals=13_200, target_cov=0.3), RANGE, 0.3),
        Way(
            lambda: random_set(solved(), max_evals=2000, target_cov=0.3, monotone={"mu": -1}),
            RANGE,
            0.3,
        ),
    ),
)
def test_advice_about_imprecise_inputs(advice, refused, ways):
    assert_advice_works(advice, refused, ways)
