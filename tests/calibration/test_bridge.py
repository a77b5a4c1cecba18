"""The bridge into a posterior's tail, on a density whose tail is known."""

import numpy as np
from scipy import stats

from pymc_reliability.analyses.calibration.coordinates.frame import Frame
from pymc_reliability.analyses.calibration.gradients.hamiltonian import Hamiltonian
from pymc_reliability.analyses.calibration.gradients.moving_bridge import MovingBridge

COEFFICIENTS, FREEDOM, SEEDS = 25, 10, 12


def log_density(thetas):
    """Of coefficients and log σ in a regression, which is a funnel."""
    beta, precision = thetas[:, :-1], np.exp(-2 * thetas[:, -1])
    misfit, count = (FREEDOM + np.sum(beta**2, axis=1)) * precision, COEFFICIENTS + FREEDOM
    slopes = np.column_stack([-beta * precision[:, None], misfit - count])
    return -count * thetas[:, -1] - misfit / 2, slopes


def ratio_to_exact(seed):
    rng = np.random.default_rng(seed)
    sd = np.sqrt(FREEDOM / rng.chisquare(FREEDOM, 1600))
    draws = np.column_stack([rng.normal(size=(1600, COEFFICIENTS)) * sd[:, None], np.log(sd)])
    frame = Frame.for_moves(draws, log_density(draws)[1])
    bridge = MovingBridge(rng, Hamiltonian(log_density, frame, 0.45, 3), draws)
    functional = np.r_[1.0, np.zeros(COEFFICIENTS - 1), 4.0]
    bridge.climb(functional, 5 * np.std(draws @ functional), 2e-8, 1.0)
    thetas, masses = (found := bridge.weighted()).thetas, found.masses
    limit = np.sqrt(5) * stats.t.isf(1e-6, FREEDOM)
    return masses @ stats.norm.sf(limit, 2 * thetas[:, 0], np.exp(thetas[:, -1])) / 1e-6


def test_a_heavy_tail_keeps_its_mass():
    ratios = [ratio_to_exact(seed) for seed in range(SEEDS)]
    # One run has a c.o.v. of about 0.1.
    assert abs(np.mean(ratios) - 1) < 3 * 0.1 / np.sqrt(SEEDS)
