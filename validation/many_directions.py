"""Problems in which tens or hundreds of directions matter, each with an exact pf.

A family draws its own size and parameters. Seeds from ``FIRST_KEPT_OUT`` on also use families that
tuning never sees.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize, signal, stats

import pymc_reliability as pmr
from validation.random_problems import FIRST_KEPT_OUT, MAPS
from validation.shapes import log_uniform


class Load(NamedTuple):
    """``value(xp, *inputs)`` exceeds each limit within ``span`` with the probability ``tail``."""

    declare: Callable
    value: Callable
    tail: Callable
    span: tuple[float, float]


def _size(rng, least=15, most=200):
    return round(log_uniform(rng, least, most))


def _tail_by_inversion(cumulants, limit, largest):
    """From the cumulant function, along the line through its saddle point below ``largest``."""
    tilt = optimize.minimize_scalar(
        lambda s: cumulants(np.array([s]))[0] - s * limit - np.log(s),
        bounds=(1e-9, 0.999 * largest),
    ).x
    steps = np.linspace(0, 11, 6001)
    s = tilt + 1j * (width := min(tilt, largest - tilt) / 5) * np.sinh(steps)
    terms = (np.exp(cumulants(s) - s * limit) / s).real * width * np.cosh(steps)
    return max(np.trapezoid(terms, steps) / np.pi, 1e-300)


def _gamma_sum_tail(weights, shapes, limit):
    def cumulants(s):
        return -np.log1p(-s[:, None] * weights) @ np.broadcast_to(shapes, len(weights))

    return _tail_by_inversion(cumulants, limit, 1 / weights.max())


def _span_of(weights, shapes):
    mean, sd = np.sum(weights * shapes), np.sqrt(np.sum(weights**2 * shapes))
    return mean + sd, mean + 10 * sd + 30 * weights.max()


def skewed_sum(rng):
    n, shape = _size(rng), rng.choice([1.0, 1.0, 2.0, 0.5])
    weights = np.exp(rng.choice([0, 0.2, 0.4]) * rng.standard_normal(n))
    return Load(
        lambda: [
            pm.Exponential("x", 1, shape=n) if shape == 1 else pm.Gamma("x", shape, 1, shape=n)
        ],
        lambda xp, x: x @ weights,
        lambda limit: _gamma_sum_tail(weights, shape, limit),
        _span_of(weights, shape),
    )


def small_sum(rng):
    n = _size(rng, 10, 100)
    return Load(
        lambda: [pm.Weibull("x", 2, 1, shape=n)],
        lambda xp, x: -(x**2).sum(axis=-1),
        lambda limit: stats.gamma.cdf(-limit, n),
        (-n, -0.01),
    )


def lognormal_sum(rng):
    """From light tails, where every term rises, to heavy ones, where a single term does."""
    n, sigma = _size(rng, 10, 60), rng.uniform(0.3, 0.9)
    law = stats.lognorm(sigma)

    def tail(limit):
        edges = np.linspace(0, limit, 3001)
        step, below, beyond = edges[1], np.eye(1, len(edges))[0], 0.0
        sf = law.sf(edges + step / 2)
        masses = -np.diff(sf, prepend=1.0)
        for _ in range(n):
            beyond += below @ sf[::-1]
            below = np.convolve(below, masses)[: len(edges)]
        return beyond + below[-1] / 2

    return Load(
        lambda: [pm.LogNormal("x", 0, sigma, shape=n)],
        lambda xp, x: x.sum(axis=-1),
        tail,
        (n * law.mean(), n * law.mean() + 6 * law.std() * np.sqrt(n) + np.exp(6.5 * sigma)),
    )


def order_statistic(rng):
    n = _size(rng)
    k = int(rng.integers(3, min(n // 2, 20) + 1))
    return Load(
        lambda: [pm.Gumbel("x", 0, 1, shape=n)],
        lambda xp, x: xp.sort(x, axis=-1)[..., -k],
        lambda limit: stats.binom.sf(k - 1, n, stats.gumbel_r.sf(limit)),
        (0, 20),
    )


def _all_below(levels):
    """The chance that each of as many ordered uniforms is at most its own rising level."""
    n = len(levels)
    counts, law, before = np.arange(n + 1), np.eye(1, n + 1)[0], 0.0
    for i, level in enumerate(np.minimum(levels, 1 - 1e-16)):
        law = np.convolve(law, stats.poisson.pmf(counts, n * (level - before)))[: n + 1]
        law[: i + 1], before = 0.0, level
    return law[n] * np.exp(-n * (1 - before)) / stats.poisson.pmf(n, n)


def bundle(rng):
    """Brittle fibres that share a load equally."""
    n, shape = _size(rng, 10, 80), rng.uniform(3, 10)
    left = np.arange(n, 0, -1)
    return Load(
        lambda: [pm.Weibull("x", shape, 1, shape=n)],
        lambda xp, x: -(xp.sort(x, axis=-1) * left).max(axis=-1),
        lambda limit: _all_below(stats.weibull_min.cdf(-limit / left, shape)),
        (-0.8 * n, -0.1 * n),
    )


def quadratic_form(rng):
    n = _size(rng, 15, 100)
    weights = np.arange(1, n + 1) ** -rng.uniform(0, 0.7)
    axes = np.linalg.qr(rng.standard_normal((n, n)))[0] if rng.random() < 0.5 else np.eye(n)
    return Load(
        lambda: [pm.Normal("x", shape=n)],
        lambda xp, x: (x @ axes) ** 2 @ weights,
        lambda limit: _gamma_sum_tail(2 * weights, 0.5, limit),
        _span_of(2 * weights, 0.5),
    )


def _passage(steps, increments, limit, is_reflected):
    """The chance that a walk from 0 reaches ``limit``, by its transitions on a grid."""
    above = 1500
    width = limit / (above + 0.5)
    levels = np.arange(0 if is_reflected else -above, above + 1) * width
    moves = np.arange(1 - len(levels), len(levels)) * width
    chances = increments.sf(moves - width / 2) - increments.sf(moves + width / 2)
    law, passed = 1.0 * (levels == 0), 0.0
    for _ in range(steps):
        passed += law @ increments.sf(limit - levels)
        emptied = law @ increments.cdf(-levels - width / 2) * is_reflected
        law = signal.convolve(law, chances, "full", "direct")[len(law) - 1 : 2 * len(law) - 1]
        law[0] += emptied
    return passed


def reservoir(rng):
    n, outflow = _size(rng, 30, 150), rng.uniform(1.2, 1.8)
    return Load(
        lambda: [pm.Exponential("x", 1, shape=n)],
        lambda xp, x: (x - outflow).cumsum(axis=-1).max(axis=-1),
        lambda limit: _passage(n, stats.expon(-outflow), limit, False),
        (2, 70),
    )


def cost_of_defects(rng):
    n = _size(rng, 10, 60)
    rates, costs = rng.uniform(0.05, 0.6, n), rng.integers(1, 5, n)

    def tail(limit):
        law = np.eye(1, 600)[0]
        for rate, cost in zip(rates, costs, strict=True):
            law = np.convolve(law, stats.poisson.pmf(np.arange(600) / cost, rate))[:600]
        return law[int(np.ceil(limit)) :].sum()

    return Load(
        lambda: [pm.Poisson("k", rates)], lambda xp, k: (k * costs).sum(axis=-1), tail, (1, 400)
    )


def ratio(rng):
    """Of a sum of skewed demands to a sum of squares."""
    n, m = _size(rng, 10, 80), _size(rng, 10, 80)
    return Load(
        lambda: [pm.Exponential("x", 1, shape=n), pm.Normal("y", shape=m)],
        lambda xp, x, y: x.mean(axis=-1) / (y**2).mean(axis=-1),
        lambda limit: stats.f.sf(limit, 2 * n, m),
        (1, 1e4),
    )


def product(rng):
    """Of efficiencies, each of which is a little below 1."""
    powers = 30 * np.exp(0.3 * rng.standard_normal(_size(rng)))
    return Load(
        lambda: [pm.Uniform("x", shape=len(powers))],
        lambda xp, x: -(x ** (1 / powers)).prod(axis=-1),
        lambda limit: _gamma_sum_tail(1 / powers, 1.0, -np.log(-limit)),
        tuple(-np.exp(-np.array(_span_of(1 / powers, 1.0)))),
    )


def queue(rng):
    """The longest wait of so many customers."""
    n, drift = _size(rng, 20, 100), rng.uniform(0.2, 0.7)

    def longest(xp, x):
        walk = xp.concatenate([0 * x[..., :1], x.cumsum(axis=-1)], axis=-1)
        later = np.tri(n + 1)
        return ((walk[..., :, None] - walk[..., None, :]) * later).max(axis=(-1, -2))

    return Load(
        lambda: [pm.Laplace("x", -drift, 0.7, shape=n)],
        longest,
        lambda limit: _passage(n, stats.laplace(-drift, 0.7), limit, True),
        (2, 70),
    )


def distance_of_laws(rng):
    """Smirnov's, between a sample's own distribution and the one that it came from."""
    n = _size(rng)
    return Load(
        lambda: [pm.Uniform("x", shape=n)],
        lambda xp, x: (np.arange(1, n + 1) / n - xp.sort(x, axis=-1)).max(axis=-1),
        lambda limit: stats.ksone.sf(limit, n),
        (0.01, 0.95),
    )


def count_of_exceedances(rng):
    """Of unlike members, under a load that they share."""
    n, shared = _size(rng, 20, 150), rng.uniform(0.1, 0.4)
    strengths, loads = rng.uniform(1, 2, n), np.linspace(-9, 9, 721)

    def tail(limit):
        law = np.tile(np.eye(1, n + 1), (len(loads), 1))
        for chance in stats.norm.cdf(shared * loads - strengths[:, None])[..., None]:
            law = law * (1 - chance) + np.roll(law, 1, axis=1) * chance
        return 0.025 * stats.norm.pdf(loads) @ law[:, int(np.ceil(limit)) :].sum(axis=1)

    return Load(
        lambda: [pm.Normal("x", strengths), pm.Normal("load", shape=1)],
        lambda xp, x, load: (x < shared * load).sum(axis=-1),
        tail,
        (1, n - 0.5),
    )


TUNING = (
    skewed_sum,
    small_sum,
    lognormal_sum,
    order_statistic,
    bundle,
    quadratic_form,
    reservoir,
    cost_of_defects,
)
KEPT_OUT = (ratio, product, queue, distance_of_laws, count_of_exceedances)
_COUNTS = (cost_of_defects, count_of_exceedances)


@dataclass(frozen=True)
class SpreadProblem:
    name: str
    pf: float
    load: Load
    limit: float
    map_index: int

    def g(self, xp, *inputs):
        return MAPS[self.map_index](
            xp, 3 * (self.limit - self.load.value(xp, *inputs)) / abs(self.limit)
        )

    def model(self, blackbox=False):
        solver = pmr.blackbox(lambda *inputs: self.g(np, *inputs), vectorized=True)
        with pm.Model() as model:
            inputs = self.load.declare()
            pm.Deterministic("g", solver(*inputs) if blackbox else self.g(pt, *inputs))
        return model


def spread_problem(seed):
    families = TUNING if seed < FIRST_KEPT_OUT else TUNING + KEPT_OUT
    rng, family = np.random.default_rng(seed), families[seed % len(families)]
    load, log_pf = family(rng), rng.uniform(-9, -4) * np.log(10)

    def excess(limit):
        return np.log(max(load.tail(limit), 1e-300)) - log_pf

    low, high = load.span
    limit = optimize.brentq(excess, low, high, rtol=0.01) if excess(high) < 0 else high
    limit = np.floor(limit) + 0.5 if family in _COUNTS else limit
    return SpreadProblem(family.__name__, load.tail(limit), load, limit, rng.integers(len(MAPS)))


def _classic(declare, value, limit, pf):
    return SpreadProblem("", pf, Load(declare, value, None, None), limit, 0)


# By Daniels' recursion, inversion of the cumulants, Siegmund's tilt, and a convolution.
CLASSICS = {
    "bundle of brittle fibres": _classic(
        lambda: [pm.Weibull("x", 5, 1, shape=20)],
        lambda xp, x: -(xp.sort(x, axis=-1) * np.arange(20, 0, -1)).max(axis=-1),
        -8.2,
        4.3143e-6,
    ),
    "quadratic form": _classic(
        lambda: [pm.Normal("x", shape=30)],
        lambda xp, x: (x**2 * np.arange(1, 31) ** -0.3).sum(axis=-1),
        48,
        1.2456e-7,
    ),
    "reservoir": _classic(
        lambda: [pm.Exponential("x", 1, shape=100)],
        lambda xp, x: (x - 1.5).cumsum(axis=-1).max(axis=-1),
        22,
        1.128e-6,
    ),
    "cost of defects": _classic(
        lambda: [pm.Poisson("k", np.linspace(0.05, 0.6, 15))],
        lambda xp, k: (k * (1 + np.arange(15) % 4)).sum(axis=-1),
        49.5,
        1.5398e-6,
    ),
}
