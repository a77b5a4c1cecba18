import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr
from models import slab

QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="session")
def line_curve():
    """q(y) = Φ(y − 6) for y from 0 to 10."""
    with pm.Model():
        g = pm.Deterministic("g", 6 - pm.Data("y", 0.0) - pm.Normal("u"))
        return pmr.pf_curve(g, given="y", span=(0, 10), target_cov=0.02, **QUIET)


@pytest.fixture(scope="session")
def slab_tail():
    return pmr.tail_cdf("R", pmr.Subset(draws=3000), model=slab.build_model(), **QUIET)


@pytest.fixture(scope="session")
def slab_life(slab_tail):
    return pmr.lifetime(
        slab_tail,
        pmr.from_moments(None, pm.Gumbel, mean=0.01505, cov=0.14388),
        years=50,
        load_growth=lambda t: 1.005**t,
        curing=lambda t: 1.1 - 0.1 / np.sqrt(1 + t**2),
        deterioration=lambda t: 1 - 0.00012 * t**2,
    )
