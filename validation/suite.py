"""Reliability problems with exact answers, each written once for NumPy and for PyTensor.

A limit state takes the array module and standard normals, with the inputs on the last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, special, stats

import pymc_reliability as pmr

Φ = special.ndtr


@dataclass(frozen=True)
class Case:
    dim: int
    pf: float
    g: Callable

    def numpy(self, u):
        with np.errstate(all="ignore"):
            return self.g(np, u)

    def model(self, blackbox=False):
        with pm.Model() as model:
            u = pm.Normal("u", shape=self.dim)
            g = pmr.blackbox(self.numpy, vectorized=True)(u) if blackbox else self.g(pt, u)
            pm.Deterministic("g", g)
        return model


def cdf(xp, u):
    return (special if xp is np else pt).erfc(-u / np.sqrt(2)) / 2


def diagonal(u, dim):
    return u.sum(-1) / np.sqrt(dim)


def linear(dim, pf):
    return Case(dim, pf, lambda xp, u: -special.ndtri(pf) - diagonal(u, dim))


def oscillator(xp, u):
    mean = np.array([1.5, 0.01, 1, 0.01, 0.05, 0.02, 100, 27.5])
    sd = np.sqrt(np.log1p(np.array([0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1]) ** 2))
    x = xp.exp(np.log(mean) - sd**2 / 2 + sd * u)
    mp, ms, kp, ks, zp, zs, s0, fs = (x[..., i] for i in range(8))
    wp, ws = xp.sqrt(kp / mp), xp.sqrt(ks / ms)
    wa, za = (wp + ws) / 2, (zp + zs) / 2
    coupling = za * zs / (zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + ms / mp * za**2)
    response = (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
    return fs - 3 * ks * xp.sqrt(np.pi * s0 / (4 * zs * ws**3) * coupling * response)


def piecewise_trap(xp, u):
    a, b = u[..., 0], u[..., 1]
    return xp.minimum(
        xp.where(a > 3.5, 4 - a, 0.85 - 0.1 * a), xp.where(b > 2, 0.5 - 0.1 * b, 2.3 - b)
    )


def plateau_trap(xp, u):
    return xp.minimum(u[..., 0] - 1e-6 + 6, 6 * (1 - (xp.maximum(u[..., 1] - 1e-6, 0) / 4.5) ** 30))


def four_branches(xp, u):
    total, gap = u[..., 0] + u[..., 1], u[..., 0] - u[..., 1]
    return xp.minimum(3 + 0.1 * gap**2 - abs(total) / np.sqrt(2), 7 / np.sqrt(2) - abs(gap))


def paraboloid(dim, beta, curvature):
    law = stats.chi2(dim - 1)
    pf = integrate.quad(
        lambda s: law.pdf(s) * Φ(-beta - curvature * (s - law.mean())),
        0,
        6 * dim + 100,
        epsabs=0,
        points=[dim / 2, dim, 2 * dim],
        limit=200,
    )[0]

    def g(xp, u):
        along = diagonal(u, dim)
        return beta - along + curvature * ((u**2).sum(-1) - along**2 - law.mean())

    return Case(dim, pf, g)


def exponential_sum(dim, pf, upper):
    law = stats.gamma(dim)
    sign, limit = (1, law.isf(pf)) if upper else (-1, law.ppf(pf))
    return Case(dim, pf, lambda xp, u: sign * (limit + xp.log(cdf(xp, -u)).sum(-1)))


def any_beyond(dim, beta):
    return Case(dim, -np.expm1(dim * np.log1p(-2 * Φ(-beta))), lambda xp, u: beta - abs(u).max(-1))


def ball(centre, radius):
    centre = np.array(centre, dtype=float)
    pf = stats.ncx2.cdf(radius**2, len(centre), centre @ centre)
    return Case(len(centre), pf, lambda xp, u: ((u - centre) ** 2).sum(-1) - radius**2)


def slab(dim, near, width):
    pf = Φ(-near) - Φ(-near - width)
    return Case(dim, pf, lambda xp, u: abs(diagonal(u, dim) - near - width / 2) - width / 2)


def all_beyond(dim, count, beta):
    return Case(dim, Φ(-beta) ** count, lambda xp, u: beta - u[..., :count].min(-1))


def shell(dim, pf, outside):
    sign, limit = (1, stats.chi2.isf(pf, dim)) if outside else (-1, stats.chi2.ppf(pf, dim))
    return Case(dim, pf, lambda xp, u: sign * (limit - (u**2).sum(-1)))


def staircase(dim):
    return Case(dim, Φ(-4.5), lambda xp, u: 8.5 - xp.floor(2 * diagonal(u, dim)))


TRAP = Φ(-4) + Φ(-5) - Φ(-4) * Φ(-5)

BASELINES = {
    "linear, 10 inputs": linear(10, 1e-8),
    "linear, 100 inputs": linear(100, 1e-6),
    "oscillator": Case(8, 3.7837e-7, oscillator),
    "piecewise trap": Case(2, TRAP, piecewise_trap),
    "plateau trap": Case(2, 3.39864e-6, plateau_trap),
    "four branches": Case(2, 2.2228e-3, four_branches),
    "hyperbolas": Case(2, 8.035e-7, lambda xp, u: 12.5 - abs(u[..., 0] * u[..., 1])),
}

WIDER = {
    "pf 0.5": linear(5, 0.5),
    "pf 0.05": linear(30, 0.05),
    "pf 1e-15": linear(20, 1e-15),
    "10 equal regions": any_beyond(5, 4.5),
    "40 equal regions": any_beyond(20, 4.5),
    "200 equal regions": any_beyond(100, 4.5),
    "small ball": ball([3, 0, 1], 0.1),
    "ball, 10 inputs": ball([1.2] * 10, 1.2),
    "thin slab": slab(2, 3.5, 0.02),
    "thin slab, 30 inputs": slab(30, 4.0, 0.01),
    "two conditions": all_beyond(2, 2, 2.5),
    "five conditions": all_beyond(20, 5, 1.5),
    "convex, 100 inputs": paraboloid(100, 4.5, 0.1),
    "concave, 100 inputs": paraboloid(100, 7.0, -0.07),
    "concave, 10 inputs": paraboloid(10, 7.0, -0.25),
    "exponentials, upper": exponential_sum(10, 1e-6, True),
    "exponentials, lower": exponential_sum(10, 1e-6, False),
    "100 exponentials, upper": exponential_sum(100, 1e-6, True),
    "100 exponentials, lower": exponential_sum(100, 1e-6, False),
    "uniforms": Case(8, 0.9**8 / special.factorial(8), lambda xp, u: cdf(xp, u).sum(-1) - 0.9),
    "outside a sphere": shell(20, 1e-6, True),
    "inside a sphere": shell(30, 1e-6, False),
    "staircase": staircase(10),
    "staircase, 100 inputs": staircase(100),
    "yes or no": Case(3, Φ(-3.8), lambda xp, u: xp.where(diagonal(u, 3) > 3.8, -1.0, 1.0)),
    "count of 20 events": Case(
        20, stats.binom.sf(9, 20, Φ(-1.3)), lambda xp, u: 9.5 - (u > 1.3).sum(-1)
    ),
    "cliff": Case(
        5,
        Φ(-3.8) + Φ(-5.5),
        lambda xp, u: 5.5 - u[..., 0] - xp.where(u[..., 1] > 3.8, 20.0, 0.0),
    ),
    "trap, 30 inputs": Case(30, TRAP, piecewise_trap),
    "two slabs": Case(
        6,
        2 * (Φ(-3.5) - Φ(-3.6)),
        lambda xp, u: abs(abs(diagonal(u, 6)) - 3.55) - 0.05,
    ),
    "four balls": Case(
        3,
        4 * ball([2.5, 2.5, 0], 0.4).pf,
        lambda xp, u: ((abs(u) - np.array([2.5, 2.5, 0])) ** 2).sum(-1) - 0.16,
    ),
    "ball beside a decoy": Case(
        2,
        ball([0, -3], 0.3).pf + Φ(-5),
        lambda xp, u: xp.minimum(
            0.1 * (5 - u[..., 0]), u[..., 0] ** 2 + (u[..., 1] + 3) ** 2 - 0.09
        ),
    ),
    "ripples": Case(
        2,
        integrate.quad(
            lambda y: stats.norm.pdf(y) * Φ(-4.5 - np.sin(5 * y)), -9, 9, limit=500, epsabs=0
        )[0],
        lambda xp, u: 4.5 + xp.sin(5 * u[..., 1]) - u[..., 0],
    ),
    "heavy tails": Case(
        10,
        stats.cauchy.sf(1e4),
        lambda xp, u: 1e4 - (xp.sign(u) / xp.tan(np.pi * cdf(xp, -abs(u)))).mean(-1),
    ),
    "correlated modes": Case(
        31,
        integrate.quad(
            lambda y: stats.norm.pdf(y) * -np.expm1(30 * special.log_ndtr((5 - 0.8 * y) / 0.6)),
            -2,
            12,
            epsabs=0,
        )[0],
        lambda xp, u: 5 - 0.8 * u[..., 0] - 0.6 * u[..., 1:].max(-1),
    ),
    "two corners": Case(
        6,
        2 * Φ(-2) ** 3 - Φ(-2) ** 6,
        lambda xp, u: 2 - xp.maximum(u[..., :3].min(-1), u[..., 3:].min(-1)),
    ),
    "product": Case(
        50,
        integrate.quad(lambda y: special.k0(y) / np.pi, 11, np.inf, epsabs=0)[0],
        lambda xp, u: 11 - diagonal(u[..., :25], 25) * diagonal(u[..., 25:], 25),
    ),
    "two staircases": Case(12, 2 * Φ(-4.5), lambda xp, u: 8.5 - xp.floor(2 * abs(diagonal(u, 12)))),
    "rough": Case(
        8, Φ(-4.2), lambda xp, u: (4.2 - diagonal(u, 8)) * (1.5 + xp.sin(3e4 * u[..., 0]))
    ),
    "rare event": Case(
        11,
        Φ(-3.7) / 2 + Φ(3.7) * Φ(-5),
        lambda xp, u: 5 - xp.where(u[..., 0] > 3.7, 5.0, 0.0) - diagonal(u[..., 1:], 10),
    ),
    "rare event, 60 inputs": Case(
        61,
        Φ(-3.5) * Φ(-2) + Φ(3.5) * Φ(-5.5),
        lambda xp, u: 5.5 - xp.where(u[..., 0] > 3.5, 3.5, 0.0) - diagonal(u[..., 1:], 60),
    ),
    "two rare events at once": Case(
        3,
        Φ(-3) ** 2 / 2 + Φ(-5.5),
        lambda xp, u: 5.5 - xp.where(u[..., :2].min(-1) > 3, 5.5, 0.0) - u[..., 2],
    ),
    "undefined far out": Case(4, Φ(-4.0), lambda xp, u: (4 - u[..., 0]) * xp.sqrt(6.5 + u[..., 1])),
}
