"""One invariance test for every kernel: exact draws must stay exact after many steps."""

import numpy as np
import pytest
from scipy import stats

from pymc_reliability.core.limit_state import FunctionLimitState
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.levels.kernels import KERNELS, Below, Chains, step

DIRECTION, ACROSS = np.array([0.6, 0.8, 0.0]), np.array([0.8, -0.6, 0.0])
TAIL = stats.truncnorm(2.0, np.inf)


def invariance_pvalue(kernel):
    """The target is skewed along one direction, since a symmetric one hides sign errors."""
    rng = np.random.default_rng(0)
    u = rng.standard_normal((20_000, 3))
    u += np.outer(TAIL.rvs(len(u), random_state=rng) - u @ DIRECTION, DIRECTION)
    problem = Problem(FunctionLimitState(lambda u: 2 - u @ DIRECTION, 3))
    chains, start = Chains(u, problem(u)), u.copy()
    for _ in range(20):
        chains, _ = step(rng, kernel, Below(problem, 0.0), chains, np.array([0.4, 0.7, 1.0]))
    assert np.mean((chains.u != start).any(axis=1)) > 0.95
    assert chains.values == pytest.approx(problem(chains.u))
    return min(
        stats.kstest(chains.u @ DIRECTION, TAIL.cdf).pvalue,
        stats.kstest(chains.u @ ACROSS, "norm").pvalue,
        stats.kstest(chains.u[:, 2], "norm").pvalue,
    )


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_leaves_its_target_invariant(name):
    assert invariance_pvalue(KERNELS[name]) > 1e-3


def test_a_wrong_kernel_fails():
    class TooLittleNoise:
        widest = 1.0
        may_stand_still = False

        def propose(self, rng, u, width, out):
            out[:] = np.sqrt(1 - width**2) * u + 0.93 * width * rng.standard_normal(u.shape)

    assert invariance_pvalue(TooLittleNoise()) < 1e-6
