"""GEV, GeneralizedPareto, Empirical and from_scipy, against SciPy."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from scipy import stats
from scipy.special import ndtr

import pymc_reliability as pmr
from pymc_reliability.graph.model_function import model_function
from tests.accuracy import assert_accurate

QUIET = {"random_seed": 1, "progressbar": False}
PLAIN = Mode("py", None)
EXTREMES = {
    pmr.GEV: lambda xi: stats.genextreme(-xi, 2, 0.5),
    pmr.GeneralizedPareto: lambda xi: stats.genpareto(xi, 2, 0.5),
}
SHAPES = [-0.4, -1e-7, 0.0, 1e-12, 2e-5, 0.3]


@pytest.mark.parametrize("family", EXTREMES)
@pytest.mark.parametrize("xi", SHAPES)
def test_formulas_are_scipys_inside_the_support_and_outside(family, xi):
    dist, law = family.dist(2, 0.5, xi), EXTREMES[family](xi)
    x, levels = np.array([-5, 0.9, 2.001, 2.7, 3.2, 9, 25]), np.array([1e-30, 0.2, 0.999])
    found = [f(dist, x) for f in (pm.logp, pm.logcdf, pm.logccdf)] + [pm.icdf(dist, levels)]
    expected = law.logpdf(x), law.logcdf(x), law.logsf(x), law.ppf(levels)
    for ours, theirs in zip(pytensor.function([], found, mode=PLAIN)(), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-300)


@pytest.mark.parametrize("family", EXTREMES)
def test_the_density_is_smooth_through_a_shape_of_zero(family):
    xi = pt.dscalar()
    slope = pytensor.function([xi], pt.grad(pm.logp(family.dist(2, 0.5, xi), 3.7), xi), mode=PLAIN)
    exact = (EXTREMES[family](1e-5).logpdf(3.7) - EXTREMES[family](-1e-5).logpdf(3.7)) / 2e-5
    np.testing.assert_allclose(
        [slope(each) for each in (-4e-5, -1e-9, 0, 2e-5, 4e-5)], exact, rtol=1e-3
    )


@pytest.mark.parametrize("family", EXTREMES)
@pytest.mark.parametrize("xi", SHAPES)
def test_both_tails_are_exact(family, xi):
    z, law = np.array([-12.0, -3, 3, 12]), EXTREMES[family](xi)
    with pm.Model() as model:
        x = model_function(model, family("x", 2, 0.5, xi)).limit_state()(z[:, None])
    np.testing.assert_allclose(x, np.where(z < 0, law.ppf(ndtr(z)), law.isf(ndtr(-z))), rtol=1e-10)


@pytest.mark.parametrize("family", EXTREMES)
@pytest.mark.parametrize("xi", [-0.3, 0.0, 0.3])
def test_the_transform_keeps_the_law(family, xi):
    with pm.Model() as model:
        family("x", 2, 0.5, xi)
    density = model.compile_logp(mode=PLAIN)
    reduced = stats.gumbel_r if family is pmr.GEV else stats.gumbel_l
    for y in (-2.0, 0.3, 2.0):
        assert density({"x_reduced__": y}) == pytest.approx(reduced.logpdf(y))


def test_pm_sample_fits_both():
    maxima, peaks = (law(0.1).rvs(400, random_state=1) for law in EXTREMES.values())
    with pm.Model():
        xi = pm.Normal("xi", 0, 0.3, shape=2)
        pmr.GEV("maxima", pm.Normal("mu", 2, 1), 0.5, xi[0], observed=maxima)
        pmr.GeneralizedPareto("peaks", 2, 0.5, xi[1], observed=peaks)
        step = pm.NUTS(compile_kwargs={"mode": PLAIN})
        idata = pm.sample(
            100, tune=100, chains=1, step=step, compute_convergence_checks=False, **QUIET
        )
    shapes = idata.posterior["xi"].values[0]
    assert np.all(shapes.std(axis=0) < 0.06)
    assert np.all(np.abs(shapes.mean(axis=0) - 0.1) < 4 * shapes.std(axis=0))


RECORD = np.array([3.0, 9.5, 1.0, 3.0, 7.25])
WEIGHTS = np.array([4, 1e-5, 3, 2, 1])
BURR = stats.burr12(3, 4, scale=2)
# Each with a threshold, and the probability of lying above it.
DISTRIBUTIONS = {
    "GEV": (lambda: pmr.GEV.dist(2, 0.5, 0.1), 14, EXTREMES[pmr.GEV](0.1).sf(14)),
    "Pareto": (lambda: pmr.GeneralizedPareto.dist(2, 0.5, -0.1), 6, 0.2**10),
    "record": (lambda: pmr.Empirical.dist(RECORD, WEIGHTS), 8, 1e-5 / WEIGHTS.sum()),
    "frozen": (lambda: pmr.from_scipy(None, BURR), 9, BURR.sf(9)),
    "newer": (lambda: pmr.from_scipy(None, 2 * stats.Normal(mu=1, sigma=2) + 1), 23, ndtr(-5)),
    "newer, truncated": (
        lambda: pmr.from_scipy(None, stats.truncate(stats.Normal(), 0)),
        4,
        2 * ndtr(-4),
    ),
    "no quantile": (lambda: pmr.from_scipy(None, stats.foldnorm(1)), 6, ndtr(-5) + ndtr(-7)),
    "discrete": (lambda: pmr.from_scipy(None, stats.skellam(2, 1)), 9.5, stats.skellam(2, 1).sf(9)),
    "shifted": (lambda: 20 + pm.Weibull.dist(2, 10), 60, np.exp(-16)),
    "reversed": (lambda: 3 - 2 * pm.Exponential.dist(1), 3 - 2e-6, 1e-6),
    "shifted count": (lambda: 1 + pm.Poisson.dist(2), 10.5, stats.poisson(2).sf(9)),
    "exponential": (lambda: pt.exp(pm.Gumbel.dist(0, 0.1)), np.exp(1.2), stats.gumbel_r.sf(12)),
    "root": (lambda: pt.sqrt(pm.Exponential.dist(1)), 3.5, np.exp(-12.25)),
    "custom": (
        lambda: pm.CustomDist.dist(
            20.0, dist=lambda a, size: a + pm.Weibull.dist(2, 10, size=size)
        ),
        60,
        np.exp(-16),
    ),
    "custom logcdf": (
        lambda: pm.CustomDist.dist(logcdf=lambda v: -pt.exp(-v)),
        12,
        stats.gumbel_r.sf(12),
    ),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_as_a_marginal_of_a_copula(name):
    make, threshold, exact = DISTRIBUTIONS[name]
    with pm.Model():
        x = pmr.Marginal("x", make(), pmr.GaussianCopula("c", 0.6)[1])
        assert_accurate(pmr.estimate(threshold - x, **QUIET)["estimate"], exact)


def test_a_scipy_law_serves_as_it_is_and_survives_a_copy():
    with pm.Model() as model:
        x = pmr.from_scipy("x", BURR, shape=2)
        pm.Deterministic("g", 9 - x[1] + 0 * pmr.Marginal("y", stats.norm(), pm.Uniform("level")))
    assert model.compile_dlogp(mode=PLAIN)(model.initial_point()).shape == (3,)
    for copy in (pickle.loads(cloudpickle.dumps(model)), pm.do(model, {"level": 0.3})):
        assert_accurate(pmr.estimate("g", model=copy, **QUIET)["estimate"], BURR.sf(9))


def test_pearson_correlation_of_the_new_laws():
    marginals = [stats.lognorm(1), 5 + pm.LogNormal.dist(0, 1)]
    assert pmr.from_pearson(0.5, marginals) == pytest.approx(np.log1p(0.5 * (np.e - 1)), abs=1e-6)


def test_a_gev_keeps_its_family_over_a_longer_period():
    longer = pmr.change_reference_period(pmr.GEV.dist(2, 0.5, 0.2), from_period=1, to_period=50)
    assert pm.logcdf(longer, 6.0).eval(mode=PLAIN) == pytest.approx(
        50 * EXTREMES[pmr.GEV](0.2).logcdf(6)
    )


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (lambda: pmr.Empirical("x", []), "one or more"),
        (lambda: pmr.Empirical("x", [1, np.nan]), r"values\[1\] is nan"),
        (lambda: pmr.Empirical("x", np.ma.masked_less([1, -999], 0)), "Drop the gaps"),
        (lambda: pmr.Empirical("x", [1, 2], [1, -1]), "weights"),
        (lambda: pmr.Empirical("x", [1, 2], [1]), "weights"),
        (lambda: pmr.Empirical("x", pm.Data("d", [1.0, 2.0])), "takes numbers"),
        (lambda: pmr.from_scipy("x", stats.gamma), "needs its parameters"),
        (lambda: pmr.from_scipy("x", stats.gamma(-1)), "invalid"),
        (lambda: pmr.from_scipy("x", stats.norm([0, 1])), "single numbers"),
        (lambda: pmr.from_scipy("x", stats.multivariate_normal([0, 0])), "univariate"),
        (lambda: pmr.from_scipy("x", stats.poisson(2, loc=0.5)), "whole numbers"),
        (lambda: pmr.estimate(3 - pmr.GEV("x", 0, -1, 0.1)), "sigma > 0"),
    ],
)
def test_bad_input_names_its_cause(declare, cause):
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=cause):
        declare()
