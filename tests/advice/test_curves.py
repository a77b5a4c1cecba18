"""Advice about curves of pf, and about integrals and lifetimes along them."""

import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import ndtr

import pymc_reliability as pmr
from tests.advice.cases import (
    PF,
    Way,
    assert_advice_works,
    case,
    each_case,
    estimate,
    has_pf,
    margin,
    pf_curve,
    tail_cdf,
)

ROBUST = pmr.Subset(robust=True)
LOAD = stats.norm(0, 1)
UNDER_LOAD = ndtr(-np.sqrt(2))


def loaded(load):
    return 2 - pm.Normal("x") - load


def along(load, g=loaded, **options):
    return pf_curve(g(load), given=load, **options)


def follows_margin(result):
    """Whether the curve is that of ``loaded``, by its value at a load of 0."""
    return np.isclose(pmr.integrate(result, 0.0)["pf"], PF, rtol=0.2)


@cache
def curve():
    with pm.Model(model=None):
        return along(pm.Normal("load"), span=(-6, 6), p_min=1e-8)


def along_element(loads, pick):
    return pf_curve(loaded(loads[0]), given=pick(loads))


def with_common_cause(given):
    cause = pm.Normal("cause")
    first, second = pm.Normal("first", cause), pm.Normal("second", cause)
    return pf_curve(4 - first - second, given=given)


def correlated(given):
    pair, load = pm.MvNormal("pair", [0, 0], [[1, -0.5], [-0.5, 1]]), pm.Normal("load")
    return pf_curve(2 - pair.sum() - load, given=given(pair, load), span=(-1, 1))


def life_in_valley(span):
    with warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
        valley = along(pm.Data("load", 0.0), lambda load: loaded(pt.abs(load)), span=span)
    return pmr.lifetime(valley, 1.0, years=1)


def in_fifty_years(dist):
    return pmr.change_reference_period(dist, from_period=1, to_period=50)


def cdf_at_four(law):
    if hasattr(law, "cdf"):
        return law.cdf(4.0)
    return np.exp(pm.logcdf(law, 4.0).eval(mode="FAST_COMPILE"))


def way_of_maxima(dist):
    return Way(
        lambda: in_fifty_years(dist),
        lambda law: np.isclose(cdf_at_four(law), cdf_at_four(dist) ** 50),
    )


@each_case(
    case(
        'not a curve. Use method="auto"',
        lambda: along(pm.Normal("load"), method=ROBUST),
        Way(lambda: along(pm.Normal("load"), method="auto"), follows_margin),
    ),
    case(
        'not a tail. Use method="importance"',
        lambda: tail_cdf(margin(), ROBUST),
        Way(lambda: tail_cdf(margin(), "importance"), has_pf),
    ),
    case(
        "Use pmr.estimate on a margin that varies.",
        lambda: tail_cdf(pt.maximum(pm.Normal("x"), 50)),
        Way(lambda: estimate(margin()), PF),
    ),
    case(
        "Give span=(low, high).",
        lambda: along(pm.Data("load", 0.0)),
        Way(lambda: along(pm.Data("load", 0.0), span=(-1, 1)), follows_margin),
    ),
    case(
        "For a continuous value, give pm.Data a float such as 0.0.",
        lambda: along(pm.Data("load", np.array(0)), span=(-0.5, 0.5)),
        Way(lambda: along(pm.Data("load", 0.0), span=(-0.5, 0.5)), follows_margin),
    ),
    case(
        "Give one of its inputs as given=.",
        lambda: pf_curve(loaded(pm.Normal("load")), given=pm.Normal("other")),
        Way(lambda: along(pm.Normal("load")), follows_margin),
    ),
    case(
        "Pick one element, as in given=loads[0].",
        lambda: along_element(pm.Normal("loads", shape=2), lambda x: x),
        Way(lambda: along_element(pm.Normal("loads", shape=2), lambda x: x[0]), follows_margin),
    ),
    case(
        "given that value. Choose an independent variable.",
        lambda: correlated(lambda pair, load: pair[0]),
        Way(lambda: correlated(lambda pair, load: load), follows_margin),
    ),
    case(
        "Choose an independent variable, such as the shared one if it is a scalar.",
        lambda: with_common_cause("first"),
        Way(lambda: with_common_cause("cause"), has_pf),
    ),
    case(
        "which needs at least 1,155 evaluations. Raise it.",
        lambda: along(pm.Normal("load"), max_evals=300),
        Way(lambda: along(pm.Normal("load"), max_evals=1155), has_pf, may_warn=True),
    ),
    case(
        "holds no curve. Pass one of pmr.pf_curve or pmr.tail_cdf.",
        lambda: pmr.integrate(estimate(margin()), 0.0),
        Way(lambda: pmr.integrate(curve(), 0.0), PF, max_cov=0.15),
        Way(lambda: pmr.integrate(tail_cdf(margin()), 0.0), PF, max_cov=0.15),
    ),
    case(
        "freeze it, as in stats.norm(10, 2).",
        lambda: pmr.integrate(curve(), stats.norm),
        Way(lambda: pmr.integrate(curve(), LOAD), UNDER_LOAD),
    ),
    case(
        "Give it fixed parameters; arrays of them give one pf each.",
        lambda: pmr.integrate(curve(), pm.Normal.dist(pm.Normal("mu"))),
        Way(lambda: pmr.integrate(curve(), pm.Normal.dist([0, 2])), [UNDER_LOAD, 0.5]),
    ),
    case(
        "has random parameters. Give it fixed ones.",
        lambda: pmr.integrate(curve(), pm.Normal.dist(pm.Normal.dist())),
        Way(lambda: pmr.integrate(curve(), pm.Normal.dist(0)), UNDER_LOAD),
    ),
    case(
        "Use a standard family, or a SciPy distribution.",
        lambda: pmr.integrate(curve(), pm.MvNormal.dist([0], [[1]])),
        Way(lambda: pmr.integrate(curve(), pm.Normal.dist()), UNDER_LOAD),
        Way(lambda: pmr.integrate(curve(), LOAD), UNDER_LOAD),
    ),
    case(
        "Use a span on which it is.",
        lambda: life_in_valley((-2, 2)),
        Way(lambda: life_in_valley((0, 2)), ndtr(-1), max_cov=0.15),
    ),
    case(
        "Pass load= and not capacity=.",
        lambda: pmr.lifetime(curve(), capacity=LOAD, years=1),
        Way(lambda: pmr.lifetime(curve(), load=LOAD, years=1), UNDER_LOAD),
    ),
    case(
        "Give pm.Gumbel.dist(...), pmr.GEV.dist(...), or a frozen SciPy gumbel_r, invweibull,",
        lambda: in_fifty_years(pm.Normal.dist()),
        way_of_maxima(pm.Gumbel.dist(0, 1)),
        way_of_maxima(pmr.GEV.dist(0, 1, 0.1)),
        way_of_maxima(stats.gumbel_r()),
        way_of_maxima(stats.invweibull(3)),
        way_of_maxima(stats.weibull_max(1, loc=4.01)),
        way_of_maxima(stats.genextreme(0.1)),
    ),
)
def test_advice_about_curves(advice, refused, ways):
    assert_advice_works(advice, refused, ways)
