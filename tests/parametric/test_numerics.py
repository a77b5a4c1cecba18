import numpy as np
import pymc as pm
import pytest
from scipy import integrate, linalg, stats

import pymc_reliability as pmr
from pymc_reliability.analyses.parametric.augmented.augmented_space import Instrumental
from pymc_reliability.analyses.parametric.augmented.marginal_density import marginal_density
from pymc_reliability.analyses.parametric.intervening.surrogate import (
    PowerLaw,
    Surrogate,
    intervening_variables,
)
from pymc_reliability.analyses.reweighting.densities import densities
from pymc_reliability.analyses.reweighting.parameter_box import Box, differenced, minima
from pymc_reliability.graph.backends import batched_linalg


def delta(build, x, levels):
    with pm.Model() as model:
        a = pmr.Interval("a", 1, 2)
        density = densities(model, [build(a)], [a])
    instrumental = Instrumental(Box(np.ones(1), np.full(1, 2.0)), np.zeros(1, bool))
    return marginal_density(density, instrumental, x, levels[:, None], np.ones(len(x)))


@pytest.mark.parametrize(
    ("build", "pdf", "closed"),
    [
        (
            lambda a: pm.Normal("x", 3 - 2 * a, 0.7),
            lambda x, a: stats.norm.pdf(x, 3 - 2 * a, 0.7),
            1,
        ),
        (lambda a: pm.Normal("x", 1, a), lambda x, a: stats.norm.pdf(x, 1, a), 1),
        (
            lambda a: pm.LogNormal("x", a, 0.5),
            lambda x, a: stats.lognorm.pdf(x, 0.5, 0, np.exp(a)),
            1,
        ),
        (lambda a: pm.Gumbel("x", a, 2), lambda x, a: stats.gumbel_r.pdf(x, a, 2), 1),
        (lambda a: pm.Normal("x", a**2, 3), lambda x, a: stats.norm.pdf(x, a**2, 3), 0),
        (lambda a: pm.Gamma("x", a, 1), lambda x, a: stats.gamma.pdf(x, a), 0),
    ],
)
def test_marginal_against_adaptive_quadrature(build, pdf, closed):
    x = np.array([0.3, 2.0, 7.0])
    found = delta(build, x[:, None], np.array([0.1, 0.55, 0.9]))
    exact = [integrate.quad(lambda a, at=at: pdf(at, a), 1, 2, epsabs=0)[0] for at in x]
    assert (found.closed_forms, found.quadratures) == (closed, 1 - closed)
    np.testing.assert_allclose(np.exp(found.log_density), exact, rtol=1e-7 if closed else 0.02)


def test_quadrature_refines_for_narrow_densities_and_says_when_it_cannot():
    levels = np.random.default_rng(0).uniform(0.1, 0.9, 20)
    x = (1 + levels[:, None]) ** 2
    found = delta(lambda a: pm.Normal("x", a**2, 0.005), x, levels)
    np.testing.assert_allclose(np.exp(found.log_density), 1 / (2 + 2 * levels), rtol=1e-3)
    assert not found.coarse
    assert delta(lambda a: pm.Normal("x", a**2, 1e-6), x, levels).coarse


def test_table_of_densities_for_any_parent():
    with pm.Model() as model:
        scale, other = pm.HalfNormal("scale"), pm.Normal("other")
        density = densities(model, [pm.Normal("x", other, scale, shape=2).sum()], [scale])
    x, thetas = np.random.default_rng(0).normal(size=(5, 3)), np.array([[0.5], [2.0]])
    exact = stats.norm.logpdf(x[:, :2], x[:, 2:], thetas[..., None]).sum(axis=-1)
    np.testing.assert_allclose(density.log_density(x, thetas), exact)
    slope = (((x[:, :2] - x[:, 2:]) / 2) ** 2 - 1).sum(axis=1) / 2
    np.testing.assert_allclose(density.score(x, thetas[1])[1][:, 0], slope)


def test_marginal_whose_level_is_used_twice_is_not_reweighted():
    with pm.Model() as model:
        a, c = pmr.Interval("a", 0, 1), pmr.ClaytonCopula("c", 2, dim=2)
        x = pmr.Marginal("x", pm.Normal.dist(a), level=c[0])
        twin, free = (pmr.Marginal(f"y{i}", pm.Normal.dist(), level=c[i]) for i in (0, 1))
    assert densities(model, [x + free], [a]).obstacle is None
    assert densities(model, [x + twin], [a]).obstacle
    assert densities(model, [x + c[0]], [a]).obstacle


@pytest.mark.parametrize(
    ("g", "slope", "curvature", "point", "exponent"),
    [
        (lambda x: -0.15 / x, 0.15 / 18**2, -0.3 / 18**3, 18.0, -1),
        (lambda x: 3 * np.log(x), 1.5, -0.75, 2.0, 0),
        (lambda x: x**3, 12.0, -12.0, -2.0, 3),
        (lambda x: np.exp(x / 2), 0.5, 0.25, 0.0, 1),
    ],
    ids=["reciprocal", "logarithm", "negative point", "zero point"],
)
def test_power_law_is_exact_for_its_own_family(g, slope, curvature, point, exponent):
    arrays = (np.array([each]) for each in (slope, curvature, 1.0))
    law = PowerLaw.matching(np.array([point]), g(point), *arrays)
    x = point + np.linspace(-1, 1, 7)
    np.testing.assert_allclose(law(x[:, None]), g(x), atol=1e-12)
    assert law.exponents == pytest.approx([exponent])


def test_intervening_surrogate_is_exact_for_a_linear_gaussian_problem():
    def transform(thetas):
        return thetas[:, :2], thetas[:, 2:, None] * np.eye(2)

    box = Box(np.array([-0.5, -0.5, 0.8, 0.8]), np.array([0.5, 0.5, 1.2, 1.2]))
    law = PowerLaw.matching(np.zeros(2), 3 * np.sqrt(2), -np.ones(2), np.zeros(2), np.ones(2))
    variables = intervening_variables(law, transform, np.ones(2), box, box.centre)
    surrogate = Surrogate.of(*variables, box, box.centre)
    thetas = box.scan(np.random.default_rng(0))
    exact = -(3 * np.sqrt(2) - thetas[:, :2].sum(axis=1)) / np.hypot(*thetas[:, 2:].T)
    gradient = np.array([0.5**0.5, 0.5**0.5, 1.5, 1.5])
    np.testing.assert_allclose(surrogate.rise(thetas, gradient) - 3, exact, rtol=1e-7)


@pytest.mark.parametrize("smooth", [True, False])
def test_minima_finds_the_deeper_of_two_wells(smooth):
    def values(points):
        return (points[:, 0] ** 2 - 1) ** 2 + 0.1 * points[:, 0] + points[:, 1] + points[:, 2]

    box = Box(np.array([-1.5, 0.0, 4.0]), np.array([2.0, 1.0, 4.0]))
    gradient = differenced(values, box) if smooth else None
    best = minima(np.random.default_rng(0), values, gradient, box)[0]
    np.testing.assert_allclose(best, [np.roots([4, 0, -4, 0.1]).min(), 0, 4], atol=1e-3)


@pytest.mark.parametrize("lower", [True, False])
def test_batched_linear_algebra_matches_scipy(lower):
    rng = np.random.default_rng(0)
    root, b = rng.normal(size=(4, 3, 3)), rng.normal(size=(4, 3))
    matrices = root @ root.mT + np.eye(3)
    factors = batched_linalg.cholesky(np.concatenate([matrices, -matrices[:1]]), lower)
    assert np.isnan(factors[-1]).all()
    x = batched_linalg.solve_triangular(factors[:4], b, lower, False, 1)
    for i in range(4):
        np.testing.assert_allclose(factors[i], linalg.cholesky(matrices[i], lower))
        np.testing.assert_allclose(x[i], linalg.solve_triangular(factors[i], b[i], lower=lower))
