"""Models with data whose pf is known in closed form or by quadrature."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import stats
from scipy.special import logsumexp, ndtr

import pymc_reliability as pmr


@dataclass(frozen=True)
class Case:
    model: pm.Model
    pf: float
    log_evidence: float


def as_posterior(chains=4, **draws):
    """Independent draws, laid out as ``pm.sample`` returns them."""
    variables = {
        name: (
            ["chain", "draw", *(f"{name}_dim_{i}" for i in range(np.ndim(x) - 1))],
            np.reshape(x, (chains, -1, *np.shape(x)[1:])),
        )
        for name, x in draws.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def linear_gaussian(design, y, noise, prior_sd):
    """The posterior mean and covariance and the log evidence, under a centred normal prior."""
    precision = design.T @ design / noise**2 + np.eye(design.shape[1]) / prior_sd**2
    covariance = np.linalg.inv(precision)
    mean = covariance @ design.T @ y / noise**2
    log_evidence = (
        stats.norm.logpdf(y, design @ mean, noise).sum()
        + stats.norm.logpdf(mean, 0, prior_sd).sum()
        - (np.linalg.slogdet(precision)[1] - len(mean) * np.log(2 * np.pi)) / 2
    )
    return mean, covariance, log_evidence


class Conjugate:
    """Strength N(mu, 2) against a normal load, with mu learnt from ``n`` tests. pf ≈ 1e-7."""

    def __init__(self, n, prior_sd=5.0, scatter=2.0, load_sd=1.0):
        self.y = np.random.default_rng(n).normal(32.0, 2.0, n)
        self.prior_sd, self.scatter, self.load_sd = prior_sd, scatter, load_sd
        mean, covariance, self.log_evidence = linear_gaussian(
            np.ones((n, 1)), self.y - 30, 2.0, prior_sd
        )
        self.mean, self.sd = 30 + mean[0], np.sqrt(covariance[0, 0])
        self.spread = np.hypot(scatter, load_sd)
        self.load = self.mean - 5.2 * np.hypot(self.spread, self.sd)
        self.pf = ndtr(-5.2)

    def build(self, data=True, direct=False):
        """With ``direct``, mu enters g itself and not through a distribution."""
        with pm.Model() as model:
            mu = pm.Normal("mu", 30, self.prior_sd) if data else pm.Flat("mu")
            if data:
                pm.Normal("tests", mu, 2.0, observed=self.y)
            if direct:
                strength = mu + pm.Normal("scatter", 0, self.scatter)
            else:
                strength = pm.Normal("R", mu, self.scatter)
            pm.Deterministic("g", strength - pm.Normal("S", self.load, self.load_sd))
        return model

    @property
    def case(self):
        return Case(self.build(), self.pf, self.log_evidence)

    def draws(self, seed, size=4000):
        return np.random.default_rng([7, seed]).normal(self.mean, self.sd, size)

    def pf_given(self, mu):
        return ndtr((self.load - mu) / self.spread)


def in_the_tail():
    """Nearly all of the uncertainty is that of the parameter, so failure lies in its tail."""
    return Conjugate(5, scatter=0.25, load_sd=0.25)


def mean_and_spread(n, direct, seed=0, size=4000):
    """A model, a posterior of two parameters from ``n`` tests, and the exact pf of each draw."""
    with pm.Model() as model:
        mu, sigma = pm.Flat("mu"), pm.HalfFlat("sigma")
        strength = mu + sigma * pm.Normal("z") if direct else pm.Normal("R", mu, sigma)
        pm.Deterministic("g", strength - pm.Normal("S", -5, 0.5))
    rng = np.random.default_rng([11, seed])
    sigma = np.sqrt((n - 1) / rng.chisquare(n - 1, size))
    mu = rng.normal(0, sigma / np.sqrt(n))
    return model, as_posterior(mu=mu, sigma=sigma), ndtr((-5 - mu) / np.hypot(sigma, 0.5))


def _on_grid(model, log_joint, pf_given, cell):
    total = logsumexp(log_joint)
    return Case(model, np.sum(np.exp(log_joint - total) * pf_given), total + np.log(cell))


def two_modes(prior_mean):
    """Only the square of a parameter is measured, and failure comes from its negative root."""
    y = np.random.default_rng(1).normal(4.0, 0.5, 50)
    with pm.Model() as model:
        theta = pm.Normal("theta", prior_mean, 1)
        pm.Normal("y", theta**2, 0.5, observed=y)
        pm.Deterministic("g", 6 + theta - pm.Normal("S"))
    x = np.linspace(-3, 3, 6001)
    log = stats.norm.logpdf(x, prior_mean) + stats.norm.logpdf(y, x[:, None] ** 2, 0.5).sum(axis=1)
    return _on_grid(model, log, ndtr(-6 - x), x[1] - x[0])


def unknown_spread(n):
    """Mean and spread both unknown, so the strength has a Student tail."""
    y = np.random.default_rng(n).normal(30.0, 1.0, n)
    with pm.Model() as model:
        variance = pm.InverseGamma("variance", 3, 2)
        sigma = pt.sqrt(variance)
        mu = pm.Normal("mu", 30, 4 * sigma)
        pm.Normal("y", mu, sigma, observed=y)
        count, shape = n + 1 / 16, 3 + n / 2
        centre = (y.sum() + 30 / 16) / count
        rate = 2 + (np.sum((y - y.mean()) ** 2) + n / 16 / count * (y.mean() - 30) ** 2) / 2
        limit = stats.t.ppf(1e-7, 2 * shape, centre, np.sqrt(rate / shape * (1 + 1 / count)))
        pm.Deterministic("g", pm.Normal("R", mu, sigma) - limit)
    evidence = stats.multivariate_t(np.full(n, 30.0), 2 / 3 * (np.eye(n) + 16), df=6).logpdf(y)
    return Case(model, 1e-7, evidence)


def regression(columns, loads=1):
    """Strongly correlated coefficients under a vague prior, and a prediction outside the data."""
    rng = np.random.default_rng(columns)
    design = 3 + rng.standard_normal((200, columns))
    y = design @ rng.standard_normal(columns) + rng.normal(0, 0.5, 200)
    mean, covariance, log_evidence = linear_gaussian(design, y, 0.5, 30.0)
    new = 10 * rng.standard_normal(columns)
    with pm.Model() as model:
        b = pm.Normal("b", 0, 30, shape=columns)
        pm.Normal("y", pt.dot(design, b), 0.5, observed=y)
        load = pm.Normal("S", shape=loads).sum() / np.sqrt(loads)
        limit = new @ mean + 5 * np.sqrt(1 + new @ covariance @ new)
        pm.Deterministic("g", limit - pt.dot(new, b) - load)
    return Case(model, ndtr(-5.0), log_evidence)


def proof_load(level):
    """A lognormal resistance that has carried ``level``."""
    with pm.Model() as model:
        resistance = pm.LogNormal("R", np.log(100), 0.15)
        pmr.observe_inequality("survived", resistance > level)
        pm.Deterministic("g", resistance - pm.Gumbel("S", 50, 4))
    cell = 0.005
    x = level + cell * (np.arange(60_000) + 0.5)
    log = stats.lognorm.logpdf(x, 0.15, scale=100)
    return _on_grid(model, log, stats.gumbel_r.sf(x, 50, 4), cell)


def censored():
    """Fatigue tests, half of them stopped before the specimen broke."""
    y = np.minimum(np.random.default_rng(3).normal(10, 1, 12), 10.0)
    with pm.Model() as model:
        mu = pm.Normal("mu", 9, 2)
        pm.Censored("y", pm.Normal.dist(mu, 1), lower=None, upper=10.0, observed=y)
        pm.Deterministic("g", pm.Normal("life", mu, 1) - 5)
    x = np.linspace(5, 15, 4001)
    terms = np.where(y < 10, stats.norm.logpdf(y, x[:, None]), stats.norm.logsf(y, x[:, None]))
    return _on_grid(model, stats.norm.logpdf(x, 9, 2) + terms.sum(axis=1), ndtr(5 - x), x[1] - x[0])


def hierarchical(noise):
    """Eight batches with their own means, and the strength of a batch not yet made."""
    y = np.random.default_rng(8).normal(0, np.hypot(1, noise), 8)
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 1.5)
        pm.Normal("y", pm.Normal("batch", mu, tau, shape=8), noise, observed=y)
        pm.Deterministic("g", 15 + pm.Normal("new", mu, tau))
    m, t = np.meshgrid(np.linspace(-12, 12, 1201), 0.01 * (np.arange(1000) + 0.5))
    log = stats.norm.logpdf(m, 0, 5) + stats.halfnorm.logpdf(t, scale=1.5)
    log += stats.norm.logpdf(y, m[..., None], np.hypot(t, noise)[..., None]).sum(axis=-1)
    return _on_grid(model, log, ndtr((-15 - m) / t), 0.02 * 0.01)


def hidden_region():
    """A series system whose likelier mode of failure is flat near the posterior's bulk."""
    base = Conjugate(20)
    with pm.Model() as model:
        mu = pm.Normal("mu", 30, 5)
        pm.Normal("tests", mu, 2.0, observed=base.y)
        strength = (pm.Normal("R", mu, 2) - base.mean) / np.hypot(2, base.sd)
        pm.Deterministic(
            "g", pt.minimum(5.5 + strength, pt.minimum(20 * (4.3 - pm.Normal("S")), 8))
        )
    return Case(model, ndtr(-5.5) + ndtr(-4.3), base.log_evidence)


CASES = {
    "conjugate, 5 observations": lambda: Conjugate(5).case,
    "conjugate, 500 observations": lambda: Conjugate(500).case,
    "failure in the posterior's tail": lambda: in_the_tail().case,
    "prior 100,000 times as wide": lambda: Conjugate(500, prior_sd=1e4).case,
    "data 9 prior deviations away": lambda: Conjugate(5000, prior_sd=0.22).case,
    "two modes": lambda: two_modes(0.25),
    "two modes, the failing one of mass 6e-6": lambda: two_modes(3.0),
    "unknown spread, 5 observations": lambda: unknown_spread(5),
    "unknown spread, 500 observations": lambda: unknown_spread(500),
    "3 correlated coefficients, 100 loads": lambda: regression(3, 100),
    "10 correlated coefficients": lambda: regression(10),
    "proof load": lambda: proof_load(95.0),
    "proof load of prior probability 2e-6": lambda: proof_load(200.0),
    "censored tests": censored,
    "hierarchical, noisy batches": lambda: hierarchical(1.0),
    "hierarchical, precise batches": lambda: hierarchical(0.1),
    "hidden failure region": hidden_region,
}
