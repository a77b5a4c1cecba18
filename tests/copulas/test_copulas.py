"""Copulas against their textbook CDFs, statsmodels' densities and closed forms."""

import mpmath as mp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from statsmodels.distributions.copula import api as sm

import pymc_reliability as pmr
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.model_function import model_function
from tests.accuracy import assert_accurate

CORR = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
FAMILIES = {
    "gaussian": (pmr.GaussianCopula, (CORR,), sm.GaussianCopula(CORR, 3)),
    "student": (pmr.StudentTCopula, (CORR, 4.5), sm.StudentTCopula(CORR, 4.5, 3)),
    "frank": (pmr.FrankCopula, (6.0, 3), sm.FrankCopula(6.0, 3)),
    "negative frank": (pmr.FrankCopula, (-4.0, 2), sm.FrankCopula(-4.0, 2)),
    "clayton": (pmr.ClaytonCopula, (2.0, 3), sm.ClaytonCopula(2.0, 3)),
    "gumbel": (pmr.GumbelCopula, (2.5, 3), sm.GumbelCopula(2.5, 3)),
}
GENERATORS = {
    pmr.ClaytonCopula: (lambda u, a: u**-a - 1, lambda t, a: (1 + t) ** (-1 / a)),
    pmr.GumbelCopula: (lambda u, a: (-mp.log(u)) ** a, lambda t, a: mp.exp(-(t ** (1 / a)))),
    pmr.FrankCopula: (
        lambda u, a: -mp.log(mp.expm1(-a * u) / mp.expm1(-a)),
        lambda t, a: -mp.log1p(mp.expm1(-a) * mp.exp(-t)) / a,
    ),
}
QUIET = {"random_seed": 1, "progressbar": False}


def scores_of(family, *args):
    """The map from independent normals to the normal scores of the copula's levels."""
    with pm.Model() as model:
        x = pmr.Marginal("x", pm.Normal.dist(), family("c", *args))
        g = (x**3).sum()
    function = model_function(model, g)
    return function, lambda u: function.physical(np.atleast_2d(u))["x"]


def textbook_density(family, theta, levels):
    """The mixed derivative of the copula's CDF."""
    generator, inverse = GENERATORS[family]

    def cdf(*u):
        return inverse(sum(generator(level, mp.mpf(theta)) for level in u), mp.mpf(theta))

    return float(mp.diff(cdf, tuple(levels), (1,) * len(levels)))


@pytest.mark.parametrize("name", FAMILIES)
def test_the_density(name):
    family, args, peer = FAMILIES[name]
    levels = np.random.default_rng(0).uniform(0.02, 0.98, (8, peer.k_dim))
    if family in GENERATORS:
        expected = np.log([textbook_density(family, args[0], row) for row in levels])
    else:
        expected = peer.logpdf(levels)
    [logp] = evaluate([pm.logp(family.dist(*args), levels)])
    np.testing.assert_allclose(logp, expected, rtol=1e-6, atol=1e-7)
    assert evaluate([pm.logp(family.dist(*args), levels[0] + 1)])[0] == -np.inf


@pytest.mark.parametrize(
    ("family", "args"),
    [
        *(entry[:2] for entry in FAMILIES.values()),
        *((family, (3.0, 7)) for family in GENERATORS),
        (pmr.GumbelCopula, (1.0, 3)),
        (pmr.FrankCopula, (0.0, 3)),
        (pmr.ClaytonCopula, (0.0, 3)),
    ],
)
def test_the_transform_carries_normals_to_the_density(family, args):
    function, scores = scores_of(family, *args)
    u = np.random.default_rng(1).standard_normal(function.dim)
    steps = 1e-5 * np.eye(len(u))
    jacobian = (scores(u + steps) - scores(u - steps)) / 2e-5
    [w] = scores(u)
    expected = (w @ w - u @ u) / 2 - np.linalg.slogdet(jacobian)[1]
    [logp] = evaluate([pm.logp(family.dist(*args), stats.norm.cdf(w))])
    assert logp == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(
        function.with_gradient(u[None])[1][0], jacobian @ (3 * w**2), rtol=1e-4, atol=1e-6
    )


@pytest.mark.parametrize("family", GENERATORS)
@pytest.mark.parametrize("theta", [1.2, 15.0])
def test_both_far_tails_of_the_archimedean_transforms(family, theta):
    generator, inverse = GENERATORS[family]
    rows = np.array([[9, 10, 9], [-9, -10, -9], [9, -9, 9], [-9, 9, 0.5], [0.3, -1, 11.0]])
    with mp.workdps(500):
        a = mp.mpf(theta)
        for u, w in zip(rows, scores_of(family, theta, 3)[1](rows), strict=True):
            sums = np.cumsum([generator(mp.ncdf(score), a) for score in w])
            for j in (1, 2):
                after, before = (
                    mp.diff(lambda t: inverse(t, a), s, j, h=s * mp.mpf(10) ** -60)
                    for s in (sums[j], sums[j - 1])
                )
                tail = after / before if u[j] < 0 else 1 - after / before
                assert float(tail / mp.ncdf(-abs(u[j]))) == pytest.approx(1, rel=1e-6)


def test_the_far_tail_of_the_student_transform():
    [w] = scores_of(pmr.StudentTCopula, 0.5, 3.0)[1]([9.0, 10.0])
    x = stats.t.isf(stats.norm.sf(w), 3)
    conditional = (x[1] - 0.5 * x[0]) / np.sqrt(0.75 * (3 + x[0] ** 2) / 4)
    assert stats.t.sf(conditional, 4) / stats.norm.sf(10) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    "family", [entry[0] for name, entry in FAMILIES.items() if " " not in name]
)
def test_prior_draws_have_the_wanted_tau_and_marginals(family):
    extra = (5,) if family is pmr.StudentTCopula else ()
    with pm.Model():
        c = family("c", pmr.from_kendall_tau(family, 0.5), *extra, shape=(4000, 2))
        pmr.Marginal("x", pm.Wald.dist(mu=1, lam=3), c[:, 0])
        pmr.Marginal("y", pm.Normal.dist(2, 3), 1 - c[:, 1])
        prior = pm.sample_prior_predictive(
            1, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )["prior"]
    x, y = prior["x"].values.ravel(), prior["y"].values.ravel()
    assert stats.kendalltau(x, y).statistic == pytest.approx(-0.5, abs=0.03)
    assert stats.kstest(x, stats.invgauss(1 / 3, scale=3).cdf).pvalue > 1e-3
    assert stats.kstest(y, stats.norm(2, 3).cdf).pvalue > 1e-3


@pytest.mark.parametrize("name", FAMILIES)
def test_the_density_has_gradients_in_its_parameters_and_levels(name):
    family, args, peer = FAMILIES[name]
    scale, levels = pt.dscalar(), pt.dvector()
    if family is pmr.GaussianCopula:
        args = (np.eye(3) + scale * (CORR - np.eye(3)),)
    else:
        args = (CORR, 4.5 * scale) if family is pmr.StudentTCopula else (args[0] * scale, args[1])
    logp = pm.logp(family.dist(*args), levels**scale)
    point = np.linspace(0.2, 0.9, peer.k_dim)
    after, before = (
        evaluate([logp], {scale: np.array(s), levels: point})[0] for s in (1.001, 0.999)
    )
    [slope] = evaluate([pytensor.grad(logp, scale)], {scale: np.array(1.0), levels: point})
    assert slope == pytest.approx((after - before) / 0.002, rel=1e-3)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_pm_sample_infers_theta_and_honours_a_free_copula():
    levels = sm.ClaytonCopula(2.0).rvs(300, rng=np.random.default_rng(1))
    with pm.Model():
        theta = pm.HalfNormal("theta", 5)
        pmr.ClaytonCopula("seen", theta, 2, observed=levels)
        x = pmr.Marginal("x", pm.Normal.dist(1, 2), pmr.ClaytonCopula("c", theta, 2))
        draws = pm.sample(600, tune=300, chains=1, compute_convergence_checks=False, **QUIET)
    theta, x = draws["posterior"]["theta"].values, draws["posterior"][x.name].values[0]
    assert abs(theta.mean() - 2) < 4 * theta.std() < 1
    assert stats.kendalltau(*x.T).statistic == pytest.approx(0.5, abs=0.1)
    assert x.mean() == pytest.approx(1, abs=0.5)


def assert_pf(g, reference):
    assert_accurate(pmr.estimate(g, **QUIET)["estimate"], reference)


def test_estimate_beyond_where_a_level_rounds_to_one():
    with pm.Model():
        c = pmr.GumbelCopula("c", 2.0, 3)
        assert_pf(40 - pmr.Marginal("x", pm.Gumbel.dist(0, 1), c[0]), 4.248e-18)
        pair = pmr.Marginal("pair", pm.Normal.dist(), pmr.GaussianCopula("d", 0.5))
        assert_pf(17 - pair.sum(), stats.norm.sf(17 / np.sqrt(3)))


def test_estimate_of_a_joint_lower_tail_with_a_random_theta():
    p, thetas = stats.norm.cdf(-3), np.linspace(0.5, 3, 2001)
    with pm.Model():
        c = pmr.ClaytonCopula("c", pm.Uniform("theta", 0.5, 3), 2)
        x = pmr.Marginal("x", pm.Normal.dist(), c)
        assert_pf(3 + x.max(), np.mean((2 * p**-thetas - 1) ** (-1 / thetas)))


def test_a_marginal_may_have_random_parameters():
    with pm.Model():
        mu = pm.Normal("mu")
        x = pmr.Marginal("x", pm.Normal.dist(mu, 1), pmr.FrankCopula("c", 3, 2)[1])
        assert_pf(5 - x, stats.norm.sf(5 / np.sqrt(2)))


def test_pearson_correlation_near_one_and_out_of_reach():
    pair = [pm.LogNormal.dist(0, 1)] * 2
    assert pmr.from_pearson(0.998419, pair) == pytest.approx(0.999, abs=1e-6)
    x = np.exp(
        scores_of(pmr.GaussianCopula, 0.999)[1](stats.norm.rvs(size=(200_000, 2), random_state=0))
    )
    assert np.corrcoef(x.T)[0, 1] == pytest.approx(0.998419, abs=2e-4)
    with pytest.raises(pmr.ReliabilityError, match=r"-0\.3679"):
        pmr.from_pearson(-0.5, pair)


def test_pearson_matrix_against_closed_forms():
    marginals = [pm.Uniform.dist(0, 3), pm.Uniform.dist(), pm.Normal.dist(4, 2)]
    found = pmr.from_pearson(CORR, marginals)
    assert found[0, 1] == pytest.approx(2 * np.sin(np.pi * 0.6 / 6), abs=1e-9)
    assert found[1, 2] == pytest.approx(0.3 * np.sqrt(np.pi / 3), abs=1e-9)
    coins = [pm.Bernoulli.dist(0.5)] * 2
    assert pmr.from_pearson(0.4, coins) == pytest.approx(np.sin(np.pi * 0.2), abs=2e-3)


@pytest.mark.parametrize("tau", [-0.6, 0.005, 0.3, 0.95])
def test_frank_theta_from_tau(tau):
    theta = pmr.from_kendall_tau(pmr.FrankCopula, tau)
    debye = mp.quad(lambda t: t / mp.expm1(t), [0, theta]) / theta
    assert float(1 - 4 * (1 - debye) / theta) == pytest.approx(tau, rel=1e-7)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: pmr.GaussianCopula("c", [[1, 0.5], [0.4, 1]]), "'c'.*symmetric"),
        (lambda: pmr.GaussianCopula("c", [[0.9, 0.5], [0.5, 1]]), "'c'.*diagonal"),
        (lambda: pmr.GaussianCopula("c", 1.5), "'c'.*between"),
        (lambda: pmr.GaussianCopula("c", [1, 0.5]), "'c'.*square"),
        (lambda: pmr.GaussianCopula("c", 1.9 * np.eye(3) - 0.9), "'c'.*positive definite"),
        (lambda: pmr.GaussianCopula("c", 0.5, observed=[0.2, 1.3]), "'c'.*between 0 and 1"),
        (lambda: pmr.StudentTCopula("c", CORR, 0), "'c'.*nu"),
        (lambda: pmr.GumbelCopula("c", 0.5, 2), "'c'.*at least 1"),
        (lambda: pmr.ClaytonCopula("c", -1, 2), "'c'.*at least 0"),
        (lambda: pmr.FrankCopula("c", -1, 3), "'c'.*3 dimensions"),
        (lambda: pmr.FrankCopula("c", 1, 1), "'c'.*dim"),
        (lambda: pmr.FrankCopula("c", 1, 2, shape=3), "'c'.*2 levels"),
        (lambda: pmr.estimate(pmr.GaussianCopula("c", pm.Data("r", 1.2))[0]), "'c'.*correlation"),
        (lambda: pmr.Marginal("x", pm.Normal, 0.5), "'x'.*distribution"),
        (lambda: pmr.Marginal("x", pm.Normal("y"), 0.5), r"'x'.*\.dist\(\)"),
        (lambda: pmr.Marginal("x", pm.Normal.dist(0, -1), 0.5), "'x'.*invalid"),
        (lambda: pmr.Marginal("x", pm.Normal.dist(), 1.5), "'x'.*level"),
        (lambda: pmr.Marginal("x", pm.Normal.dist([0, 1, 2]), [0.1, 0.2]), "'x'.*broadcast"),
        (lambda: pmr.from_kendall_tau(pmr.GumbelCopula, -0.2), "negative"),
        (lambda: pmr.from_kendall_tau(pmr.FrankCopula, 1), "strictly"),
        (lambda: pmr.from_kendall_tau(pm.Normal, 0.2), "family"),
        (lambda: pmr.from_pearson(0.2, [pm.Normal.dist(), pm.Cauchy.dist(0, 1)]), "variance"),
        (lambda: pmr.from_pearson(CORR, [pm.Normal.dist()] * 2), "3 marginals"),
    ],
)
def test_bad_input_names_the_cause(call, cause):
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=cause):
        call()


@pytest.mark.parametrize("family", [pmr.GaussianCopula, pmr.StudentTCopula])
def test_a_matrix_of_taus_is_converted_pair_by_pair(family):
    tau = 2 / np.pi * np.arcsin(CORR)
    np.testing.assert_allclose(pmr.from_kendall_tau(family, tau), CORR, atol=1e-12)
