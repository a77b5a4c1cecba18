"""What a graph shows of rare failures is kept when there is evidence."""

import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr
from tests.accuracy import assert_accurate
from validation import evidence_cases as cases
from validation.random_evidence import ROUTES, judged_by
from validation.random_problems import random_problem
from validation.tools import replicate


@pytest.mark.parametrize("name", cases.CASES)
def test_pf_is_right_and_sure(name):
    run, pf = cases.CASES[name]()
    dt = run(0)
    assert dt.attrs["status"] == "ok"
    # Four standard errors at the default target.
    assert float(dt["estimate"]["pf"]) == pytest.approx(pf, rel=0.2)


def test_the_weakest_of_many_keeps_its_sampler():
    found = replicate(*cases.weakest_of_100(), 4)
    assert found.rmse < 0.05 and found.n_evals.max() <= 10_000


def test_a_series_of_maxima_gets_the_sampler_for_many_modes():
    """Neighbours share an input, so no diagram sums them. They seldom fail together."""
    with pm.Model():
        noises = {n: pm.Normal(f"x{n}", 0, np.sqrt(0.5), shape=81) for n in "ab"}
        modes = [pm.Deterministic(n, 5.5 - (x[1:] + x[:-1]).max()) for n, x in noises.items()]
        dt = pmr.estimate(pmr.series("g", *modes), random_seed=1, progressbar=False)
    assert_accurate(dt["estimate"], 160 * cases.ndtr(-5.5), 0.05)
    assert dt["estimate"].attrs["method"] == "importance"
    assert dt["estimate"]["n_evals"] < 10_000


def test_readings_of_a_field_inform_as_many_directions():
    dt = cases.slope(400).run(1)
    assert "The data inform 12 directions" in dt.attrs["notes"]


@pytest.mark.parametrize("inspections", [(10,), (10, 20)])
def test_pf_over_time_after_inspections(inspections):
    pf = cases.fatigue(inspections, 1)["estimate"]["pf"].sel(time=cases.FATIGUE_YEARS)
    np.testing.assert_allclose(pf, cases.FATIGUE_PF[inspections], rtol=0.2, atol=1e-7)


@pytest.mark.filterwarnings("ignore::pymc_reliability.ReliabilityWarning")
@pytest.mark.parametrize("route", ROUTES)
def test_a_sample_of_random_problems(route):
    verdicts = [judged_by(route, random_problem(seed, 60), seed) for seed in range(6)]
    assert not any(each.is_silent_miss for each in verdicts)
    assert sum(each.covered and not each.warned for each in verdicts) >= 4


def test_picking_a_draw_leaves_discrete_states_alone():
    """Three tables of loads, whose worst rows decide pf."""
    verdict = judged_by("posterior", random_problem(10), 10)
    assert verdict.ratio == pytest.approx(1, abs=0.2)
