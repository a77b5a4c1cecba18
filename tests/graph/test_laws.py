"""Quantiles against 60-digit integrals of the densities, and against PyMC's own CDFs."""

import mpmath as mp
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_reliability as pmr
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.of_variable import law_of

mp.mp.dps = 60
INF = mp.inf


def beta_tail(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True)


def student_cdf(nu, t):
    tail = beta_tail(nu / 2, 0.5, nu / (nu + t**2)) / 2
    return tail if t < 0 else 1 - tail


def integral(density, lower):
    def cdf(x):
        with mp.workdps(42):
            knots = [x - mp.mpf(2) ** k for k in range(1, -6, -3)]
            return mp.quad(density, [lower, *(k for k in knots if k > lower), x])

    return cdf


def gumbel(x):
    return mp.exp(-mp.exp(-x))


def wald(x):
    root = mp.sqrt(3 / x)
    return mp.ncdf(root * (x - 1)) + mp.exp(6) * mp.ncdf(-root * (x + 1))


def rice(x):
    terms = (
        mp.exp(-0.5) * 0.5**k / mp.factorial(k) * mp.gammainc(k + 1, 0, x**2 / 8, regularized=True)
        for k in range(60)
    )
    return mp.fsum(terms)


CONTINUOUS = {
    "Normal": (lambda: pm.Normal.dist(1, 2), lambda x: mp.ncdf(x, 1, 2)),
    "LogNormal": (lambda: pm.LogNormal.dist(1, 2), lambda x: mp.ncdf(mp.log(x), 1, 2)),
    "Gumbel": (lambda: pm.Gumbel.dist(1, 2), lambda x: gumbel((x - 1) / 2)),
    "GumbelMin": (lambda: pmr.GumbelMin.dist(1, 2), lambda x: 1 - gumbel((1 - x) / 2)),
    "Exponential": (lambda: pm.Exponential.dist(2), lambda x: -mp.expm1(-2 * x)),
    "Gamma": (
        lambda: pm.Gamma.dist(2.5, 2),
        lambda x: mp.gammainc(2.5, 0, 2 * x, regularized=True),
    ),
    "ChiSquared": (
        lambda: pm.ChiSquared.dist(3),
        lambda x: mp.gammainc(1.5, 0, x / 2, regularized=True),
    ),
    "InverseGamma": (
        lambda: pm.InverseGamma.dist(3, 2),
        lambda x: mp.gammainc(3, 2 / x, regularized=True),
    ),
    "Weibull": (lambda: pm.Weibull.dist(1.5, 2), lambda x: -mp.expm1(-((x / 2) ** 1.5))),
    "Beta": (lambda: pm.Beta.dist(2, 9), lambda x: beta_tail(2, 9, x)),
    "Kumaraswamy": (lambda: pm.Kumaraswamy.dist(2, 9), lambda x: 1 - (1 - x**2) ** 9),
    "Cauchy": (lambda: pm.Cauchy.dist(1, 2), lambda x: 0.5 + mp.atan((x - 1) / 2) / mp.pi),
    "HalfCauchy": (lambda: pm.HalfCauchy.dist(2), lambda x: 2 * mp.atan(x / 2) / mp.pi),
    "HalfNormal": (lambda: pm.HalfNormal.dist(2), lambda x: mp.erf(x / mp.sqrt(8))),
    "StudentT": (
        lambda: pm.StudentT.dist(3, mu=1, sigma=2),
        lambda x: student_cdf(mp.mpf(3), (x - 1) / 2),
    ),
    "HalfStudentT": (
        lambda: pm.HalfStudentT.dist(4, 2),
        lambda x: beta_tail(0.5, 2, x**2 / (16 + x**2)),
    ),
    "SkewStudentT": (
        lambda: pm.SkewStudentT.dist(2, 3, mu=0, sigma=1),
        lambda x: beta_tail(2, 3, (1 + x / mp.sqrt(5 + x**2)) / 2),
    ),
    "Logistic": (lambda: pm.Logistic.dist(1, 2), lambda x: 1 / (1 + mp.exp((1 - x) / 2))),
    "Laplace": (
        lambda: pm.Laplace.dist(0, 2),
        lambda x: mp.exp(x / 2) / 2 if x < 0 else 1 - mp.exp(-x / 2) / 2,
    ),
    "AsymmetricLaplace": (
        lambda: pm.AsymmetricLaplace.dist(kappa=2, mu=0, b=3),
        lambda x: mp.exp(1.5 * x) * 4 / 5 if x < 0 else 1 - mp.exp(-6 * x) / 5,
    ),
    "Moyal": (lambda: pm.Moyal.dist(1, 2), lambda x: mp.erfc(mp.exp((1 - x) / 4) / mp.sqrt(2))),
    "Pareto": (lambda: pm.Pareto.dist(3, 2), lambda x: 1 - (2 / x) ** 3),
    "Wald": (lambda: pm.Wald.dist(mu=1, lam=3), wald),
    "ExGaussian": (
        lambda: pm.ExGaussian.dist(0, 1, nu=2),
        lambda x: mp.ncdf(x) - mp.exp(0.125 - x / 2) * mp.ncdf(x - 0.5),
    ),
    "SkewNormal": (
        lambda: pm.SkewNormal.dist(alpha=1, mu=0, sigma=1),
        lambda x: mp.ncdf(x) ** 2,
    ),
    "Rice": (lambda: pm.Rice.dist(nu=2, sigma=2), rice),
    "VonMises": (
        lambda: pm.VonMises.dist(0.25, 60),
        integral(lambda t: mp.exp(60 * mp.cos(t - 0.25)) / (2 * mp.pi * mp.besseli(0, 60)), -mp.pi),
    ),
    "Uniform": (lambda: pm.Uniform.dist(-2, 0), lambda x: (x + 2) / 2),
    "Triangular": (
        lambda: pm.Triangular.dist(0, 4, 1),
        lambda x: x**2 / 4 if x < 1 else 1 - (4 - x) ** 2 / 12,
    ),
    "Interpolated": (
        lambda: pm.Interpolated.dist(np.array([0.0, 1, 4]), np.array([0.0, 1, 0])),
        lambda x: x**2 / 4 if x < 1 else 1 - (4 - x) ** 2 / 12,
    ),
    "TruncatedNormal": (
        lambda: pm.TruncatedNormal.dist(0, 1, lower=9),
        lambda x: 1 - mp.ncdf(-x) / mp.ncdf(-9),
    ),
    "Truncated": (
        lambda: pm.Truncated.dist(pm.Gumbel.dist(0, 1), lower=1),
        lambda x: (gumbel(x) - gumbel(1)) / (1 - gumbel(1)),
    ),
    "Mixture": (
        lambda: pm.Mixture.dist([0.25, 0.75], [pm.Normal.dist(-40, 1), pm.Gumbel.dist(0, 1)]),
        lambda x: mp.ncdf(x, -40) / 4 + (0.75 * gumbel(x) if x > -10 else 0),
    ),
    "NormalMixture": (
        lambda: pm.NormalMixture.dist([0.25, 0.75], [0, 3], [1, 2]),
        lambda x: mp.ncdf(x) / 4 + 0.75 * mp.ncdf(x, 3, 2),
    ),
}


def law_and_values(dist):
    law, params = law_of(dist)
    return law, [p.astype(float) for p in evaluate(params)]


@pytest.mark.parametrize("name", CONTINUOUS)
def test_both_tails_are_accurate_to_a_score_of_12(name):
    make, cdf = CONTINUOUS[name]
    law, params = law_and_values(make())
    scores = np.array([-12, -8.5, -3, -0.3, 0.4, 3, 8.5, 12])
    values = law.quantile(scores, *params)
    lower, upper = law.support(*params)
    for z, x in zip(scores, values, strict=True):
        level = mp.ncdf(z)
        # The exact quantile lies within a relative 1e-8 of x, or x is at an end of the support.
        before, after = x - 1e-8 * abs(x), x + 1e-8 * abs(x)
        assert before <= lower or cdf(mp.mpf(before)) <= level, (z, x)
        assert after >= upper or cdf(mp.mpf(after)) >= level, (z, x)
    assert law.score(values[2:6], *params) == pytest.approx(scores[2:6], abs=1e-6)


DISCRETE = {
    "Bernoulli": (lambda: pm.Bernoulli.dist(1e-12), stats.bernoulli(1e-12)),
    "Binomial": (lambda: pm.Binomial.dist(400, 0.3), stats.binom(400, 0.3)),
    "Poisson": (lambda: pm.Poisson.dist(200), stats.poisson(200)),
    "Geometric": (lambda: pm.Geometric.dist(0.2), stats.geom(0.2)),
    "NegativeBinomial": (lambda: pm.NegativeBinomial.dist(n=3, p=0.4), stats.nbinom(3, 0.4)),
    "DiscreteUniform": (lambda: pm.DiscreteUniform.dist(-3, 7), stats.randint(-3, 8)),
    "BetaBinomial": (
        lambda: pm.BetaBinomial.dist(n=90, alpha=20, beta=50),
        stats.betabinom(90, 20, 50),
    ),
    "HyperGeometric": (lambda: pm.HyperGeometric.dist(300, 120, 90), stats.hypergeom(300, 120, 90)),
    "DiscreteWeibull": (lambda: pm.DiscreteWeibull.dist(0.8, 1), stats.geom(0.2, loc=-1)),
}


@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_quantiles_match_summed_masses(name):
    make, reference = DISCRETE[name]
    law, params = law_and_values(make())
    support = np.arange(-5, 1500)
    mass = reference.pmf(support)
    for z in (-12, -5, -0.3, 0.4, 5, 12):
        tail = special.ndtr(-abs(z))
        if z < 0:
            expected = support[np.cumsum(mass) >= tail][0]
        else:
            expected = support[np.cumsum(mass[::-1])[::-1] > tail][-1]
        assert law.quantile(np.array([z], float), *params) == [expected]


def test_truncated_discrete_law_keeps_both_ends():
    law, params = law_and_values(pm.Truncated.dist(pm.Poisson.dist(3), lower=2, upper=6))
    mass = stats.poisson(3).pmf(np.arange(2, 7))
    assert law.tails(np.arange(2.0, 7), *params)[0] == pytest.approx(np.cumsum(mass) / mass.sum())
    assert list(law.quantile(np.array([-12.0, 12.0]), *params)) == [2, 6]


@pytest.mark.parametrize(
    "family",
    [
        *(pm.Normal, pm.LogNormal, pm.Gumbel, pmr.GumbelMin, pm.Weibull, pm.Gamma),
        *(pm.InverseGamma, pm.Beta, pm.Uniform, pm.Logistic, pm.Laplace, pm.Wald),
    ],
)
@pytest.mark.parametrize("cov", [0.02, 0.6])
def test_from_moments_has_those_moments(family, cov):
    law, params = law_and_values(pmr.from_moments(None, family, mean=0.3, cov=cov))
    z = np.linspace(-14, 14, 5601)
    weights, x = stats.norm.pdf(z) * 0.005, law.quantile(z, *params)
    assert weights @ x == pytest.approx(0.3, rel=1e-5)
    assert np.sqrt(weights @ (x - 0.3) ** 2) == pytest.approx(0.3 * cov, rel=1e-5)


def test_gumbel_min_agrees_with_scipy():
    dist, reference, x = pmr.GumbelMin.dist(1, 2.0), stats.gumbel_l(1, 2), np.array([-9.0, 0, 5])
    found = evaluate([pm.logp(dist, x), pm.logcdf(dist, x), pm.icdf(dist, np.array([0.25]))])
    assert found[0] == pytest.approx(reference.logpdf(x), rel=1e-6)
    assert found[1] == pytest.approx(reference.logcdf(x), rel=1e-6)
    assert found[2] == pytest.approx(reference.ppf(0.25), rel=1e-6)
    draws = dist.owner.op.rng_fn(np.random.default_rng(0), 1, 2, 4000)
    assert stats.kstest(draws, reference.cdf).pvalue > 1e-3
