"""Regions that descent on g does not lead to, in graphs and in black boxes."""

from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile.mode import Mode
from scipy import special, stats
from scipy.special import ndtr

import pymc_reliability as pmr
from tests.accuracy import assert_accurate
from validation.field_problems import PROBLEMS, build
from validation.random_problems import judged, random_problem
from validation.shapes import KEPT_OUT, TUNING, Unreachable

QUIET = {"random_seed": 1, "progressbar": False}
SWITCH_PF = ndtr(-3.5) * ndtr(-2) + ndtr(3.5) * ndtr(-5.5)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def rotated(shape, dim, blackbox, uniform=False):
    """``shape`` of two latent normals, each of which mixes all the inputs."""
    rotation = np.linalg.qr(np.random.default_rng(dim).standard_normal((dim, 2)))[0]

    def g(xp, x):
        scores = -np.sqrt(2) * (special if xp is np else pt).erfcinv(2 * x) if uniform else x
        y = scores @ rotation
        return shape(xp, y[..., 0], y[..., 1])

    x = pm.Uniform("x", shape=dim) if uniform else pm.Normal("x", shape=dim)
    return pmr.blackbox(lambda x: g(np, x), vectorized=True)(x) if blackbox else g(pt, x)


def switch(xp, a, b):
    return 5.5 - xp.where(a > 3.5, 3.5, 0.0) - b


@pytest.mark.parametrize(
    "name", [name for name in PROBLEMS if "tree" not in name or name[-1] in "027"]
)
def test_models_from_the_field(name):
    model, g, exact = build(name)
    assert_accurate(pmr.estimate(g, model=model, **QUIET)["estimate"], exact)


@pytest.mark.parametrize("name", ["the largest of 365 loads", "twelve wind sectors"])
def test_many_regions_within_a_small_cap(name):
    model, g, exact = build(name)
    assert_accurate(pmr.estimate(g, model=model, max_evals=15_000, **QUIET)["estimate"], exact)


@pytest.mark.parametrize("blackbox", [False, True])
@pytest.mark.parametrize(("dim", "uniform"), [(2, False), (300, False), (40, True)])
def test_a_switch_in_any_direction(dim, uniform, blackbox):
    with pm.Model():
        dt = pmr.estimate(rotated(switch, dim, blackbox, uniform), **QUIET)
    assert_accurate(dt["estimate"], SWITCH_PF)


def test_a_window_that_no_draw_would_hit_is_found_from_the_graph():
    def window(xp, a, b):
        return xp.where(abs(a - 1.5) < 1e-5, 0.5, 6.0) - b

    with pm.Model():
        dt = pmr.estimate(rotated(window, 20, False), **QUIET)
    assert_accurate(dt["estimate"], 2e-5 * stats.norm.pdf(1.5) * ndtr(-0.5) + ndtr(-6))


def test_a_smooth_spike_in_two_inputs_is_found_by_enclosures():
    with pm.Model():
        x, y = pm.Normal("x"), pm.Normal("y")
        dt = pmr.estimate(6 - x - 20 * pt.exp(-((x + 1) ** 2 + (y - 2) ** 2) / 1e-5), **QUIET)
    area = np.pi * 1e-5 * np.log(20 / 7)
    assert_accurate(dt["estimate"], area * stats.norm.pdf(1) * stats.norm.pdf(2) + ndtr(-6))
    assert "interval arithmetic" in dt.attrs["notes"]


def test_a_record_whose_middle_fails():
    record = np.random.default_rng(0).normal(0, 30, 500)
    with pm.Model():
        dt = pmr.estimate(3.5 + abs(pmr.Empirical("x", record)) - pm.Normal("S"), **QUIET)
    assert_accurate(dt["estimate"], ndtr(-3.5 - abs(record)).mean())


def test_states_follow_their_data():
    with pm.Model():
        g = 6 - 4 * pm.Bernoulli("x", pm.Data("p", 1e-2)) - pm.Normal("S")
        for p in (1e-2, 1e-6):
            pm.set_data({"p": p})
            assert_accurate(pmr.estimate(g, **QUIET)["estimate"], p * ndtr(-2) + (1 - p) * ndtr(-6))


@pytest.mark.filterwarnings("ignore::pymc_reliability.ReliabilityWarning")
def test_a_switch_on_a_curved_sum_is_found_by_narrowing():
    threshold = stats.gamma(30).isf(ndtr(-3.5))
    with pm.Model():
        thrown = pm.Exponential("x", 1, shape=30).sum() > threshold
        dt = pmr.estimate(5.5 - 3.5 * thrown - pm.Normal("b", shape=20).sum() / 20**0.5, **QUIET)
    assert_accurate(dt["estimate"], SWITCH_PF, max_cov=0.4)


@pytest.mark.parametrize("blackbox", [False, True])
def test_the_probe_behind_subset_simulation_finds_the_switch(blackbox):
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning, match="missed a failure region"):
        dt = pmr.estimate(
            rotated(lambda xp, a, b: switch(xp, a - 0.7, b), 60, blackbox), "subset", **QUIET
        )
    assert np.quantile(dt["posterior"]["pf"], 0.975) > ndtr(-4.2) * ndtr(-2) / 2


def test_the_switch_is_found_given_data_and_along_a_curve():
    with pm.Model():
        g = rotated(switch, 40, False) + pm.Data("t", 0.0)
        curve = pmr.pf_curve(g, given="t", span=(0, 0.5), **QUIET)
        assert_accurate(curve["estimate"].isel(t=0), SWITCH_PF, max_cov=0.1)
        shift = pm.Normal("shift", 0, 0.01)
        pm.Normal("y", shift, 0.01, observed=0.0)
        assert_accurate(pmr.estimate(g + shift, **QUIET)["estimate"], SWITCH_PF)


def test_a_vague_subset_run_is_not_said_to_agree():
    with pm.Model():
        dt = pmr.estimate(7 - pm.Normal("x", shape=5).sum() / 5**0.5, **QUIET)
    assert dt["statistics"]["check_cov"] > 1
    assert "agreed" not in dt.attrs["notes"]
    assert "widened draws" in dt.attrs["notes"]


@pytest.mark.filterwarnings("ignore::pymc_reliability.ReliabilityWarning")
def test_a_sample_of_random_problems():
    problems = [random_problem(seed, most_inputs=60) for seed in range(2000, 2030)]
    verdicts = [judged(each, each.model(bool(i % 2)), i) for i, each in enumerate(problems)]
    assert not any(verdict.is_silent_miss for verdict in verdicts)
    # With a true coverage of 95%, fewer than 25 of 30 happens three times in a thousand.
    assert sum(verdict.covered for verdict in verdicts) >= 25
    assert sum(verdict.warned for verdict in verdicts) <= 3


@pytest.mark.parametrize("shape", TUNING + KEPT_OUT)
def test_the_exact_pf_of_each_shape_by_plain_sampling(shape):
    rng, mode, size = np.random.default_rng(0), None, 400_000
    while mode is None:
        with suppress(Unreachable):
            mode = shape(rng, 0.005)
    with pm.Model():
        events = [change_dist_size(event(f"e{i}"), size) for i, event in enumerate(mode.events)]
    drawn = [pm.draw(x, random_seed=i, mode=Mode("py", None)) for i, x in enumerate(events)]
    hits = np.sum(mode.margin(np, rng.standard_normal((mode.latents, size)), drawn) <= 0)
    assert abs(hits - 2000) < 4 * np.sqrt(2000)


@pytest.mark.filterwarnings("ignore::pymc_reliability.ReliabilityWarning")
@pytest.mark.parametrize("name", ["an unsorted record", "resonance, damping 0.01"])
def test_a_tight_cap_gives_the_right_pf_or_a_warning(name):
    model, g, exact = build(name)
    for seed in range(5):
        dt = pmr.estimate(g, model=model, max_evals=10_000, random_seed=seed, progressbar=False)
        assert dt["estimate"]["pf"] > exact / 2 or dt.attrs["status"] != "ok"


@pytest.mark.filterwarnings("ignore::pymc_reliability.ReliabilityWarning")
@pytest.mark.parametrize("seed", [2_000_273, 2_000_397, 2_000_665])
def test_the_worst_rows_of_tables_in_a_parallel_system_are_found(seed):
    problem = random_problem(seed)
    assert not problem.in_series
    assert "record" in problem.name
    # Four standard errors of the default target.
    assert judged(problem, problem.model(), seed).ratio == pytest.approx(1, abs=0.2)
