"""Advice about methods, budgets, memory, black boxes and step methods."""

import math
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtr

import pymc_reliability as pmr
from pymc_reliability.core import memory
from tests.accuracy import SUBSET
from tests.advice.cases import (
    PF,
    Way,
    assert_advice_works,
    case,
    each_case,
    estimate,
    has_pf,
    margin,
    tail_cdf,
    with_data,
)

GIVEN_DATA = ndtr(-np.sqrt(8))
OUT_OF_RANGE = [ndtr(-3), ndtr(-3) + ndtr(-1)]


def stepwise():
    return pt.switch(pm.Normal("x") > 2, -1.0, 1.0)


def root(x):
    """It fails above 4, and has no value below 0."""
    return 2 - pt.sqrt(x)


def in_range():
    return pm.Truncated("x", pm.Normal.dist(1), lower=0)


def curved_solver():
    """With so many inputs and no gradient, 200 evaluations do not find its design point."""
    function = pmr.blackbox(lambda x: 2 - x.sum(-1) / 60**0.5 + 0.1 * x[:, 0] ** 2, True)
    return function(pm.Normal("x", shape=60))


@each_case(
    case(
        'Use method="auto", which needs none',
        lambda: estimate(stepwise(), "form"),
        Way(lambda: estimate(stepwise(), "auto"), PF),
    ),
    case(
        "and raise max_evals if it is small.",
        lambda: estimate(stepwise(), "form", max_evals=100),
        Way(lambda: estimate(stepwise(), "auto", max_evals=50_000), PF),
    ),
    case(
        'no direction to follow. Use method="auto".',
        lambda: estimate(curved_solver(), "line", max_evals=200),
        Way(lambda: estimate(curved_solver(), "auto", max_evals=200), has_pf, may_warn=True),
    ),
    case(
        "needs at least 200 evaluations for each estimate. Raise it.",
        lambda: estimate(margin(), max_evals=199),
        Way(lambda: estimate(margin(), max_evals=200), has_pf, may_warn=True),
    ),
    case(
        "with these settings. Raise it, or lower draws.",
        lambda: estimate(margin(), pmr.Subset(draws=6000), max_evals=5000),
        Way(lambda: estimate(margin(), pmr.Subset(draws=6000), max_evals=100_000), PF, SUBSET),
        Way(lambda: estimate(margin(), pmr.Subset(draws=300), max_evals=5000), PF, SUBSET),
    ),
    case(
        'on a posterior. Use "auto", "subset", "importance", "active" or "monte_carlo".',
        lambda: estimate(with_data(margin()), "form"),
        *(
            Way(lambda name=name: estimate(with_data(margin()), name), GIVEN_DATA, SUBSET)
            for name in ("auto", "subset", "importance", "monte_carlo")
        ),
    ),
    case(
        'Define g there, keep the inputs in range (pm.Truncated, pm.LogNormal), or pass on_error="'
        'bound" to pmr.estimate, with a sampling method,',
        lambda: estimate(root(pm.Normal("x", 1))),
        Way(lambda: estimate(root(pt.maximum(pm.Normal("x", 1), 0))), ndtr(-3)),
        Way(lambda: estimate(root(in_range())), ndtr(-3) / ndtr(1)),
        Way(lambda: estimate(root(pm.LogNormal("x"))), ndtr(-np.log(4))),
        Way(lambda: estimate(root(pm.Normal("x", 1)), on_error="bound"), OUT_OF_RANGE),
    ),
    case(
        'the region in which g has no value. Use method="auto".',
        lambda: estimate(root(pm.Normal("x", 1)), "form", on_error="bound"),
        Way(lambda: estimate(root(pm.Normal("x", 1)), "auto", on_error="bound"), OUT_OF_RANGE),
    ),
)
def test_advice_about_methods(advice, refused, ways):
    assert_advice_works(advice, refused, ways)


def wide(inputs):
    return 2 - pm.Normal("x", shape=inputs).sum() / np.sqrt(inputs)


def subset(draws, **options):
    return estimate(wide(200), pmr.Subset(draws=draws), **options)


@each_case(
    case(
        "Use fewer inputs.",
        lambda: estimate(wide(100_000)),
        Way(lambda: estimate(wide(10)), PF),
    ),
    case(
        "Use a few chains.",
        lambda: estimate(margin(), chains=10**7),
        Way(lambda: estimate(margin(), chains=4), PF),
    ),
    case(
        "Lower draws, chains or max_evals.",
        lambda: subset(2000, chains=40),
        Way(lambda: subset(50, chains=40), PF, SUBSET),
        Way(lambda: subset(2000, chains=2), PF, SUBSET),
        Way(lambda: subset(2000, chains=40, max_evals=15_000), PF, SUBSET),
    ),
    case(
        "Use fewer draws and more chains.",
        lambda: tail_cdf(wide(200), pmr.Subset(draws=20_000), chains=1, p_min=0.01),
        Way(lambda: tail_cdf(wide(200), pmr.Subset(draws=1000), chains=4, p_min=0.01), has_pf),
    ),
)
def test_advice_about_memory(advice, refused, ways, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**26)
    assert_advice_works(advice, refused, ways)


def solve(function, *arguments, **options):
    return pmr.blackbox(function, **options)(pm.Normal("x"), *arguments)


def by_keyword(x, *, capacity):
    return capacity - x


def by_table(x, table):
    return table["capacity"] - x


def fragile(x):
    return 2 - math.sqrt(x)


def flaky():
    """A solver that fails the first time that it sees a point."""
    seen = set()

    def function(x):
        if float(x) not in seen:
            seen.add(float(x))
            raise OSError("the licence is in use")
        return 2 - x

    return function


def through(function, x, **options):
    return estimate(pmr.blackbox(function)(x), **options)


@each_case(
    case(
        "leaves no place for capacity. Fix such arguments with functools.partial.",
        lambda: pmr.blackbox(by_keyword)(pm.Normal("x"), capacity=2),
        Way(lambda: estimate(solve(partial(by_keyword, capacity=2))), PF),
    ),
    case(
        "nor a model variable. Fix such arguments with functools.partial.",
        lambda: solve(by_table, {"capacity": 2}),
        Way(lambda: estimate(solve(partial(by_table, table={"capacity": 2}))), PF),
    ),
    case(
        "batch_size is for a function that takes a batch: vectorized=True.",
        lambda: solve(lambda x: 2 - x, batch_size=100),
        Way(lambda: estimate(solve(lambda x: 2 - x, batch_size=100, vectorized=True)), PF),
    ),
    case(
        "Return a number, such as a margin that is ≤ 0 at failure.",
        lambda: estimate(solve(lambda x: x > 2)),
        Way(lambda: estimate(solve(lambda x: 2 - x)), PF),
    ),
    case(
        "declare several outputs with outputs=.",
        lambda: estimate(solve(lambda x: (2 - x, [x, x]))),
        Way(lambda: estimate(solve(lambda x: (2 - x, [x, x]), outputs=[(), (2,)])[0]), PF),
    ),
    case(
        "Declare what it returns with outputs=",
        lambda: estimate(solve(lambda x: np.array([2 - x, x]))),
        Way(lambda: estimate(solve(lambda x: np.array([2 - x, x]), outputs=[(2,)])[0]), PF),
    ),
    case(
        "and whether it takes a batch with vectorized=.",
        lambda: estimate(solve(lambda x: 2 - np.max(x), vectorized=True)),
        Way(lambda: estimate(solve(lambda x: 2 - np.max(x), vectorized=False)), PF),
    ),
    case(
        "Mend the solver, keep its inputs in range (pm.Truncated, pm.LogNormal)",
        lambda: through(fragile, pm.Normal("x", 1)),
        Way(lambda: through(lambda x: fragile(max(x, 0)), pm.Normal("x", 1)), ndtr(-3)),
        Way(lambda: through(fragile, in_range()), ndtr(-3) / ndtr(1)),
        Way(lambda: through(fragile, pm.LogNormal("x")), ndtr(-np.log(4))),
        Way(lambda: through(fragile, pm.Normal("x", 1), on_error="bound"), OUT_OF_RANGE),
    ),
    case(
        "give pmr.blackbox retries=",
        lambda: estimate(solve(flaky())),
        Way(lambda: estimate(solve(flaky(), retries=1)), PF),
    ),
)
def test_advice_about_black_boxes(advice, refused, ways):
    assert_advice_works(advice, refused, ways)


def is_step(step):
    return isinstance(step, pmr.ConditionalSampling)


def never_below_one():
    return 1 + pm.Normal("x") ** 2


@each_case(
    case(
        "Leave out vars and blocked.",
        lambda: pmr.ConditionalSampling(margin(mu := pm.Normal("mu")), vars=[mu]),
        Way(lambda: pmr.ConditionalSampling(margin(pm.Normal("mu"))), is_step),
    ),
    case(
        "Check that the system can fail, or raise the threshold.",
        lambda: pmr.ConditionalSampling(never_below_one()),
        Way(lambda: pmr.ConditionalSampling(never_below_one(), threshold=1.5), is_step),
    ),
)
def test_advice_about_step_methods(advice, refused, ways):
    assert_advice_works(advice, refused, ways)
