"""Models of kinds that engineers bring, whose failure regions are easy to miss, with exact pf."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import log_ndtr, ndtr

import pymc_reliability as pmr

Z = np.linspace(-9, 9, 18_001)
WEIGHTS = stats.norm.pdf(Z) * (Z[1] - Z[0])


def hidden_switch(count):
    """A switch that the sum of ``count`` inputs throws."""
    a, b = pm.Normal("a", shape=count), pm.Normal("b", shape=61 - count)
    g = 5.5 - pt.where(a.sum() / count**0.5 > 3.5, 3.5, 0.0) - b.sum() / (61 - count) ** 0.5
    return g, ndtr(-3.5) * ndtr(-2) + ndtr(3.5) * ndtr(-5.5)


def resonance(damping, capacity):
    """A structure with a period of 4 s, under waves whose period depends on their height."""

    def period_law(xp, height):
        return 1.1 + 0.8 * height**0.25, 0.05 + 0.2 * xp.exp(-0.2 * height)

    height = 0.9 + pm.Weibull("height", 1.5, 2.8)
    ratio = 4 / pm.LogNormal("period", *period_law(pt, height))
    g = capacity - height / pt.sqrt((1 - ratio**2) ** 2 + (2 * damping * ratio) ** 2)

    # For each height, the failing band of the squared ratio is a quadratic's roots.
    heights = stats.weibull_min(1.5, 0.9, 2.8).isf(ndtr(-Z))
    centre, (mean, sd) = 1 - 2 * damping**2, period_law(np, heights)
    half = np.sqrt(np.maximum(centre**2 - 1 + (heights / capacity) ** 2, 0))
    longest, shortest = (4 / np.sqrt(np.maximum(centre + side * half, 1e-300)) for side in (-1, 1))
    return g, WEIGHTS @ (ndtr((np.log(longest) - mean) / sd) - ndtr((np.log(shortest) - mean) / sd))


def unsorted_record():
    record = np.random.default_rng(1).gumbel(10, 1.2, 3000)
    load = pt.as_tensor(record)[pm.DiscreteUniform("row", 0, len(record) - 1)]
    return pm.Normal("R", 22, 1) - load, ndtr(record - 22).mean()


def daily_loads():
    g = pm.Normal("R", 7, 0.4) - pm.Normal("S", shape=365).max()
    return g, WEIGHTS @ -np.expm1(365 * log_ndtr(7 + 0.4 * Z))


def wind_sectors():
    rng = np.random.default_rng(12)
    shares, scales, drags = (
        rng.dirichlet(np.full(12, 3)),
        rng.uniform(6, 12, 12),
        rng.uniform(0.6, 1.3, 12),
    )
    sector = pm.Categorical("sector", shares)
    speed = pm.Weibull("speed", 2, pt.as_tensor(scales)[sector])
    g = pm.LogNormal("R", np.log(2200), 0.1) - pt.as_tensor(drags)[sector] * speed**2
    exceeded = np.exp(-2200 * np.exp(0.1 * Z[:, None]) / drags / scales**2)
    return g, WEIGHTS @ exceeded @ shares


def fault_tree(seed, events=30):
    """Random gates over basic events, of which four feed several gates."""
    rng = np.random.default_rng(seed)
    chances = 10 ** rng.uniform(-3, -1, events)
    basic = [
        pm.Deterministic(f"e{i}", 0.5 - pm.Bernoulli(f"x{i}", p)) for i, p in enumerate(chances)
    ]
    # Given the shared events, the inputs of every gate are independent.
    shared = np.array(list(np.ndindex(2, 2, 2, 2)))
    nodes = [(x, np.full(16, p)) for x, p in zip(basic[4:], chances[4:], strict=True)]
    while len(nodes) > 1:
        size = min(rng.integers(2, 5), len(nodes))
        members, nodes = nodes[:size], nodes[size:]
        if rng.random() < 0.5:
            members.append((basic[which := rng.integers(4)], 1.0 * shared[:, which]))
        # Gates over basic events are mostly ors, and redundancy above them makes failure rare.
        k = (
            rng.choice([1, 2], p=[0.7, 0.3])
            if len(nodes) > events / 4
            else min(len(members), rng.integers(2, 4))
        )
        counts = np.eye(len(members) + 1)[:1].repeat(16, axis=0)
        for _, p in members:
            counts = counts * (1 - p[:, None]) + np.roll(counts, 1, axis=1) * p[:, None]
        gate = pmr.k_out_of_n(f"gate{len(nodes)}", int(k), *(x for x, _ in members))
        nodes.append((gate, counts[:, k:].sum(axis=1)))
    [(top, given)] = nodes
    return top, np.where(shared, chances[:4], 1 - chances[:4]).prod(axis=1) @ given


PROBLEMS = {
    **{f"a switch thrown by {count}": partial(hidden_switch, count) for count in (1, 10, 30)},
    **{
        f"resonance, damping {each[0]}": partial(resonance, *each)
        for each in ((0.01, 80), (0.02, 90), (0.05, 25))
    },
    "an unsorted record": unsorted_record,
    "the largest of 365 loads": daily_loads,
    "twelve wind sectors": wind_sectors,
    **{f"fault tree {seed}": partial(fault_tree, seed) for seed in range(8)},
}


def build(name):
    """The model, its limit state and the exact pf."""
    with pm.Model() as model:
        return model, *PROBLEMS[name]()
