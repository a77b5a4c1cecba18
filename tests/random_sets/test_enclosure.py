"""Enclosures against g itself, at points of the box."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_reliability as pmr
from pymc_reliability.analyses.random_sets.images.branch_and_bound import BranchAndBound
from pymc_reliability.analyses.random_sets.images.range_bounding import (
    GREATEST,
    LEAST,
    ImageRequest,
)
from pymc_reliability.analyses.random_sets.nodes.focal_function import focal_function

UNARY = [
    *(pt.neg, pt.abs, pt.sqr, pt.sin, pt.cos, pt.tan, pt.tanh, pt.arctan, pt.arcsinh, pt.erf),
    *(pt.sqrt, pt.log, pt.log1p, pt.reciprocal, pt.sigmoid, pt.softplus, pt.floor, pt.sign),
    lambda x: pt.exp(pt.clip(x, -3, 3)),
    lambda x: pt.cosh(pt.clip(x, -3, 3)),
    lambda x: pt.arccos(x / 4),
    lambda x: pt.gammaln(0.2 + abs(x)),
    lambda x: x**3,
    lambda x: x**4,
    lambda x: x**-2,
    lambda x: x**-1,
    lambda x: x**1.5,
    lambda x: x * x,
    lambda x: (2 * x).astype("int64") / 2,
]
MATRIX = np.array([[1.0, -2.0, 0.5], [0.0, 1.0, -1.0], [3.0, 0.2, 0.0]])
TERNARY = [
    lambda a, b, c: a + b,
    lambda a, b, c: a - b,
    lambda a, b, c: a * b,
    lambda a, b, c: a * b - c,
    lambda a, b, c: a / b,
    lambda a, b, c: pt.maximum(a, b),
    lambda a, b, c: pt.minimum(a, b) - 0.5 * a,
    lambda a, b, c: (0.1 + abs(a)) ** pt.tanh(b),
    lambda a, b, c: pt.switch(a > b, c, -b),
    lambda a, b, c: ((a <= b) & ~(c >= 0)) + a,
    lambda a, b, c: pt.stack([a, b, c]).max() - b,
    lambda a, b, c: pt.stack([a, b, c]).min(),
    lambda a, b, c: pt.stack([a, b, c]).prod(),
    lambda a, b, c: pt.stack([a, b, c]).mean(),
    lambda a, b, c: pt.sort(pt.stack([a, b, c])) @ MATRIX[0],
    lambda a, b, c: pt.cumsum(pt.stack([a, b, c]))[[2, 0]].sum(),
    lambda a, b, c: pt.stack([a, b, c]) @ (MATRIX @ pt.stack([c, a, b])),
    lambda a, b, c: pt.zeros(3)[1].set(a)[2].inc(b) @ MATRIX[0],
    lambda a, b, c: pt.linalg.solve(4 * np.eye(3) + a * MATRIX, pt.stack([b, c, 1.0]))[1],
    lambda a, b, c: pt.linalg.inv(4 * np.eye(3) + a * MATRIX)[0, 1] * b,
]


def expression(rng, leaves, depth):
    if not depth:
        return leaves[rng.integers(len(leaves))] * rng.uniform(0.5, 1.5)
    if rng.random() < 0.4:
        return UNARY[rng.integers(len(UNARY))](expression(rng, leaves, depth - 1))
    operands = [expression(rng, leaves, rng.integers(depth)) for _ in range(3)]
    return TERNARY[rng.integers(len(TERNARY))](*operands)


def random_function(seed):
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        pair = pmr.Interval("pair", [-1.0, 0.2], [1.0, 1.5])
        leaves = [pair[0], pair[1], pmr.PBox("x", pm.Normal, mu=(0, 1), sigma=1)]
        g = expression(rng, [*leaves, pm.Normal("z")], 3) + 0.1 * sum(leaves)
    return rng, focal_function(model, g)


def check_enclosure(rng, function, boxes=60, points=30):
    """Assert containment of values and of secant slopes; return the share of finite enclosures."""
    u = rng.standard_normal((boxes, function.dim))
    lo = rng.random((boxes, function.width))
    hi = lo + (1 - lo) * rng.choice([0.0, 0.01, 0.3, 1.0], lo.shape)
    found = function.enclose(u, lo, hi)
    for _ in range(points):
        share = np.clip(rng.uniform(-0.3, 1.3, lo.shape), 0, 1)
        t = np.clip(lo + share * (hi - lo), lo, hi)
        g = function(u, t)
        slack = 1e-9 * (1 + np.abs(g))
        known = np.isfinite(g)
        assert np.all((found.lo <= g + slack)[known])
        assert np.all((found.hi >= g - slack)[known])

        column, moved = rng.integers(function.width), t.copy()
        moved[:, column] = hi[:, column]
        step = moved[:, column] - t[:, column]
        with np.errstate(invalid="ignore"):
            rise = function(u, moved) - g
            known = np.isfinite(rise) & (step > 0)
            slack = 1e-7 * (1 + np.abs(g) + np.abs(rise))
            assert np.all((found.slope_lo[:, column] * step <= rise + slack)[known])
            assert np.all((found.slope_hi[:, column] * step >= rise - slack)[known])
    return np.mean(np.isfinite(found.hi - found.lo))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_enclosure_of_a_random_expression_contains_its_values_and_slopes():
    finite = [check_enclosure(*random_function(seed), points=10) for seed in range(50)]
    assert np.mean(finite) > 0.8


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_branch_and_bound_never_misses_a_failure_that_a_grid_finds():
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 3), axis=-1).reshape(-1, 3)
    resolved = []
    for seed in range(200, 212):
        rng, function = random_function(seed)
        u = rng.standard_normal((8, function.dim))
        values = function(np.repeat(u, len(grid), axis=0), np.tile(grid, (8, 1))).reshape(8, -1)
        u, values = (x[np.isfinite(values).all(axis=1)] for x in (u, values))
        imager, margin = BranchAndBound(function, np.zeros(3)), 1e-3 * np.ptp(values, axis=1)
        for side in (LEAST, GREATEST) if len(u) else ():
            threshold = side * ((side * values).min(axis=1) + margin)
            images = imager(u, side, ImageRequest(per_box=300, threshold=threshold))
            assert not np.any(side * images.value > side * threshold)
            resolved += list(~images.unresolved)
    assert np.mean(resolved) > 0.9


@pytest.mark.parametrize(
    "dist",
    [
        lambda a, b: pm.Gumbel.dist(a, b),
        lambda a, b: pm.LogNormal.dist(a, b),
        lambda a, b: pm.Uniform.dist(-a, b),
        lambda a, b: pm.Weibull.dist(a, b),
        lambda a, b: pm.Gamma.dist(a, b),
        lambda a, b: pm.Beta.dist(a, b),
        lambda a, b: pm.StudentT.dist(3 * a, mu=b, sigma=a),
        lambda a, b: pm.TruncatedNormal.dist(a, 1, lower=0, upper=3 + b),
        lambda a, b: pm.Poisson.dist(3 * a + b),
        lambda a, b: pmr.from_moments(None, pm.LogNormal, mean=a, sd=b),
    ],
)
def test_quantiles_with_interval_parameters_are_enclosed(dist):
    with pm.Model() as model:
        a, b = pmr.Interval("a", 1, 2), pmr.Interval("b", 0.5, 1.5)
        x = model.register_rv(dist(a, b), "x")
    assert check_enclosure(np.random.default_rng(0), focal_function(model, 1.0 * x), points=8) == 1


def test_a_pole_is_not_mistaken_for_a_monotone_stretch():
    with pm.Model():
        g = 1 / pmr.Interval("a", -1, 2) + 5
        dt = pmr.bounds(g, "random_set", progressbar=False)
    assert list(dt["estimate"]["pf"]) == [0, 1]


def test_a_jump_is_not_mistaken_for_a_monotone_stretch():
    with pm.Model():
        a = pmr.Interval("a", 0, 1)
        g = 1 + a - 3 * ((a > 0.61) & (a < 0.62))
        dt = pmr.bounds(g, "random_set", progressbar=False)
    assert list(dt["estimate"]["pf"]) == [0, 1]
    assert dt.attrs["images_proved"] == 1
