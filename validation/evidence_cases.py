"""Evidence together with what else a graph can hold: rare events, branches, modes and fields."""

from collections.abc import Callable
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, spatial, stats
from scipy.special import log_ndtr, ndtr

import pymc_reliability as pmr
from validation.tools import estimator

TESTS = np.array([31.2, 33.9, 30.4, 32.8, 31.7])
VARIANCE = 1 / (1 / 25 + len(TESTS) / 4)
MEAN = VARIANCE * (30 / 25 + TESTS.sum() / 4)
_SCORES = np.linspace(-10, 10, 4001)


class Case(NamedTuple):
    """``run`` takes a seed to a result tree."""

    run: Callable
    pf: float


def _tested_mean():
    mu = pm.Normal("mu", 30, 5)
    pm.Normal("tests", mu, 2, observed=TESTS)
    return mu


def _with_fresh_draws(model, name, draw, verb=pmr.estimate):
    def run(seed):
        draws = az.from_dict({"posterior": {name: draw(np.random.default_rng(seed), (4, 1000))}})
        return verb("g", posterior=draws, model=model, random_seed=seed, progressbar=False)

    return run


def rare_impact(chance=1e-5):
    with pm.Model() as model:
        load = pm.Normal("S", 20, 1) + 15 * pm.Bernoulli("impact", chance)
        pm.Deterministic("g", pm.Normal("R", _tested_mean(), 2) - load)
    usual, struck = ndtr((np.array([20, 35]) - MEAN) / np.sqrt(VARIANCE + 5))
    return Case(estimator(model), (1 - chance) * usual + chance * struck)


def resonance():
    seen = np.array([5.02, 4.97, 5.05, 4.99])
    with pm.Model() as model:
        natural = pm.Normal("natural", 5, 10)
        pm.Normal("seen", natural, 0.05, observed=seen)
        factor = pt.switch(abs(pm.Normal("forcing", 4, 0.3) - natural) < 0.02, 3.0, 1.0)
        pm.Deterministic("g", pm.Normal("R", 30, 3) - factor * pm.Normal("S", 10, 2))
    [inside] = np.diff(stats.norm.cdf([-0.02, 0.02], seen.mean() - 4, np.hypot(0.025, 0.3)))
    return Case(estimator(model), (1 - inside) * ndtr(-20 / np.sqrt(13)) + inside / 2)


def window_over_draws():
    with pm.Model() as model:
        load = pt.switch(abs(pm.Normal("frequency") - 3.2) < 2e-4, 20.0, 10.0)
        pm.Deterministic("g", pm.Normal("R", pm.Flat("mu"), 1.5) - load)
    inside = ndtr(3.2002) - ndtr(3.1998)
    run = _with_fresh_draws(model, "mu", lambda rng, shape: rng.normal(20, 0.5, shape))
    return Case(run, (1 - inside) * ndtr(-10 / np.hypot(1.5, 0.5)) + inside / 2)


def fault_tree(by_draw=False):
    failures, demands = np.array([2, 1, 5, 3, 8]), np.array([1000, 800, 500, 400, 600])
    with pm.Model() as model:
        p = pm.Beta("p", 0.5, 0.5, shape=5)
        if not by_draw:
            pm.Binomial("failures", demands, p, observed=failures)
        parts = [pm.Deterministic(f"m{i}", 0.5 - pm.Bernoulli(f"e{i}", p[i])) for i in range(5)]
        pmr.series("g", pmr.parallel("AB", *parts[:2]), pmr.parallel("CDE", *parts[2:]))
    a, b = 0.5 + failures, 0.5 + demands - failures
    mean = a / (a + b)
    run = _with_fresh_draws(
        model, "p", lambda rng, shape: rng.beta(a, b, (*shape, 5)), pmr.pf_posterior
    )
    pf = 1 - (1 - mean[:2].prod()) * (1 - mean[2:].prod())
    return Case(run if by_draw else estimator(model), pf)


def fragility_as_bernoulli():
    stripes, collapses, scale = np.array([1, 1.5, 2]), np.array([2, 25, 43]), 1e-4 ** (1 / 3)
    with pm.Model() as model:
        median, spread = pm.LogNormal("median", 0, 1), pm.LogNormal("spread", np.log(0.4), 0.5)

        def fragility(shaking):
            return pm.math.invprobit(pt.log(shaking / median) / spread)

        pm.Binomial("collapses", 54, fragility(stripes), observed=collapses)
        shaking = pmr.GEV("shaking", scale, scale / 3, 1 / 3)
        pm.Deterministic("g", 0.5 - pm.Bernoulli("collapse", fragility(shaking)))
    log_median, log_spread = np.meshgrid(np.linspace(0, 1, 301), np.linspace(-2.5, 0, 301))
    chances = ndtr((np.log(stripes) - log_median[..., None]) / np.exp(log_spread)[..., None])
    weights = stats.binom.pmf(collapses, 54, chances).prod(axis=-1)
    weights *= stats.norm.pdf(log_median) * stats.norm.pdf(log_spread, np.log(0.4), 0.5)
    # The hazard is 1e-4 / x³ wherever the fragility counts.
    pf = 1e-4 * np.exp(-3 * log_median + 4.5 * np.exp(2 * log_spread))
    return Case(estimator(model), np.average(pf, weights=weights))


def weakest_of_100(by_draws=False):
    with pm.Model() as model:
        mu = pm.Flat("mu") if by_draws else _tested_mean()
        pm.Deterministic("g", pm.Normal("R", mu, 2, shape=100).min() - pm.Normal("S", 19, 1))
    given = -np.expm1(100 * log_ndtr((MEAN - 19 + _SCORES * np.sqrt(VARIANCE + 1)) / 2))
    run = _with_fresh_draws(model, "mu", lambda rng, shape: rng.normal(MEAN, VARIANCE**0.5, shape))
    pf = np.trapezoid(stats.norm.pdf(_SCORES) * given, _SCORES)
    return Case(run if by_draws else estimator(model), pf)


def narrowed_prior(unrelated):
    """Over twelve informed inputs go to NUTS."""
    with pm.Model() as model:
        pm.Normal("more", pm.Normal("unrelated", shape=unrelated), 1, observed=np.zeros(unrelated))
        above_25 = pm.distributions.transforms.Interval(25, None)
        load = pm.Gamma("S", 16, 1, default_transform=above_25, initval=27)
        pm.Deterministic("g", pm.Normal("R", _tested_mean(), 2) + 8 - load)
    resistance, law = stats.norm(MEAN + 8, np.sqrt(VARIANCE + 4)), stats.gamma(16)
    pf = integrate.quad(lambda s: law.pdf(s) * resistance.cdf(s), 25, 90)[0] / law.sf(25)
    return Case(estimator(model), pf)


def flawed_capacity():
    """``tail_cdf`` and ``lifetime``, where two rare flaws together take 60% of a capacity."""
    with pm.Model() as model:
        is_flawed = (pm.Normal("a") > 3) & (pm.Normal("b") > 3)
        strength = pm.LogNormal("strength", np.log(30), 0.08)
        pm.Deterministic("R", strength * pt.switch(is_flawed, 0.4, 1.0))

    def run(seed):
        tail = pmr.tail_cdf("R", model=model, random_seed=seed, progressbar=False)
        life = pmr.lifetime(tail, pm.Gumbel.dist(13, 0.6), years=50)
        life["estimate/n_evals"] = tail["estimate"]["n_evals"]
        return life.sel(measure="cumulative", year=50)

    strengths = np.outer([1.0, 0.4], 30 * np.exp(0.08 * _SCORES))
    given = -np.expm1(50 * stats.gumbel_r(13, 0.6).logcdf(strengths))
    sound, flawed = np.trapezoid(stats.norm.pdf(_SCORES) * given, _SCORES)
    return Case(run, (1 - ndtr(-3) ** 2) * sound + ndtr(-3) ** 2 * flawed)


def slope(points, has_readings=True):
    """A lognormal field with twelve readings in a borehole. It fails if a layer's mean is high."""
    log_mean, variance, noise, limit = -11.067, 0.495, 0.1, -9.3
    rng = np.random.default_rng(0)
    places = rng.uniform([0, 0], [100, 30], (3 * points, 2))
    places = places[places[:, 1] < np.clip(45 - places[:, 0] / 2, 10, 30)][:points]
    cov = variance * np.exp(-spatial.distance.cdist(places / [50, 10], places / [50, 10]))
    layers = abs(places[:, 1] - np.arange(2, 28, 2)[:, None]) < 1.5
    layers = (layers := layers[layers.any(axis=1)]) / layers.sum(axis=1, keepdims=True)
    hole = np.argsort(abs(places[:, 0] - 20))[:12]
    own = cov[np.ix_(hole, hole)]
    deviations = np.linalg.cholesky(own) @ rng.standard_normal(12)
    with pm.Model() as model:
        kernel, marginal = pm.gp.cov.Matern12(2, ls=[50, 10]), (log_mean, np.sqrt(variance))
        field = pt.log(pmr.RandomField("K", places, kernel, marginal=pm.LogNormal.dist(*marginal)))
        if has_readings:
            pm.Normal("readings", field[hole], noise, observed=log_mean + deviations)
        pm.Deterministic("g", limit - (layers @ field).max())
    gain = has_readings * cov[:, hole] @ np.linalg.inv(own + noise**2 * np.eye(12))
    kriged = layers @ (log_mean + gain @ deviations), layers @ (cov - gain @ cov[hole]) @ layers.T
    return Case(estimator(model), _any_above(rng, *kriged, limit))


def _any_above(rng, mean, cov, limit, draws=500_000):
    """For a Gaussian vector, from draws in each of which one element is above the limit."""
    sd = np.sqrt(np.diag(cov))
    chances = ndtr((mean - limit) / sd)
    which = rng.choice(len(mean), draws, p=chances / chances.sum())
    x = rng.multivariate_normal(mean, cov, draws)
    above = stats.norm.isf(chances[which] * rng.random(draws), mean[which], sd[which])
    x += ((above - x[np.arange(draws), which]) / sd[which] ** 2)[:, None] * cov[which]
    return chances.sum() * np.mean(1 / np.maximum(np.sum(x >= limit, axis=1), 1))


# By the years in which nothing was found: the chance of having failed by each of these years.
FATIGUE_YEARS = np.array([15, 20, 25, 30])
FATIGUE_PF = {
    (): [1.025e-4, 4.668e-4, 1.364e-3, 3.066e-3],
    (10,): [1.685e-5, 2.063e-4, 8.437e-4, 2.216e-3],
    (10, 20): [0.0, 0.0, 4.460e-5, 4.781e-4],
}


def fatigue(inspections, seed):
    """A crack that grows by Paris' law. The margin is in 1 / √mm, and 25 mm is failure."""
    years, critical = np.arange(1, 31), 25**-0.5
    with pm.Model():
        initial = pmr.from_moments("initial", pm.LogNormal, mean=0.5, cov=0.5)
        paris = pmr.from_moments("paris", pm.LogNormal, mean=2e-13, cov=0.5)
        stress = pmr.from_moments("stress", pm.LogNormal, mean=40, cov=0.15)
        root = initial**-0.5 - 1e5 * np.pi**1.5 * paris * stress**3 * years
        for year in inspections:
            crack = pt.maximum(root[year - 1], critical) ** -2
            unseen = pm.logcdf(pm.Normal.dist(), -pt.log(crack / 3) / 0.7)
            pm.Potential(f"nothing_found_{year}", unseen)
            pmr.observe_inequality(f"survived_{year}", root[year - 1] > critical)
        options = {"t": years, "continuous": False, "random_seed": seed, "progressbar": False}
        return pmr.first_passage(root - critical, **options)


CASES = {
    "a rare impact": rare_impact,
    "a band of resonance": resonance,
    "a narrow window, over draws": window_over_draws,
    "a fault tree from counts": fault_tree,
    "a fragility as a Bernoulli": fragility_as_bernoulli,
    "the weakest of 100": weakest_of_100,
    "the weakest of 100, over draws": lambda: weakest_of_100(by_draws=True),
    "a narrowed prior, by tempering": lambda: narrowed_prior(1),
    "a narrowed prior, by NUTS": lambda: narrowed_prior(13),
    "a flawed capacity's tail": flawed_capacity,
    "a field with twelve readings": lambda: slope(400),
}
