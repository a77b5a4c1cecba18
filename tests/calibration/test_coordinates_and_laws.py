"""The parts between a fit and a sampler, each against an exact answer."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import ndtr

from pymc_reliability.analyses.calibration.coordinates.frame import Frame
from pymc_reliability.analyses.calibration.coordinates.warp import WarpedFrame
from pymc_reliability.analyses.calibration.coordinates.whitening import Whitening
from pymc_reliability.analyses.calibration.data.weighing_bridge import WeighingBridge
from pymc_reliability.analyses.calibration.laws.picking import Atoms, Picker
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import GaussianMixture
from pymc_reliability.core.arrays import unit
from pymc_reliability.core.doubt import Doubt, widened
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.input_law import Aim
from pymc_reliability.core.status import StatusWarning

# Two parameters, the lot, and two other inputs.
WAY = unit(np.array([1.0, 0.5, 0.0, 1.0, -0.7]))
PLANE = DesignPoint(2 * WAY, WAY, 2.0, converged=True)
AIMS = {
    "nowhere": None,
    "along the plane": Aim(WAY[None], [PLANE]),
    "along every input": Aim(np.eye(5)),
    "along every input, with a design point": Aim(np.eye(5), [PLANE]),
    "with the other inputs fixed": Aim(np.eye(5)[:2], [PLANE], [3, 4]),
}


def skewed_atoms(rng, count=300):
    z = np.column_stack([rng.gamma(4, 0.5, count) - 2, rng.uniform(-1.7, 1.7, count)])
    return Atoms(z, np.zeros(count, dtype=int), rng.dirichlet(np.full(count, 5.0)))


@pytest.mark.parametrize("aim", AIMS)
def test_picked_rows_have_the_law_of_the_draws(aim):
    rng = np.random.default_rng(0)
    atoms = skewed_atoms(rng)
    picker = Picker(Whitening.identity(2, None), atoms, AIMS[aim])
    exact = atoms.masses @ ndtr((atoms.z @ WAY[:2] - 2) / np.linalg.norm(WAY[3:]))
    # Wider than standard normal, as a proposal that follows the weights would be.
    scales = np.array([2.0, 1.5, 1.0, 1.5, 1.5])
    u = scales * rng.standard_normal((200_000, 5))
    logs = np.sum(stats.norm.logpdf(u) - stats.norm.logpdf(u, scale=scales), axis=1)
    terms = np.exp(logs + picker.pick(u)[1]) * (picker.placed(u) @ WAY > 2)
    assert (error := stats.sem(terms)) < 0.02 * exact
    assert terms.mean() == pytest.approx(exact, abs=4 * error)


def test_picking_keeps_the_distance_to_a_plane_and_any_fixed_input():
    rng = np.random.default_rng(0)
    u, whitening, atoms = (
        rng.standard_normal((50, 5)),
        Whitening.identity(2, None),
        skewed_atoms(rng),
    )
    placed = Picker(whitening, atoms, AIMS["along the plane"]).placed(u)
    np.testing.assert_allclose(placed @ WAY, u @ WAY, atol=1e-12)
    placed = Picker(whitening, atoms, AIMS["with the other inputs fixed"]).placed(u)
    np.testing.assert_array_equal(placed[:, 3:], u[:, 3:])


@pytest.fixture
def warped():
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 4000)
    thetas = np.column_stack([1e6 + 1e3 * np.exp(0.4 * z[:, 0]), 1e-3 * z[:, 1]])
    return WarpedFrame.of_draws(thetas, Frame.of_moments(thetas.mean(axis=0), np.cov(thetas.T)))


def test_a_warp_follows_a_heavy_tail(warped):
    score = warped.warp.inverse(np.array([[1e6 + 1e3 * np.exp(0.4 * 4), 0.0]]))[0, 0]
    assert score == pytest.approx(4, abs=0.5)  # a Gaussian would put it at 8.6


def test_a_warped_frame_agrees_with_its_graph_and_its_density(warped):
    z = 3 * np.random.default_rng(1).standard_normal((5, 2))
    np.testing.assert_allclose(warped.standardised(warped.placed(z)), z, atol=1e-8)
    row = pt.dvector(shape=(2,))
    graph = warped.graph(row)
    for each, log_density in zip(z, warped.log_density(z), strict=True):
        value = graph.eval({row: each}, mode="FAST_COMPILE")
        np.testing.assert_allclose(value, warped.placed(each))
        jacobian = (warped.placed(each + 1e-6 * np.eye(2)) - value) / 1e-6
        expected = stats.norm.logpdf(each).sum() - np.log(abs(np.linalg.det(jacobian)))
        assert log_density == pytest.approx(expected, abs=1e-3)


def test_a_bridge_without_gradients_keeps_the_mass_of_a_heavy_tail():
    def log_density(thetas):
        return stats.t.logpdf(thetas[:, 0], 6) + stats.norm.logpdf(thetas[:, 1:]).sum(axis=1)

    ratios, no_hierarchy = [], (np.empty(0, dtype=int),) * 2
    for rng in np.random.default_rng(0).spawn(4):
        bridge = WeighingBridge(rng, log_density, GaussianMixture.standard(4), no_hierarchy)
        bridge.climb(np.eye(4)[0], limit := stats.t.isf(1e-4, 6), 1e-6, 1.0)
        draws = bridge.weighted()
        ratios.append(draws.masses @ (draws.thetas[:, 0] > limit) / 1e-4)
    # One run has a c.o.v. of about 0.04.
    assert np.mean(ratios) == pytest.approx(1, abs=4 * 0.04 / 2)


def test_doubts_share_half_of_a_posterior_and_do_not_compound():
    doubt, draws = Doubt(StatusWarning("unconfirmed", "")), np.full(4000, 1e-9)
    for count in (1, 3):
        found = widened(np.random.default_rng(0), draws, 1e-9, [doubt] * count)
        assert np.mean(found > 1e-9) == 0.5
        assert 5e-7 < found.max() <= 1e-6
