"""Figures that the manual defines by a formula, and that bias and coverage hardly show."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr
from validation.suite import linear, paraboloid

QUIET = {"random_seed": 1, "progressbar": False}


@pytest.mark.parametrize("blackbox", [False, True])
@pytest.mark.parametrize("curvature", [0.1, -0.05])
def test_sorm_is_hohenbichler_and_rackwitz(blackbox, curvature):
    model = paraboloid(5, 2.5, curvature).model(blackbox)
    dt = pmr.estimate("g", pmr.SORM(explore=False), model=model, **QUIET)
    beta = 2.5 - 4 * curvature
    hazard = stats.norm.pdf(beta) / stats.norm.sf(beta)
    expected = stats.norm.sf(beta) / (1 + 2 * curvature * hazard) ** 2
    assert float(dt["estimate"]["pf"]) == pytest.approx(expected, rel=5e-3)


def test_the_posterior_of_a_rough_estimate_is_centred_above_it():
    method = pmr.Subset(draws=300, probe=False)
    dt = pmr.estimate("g", method, model=linear(5, 1e-6).model(), chains=1, **QUIET)
    pf, cov = (float(dt["estimate"][name]) for name in ("pf", "cov"))
    assert 0.4 < cov < 2.1
    shift = np.log(float(dt["posterior"]["pf"].median()) / pf)
    assert shift == pytest.approx(np.log1p(cov**2) / 2, rel=0.6)


def test_no_failure_in_n_draws_gives_the_rule_of_three():
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning):
        dt = pmr.estimate(7 - pm.Normal("x"), "monte_carlo", max_evals=1000, **QUIET)
    assert float(dt["estimate"]["pf"]) == pytest.approx(3 / 1000, rel=0.1)
