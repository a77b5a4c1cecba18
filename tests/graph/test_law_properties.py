"""Every law, with random parameters and inside other laws, against PyMC's own draws and CDF."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from scipy import special, stats

import pymc_reliability as pmr
from pymc_reliability.graph.check.watch import Watch
from pymc_reliability.graph.laws.of_variable import FAMILIES
from pymc_reliability.graph.model_function import model_function
from tests.properties import examples

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:No safe default")

PLAIN = Mode("py", None)
DRAWS = 2000

# Each takes a location of any sign, two positive numbers and a probability.
LAWS = {
    **{
        family: lambda m, a, b, p, family=family: family.dist(m, a)
        for family in (
            pm.Logistic,
            pm.Laplace,
            pm.Cauchy,
            pm.Gumbel,
            pm.Moyal,
            pm.Normal,
            pmr.GumbelMin,
        )
    },
    **{
        family: lambda m, a, b, p, family=family: family.dist(a, b)
        for family in (
            pm.Gamma,
            pm.InverseGamma,
            pm.Weibull,
            pm.Pareto,
            pm.Beta,
            pm.Kumaraswamy,
            pm.HalfStudentT,
            pm.Wald,
            pm.Rice,
            pm.NegativeBinomial,
        )
    },
    **{
        family: lambda m, a, b, p, family=family: family.dist(a)
        for family in (pm.Exponential, pm.HalfNormal, pm.HalfCauchy, pm.Poisson)
    },
    pm.LogNormal: lambda m, a, b, p: pm.LogNormal.dist(m / 3, p),
    pm.TruncatedNormal: lambda m, a, b, p: pm.TruncatedNormal.dist(m, a, lower=m - b, upper=m + a),
    pm.Uniform: lambda m, a, b, p: pm.Uniform.dist(m, m + a),
    pm.Triangular: lambda m, a, b, p: pm.Triangular.dist(lower=m, c=m + p * a, upper=m + a),
    pm.StudentT: lambda m, a, b, p: pm.StudentT.dist(b, mu=m, sigma=a),
    pm.SkewStudentT: lambda m, a, b, p: pm.SkewStudentT.dist(a, b, mu=m, sigma=p),
    pm.AsymmetricLaplace: lambda m, a, b, p: pm.AsymmetricLaplace.dist(kappa=a, mu=m, b=b),
    pm.ExGaussian: lambda m, a, b, p: pm.ExGaussian.dist(m, a, nu=b),
    pm.SkewNormal: lambda m, a, b, p: pm.SkewNormal.dist(alpha=m, mu=a, sigma=b),
    pm.VonMises: lambda m, a, b, p: pm.VonMises.dist(m / 2, a),
    pm.Bernoulli: lambda m, a, b, p: pm.Bernoulli.dist(p),
    pm.Binomial: lambda m, a, b, p: pm.Binomial.dist(int(5 * a) + 1, p),
    pm.Geometric: lambda m, a, b, p: pm.Geometric.dist(p),
    pm.DiscreteUniform: lambda m, a, b, p: pm.DiscreteUniform.dist(int(m), int(m) + int(5 * a) + 1),
    pm.DiscreteWeibull: lambda m, a, b, p: pm.DiscreteWeibull.dist(p, a),
    pm.BetaBinomial: lambda m, a, b, p: pm.BetaBinomial.dist(a, b, int(20 * p) + 1),
    pm.HyperGeometric: lambda m, a, b, p: pm.HyperGeometric.dist(
        30, int(28 * p) + 1, int(3 * a) + 1
    ),
    pmr.GEV: lambda m, a, b, p: pmr.GEV.dist(m, a, p - 0.5),
    pmr.GeneralizedPareto: lambda m, a, b, p: pmr.GeneralizedPareto.dist(m, a, p - 0.5),
    pmr.Empirical: lambda m, a, b, p: pmr.Empirical.dist([m, a, b, p, a], [1, p, b, a, 1]),
    pmr.from_scipy: lambda m, a, b, p: pmr.from_scipy(None, stats.burr12(a, b, loc=m)),
    pt.random.weibull: lambda m, a, b, p: pt.random.weibull(a),
    pt.random.wald: lambda m, a, b, p: pt.random.wald(a, b),
    pt.random.halfcauchy: lambda m, a, b, p: pt.random.halfcauchy(m, a),
    pt.random.truncexpon: lambda m, a, b, p: pt.random.truncexpon(a, m, b),
    pt.random.gengamma: lambda m, a, b, p: pt.random.gengamma(a, b, p),
    pt.random.integers: lambda m, a, b, p: pt.random.integers(int(m), int(m) + int(5 * a) + 2),
}
WRAPPERS = ("plain", "truncated", "censored", "mixture")
positive = st.floats(0.4, 8)
parameters = st.tuples(st.floats(-5, 5), positive, positive, st.floats(0.05, 0.95))


def draws_of(dist):
    many = pm.distributions.shape_utils.change_dist_size(dist, DRAWS, expand=True)
    return pm.draw(many, random_seed=1, mode=PLAIN)


def wrapped(make, params, wrapper):
    """The distribution, and draws of it that rest on PyMC's draws of the plain law."""
    params = np.array(params)
    draws = draws_of(make(*params))
    low, high = np.quantile(draws, [0.2, 0.9], method="nearest")
    if (
        wrapper == "truncated"
        and low < high
        and not isinstance(make(*params).owner.op, pmr.Empirical.rv_type)
    ):
        return pm.Truncated.dist(make(*params), low, high), draws[(draws >= low) & (draws <= high)]
    if wrapper == "censored":
        return pm.Censored.dist(make(*params), low, None), np.maximum(draws, low)
    if wrapper == "mixture":
        other = params[[0, 2, 1, 3]]
        both = np.append(draws[: DRAWS // 4], draws_of(make(*other))[DRAWS // 4 :])
        return pm.Mixture.dist([0.25, 0.75], [make(*params), make(*other)]), both
    return make(*params), draws


def assert_law_agrees(family, params, wrapper):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        dist, draws = wrapped(LAWS[family], params, wrapper)
    with pm.Model() as model:
        x = pmr.Marginal("x", dist, pm.Uniform("level"))
        own = model.register_rv(dist, "own", default_transform=None)
    z = special.ndtri((np.arange(400) + 0.5) / 400)
    for variable in (x, own):
        function = model_function(model, variable)
        function.limit_state().report_to(watch := Watch())  # against logcdf and logp, in the tails
        assert watch.points == 5
        u = (
            z[:, None]
            if function.dim == 1
            else np.random.default_rng(0).normal(size=(4000, function.dim))
        )
        ours = function.limit_state()(u)
        ours, theirs = (np.float32(each) for each in (ours, draws))  # so that atoms coincide
        # A right law passes this distance about once in a million times.
        assert stats.ks_2samp(ours, theirs).statistic < 2.8 / np.sqrt(len(draws)) + 0.003


def test_every_family_has_a_case():
    assert set(FAMILIES.values()) <= set(LAWS)


@pytest.mark.parametrize("family", LAWS, ids=lambda f: getattr(f, "__name__", None) or f.name)
def test_each_law(family):
    assert_law_agrees(family, (1.3, 2.2, 0.9, 0.3), "plain")


@examples(20)
@given(st.sampled_from(list(LAWS)), parameters, st.sampled_from(WRAPPERS))
def test_laws_with_random_parameters_inside_others(family, params, wrapper):
    assert_law_agrees(family, params, wrapper)
