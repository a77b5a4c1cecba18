import numpy as np
import pytest

import pymc_reliability as pmr
from tests.accuracy import SUBSET, assert_accurate
from validation.suite import BASELINES, WIDER


def robust(model, seed=1, draws=None, **options):
    # Without the probe, so that whatever is found is found by scaling.
    method = pmr.Subset(robust=True, draws=draws, probe=False)
    return pmr.estimate("g", method, model=model, random_seed=seed, progressbar=False, **options)


@pytest.mark.parametrize("name", ["piecewise trap", "plateau trap"])
def test_it_finds_the_region_that_descent_misses(name):
    model = BASELINES[name].model()
    trees = [robust(model, seed, chains=1, draws=500) for seed in range(15)]
    ratios = np.array([dt["estimate"]["pf"] for dt in trees]) / BASELINES[name].pf
    assert 1 / 1.5 < np.median(ratios) < 1.5
    assert ratios.min() > 0.1
    assert trees[0]["statistics"]["start_scale"] > 2


@pytest.mark.parametrize("name", ["pf 0.5", "undefined far out", "yes or no", "trap, 30 inputs"])
def test_it_suits_other_problems(name):
    estimate = robust(WIDER[name].model(), max_evals=15_000)["estimate"]
    assert_accurate(estimate, WIDER[name].pf, SUBSET)
    assert estimate["n_evals"] <= 15_000


@pytest.mark.parametrize("name", ["thin slab", "inside a sphere", "convex, 100 inputs"])
def test_it_gives_way_where_scaling_cannot_work(name):
    dt = robust(WIDER[name].model(), max_evals=25_000)
    assert "Plain subset simulation replaced" in dt.attrs["notes"]
    assert_accurate(dt["estimate"], WIDER[name].pf, SUBSET)


def test_a_run_that_cannot_arrive_gives_a_bound():
    case = WIDER["pf 1e-15"]
    with pytest.warns(pmr.ReliabilityWarning, match="upper bound"):
        estimate = robust(case.model(), draws=500, max_evals=3000)["estimate"]
    assert estimate["pf"] > case.pf


@pytest.mark.parametrize(
    "settings", [{"p_range": (0.4, 0.2)}, {"p_range": 0.3}, {"prediction": "guess"}]
)
def test_bad_settings(settings):
    with pytest.raises(pmr.ReliabilityError, match=next(iter(settings))):
        pmr.Subset(**settings)
