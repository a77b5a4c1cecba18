"""Advice about distributions and copulas."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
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
    margin,
)

NORMAL = pm.Normal.dist()
HEAVY = pm.Cauchy.dist(0, 1)
TABLE = np.array([[1.0, 0.0], [1.0, 2.0]])
READINGS = np.array([[-1.0, -0.5], [0.2, 0.1], [1.5, 0.7]])
HALVES = [0.5, 0.5]


def level():
    return pmr.GaussianCopula("c", 0.5)[0]


def marginal(dist, **kwargs):
    return pmr.Marginal("x", dist, level(), **kwargs)


def sum_above_two(*levels):
    return estimate(2 - sum(pmr.Marginal(f"x{i}", NORMAL, u) for i, u in enumerate(levels)))


def sum_of_three(corr):
    c = pmr.GaussianCopula("c", corr)
    return sum_above_two(c[0], c[1], c[2])


def equal_correlations(rho):
    return np.where(np.eye(3), 1.0, rho)


def reversed_clayton():
    c = pmr.ClaytonCopula("c", pmr.from_kendall_tau(pmr.ClaytonCopula, 0.5))
    return estimate(1 - c[1] - (1 - c[0]))


def density_of(levels):
    pmr.GaussianCopula("c", 0.5, observed=levels)
    return log_density()


def log_density():
    return pm.modelcontext(None).logp().eval(mode="FAST_COMPILE")


def observed_in_parts():
    pm.Normal("x", observed=READINGS)
    return density_of(ndtr(READINGS))


def is_joint_density(log):
    return np.isclose(
        log, stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).logpdf(READINGS).sum()
    )


def two_variables():
    return [pm.Normal("a"), pm.Normal("b")]


def stacked():
    return pt.stack([pmr.from_scipy(f"x{i}", stats.norm(mu)) for i, mu in enumerate([0, 1])])


def halves():
    return stats.rv_discrete(values=([0.5, 2.5], [0.9, 0.1]))


@each_case(
    case(
        'To draw from model variables, index them: pt.stack(values)[pm.Categorical("row", p)].',
        lambda: pmr.Empirical("x", two_variables()),
        Way(lambda: estimate(2 - pt.stack(two_variables())[pm.Categorical("row", HALVES)]), PF),
    ),
    case(
        'index it: pt.as_tensor(table)[pm.Categorical("row", p)].',
        lambda: pmr.Empirical("x", TABLE),
        Way(lambda: estimate(2 - pt.as_tensor(TABLE)[pm.Categorical("row", HALVES)].sum()), 0.5),
    ),
    case(
        "Drop the gaps in the record first.",
        lambda: pmr.Empirical("x", [1, np.nan, 3]),
        Way(lambda: estimate(2 - pmr.Empirical("x", [1, 3])), 0.5),
    ),
    case(
        "Declare one variable for each set, and join them with pt.stack.",
        lambda: pmr.from_scipy("x", stats.norm([0, 1])),
        Way(lambda: estimate(3 - stacked().sum()), ndtr(-np.sqrt(2))),
    ),
    case(
        "must take whole numbers. Use pmr.Empirical.",
        lambda: pmr.from_scipy("x", halves()),
        Way(lambda: estimate(2 - pmr.Empirical("x", halves().xk, halves().pk)), 0.1),
    ),
    case(
        "Pass a .dist() in its place.",
        lambda: marginal(pm.Normal("load")),
        Way(lambda: estimate(2 - marginal(NORMAL)), PF),
    ),
    case(
        "or the exponential of one. For another function, apply it to the result.",
        lambda: marginal(NORMAL**2),
        Way(lambda: estimate(5 - marginal(1 + 2 * NORMAL)), PF),
        Way(lambda: estimate(np.exp(2) - marginal(pt.exp(NORMAL))), PF),
        Way(lambda: estimate(4 - marginal(NORMAL) ** 2), 2 * PF),
    ),
    case(
        "Observe the copula at the data's levels, and the plain distribution at the data.",
        lambda: marginal(NORMAL, observed=READINGS[:, 0]),
        Way(observed_in_parts, is_joint_density),
    ),
    case(
        "Pass each value's CDF, or its rank divided by n + 1.",
        lambda: density_of(READINGS),
        Way(lambda: density_of(ndtr(READINGS)), np.isfinite),
        Way(lambda: density_of(stats.rankdata(READINGS, axis=0) / 4), np.isfinite),
    ),
    case(
        "Use 0.5 and reverse one level, as in level=1 - c[0].",
        lambda: pmr.from_kendall_tau(pmr.ClaytonCopula, -0.5),
        Way(reversed_clayton, 0.5),
    ),
    case(
        "not positive definite. Weaken the strongest.",
        lambda: pmr.from_pearson(equal_correlations(-0.45), 3 * [pm.Exponential.dist(1)]),
        Way(
            lambda: sum_of_three(
                pmr.from_pearson(equal_correlations(-0.3), 3 * [pm.Exponential.dist(1)])
            ),
            has_pf,
        ),
    ),
    case(
        "no Pearson correlation. Use pmr.from_kendall_tau.",
        lambda: pmr.from_pearson(0.5, [HEAVY, HEAVY]),
        Way(lambda: pmr.from_kendall_tau(pmr.GaussianCopula, 1 / 3), lambda r: np.isclose(r, 0.5)),
    ),
    case(
        "Weaken the correlations",
        lambda: sum_of_three(equal_correlations(-0.6)),
        Way(lambda: sum_of_three(equal_correlations(-1 / 3)), PF),
    ),
    case(
        "for perfect dependence, share one level.",
        lambda: pmr.GaussianCopula("c", 1.0),
        Way(lambda: sum_above_two(*2 * [level()]), ndtr(-1)),
        Way(lambda: sum_above_two(*2 * [pm.Uniform("level")]), ndtr(-1)),
    ),
    case(
        "To make it depend on others, give it a level= of its own.",
        lambda: marginal(pmr.PBox.dist(pm.Normal, mu=(0, 1), sigma=1)),
        Way(lambda: bounds(2 - pmr.PBox("x", pm.Normal, mu=(0, 1), sigma=1, level=level())), RANGE),
    ),
    case(
        "(interval) has no one distribution",
        lambda: marginal(pmr.Interval.dist(0, 1)),
        Way(lambda: bounds(margin(pmr.Interval("mu", 0, 1, level=level()))), RANGE),
    ),
)
def test_advice_about_inputs(advice, refused, ways):
    assert_advice_works(advice, refused, ways)
