"""Models with data at the size of real studies, in variants whose pf near 1e-6 is known exactly."""

import numpy as np
import pymc as pm
from scipy import optimize, special, stats

PF = 1e-6


def _limit_for(exceeds, low, high):
    """The limit that a new observation exceeds with the probability ``PF``."""
    return optimize.brentq(lambda limit: np.log(exceeds(limit) / PF + 1e-300), low, high)


def _weights(log_density):
    weights = np.exp(log_density - log_density.max())
    return weights / weights.sum()


def hierarchy(centred, groups=100):
    """By quadrature over the two spreads, with the normal layers integrated out."""
    rng = np.random.default_rng(0)
    index = np.append(np.arange(groups), rng.integers(0, groups, 9 * groups))
    y = rng.normal(1.5, 0.35, groups)[index] + rng.normal(0, 0.7, len(index))
    n = np.bincount(index)
    means = np.bincount(index, y) / n
    grid = np.meshgrid(np.linspace(0.1, 0.7, 150), np.linspace(0.55, 0.9, 150))
    tau, sd = (each[..., None] for each in grid)
    variance = tau**2 + sd**2 / n
    precision = np.sum(1 / variance, axis=-1, keepdims=True) + 0.01
    overall = np.sum(means / variance, axis=-1, keepdims=True) / precision
    log = -np.sum(np.log(variance) + means**2 / variance, axis=-1, keepdims=True) / 2
    log += (overall**2 * precision - np.log(precision)) / 2 - tau - sd
    log -= (len(y) - groups) * np.log(sd) + np.sum((y - means[index]) ** 2) / (2 * sd**2)
    own = tau**2 / variance[..., :1]
    centre = own * means[0] + (1 - own) * overall
    spread = np.sqrt(sd**2 + (1 - own) * tau**2 + (1 - own) ** 2 / precision)
    limit = _limit_for(lambda x: np.sum(_weights(log) * stats.norm.sf(x, centre, spread)), 2, 9)
    with pm.Model() as model:
        mu, tau, sd = pm.Normal("mu", 0, 10), pm.Exponential("tau", 1), pm.Exponential("sd", 1)
        if centred:
            effects = pm.Normal("effects", mu, tau, shape=groups)
        else:
            effects = mu + tau * pm.Normal("z", shape=groups)
        pm.Normal("y", effects[index], sd, observed=y)
        pm.Deterministic("g", limit - pm.Normal("new", effects[0], sd))
    return model


def flat_regression(coefficients=25, rows=120, of_the_mean=False):
    """With flat priors on the coefficients and on log σ, a prediction is Student's t.

    Failure ``of_the_mean`` has no further randomness, and so lies in the posterior's own tail.
    """
    rng = np.random.default_rng(1)
    design = rng.normal(size=(rows, coefficients)) + 0.7 * rng.normal(size=(rows, 1))
    y, new = (
        design @ rng.normal(size=coefficients) + rng.normal(size=rows),
        rng.normal(size=coefficients),
    )
    fitted, [residual] = np.linalg.lstsq(design, y)[:2]
    leverage, freedom = new @ np.linalg.solve(design.T @ design, new), rows - coefficients
    scale = np.sqrt(residual / freedom * (leverage + (not of_the_mean)))
    limit = new @ fitted + scale * stats.t.isf(PF, freedom)
    with pm.Model() as model:
        beta, sd = pm.Flat("beta", shape=coefficients), pm.math.exp(pm.Flat("log_sd"))
        pm.Normal("y", design @ beta, sd, observed=y)
        pm.Deterministic(
            "g", limit - (new @ beta if of_the_mean else pm.Normal("new", new @ beta, sd))
        )
    return model


def censored_lifetimes(rows=1700):
    """A Weibull law from mostly censored tests, by quadrature."""
    rng = np.random.default_rng(2)
    life, stop = 10_000 * rng.weibull(2, rows), rng.choice(np.arange(150.0, 3000, 200), rows)
    failed, seen = life < stop, np.minimum(life, stop)
    shape, scale = np.meshgrid(np.linspace(0.8, 5, 400), np.linspace(2000, 30_000, 400))
    log = stats.norm.logpdf(shape, 3, 1) + sum(
        stats.weibull_min.logpdf(each, shape, scale=scale) for each in seen[failed]
    )
    ends = zip(*np.unique(seen[~failed], return_counts=True), strict=True)
    weights = _weights(log - sum(count * (end / scale) ** shape for end, count in ends))
    limit = _limit_for(lambda t: np.sum(weights * -np.expm1(-((t / scale) ** shape))), 1e-3, 500)
    with pm.Model() as model:
        scale = pm.Uniform("scale", 2000, 30_000)
        shape = pm.TruncatedNormal("shape", 3, 1, lower=0.8, upper=5)
        pm.Censored("y", pm.Weibull.dist(shape, scale), lower=None, upper=stop, observed=seen)
        pm.Deterministic("g", pm.Weibull("new", shape, scale) - limit)
    return model


def lkj(rows=60):
    """Two correlated loads and their sum, by quadrature over the spreads and the correlation."""
    y = np.random.default_rng(3).multivariate_normal([0, 0], [[1, 0.6], [0.6, 2]], rows)
    a, b, r = np.meshgrid(
        np.linspace(0.5, 2.4, 90), np.linspace(0.7, 3.2, 90), np.linspace(-0.5, 0.95, 90)
    )
    (aa, ab), (_, bb) = y.T @ y
    log = -(aa / a**2 - 2 * r * ab / (a * b) + bb / b**2) / (2 * (1 - r**2)) - a - b
    weights = _weights(log - rows * np.log(a * b) + (1 - rows / 2) * np.log1p(-(r**2)))
    spread = np.sqrt(a**2 + b**2 + 2 * r * a * b)
    limit = _limit_for(lambda x: np.sum(weights * special.ndtr(-x / spread)), 3, 30)
    with pm.Model() as model:
        factor = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))[0]
        pm.MvNormal("y", 0, chol=factor, observed=y)
        pm.Deterministic("g", limit - pm.MvNormal("new", 0, chol=factor).sum())
    return model


def hsgp(rows=100, terms=30):
    """An unknown amplitude, length and noise, by quadrature with the weights integrated out."""
    x = np.linspace(0, 10, rows)
    y = np.sin(x) + 0.3 * x**0.5 + 0.5 * np.random.default_rng(4).normal(size=rows)
    frequencies = np.pi * np.arange(1, terms + 1) / 15
    basis = np.sin(frequencies * (x[:, None] + 2.5)) / np.sqrt(7.5)
    amplitudes, noises = np.meshgrid(np.geomspace(0.3, 6, 50), np.geomspace(0.33, 0.85, 50))
    logs, centres, spreads = [], [], []
    for length in np.geomspace(0.5, 8, 50):
        spectrum = 16 / 3 * 5**2.5 / length**5 / (5 / length**2 + frequencies**2) ** 3
        values, axes = np.linalg.eigh(basis * spectrum @ basis.T)
        signal = amplitudes[..., None] ** 2 * np.maximum(values, 0)
        total, data = signal + noises[..., None] ** 2, y @ axes
        prior = np.log([length / 2 + 0 * noises, amplitudes, noises / 0.5]) ** 2 / (2 * 0.5**2)
        logs.append(-np.sum(np.log(total) + data**2 / total, axis=-1) / 2 - prior.sum(axis=0))
        centres.append(signal / total * data @ axes[20])
        spreads.append(np.sqrt(noises**2 + signal * (1 - signal / total) @ axes[20] ** 2))
    weights = _weights(np.array(logs))
    limit = _limit_for(lambda top: np.sum(weights * stats.norm.sf(top, centres, spreads)), 1, 9)
    with pm.Model() as model:
        length, amplitude = (
            pm.LogNormal("length", np.log(2), 0.5),
            pm.LogNormal("amplitude", 0, 0.5),
        )
        noise = pm.LogNormal("noise", np.log(0.5), 0.5)
        process = pm.gp.HSGP(
            m=[terms], c=1.5, cov_func=amplitude**2 * pm.gp.cov.Matern52(1, length)
        )
        f = process.prior("f", X=x[:, None])
        pm.Normal("y", f, noise, observed=y)
        pm.Deterministic("g", limit - pm.Normal("new", f[20], noise))
    return model


def light_mode(others=20):
    """The data leave a parameter's sign open, and its prior all but rules out the failing one."""
    x = np.linspace(-6, 6, 24_001)
    weights = _weights(stats.norm.logpdf(x, 2, 1) + stats.norm.logpdf(x**2, 9, 0.5))
    limit = _limit_for(lambda low: weights @ special.ndtr((low - x) / 0.3), -4.5, -2)
    with pm.Model() as model:
        root = pm.Normal("root", 2, 1)
        pm.Normal("square", root**2, 0.5, observed=9.0)
        pm.Normal("y", pm.Flat("others", shape=others), 1, observed=np.arange(others))
        pm.Deterministic("g", pm.Normal("new", root, 0.3) - limit)
    return model


def fault_tree(functions=5, trains=4, parts=5):
    """A demand meets a function all of whose trains are down. Each part has its own counts."""
    rng, shape = np.random.default_rng(2), (functions, trains, parts)
    demands = rng.integers(200, 2000, shape)
    failures = rng.binomial(demands, 10 ** rng.uniform(-3, -1.3, shape))
    mean = (failures + 0.5) / (demands + 1)
    given_demand = 1 - np.prod(1 - np.prod(1 - np.prod(1 - mean, axis=2), axis=1))
    with pm.Model() as model:
        p = pm.Beta("p", 0.5, 0.5, shape=shape)
        pm.Binomial("failures", demands, p, observed=failures)
        lost = pm.Bernoulli("down", p).any(axis=2).all(axis=1).any()
        pm.Deterministic("g", 0.5 - lost * pm.Bernoulli("demand", PF / given_demand))
    return model


TIMED = {
    "hierarchy, centred": lambda: hierarchy(centred=True),
    "hierarchy, not centred": lambda: hierarchy(centred=False),
    "25 flat coefficients": flat_regression,
    "censored lifetimes": censored_lifetimes,
    "LKJ": lkj,
    "HSGP": hsgp,
    "a fault tree of 100 calibrated events": fault_tree,
}
HARD = {
    "failure in the posterior's tail": lambda: flat_regression(of_the_mean=True),
    "a heavy tail from 35 rows": lambda: flat_regression(rows=35),
    "a light mode": light_mode,
}
