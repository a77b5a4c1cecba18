import numpy as np
import pytest
from scipy import stats

from pymc_reliability.analyses.calibration.data.moves import Preconditioned
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import fit_gaussian_mixture
from pymc_reliability.estimators.levels.kernels import KERNELS

FLAT = np.empty(0, dtype=int), np.empty(0, dtype=int)


@pytest.fixture(scope="module")
def funnel():
    rng = np.random.default_rng(0)
    hub = rng.normal(0, 0.7, (3000, 1))
    x = np.hstack([hub, 0.5 * hub**2 + 0.4 * np.exp(0.5 * hub) * rng.standard_normal((3000, 2))])
    clusters = fit_gaussian_mixture(
        rng, x, np.ones(3000), np.eye(3), (np.array([0]), np.array([1, 2]))
    )
    assert clusters.transported is not None
    return clusters.defensive()


def test_narrow_modes_far_apart_are_told_apart():
    rng = np.random.default_rng(0)
    centres = np.array([[-2.0, 1.0], [0.0, 0.0], [3.0, 0.0]])
    labels = rng.choice(3, 2000, p=[0.1, 0.3, 0.6])
    x = centres[labels] + 1e-3 * rng.standard_normal((2000, 2))
    modes = fit_gaussian_mixture(rng, x, np.ones(2000), np.eye(2), FLAT).modes()
    np.testing.assert_allclose(modes.means, centres[::-1], atol=1e-3)
    np.testing.assert_allclose(modes.weights, [0.6, 0.3, 0.1], atol=0.05)
    assert np.all(np.linalg.eigvalsh(modes.covariances) < 2e-6)


def test_a_warped_density_is_that_of_its_draws(funnel):
    # Weighted draws must give the standard normal probability of a box that they cover.
    u = funnel.draw(np.random.default_rng(1), 40_000)
    terms = np.exp(funnel.shares(u)[1]) * np.all(np.abs(u) < 0.6, axis=1)
    exact = (2 * stats.norm.cdf(0.6) - 1) ** 3
    assert abs(terms.mean() - exact) < 4 * stats.sem(terms) < 0.05 * exact


@pytest.mark.parametrize("name", KERNELS)
def test_proposals_keep_the_reference(funnel, name):
    rng = np.random.default_rng(2)
    u, kernel = funnel.draw(rng, 4000), Preconditioned(KERNELS[name], funnel)
    for _ in range(10):
        kernel.propose(rng, u.copy(), np.array([0.5]), u)
    assert np.all(stats.ks_2samp(u, funnel.draw(rng, 4000)).pvalue > 1e-3)
