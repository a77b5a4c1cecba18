"""Models in the style of PyMC's gallery. Each returns a new observation, whose tail is failure."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt

import pymc_reliability as pmr

rng = np.random.default_rng(20)
X = rng.normal(size=(80, 3))
Y = X @ [1.0, -0.5, 0.2] + rng.standard_t(5, 80)
GROUP = rng.integers(0, 8, 80)
SERIES = np.cumsum(rng.normal(0, 0.3, 60))
COUNTS = rng.negative_binomial(4, 4 / (4 + np.exp(1 + 0.5 * X[:, 0])))


def robust_regression():
    beta, nu, sd = pm.Flat("beta", shape=3), 2 + pm.Gamma("nu", 2, 0.1), pm.HalfFlat("sd")
    return pmr.new_observation(pm.StudentT("y", nu, mu=X @ beta, sigma=sd, observed=Y))[0]


def zero_sum_effects():
    level, effects = pm.Normal("level", 0, 5), pm.ZeroSumNormal("effects", 1, shape=8)
    slopes, sd = pm.Normal("slopes", 0, 2, shape=(8,)), pm.HalfNormal("sd", 2)
    pm.Normal("y", level + effects[GROUP] + slopes[GROUP] * X[:, 0], sd, observed=Y)
    return pm.Normal("new", level + effects[3] + slopes[3], sd)


def ordered_mixture():
    data = np.append(rng.normal(-2, 0.7, 60), rng.normal(2, 1, 40))
    means = pm.Normal(
        "means", 0, 5, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1]
    )
    weights, sds = pm.Dirichlet("weights", np.ones(2)), pm.HalfNormal("sds", 2, shape=2)
    pm.NormalMixture("y", weights, means, sds, observed=data)
    return pm.NormalMixture("new", weights, means, sds)


def ordinal_regression():
    cuts = pm.Normal("cuts", [-1, 0, 1], 3, transform=pm.distributions.transforms.ordered)
    beta = pm.Normal("beta", 0, 2, shape=3)
    pm.OrderedLogistic("y", X @ beta, cuts, observed=np.digitize(Y, [-1, 0, 1]), compute_p=False)
    return pm.Logistic("new", beta.sum() - cuts[2], 1)


def autoregression():
    rho, sd = pm.Normal("rho", 0, 1, shape=2), pm.HalfNormal("sd")
    pm.AR("y", rho, sd, constant=True, init_dist=pm.Normal.dist(0, 3), observed=SERIES)
    return pm.Normal("new", rho[0] + rho[1] * SERIES[-1], sd)


def latent_autoregression():
    rho = pm.Uniform("rho", 0, 1)
    state = pm.AR("state", rho, 0.3, init_dist=pm.Normal.dist(0, 1), shape=40)
    pm.Normal("y", state, 0.3, observed=SERIES[:40])
    return pm.Normal("new", rho * state[-1], 0.4)


def stochastic_volatility():
    returns = np.exp(SERIES / 3) * rng.normal(size=60)
    volatility = pm.GaussianRandomWalk("volatility", 0, 0.15, init_dist=pm.Normal.dist(), shape=60)
    nu = 2 + pm.Exponential("nu", 0.1)
    pm.StudentT("y", nu, sigma=pt.exp(volatility), observed=returns)
    return pm.StudentT("new", nu, sigma=pt.exp(pm.Normal("next", volatility[-1], 0.15)))


def latent_gaussian_process():
    length = pm.Gamma("length", 8, 4)
    f = pm.gp.Latent(cov_func=pm.gp.cov.Matern32(1, length)).prior(
        "f", X=np.linspace(0, 8, 20)[:, None]
    )
    pm.Poisson("y", pt.exp(1 + f), observed=COUNTS[:20])
    return pm.Gamma("new", 4, 4 / pt.exp(1 + f[7]))


def varying_slopes():
    factor = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1, shape=2))[0]
    effects = pm.Normal("mean", 0, 2, shape=2) + (factor @ pm.Normal("z", shape=(2, 8))).T
    sd = pm.HalfNormal("sd", 2)
    pm.Normal("y", effects[GROUP, 0] + effects[GROUP, 1] * X[:, 0], sd, observed=Y)
    return pm.Normal("new", effects[2, 0] + 1.5 * effects[2, 1], sd)


def imputed_predictor():
    gappy = np.where(np.arange(80) % 5, X[:, 0], np.nan)
    x = pm.Normal("x", pm.Normal("centre"), 1, observed=gappy)
    slope, sd = pm.Normal("slope", 0, 3), pm.HalfNormal("sd", 2)
    pm.Normal("y", slope * x, sd, observed=Y)
    return pm.Normal("new", slope * x[5], sd)


def negative_binomial():
    beta, alpha = pm.Flat("beta", shape=3), pm.Exponential("alpha", 0.2)
    level = pm.Flat("level")
    pm.NegativeBinomial("y", mu=pt.exp(level + X @ beta), alpha=alpha, observed=COUNTS)
    return pm.NegativeBinomial("new", mu=pt.exp(level + beta[0]), alpha=alpha)


def nested_models():
    with pm.Model("plant"):
        effects = pm.Normal("effects", pm.Flat("level"), 0.5, shape=8)
        with pm.Model("gauge"):
            sd = pm.HalfNormal("sd", 2)
            pm.Normal("y", effects[GROUP], sd, observed=Y)
    return pm.Normal("new", effects.max(), sd)


def labelled_dimensions():
    pm.modelcontext(None).add_coords({"row": range(80), "term": range(3)})
    beta, sd = pmd.Normal("beta", 0, 2, dims="term"), pmd.HalfNormal("sd", 2)
    design = pmd.as_xtensor(X, dims=("row", "term"))
    pmd.Normal("y", (design * beta).sum("term"), sd, observed=pmd.as_xtensor(Y, dims=("row",)))
    return pm.Normal("new", beta.sum().values, sd.values)


def change_point():
    year, rates = pm.DiscreteUniform("year", 0, 39), pm.HalfFlat("rates", shape=2)
    counts = rng.poisson(np.where(np.arange(40) < 22, 4.0, 9.0))
    pm.Poisson("y", pt.switch(np.arange(40) < year, rates[0], rates[1]), observed=counts)
    return pm.Gamma("new", rates[1], 1)


def baseball():
    hits = rng.binomial(45, rng.beta(20, 55, 18))
    mean, weight = pm.Uniform("mean"), pt.exp(pm.Normal("log_weight", 4, 0.7))
    rates = pm.Beta("rates", mean * weight, (1 - mean) * weight, shape=18)
    pm.Binomial("y", 45, rates, observed=hits)
    return pm.Beta("new", mean * weight, (1 - mean) * weight)


MODELS = [
    robust_regression,
    zero_sum_effects,
    ordered_mixture,
    ordinal_regression,
    autoregression,
    latent_autoregression,
    stochastic_volatility,
    latent_gaussian_process,
    varying_slopes,
    imputed_predictor,
    negative_binomial,
    nested_models,
    labelled_dimensions,
    change_point,
    baseball,
]
