"""The density that is learned where failure spreads over many directions."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.estimators.learned.families import (
    Correlated,
    Failures,
    Histograms,
    InOrder,
    Shifts,
)
from pymc_reliability.estimators.learned.tilts import Tilts, TiltTable
from tests.accuracy import assert_accurate, assert_unbiased
from validation.many_directions import CLASSICS

DIM = 6
FAMILIES = {
    "correlated": Correlated,
    "shifts": partial(Shifts, count=3),
    "histograms": partial(Histograms, count=2),
    "tilts": partial(Tilts, table=TiltTable(np.tanh, DIM), count=2),
    "from the largest": partial(InOrder, family=Shifts, arrays=[slice(1, DIM)], sign=1),
    "from the least": partial(InOrder, family=Shifts, arrays=[slice(0, DIM)], sign=-1),
}


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_a_family_draws_from_the_density_that_it_states(family):
    rng = np.random.default_rng(0)
    plain = rng.standard_normal((20_000, DIM))
    failures = plain[plain.sum(axis=1) > 1.5 * np.sqrt(DIM)]
    fitted = family(Failures(failures, np.ones(len(failures))))

    u = fitted.draw(rng, 100_000)
    terms = np.exp(-fitted.log_ratios(u)) * (u.sum(axis=1) > 2 * np.sqrt(DIM))
    error = terms.std() / np.sqrt(len(u)) / terms.mean()
    assert_accurate({"pf": terms.mean(), "cov": error}, stats.norm.sf(2), max_cov=0.015)


@pytest.mark.parametrize("problem", CLASSICS.values(), ids=CLASSICS)
def test_problems_of_many_directions_reach_the_target_within_half_the_cap(problem):
    model = problem.model()
    results = [
        pmr.estimate("g", model=model, random_seed=seed, progressbar=False) for seed in range(4)
    ]
    assert_unbiased([float(dt["estimate"]["pf"]) / problem.pf for dt in results], max_rmse=0.1)
    assert np.mean([int(dt["estimate"]["n_evals"]) for dt in results]) < 50_000


def test_a_branch_that_g_does_not_fall_toward_is_not_lost():
    """A sum of squares leads the density away from a trip that holds half of pf."""
    limit, trip = stats.chi2.isf(1e-6, 40), stats.norm.isf(1e-6)
    with pm.Model():
        margin = limit - (pm.Normal("x", shape=40) ** 2).sum()
        g = pm.math.switch(pm.Normal("surge") > trip, -1.0, margin)
        dt = pmr.estimate(g, random_seed=0, progressbar=False)
    assert_accurate(dt["estimate"], 2e-6, max_cov=0.2)


def test_many_directions_given_data():
    """Readings inform one term of a sum of squares, whose posterior is a standard normal."""
    with pm.Model():
        term = pm.Normal("term", 0, np.sqrt(2))
        pm.Normal("readings", term, 2, observed=[-1.0, 1.0])
        g = stats.chi2.isf(1e-6, 31) - term**2 - (pm.Normal("x", shape=30) ** 2).sum()
        dt = pmr.estimate(g, random_seed=0, progressbar=False)
    assert_accurate(dt["estimate"], 1e-6, max_cov=0.08)
