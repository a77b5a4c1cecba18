"""Prior-only models in the styles of other libraries' examples, written without sight of the tests.

Each function fills the open model and returns a scalar response. Never change one to get round a
fault or a refusal: finding those is what they are for.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.scan.utils import until
from pytensor.tensor import fft
from scipy import interpolate, stats

import pymc_reliability as pmr

MODELS = {}


def register(function):
    MODELS[function.__name__] = function
    return function


def build(name):
    """The named model and its response."""
    with pm.Model() as model:
        response = MODELS[name]()
    # A model transformation makes a new model, which comes back with the response.
    return response if isinstance(response, tuple) else (model, response)


# In the style of the PyMC example gallery


@register
def county_radon():
    pm.modelcontext(None).add_coords({"county": list("abcd"), "house": range(7)})
    county = pm.Data("county_of", np.array([0, 0, 1, 2, 2, 3, 3]), dims="house")
    floor = pm.Data("floor", np.array([0, 1, 0, 0, 1, 1, 0]), dims="house")
    level = pm.Normal("level", pm.Normal("mean", 1, 0.3), pm.HalfNormal("sd", 0.4), dims="county")
    slope = pm.Normal("slope", -0.6, 0.2, dims="county")
    mu = level[county] + slope[county] * floor
    return pm.LogNormal("radon", mu, pm.Exponential("noise", 4), dims="house").mean()


@register
def correlated_slopes():
    chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(2, shape=3))
    effects = pm.Deterministic("effects", (chol @ pm.Normal("z", shape=(3, 4))).T)
    return (effects @ np.array([1, 0.5, -0.8])).max()


@register
def latent_gp():
    cov = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern52(1, pm.InverseGamma("ell", 6, 2))
    return pm.gp.Latent(cov_func=cov).prior("f", X=np.linspace(0, 1, 10)[:, None]).max()


@register
def hilbert_gp():
    cov = pm.Gamma("eta", 8, 8) ** 2 * pm.gp.cov.ExpQuad(1, pm.LogNormal("ell", -0.5, 0.3))
    f = pm.gp.HSGP(m=[12], c=1.5, cov_func=cov).prior("f", X=np.linspace(0, 3, 20)[:, None])
    return pm.math.exp(f).mean()


@register
def stochastic_volatility():
    step = pm.Exponential("step", 10)
    walk = pm.GaussianRandomWalk("walk", sigma=step, init_dist=pm.Normal.dist(-2, 0.2), steps=14)
    return -pm.StudentT("returns", nu=3 + pm.Gamma("nu", 2, 0.3), lam=pt.exp(-2 * walk)).sum()


@register
def autoregression():
    rho = pm.Normal("rho", [0.5, 0.2], 0.05)
    return pm.AR("x", rho, sigma=0.5, init_dist=pm.Normal.dist(0, 1, shape=2), shape=12)[-1]


@register
def gaussian_mixture():
    weights = pm.Dirichlet("weights", np.array([6.0, 3, 1]))
    centres = pm.Normal("centres", [-2, 0, 3], 0.5)
    return pm.NormalMixture("x", weights, mu=centres, sigma=[1, 0.5, 1.2], shape=4).sum()


@register
def insurance_claims():
    psi = pm.Beta("psi", 4, 3)
    visits = pm.ZeroInflatedNegativeBinomial("visits", psi=psi, mu=3, alpha=2, shape=3)
    bills = pm.HurdleGamma("bills", psi=psi, alpha=2, beta=0.5, shape=3)
    return pt.dot(visits, bills) + pm.HurdlePoisson("calls", psi=0.4, mu=2)


@register
def ordinal_survey():
    cutpoints = pt.cumsum(pm.Gamma("gaps", 4, 4, shape=3)) - 2
    eta = pm.Normal("beta", 0.4, 0.5) * np.linspace(-1, 2, 5)
    liking = pm.OrderedLogistic("liking", eta=eta, cutpoints=cutpoints)
    trust = pm.OrderedProbit("trust", eta=eta, cutpoints=cutpoints, sigma=1.5)
    return (liking * trust).sum()


@register
def league_table():
    attack = pm.ZeroSumNormal("attack", sigma=pm.HalfNormal("spread", 0.4), shape=4)
    pairing = pm.ZeroSumNormal("pairing", sigma=0.2, n_zerosum_axes=2, shape=(4, 4))
    home, away = np.triu_indices(4, 1)
    rate = pt.exp(0.4 + attack[home] - attack[away] + pairing[home, away])
    return pm.Poisson("goals", rate).sum()


@register
def forest_counts():
    shares = pm.Dirichlet("shares", pm.LogNormal("concentration", 2, 0.3) * np.ones(4) / 4)
    return pm.Multinomial("trees", n=40, p=shares) @ np.array([1.0, 1.7, 2.3, 4.1])


@register
def dirichlet_process():
    weights = pm.StickBreakingWeights("weights", alpha=pm.Gamma("alpha", 4, 2), K=6)
    return (weights * pm.Normal("atoms", 0, 2, shape=7)).sum()


@register
def heavy_portfolio():
    scale = 0.04 * (0.6 * np.eye(3) + 0.4)
    returns = pm.MvStudentT(
        "returns", nu=pm.Uniform("nu", 4, 12), mu=pm.Normal("drift", 0, 0.02), scale=scale, size=2
    )
    return -pt.expm1(returns.sum(axis=0)).mean()


@register
def censored_survival():
    scale = pm.TruncatedNormal("scale", 5, 1, lower=2)
    times = pm.Censored("times", pm.Weibull.dist(1.5, scale), lower=None, upper=9, shape=4)
    delay = pm.Truncated("delay", pm.Gamma.dist(2, 1 / scale), lower=1, upper=12)
    return times.sum() + delay + pm.Truncated("relapses", pm.Poisson.dist(2), lower=1)


@register
def custom_delay():
    def shifted(shift, rate, size):
        return shift + pm.Exponential.dist(rate, size=size) * pm.LogNormal.dist(0, 0.2, size=size)

    shift, rate = pm.Uniform("shift", 1, 2), pm.Gamma("rate", 10, 10)
    return pm.CustomDist("delay", shift, rate, dist=shifted, shape=3).max()


@register
def blossom_spline():
    knots = np.r_[[0] * 3, np.linspace(0, 1, 5), [1] * 3]
    basis = interpolate.BSpline.design_matrix(np.linspace(0, 1, 25), knots, 3).toarray()
    weights = pm.Laplace("steps", 0, pm.HalfStudentT("tau", nu=5, sigma=1), shape=7).cumsum()
    curve = pm.Deterministic("curve", pm.math.dot(pm.Data("basis", basis), weights))
    return pt.abs(pt.diff(curve)).max() + curve.std()


@register
def epidemic_steps():
    def step(susceptible, infected, contact, recovery):
        new = susceptible * -pt.expm1(-contact * infected)
        return susceptible - new, infected * (1 - recovery) + new

    seed = pm.Beta("seed", 2, 150)
    _, infected = pytensor.scan(
        step,
        outputs_info=[1 - seed, seed],
        non_sequences=[pm.LogNormal("contact", -0.7, 0.2), pm.Beta("recovery", 10, 30)],
        n_steps=25,
        return_updates=False,
    )
    return infected.max()


@register
def travel_choice():
    with pm.Model("taste"):
        price = pm.Normal("price", -0.3, 0.1)
        with pm.Model("mode"):
            liking = pm.Logistic("liking", 0, 0.5, shape=(4, 3))
    fares = pm.Gamma("fares", mu=np.array([2.0, 4, 7]), sigma=0.8)
    choice = pm.Categorical("choice", p=pm.math.softmax(liking + price * fares, axis=-1))
    return fares[choice].sum()


@register
def intervention():
    age = pm.Normal("age", 0, 1)
    treated = pm.Bernoulli("treated", logit_p=age)
    relapse = pm.Binomial("relapse", n=5, p=pm.math.invprobit(0.5 * age - treated))
    pm.SkewNormal("cost", mu=relapse + 0.7 * treated + age, sigma=1, alpha=3)
    model = pm.do(pm.modelcontext(None), {"treated": 1})
    return model, model["cost"]


# In the style of the reliability libraries' examples


@register
def flood_dike():
    flow = pm.Truncated("flow", pm.Gumbel.dist(1100, 500), lower=0)
    friction = pm.TruncatedNormal("friction", 32, 7, lower=10)
    downstream = pm.Triangular("downstream", lower=48, c=49, upper=50)
    upstream = pm.Triangular("upstream", lower=53, c=54, upper=55)
    slope = (upstream - downstream) / 4800
    return downstream + (flow / (friction * 280 * pt.sqrt(slope))) ** 0.6


@register
def borehole():
    radius = pm.Normal("radius", 0.1, 0.015)
    reach = pm.LogNormal("reach", 7.7, 1)
    upper, lower, head, length, conductivity = pm.Uniform(
        "site", [6e4, 60, 200, 1100, 9800], [1.2e5, 120, 400, 1700, 12000], shape=5
    )
    log_ratio = pt.log(reach / radius)
    drag = 1 + 2 * length * upper / (log_ratio * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * head / (log_ratio * drag)


@register
def plane_truss():
    nodes = np.array([[0, 0], [0, 2], [3, 0], [3, 2], [6, 0.0]])
    bars = [(0, 2), (1, 3), (1, 2), (2, 3), (2, 4), (3, 4)]
    area = pmr.from_moments("area", pm.LogNormal, mean=2e-3, cov=0.1, shape=len(bars))
    modulus = pmr.from_moments("modulus", pm.LogNormal, mean=2.1e11, cov=0.05)
    stiffness = pt.zeros((10, 10))
    for k, (i, j) in enumerate(bars):
        span = nodes[j] - nodes[i]
        strain, dofs = np.r_[-span, span], [2 * i, 2 * i + 1, 2 * j, 2 * j + 1]
        element = modulus * area[k] * np.outer(strain, strain) / np.linalg.norm(span) ** 3
        stiffness = stiffness[np.ix_(dofs, dofs)].inc(element)
    load = pmr.from_moments("load", pm.Gumbel, mean=5e4, cov=0.15, shape=2)
    force = pt.zeros(6)[[1, 5]].set(-load)
    return -pt.linalg.solve(stiffness[4:, 4:], force, assume_a="pos")[-1]


@register
def shear_frame_period():
    k = pm.Weibull("stiffness", 12, 2000, shape=3)
    scale = pm.Gamma("mass", mu=2, sigma=0.2, shape=3) ** -0.5
    coupling = pt.diag(k[1:], 1)
    stiffness = pt.diag(k + pt.concatenate([k[1:], [0]])) - coupling - coupling.T
    eigenvalues, _ = pt.linalg.eigh(stiffness * pt.outer(scale, scale))
    return 2 * np.pi / pt.sqrt(eigenvalues[0])


@register
def transfer_function():
    mass, stiffness = pm.Normal("mass", 1, 0.05), pm.LogNormal("stiffness", 4.6, 0.1)
    damping = pm.Uniform("damping", 0.5, 1.5)
    omega = np.linspace(5, 9, 9)
    return pt.abs(1 / (stiffness - mass * omega**2 + 1j * damping * omega)).max()


@register
def fire_table():
    temperature = pmr.from_scipy("temperature", stats.gamma(20, loc=20, scale=20))
    kept = pt.interp(temperature, [20, 400, 500, 600, 700, 1200], [1, 0.98, 0.8, 0.5, 0.2, 0.02])
    return pm.Gumbel("stress", 120, 12) / (kept * pm.Normal("strength", 355, 20))


@register
def fatigue_storms():
    count = pm.Poisson("count", 6)
    ranges = pm.Weibull("ranges", 1.8, 40, shape=30)
    return (ranges[:count] ** 3).sum() / pm.LogNormal("capacity", 15, 0.3)


@register
def corrosion_pits():
    depth = pmr.GeneralizedPareto("depth", mu=0.2, sigma=0.5, xi=-0.1, shape=10)
    missed = pm.Bernoulli("missed", pt.exp(-0.5 * depth))
    deep = depth[(depth > 0.5) & pt.eq(missed, 1)]
    return (deep**2).sum()


@register
def fibre_bundle():
    strength = pt.sort(pm.Weibull("strength", 5, 10, shape=12))
    return pm.Normal("load", 50, 5) / pt.max(strength * pt.arange(12, 0, -1))


@register
def wind_and_wave():
    levels = pmr.GumbelCopula("levels", pmr.from_kendall_tau(pmr.GumbelCopula, 0.5), dim=2)
    wind = pmr.Marginal("wind", pm.Weibull.dist(2, 12), level=levels[0])
    wave = pmr.Marginal("wave", pmr.GEV.dist(mu=4, sigma=0.7, xi=-0.1), level=levels[1])
    angle = pm.VonMises("angle", 0.5, 2)
    return pt.sqrt((0.02 * wind**2 + wave * pt.cos(angle)) ** 2 + (wave * pt.sin(angle)) ** 2)


@register
def soil_footing():
    corr = np.array([[1, -0.5, 0.2], [-0.5, 1, 0.3], [0.2, 0.3, 1]])
    levels = pmr.GaussianCopula("levels", corr)
    cohesion = pmr.Marginal("cohesion", pmr.from_scipy(None, stats.fisk(8, scale=15)), levels[0])
    angle = pt.deg2rad(20 + 20 * pmr.Marginal("angle", pm.Beta.dist(5, 5), levels[1]))
    weight = pmr.Marginal("weight", pm.Normal.dist(19, 1), levels[2])
    nq = pt.exp(np.pi * pt.tan(angle)) * pt.tan(np.pi / 4 + angle / 2) ** 2
    return 300 / (cohesion * (nq - 1) / pt.tan(angle) + weight * nq)


@register
def sea_wall():
    surge = pmr.GEV("surge", pm.Normal("mu", 2, 0.1), 0.3, pm.Normal("xi", 0.05, 0.08), shape=10)
    record = np.random.default_rng(3).normal(1, 0.3, 60)
    tide = pmr.Empirical("tide", record, shape=10)
    return (surge + tide + pm.Wald("rise", mu=0.01, lam=0.05) * np.arange(10)).max()


@register
def scipy_shaft():
    moment = pmr.from_scipy("moment", stats.burr12(6, 2, scale=300), shape=2)
    torque = pmr.from_scipy("torque", stats.johnsonsu(-1, 2, loc=200, scale=30))
    diameter = pmr.from_scipy("diameter", stats.truncate(stats.Normal(mu=30, sigma=1), 27, 33))
    shocks = pmr.from_scipy("shocks", stats.nbinom(3, 0.6))
    return pt.sqrt(pt.linalg.norm(moment) ** 2 + 0.75 * (torque + 20 * shocks) ** 2) / diameter**3


@register
def crack_growth():
    def grow(stress, crack, rate):
        grown = crack + rate * (stress * pt.sqrt(np.pi * crack)) ** 3
        return grown, until(grown > 2)

    cracks = pytensor.scan(
        grow,
        sequences=[pm.Rice("stress", nu=1, sigma=0.2, shape=15)],
        outputs_info=[pm.LogNormal("flaw", -1.5, 0.3)],
        non_sequences=[pm.LogNormal("rate", -4.2, 0.3)],
        return_updates=False,
    )
    return cracks[-1] / cracks.shape[0]


@register
def random_road():
    amplitude = pm.Normal("amplitude", shape=(9, 2)) / np.arange(1, 10)[:, None]
    profile = fft.irfft(amplitude[None])[0]
    return pt.abs(pt.signal.convolve1d(profile, np.array([0.5, 0.3, -0.2]), mode="valid")).max()


@register
def pump_network():
    life = pm.Exponential("life", scale=np.array([8.0, 10, 12, 9]))
    first = pt.argmin(life)
    repair = pm.LogNormal("repair", np.array([0, 0.3, 0.5, 0.1]), 0.4)
    spare = pm.Bernoulli("spare", 0.8)
    outage = pytensor.ifelse(spare, repair[first], repair[first] + pm.Gamma("delivery", 3, 1))
    return outage - (life[pt.argsort(life)[1]] - life[first])


@register
def markov_deterioration():
    rates = pm.LogNormal("rates", np.log([0.1, 0.07, 0.05]), 0.3)
    generator = pt.diag(rates, 1) - pt.diag(pt.concatenate([rates, [0]]))
    years = pm.DiscreteUniform("years", 10, 20)
    return pt.linalg.expm(generator * years)[0, -1]
