"""Failure modes in up to three latent normals, each built to have a given probability exactly.

A shape takes a generator and that probability. Its margin takes the array module, a list of
latent normals and a list of discrete inputs, and is at most 0 at failure.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize, special, stats

Φ, score = special.ndtr, special.ndtri
GRID = np.linspace(-12, 12, 24_001)
WEIGHTS = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])


@dataclass(frozen=True)
class Mode:
    """``events`` make the discrete inputs, given their names."""

    latents: int
    margin: Callable
    events: tuple[Callable, ...] = ()


class Unreachable(Exception):
    """The shape cannot have that probability with the parameters that were drawn."""


def solved(probability, p, low, high):
    """The parameter at which a falling ``probability`` is ``p``."""
    if not probability(low) > p > probability(high):
        raise Unreachable
    return optimize.brentq(lambda x: np.log(probability(x) + 1e-300) - np.log(p), low, high)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def between(a, b):
    return np.where(a > 0, Φ(-a) - Φ(-b), Φ(b) - Φ(a))


def pick(xp, table, index):
    return (table if xp is np else pt.as_tensor(table))[index.astype("int64")]


def plane(rng, p):
    return Mode(1, lambda xp, y, e: -score(p) - y[0])


def two_sides(rng, p):
    share, steep = rng.uniform(0.05, 0.95), log_uniform(rng, 1e-2, 1e2)
    up, down = -score(share * p), -score((1 - share) * p)
    return Mode(1, lambda xp, y, e: xp.minimum(up - y[0], steep * (down + y[0])))


def _interval(rng, p):
    half = log_uniform(rng, 0.01, 0.4)
    return solved(lambda c: between(c - half, c + half), p, 0.5, 12), half


def band(rng, p):
    centre, half = _interval(rng, p)
    forms = (
        lambda xp, y, e: abs(y[0] - centre) - half,
        lambda xp, y, e: (y[0] - centre) ** 2 - half**2,
        lambda xp, y, e: 0.5 - 1 / (1 + ((y[0] - centre) / half) ** 2),
    )
    return Mode(1, forms[rng.integers(3)])


def plateau(rng, p):
    beta, flat = -score(p), rng.uniform(0.1, 1.5)
    forms = (
        lambda xp, y, e: xp.minimum(beta - y[0], flat),
        lambda xp, y, e: 1 - (xp.maximum(y[0], 0) / beta) ** 30,
        lambda xp, y, e: xp.where(y[0] > beta, -1.0, 1.0),
        lambda xp, y, e: xp.ceil((beta - y[0]) / flat) - 0.5,
    )
    return Mode(1, forms[rng.integers(4)])


def jump(rng, p):
    """A switch that one latent throws, and that lowers the capacity against another."""
    share = log_uniform(rng, 1e-3, 0.5)
    thrown = p ** rng.uniform(0.3, 0.9)
    weak, strong = -score((1 - share) * p / thrown), -score(share * p / (1 - thrown))
    return Mode(2, lambda xp, y, e: xp.where(y[0] > -score(thrown), weak, strong) - y[1])


def window(rng, p):
    """The same, with a switch that is on only within a band."""
    share, thrown = log_uniform(rng, 1e-3, 0.5), p ** rng.uniform(0.4, 0.9)
    half = rng.uniform(0.05, 0.5)
    centre = solved(lambda c: between(c - half, c + half), thrown, 0.5, 12)
    weak, strong = -score((1 - share) * p / thrown), -score(share * p / (1 - thrown))
    return Mode(2, lambda xp, y, e: xp.where(abs(y[0] - centre) < half, weak, strong) - y[1])


def corner(rng, p):
    """Parallel modes in unlike units."""
    count = rng.integers(2, 4)
    betas, units = -score(p ** rng.dirichlet(np.full(count, 4))), 10 ** rng.uniform(-2, 2, count)

    def margin(xp, y, e):
        g = units[0] * (betas[0] - y[0])
        for i in range(1, count):
            g = xp.maximum(g, units[i] * (betas[i] - y[i]))
        return g

    return Mode(count, margin)


def ball(rng, p):
    count, radius = rng.integers(2, 4), log_uniform(rng, 0.25, 1.5)
    distance = solved(lambda d: stats.ncx2.cdf(radius**2, count, d**2), p, radius + 0.3, 12)

    def margin(xp, y, e):
        return (y[0] - distance) ** 2 + sum(each**2 for each in y[1:]) - radius**2

    return Mode(count, margin)


def _curve(p, offset):
    """Failure where the first latent passes a level plus ``offset`` of the second."""
    level = solved(lambda b: WEIGHTS @ Φ(-b - offset(np, GRID)), p, 0.5, 40)
    return Mode(2, lambda xp, y, e: level + offset(xp, y[1]) - y[0])


def parabola(rng, p):
    curvature = rng.choice([-1, 1]) * log_uniform(rng, 0.05, 0.6)
    return _curve(p, lambda xp, t: curvature * t**2)


def wave(rng, p):
    height, rate, phase = rng.uniform(0.3, 2), log_uniform(rng, 1, 8), rng.uniform(0, 6)
    return _curve(p, lambda xp, t: height * xp.sin(rate * t + phase))


def lookup(rng, p):
    """A load read from a table, in the row that a latent points to."""
    rows = int(log_uniform(rng, 8, 60))
    table, edges = rng.gumbel(0, 0.7, rows), np.linspace(-4, 4, rows + 1)
    masses = between(np.append(-np.inf, edges[1:-1]), np.append(edges[1:-1], np.inf))
    level = solved(lambda b: masses @ Φ(table - b), p, table.max() - 2, 40)

    def margin(xp, y, e):
        row = xp.clip(xp.floor((y[1] + 4) * rows / 8), 0, rows - 1)
        return level - pick(xp, table, xp.where(xp.isnan(row), 0, row)) - y[0]

    return Mode(2, margin)


def record(rng, p):
    """A load resampled from a record that is not sorted."""
    table = rng.gumbel(0, rng.uniform(0.3, 1.2), int(log_uniform(rng, 10, 3000)))
    level = solved(lambda b: Φ(table - b).mean(), p, np.median(table) + 0.5, 60)
    index = (lambda name: pm.DiscreteUniform(name, 0, len(table) - 1),)
    return Mode(1, lambda xp, y, e: level - pick(xp, table, e[0]) - y[0], index)


def sectors(rng, p):
    count = rng.integers(3, 17)
    masses, angles = rng.dirichlet(np.ones(count)), rng.uniform(0, 2 * np.pi, count)
    offsets = rng.uniform(0, 1.5, count)
    level = solved(lambda b: masses @ Φ(-b - offsets), p, 0.2, 12)

    def margin(xp, y, e):
        along = pick(xp, np.cos(angles), e[0]) * y[0] + pick(xp, np.sin(angles), e[0]) * y[1]
        return level + pick(xp, offsets, e[0]) - along

    return Mode(2, margin, (lambda name: pm.Categorical(name, masses),))


def accident(rng, p):
    """One to three rare events that together lower the capacity."""
    count, share = rng.integers(1, 4), log_uniform(rng, 1e-3, 0.5)
    together = p ** rng.uniform(0.3, 0.95)
    chances = together ** rng.dirichlet(np.full(count, 4))
    if p > 0.9 * together:
        raise Unreachable
    weak, strong = -score((1 - share) * p / together), -score(share * p / (1 - together))
    events = tuple(lambda name, q=q: pm.Bernoulli(name, q) for q in chances)
    return Mode(1, lambda xp, y, e: strong - (strong - weak) * (sum(e) >= count) - y[0], events)


def hyperbolas(rng, p):
    t = GRID[GRID != 0]
    level = solved(lambda c: WEIGHTS[GRID != 0] @ (2 * Φ(-c / abs(t))), p, 0.5, 60)
    return Mode(2, lambda xp, y, e: level - abs(y[0] * y[1]))


def box(rng, p):
    """Two bands that must both be hit, with a slope that leads toward them."""
    halves, shares = rng.uniform(0.1, 0.6, 2), rng.dirichlet([6, 6])
    centres = [
        solved(lambda c, h=h: between(c - h, c + h), p**share, 0.0, 12)
        for h, share in zip(halves, shares, strict=True)
    ]

    def margin(xp, y, e):
        return xp.maximum(*(abs(y[i] - centres[i]) / halves[i] for i in range(2))) - 1

    return Mode(2, margin)


def ring(rng, p):
    width = log_uniform(rng, 0.02, 0.5)
    inner = solved(lambda r: np.exp(-(r**2) / 2) - np.exp(-((r + width) ** 2) / 2), p, 1.2, 12)
    return Mode(
        2, lambda xp, y, e: abs(xp.sqrt(y[0] ** 2 + y[1] ** 2) - inner - width / 2) - width / 2
    )


def resonance(rng, p):
    """A lognormal load, amplified where a second latent is near its tuning."""
    tuning, damping = rng.uniform(1, 4), log_uniform(rng, 0.03, 0.3)

    def gain(xp, t):
        return xp.log(1 + 1 / xp.sqrt((t - tuning) ** 2 + damping**2))

    return _curve(p, lambda xp, t: -2.5 * gain(xp, t))


def nested_switches(rng, p):
    share, first = log_uniform(rng, 1e-3, 0.5), rng.uniform(0.3, 0.7)
    thrown = p ** rng.uniform(0.5, 0.9)
    a, b = -score(thrown**first), -score(thrown ** (1 - first))
    weak, strong = -score((1 - share) * p / thrown), -score(share * p / (1 - thrown))

    def margin(xp, y, e):
        return xp.where(y[0] > a, xp.where(y[1] > b, weak, strong), strong) - y[2]

    return Mode(3, margin)


def shocks(rng, p):
    rate, size, counts = log_uniform(rng, 0.01, 5), rng.uniform(0.3, 2), np.arange(200)
    level = solved(lambda b: stats.poisson.pmf(counts, rate) @ Φ(size * counts - b), p, 1, 150)
    count = (lambda name: pm.Poisson(name, rate),)
    return Mode(1, lambda xp, y, e: level - size * e[0] - y[0], count)


TUNING = (
    plane,
    two_sides,
    band,
    plateau,
    jump,
    window,
    corner,
    ball,
    parabola,
    wave,
    lookup,
    record,
    sectors,
    accident,
)
# The estimators are never adjusted on these.
KEPT_OUT = (hyperbolas, box, ring, resonance, nested_switches, shocks)
