"""A minimum or a maximum along an axis, which ``auto`` samples mode by mode."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.graph.model_function import model_function
from validation.process_problems import OSCILLATOR, oscillator
from validation.random_series import RandomSeries
from validation.tools import estimator, replicate

COUNT, COMMON = 100, 0.95
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(150)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def correlated():
    own = np.sqrt(1 - COMMON**2) * pm.Normal("own", shape=COUNT)
    return COMMON * pm.Normal("common") + own


def exceeds(limit):
    """The probability that the greatest of those does."""
    scores = (np.asarray(limit)[..., None] - COMMON * NODES) / np.sqrt(1 - COMMON**2)
    return -np.expm1(COUNT * stats.norm.logcdf(scores)) @ WEIGHTS


def assert_right(model, exact, says, rmse=0.05, seeds=12, **options):
    trees = []

    def run(seed):
        trees.append(pmr.estimate("g", model=model, random_seed=seed, progressbar=False, **options))
        return trees[-1]

    found = replicate(run, exact, seeds)
    assert all(says in dt.attrs["notes"] for dt in trees) and not found.warned.any()
    assert found.rmse < 1.5 * rmse and abs(found.mean - 1) < 3.5 * rmse / np.sqrt(seeds)
    assert found.coverage >= 0.75


SPELLINGS = {
    "limit less max": (lambda x: 5 - x.max(), 1),
    "min of margins": (lambda x: (5 - x).min(), 1),
    "a ratio": (lambda x: 1 - pt.max(x / 10) / 0.5, 1),
    "abs": (lambda x: 5 - abs(x).max(), 2),
    "two axes in turn": (lambda x: 5 + (-x).reshape((4, 25)).T.min(axis=1).min(), 1),
    "stacked": (lambda x: pt.stack([5 - x[:30].max(), 2 * (5 - x[30:].max())]).min(), 1),
    "both ends": (lambda x: pt.minimum(5 - x.max(), 5 + x.min()), 2),
    "data": (lambda x: 10 - pm.Data("factor", 2.0) * x.max(), 1),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_planes_are_seen_however_they_are_written(spelling):
    write, sides = SPELLINGS[spelling]
    with pm.Model() as model:
        pm.Deterministic("g", write(correlated()))
    assert_right(model, sides * exceeds(5), "exact laws", seeds=4)


def test_data_that_turn_a_maximum_around_are_noticed():
    with pm.Model():
        g = 2 - pm.Data("factor", -1.0) * pm.Normal("x", -4.5, 1, shape=COUNT).max()
        dt = pmr.estimate(g, random_seed=1, progressbar=False)
    assert float(dt.estimate["pf"]) == pytest.approx(stats.norm.cdf(2.5) ** COUNT, rel=0.15)


def test_the_oscillator_takes_2000_evaluations():
    assert_right(
        oscillator(2.8135),
        OSCILLATOR[2.8135],
        "exact laws",
        seeds=6,
        max_evals=2000,
        target_cov=None,
    )


def test_modes_that_are_linear_given_a_few_inputs():
    with pm.Model() as model:
        pm.Deterministic("g", 7 - pm.LogNormal("scale", 0, 0.15) * correlated().max())
    assert_right(model, exceeds(7 * np.exp(0.15 * NODES)) @ WEIGHTS, "linear given 1 ")


def test_a_function_of_a_maximum_of_inputs_is_not_taken_for_linear():
    with pm.Model() as model:
        g = pm.Deterministic("g", np.exp(5) - pt.exp(pm.Normal("x", shape=COUNT).max()))
    assert not model_function(model, g).limit_state().system.elements().is_linear


def test_modes_that_are_nearly_linear():
    with pm.Model() as model:
        pm.Deterministic("g", np.exp(0.4 * 5) - pt.exp(0.4 * correlated()).max())
    assert_right(model, exceeds(5), "nearly linear")


@pytest.mark.parametrize("fall", ["steep", "cliff", "product"])
def test_a_term_that_is_hidden_at_the_origin(fall):
    rotation = stats.ortho_group.rvs(72, random_state=1)
    problem = RandomSeries(fall, 0.6, "exp", 0.9, 70, True, rotation, 1e-5)
    found = replicate(estimator(problem.model()), problem.pf, 6)
    assert found.rmse < 1.5 * 0.05 and abs(found.mean - 1) < 3.5 * 0.05 / np.sqrt(6)


def test_a_second_way_to_fail_along_each_line_is_not_lost():
    with pm.Model() as model:
        pm.Deterministic("g", (4.3**2 - (correlated() + 0.05) ** 2).min())
    found = replicate(estimator(model, target_cov=0.1), exceeds(4.25) + exceeds(4.35), 6)
    assert abs(found.mean - 1) < 3.5 * 0.1 / np.sqrt(6)


def test_curved_modes_that_no_subset_run_can_confirm_say_so():
    with pm.Model(), pytest.warns(pmr.ReliabilityWarning):
        g = (np.exp(7 / 9) - pt.exp(correlated() / 9)).min()
        dt = pmr.estimate(g, max_evals=9000, random_seed=1, progressbar=False)
    assert "nearly linear" in dt.attrs["notes"] and dt.attrs["status"] == "unconfirmed"


def test_a_branch_within_the_modes_is_left_to_the_search():
    with pm.Model():
        x, switch = correlated(), pm.Normal("switch")
        dt = pmr.estimate((5 - x - 20 * (switch > 4)).min(), random_seed=1, progressbar=False)
    assert float(dt.estimate["pf"]) == pytest.approx(stats.norm.sf(4) + exceeds(5), rel=0.15)


def test_modes_without_a_value_are_an_error():
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match="NaN"):
        g = 6 - (pt.sqrt(pm.Normal("variance", 1, 0.3)) * correlated()).max()
        pmr.estimate(g, random_seed=1, progressbar=False)


def test_a_loop_steps_the_whole_batch_and_is_known_to_be_linear():
    def step(push, before_last, last, memory):
        return memory * last - 0.3 * before_last + push, 2 * last

    with pm.Model() as model:
        memory, pushes = pm.Uniform("memory", 0.5, 0.9), pm.Normal("push", shape=70)
        start = {"initial": pt.zeros(2), "taps": [-2, -1]}
        x, doubled = pytensor.scan(step, [pushes], [start, None], [memory], return_updates=False)
        function = model_function(model, 9 - (x + doubled).max(), extras=[memory])
    u = np.random.default_rng(0).normal(size=(5, 71))
    values, states = function.physical(u), [np.zeros(5)] * 2
    for push in values["push"].T:
        states.append(step(push, *states[-2:], values["memory"])[0])
    exact = 9 - np.max(np.array(states[2:]) + 2 * np.array(states[1:-1]), axis=0)
    np.testing.assert_allclose(function.limit_state()(u), exact)
    loops = [
        x
        for x in pytensor.graph.traversal.toposort(function.batched.outputs)
        if "Scan" in str(x.op)
    ]
    assert [type(x.op).__name__ for x in loops] == ["Scan"]
    assert function.series._is_linear and len(function.series._parameters) == 1


@pytest.mark.parametrize("mode", ["full", "valid"])
@pytest.mark.parametrize("length", [5, 200])
def test_batched_convolutions_and_products_are_numpys(mode, length):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(300, 300))
    with pm.Model() as model:
        a, b = pm.Normal("a", shape=300), pm.Normal("b", shape=length)
        y = pm.Deterministic("y", pt.signal.convolve1d(matrix @ a @ matrix, b, mode))
        function = model_function(model, y.sum())
    found = function.physical(rng.normal(size=(3, function.dim)))
    for a, b, y in zip(found["a"], found["b"], found["y"], strict=True):
        np.testing.assert_allclose(y, np.convolve(matrix @ a @ matrix, b, mode), atol=1e-8)
