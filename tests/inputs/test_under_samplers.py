"""Every precise input that the library adds, under each of PyMC's ways to draw it."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.inputs.fields import expansions
from tests.accuracy import assert_accurate

pytestmark = pytest.mark.filterwarnings("ignore:Numba will use object mode")

RECORD = np.random.default_rng(0).gamma(2, 1, 200)
GEV, PARETO = stats.genextreme(0.3, 1, 2), stats.genpareto(-0.3, 1, 2)
GAMMA, KERNEL = stats.gamma(3), pm.gp.cov.Matern12(1, 1.0)
COPULAS = {
    "Gaussian": lambda name: pmr.GaussianCopula(name, 0.5),
    "Student": lambda name: pmr.StudentTCopula(name, 0.5, 6),
    "Clayton": lambda name: pmr.ClaytonCopula(name, 1.0),
    "Frank": lambda name: pmr.FrankCopula(name, 3.3058),
    "Gumbel": lambda name: pmr.GumbelCopula(name, 1.5),
}


def measured_record(name):
    """A reading of it makes NUTS move the record by its gradient."""
    x = pmr.Empirical(name, RECORD)
    pm.Normal("reading", x, 0.5, observed=4.0)


def by_fft(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(expansions, "_MOST_DENSE", 2)
        pmr.RandomField(name, np.arange(4.0), KERNEL)


# How each is declared, a value, and the probability of not exceeding it.
INPUTS = {
    "GEV": (lambda name: pmr.GEV(name, 1, 2, -0.3, shape=2), 3, GEV.cdf(3)),
    "GeneralizedPareto": (lambda name: pmr.GeneralizedPareto(name, 1, 2, -0.3), 3, PARETO.cdf(3)),
    "GumbelMin": (lambda name: pmr.GumbelMin(name, 1, 2), 0, stats.gumbel_l(1, 2).cdf(0)),
    "from_moments": (
        lambda name: pmr.from_moments(name, pm.Gamma, mean=3, sd=3**0.5),
        2,
        GAMMA.cdf(2),
    ),
    "from_scipy": (lambda name: pmr.from_scipy(name, GAMMA), 2, GAMMA.cdf(2)),
    "Empirical": (lambda name: pmr.Empirical(name, [1, 5, 7], [1, 2, 7], shape=2), 5, 0.3),
    "measured": (measured_record, 3.7, np.mean(RECORD <= 3.7)),
    "truncated record": (
        lambda name: pm.Truncated(name, pmr.Empirical.dist(RECORD), lower=3),
        4,
        np.mean(RECORD[RECORD > 3] <= 4),
    ),
    "truncated GEV": (
        lambda name: pm.Truncated(name, pmr.GEV.dist(1, 2, -0.3), lower=2),
        4,
        1 - GEV.sf(4) / GEV.sf(2),
    ),
    "Marginal": (
        lambda name: pmr.Marginal(name, pm.Gamma.dist(3, 1), pm.Uniform("level")),
        2,
        GAMMA.cdf(2),
    ),
    "RandomField": (
        lambda name: pmr.RandomField(name, np.arange(3.0), KERNEL, marginal=GAMMA),
        2,
        GAMMA.cdf(2),
    ),
    "by FFT": (by_fft, 1, stats.norm.cdf(1)),
    "SpectralProcess": (
        lambda name: pmr.SpectralProcess(name, np.arange(3.0), ([0, 2], [4, 0])),
        2,
        stats.norm.cdf(1),
    ),
}
POSTERIOR_SHARES = {
    "measured": np.average(RECORD <= 3.7, weights=stats.norm.pdf(4, RECORD, 0.5)),
}
SAMPLERS = pytest.mark.parametrize("sampler", ["prior", "pymc", "nutpie"])


def sample(sampler, draws=400):
    if sampler == "prior":
        options = {"random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        return pm.sample_prior_predictive(draws, **options)["prior"]
    options = {"tune": 150, "chains": 1, "random_seed": 0, "compute_convergence_checks": False}
    fit = pm.sample(draws, nuts_sampler=sampler, quiet=True, **options)
    assert fit["sample_stats"]["diverging"].mean() < 0.02
    return fit["posterior"]


@cache
def drawn(sampler):
    """One model holds them all, so that each sampler compiles once."""
    with pm.Model():
        for name, (declare, _, _) in INPUTS.items():
            declare(name)
        for name, declare in COPULAS.items():
            declare(name)
        return sample(sampler)


def assert_mean(values, exact):
    values = values.astype(float)
    size = float(az.ess(values, method="mean"))
    assert size > 40
    assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(size)


@SAMPLERS
@pytest.mark.parametrize("name", INPUTS)
def test_an_input_has_its_law(name, sampler):
    _, value, share = INPUTS[name]
    values = drawn(sampler)[name].values
    share = share if sampler == "prior" else POSTERIOR_SHARES.get(name, share)
    assert_mean(values.reshape(*values.shape[:2], -1)[..., -1] <= value, share)


@SAMPLERS
@pytest.mark.parametrize("name", COPULAS)
def test_a_copula_has_its_dependence(name, sampler):
    levels = drawn(sampler)[name].values
    assert_mean(levels[..., 1], 0.5)
    # Each has a tau of 1/3. Its standard error is 0.055 for a hundred independent draws.
    assert stats.kendalltau(*levels[0].T).statistic == pytest.approx(1 / 3, abs=0.15)


@SAMPLERS
def test_draws_of_a_record_are_its_values(sampler):
    assert np.isin(drawn(sampler)["measured"], RECORD).all()


def test_mixtures_of_a_record_and_of_laws_with_ends():
    with pm.Model():
        parts = [pmr.Empirical.dist([0, 1.5]), pmr.GeneralizedPareto.dist(1, 2, -0.3)]
        pm.Mixture("x", [0.4, 0.6], parts)
        values = sample("pymc", 300)["x"].values
    assert_mean(values == 1.5, 0.2)
    assert_mean(values <= 3, 0.4 + 0.6 * PARETO.cdf(3))


def test_a_fit_that_holds_a_record_serves_both_ways():
    with pm.Model():
        mean = pm.Normal("mean")
        pm.Normal("y", mean, 1, observed=[0.5, 1.5, 1.0])
        g = 6 - pm.Normal("load", mean) - pmr.Empirical("surge", [0, 1, 2])
        fit = pm.sample(chains=2, cores=1, random_seed=0, quiet=True)
        exact = stats.norm.sf(6 - np.arange(3), 0.75, np.sqrt(1.25)).mean()
        for way in ("fit", "posterior"):
            dt = pmr.estimate(g, **{way: fit}, random_seed=0, progressbar=False)
            assert_accurate(dt["estimate"], exact, max_cov=0.1, slack=0.1)
