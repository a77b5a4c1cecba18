"""Active learning for one pf, against exact answers."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.errors import EvaluationError, InputError
from tests.accuracy import assert_accurate, assert_unbiased
from validation.solver_problems import PUBLISHED

Φ = stats.norm.cdf
quiet = pytest.mark.filterwarnings("ignore::pymc_reliability.ReliabilityWarning")


class Counted:
    def __init__(self, function):
        self.function, self.points, self.batches, self.__name__ = function, [], [], "solver"

    def __call__(self, *arguments):
        self.points += zip(*(x.tolist() for x in arguments), strict=True)
        self.batches.append(len(arguments[0]))
        return self.function(*arguments)


def stress(load, area):
    return load / area


def bar(function=stress, **options):
    """A lognormal stress against a lognormal strength, so pf = Φ(−1.5/√0.14)."""
    solver = Counted(function)
    with pm.Model() as model:
        load, area = pm.LogNormal("load", 0, 0.3), pm.LogNormal("area", 0, 0.1)
        output = pmr.blackbox(solver, vectorized=True, **options)(load, area)
        pm.Deterministic("g", pm.LogNormal("strength", 1.5, 0.2) - output)
    return model, solver


BAR_PF = Φ(-1.5 / np.sqrt(0.14))


def learn(model, method="active", seed=0, **options):
    options = {"max_evals": 40} | options
    return pmr.estimate("g", method, model=model, random_seed=seed, progressbar=False, **options)


def interval(dt):
    return np.quantile(dt["posterior"]["pf"], [0.025, 0.975])


@pytest.fixture(scope="module")
def learned():
    model, solver = bar()
    return learn(model), model, solver


def test_it_is_accurate_and_counts_the_points_given_to_the_solver(learned):
    dt, _, solver = learned
    assert_accurate(dt["estimate"], BAR_PF)
    assert len(set(solver.points)) == len(solver.points) == int(dt["estimate"]["n_evals"]) <= 40
    assert dt.attrs["method"] == dt.attrs["method_used"] == "active"


def test_the_tree_holds_each_call_its_prediction_and_each_round(learned):
    dt, _, solver = learned
    calls, rounds = dt["calls/solver"], dt["learning"]
    np.testing.assert_array_equal(calls["point"], solver.points)
    np.testing.assert_allclose(calls["output"][:, 0], stress(*np.transpose(solver.points)))
    assert np.array_equal(np.isnan(calls["predicted"][:, 0]), calls["purpose"] == "design")
    assert int(rounds["n_evals"][-1]) == len(solver.points)
    assert float(rounds["pf"][-1, 0]) == pytest.approx(BAR_PF, rel=0.2)


def test_its_result_can_be_saved_reviewed_and_ranked(learned, tmp_path):
    dt, model, solver = learned
    calls = len(solver.points)
    dt.to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    saved = pmr.load(tmp_path / "result.nc")
    checks = pmr.diagnose(saved)
    assert {"surrogate_cov", "probes"} <= set(checks.index)
    assert set(checks["verdict"]) == {"ok"}
    assert "prediction" in pmr.plot_learning(saved, backend="matplotlib").viz.children
    found = pmr.sensitivity(saved, model=model)["sensitivity"].sel(parameter="load.mu")
    exact = stats.norm.pdf(1.5 / np.sqrt(0.14)) / np.sqrt(0.14)
    assert float(found["derivative"]) == pytest.approx(exact, rel=0.1)
    assert len(solver.points) == calls


@pytest.mark.parametrize("name", ["Gayton's hat", "four branches"])
def test_published_problems_reach_their_figures(name):
    problem = PUBLISHED[name]
    trees = [learn(problem.model(), seed=seed, max_evals=problem.calls) for seed in range(2)]
    assert_unbiased([float(dt["estimate"]["pf"]) / problem.pf for dt in trees], problem.rmse)


def test_it_learns_a_direction_that_no_axis_has():
    direction = np.random.default_rng(0).standard_normal(8)
    direction /= np.linalg.norm(direction)
    with pm.Model() as model:
        solver = pmr.blackbox(lambda x: np.tanh(x @ direction / 3) + 0.1 * np.sin(x @ direction))
        pm.Deterministic("g", np.tanh(4 / 3) + 0.1 * np.sin(4) - solver(pm.Normal("x", shape=8)))
    z = np.linspace(0, 9, 90_001)
    failing = np.tanh(z / 3) + 0.1 * np.sin(z) >= np.tanh(4 / 3) + 0.1 * np.sin(4)
    exact = stats.norm.pdf(z) @ failing * 1e-4
    assert_accurate(learn(model, max_evals=120, target_cov=0.15)["estimate"], exact, 0.15)


def test_auto_chooses_it_for_a_black_box_under_a_tight_cap():
    model, solver = bar()
    dt = learn(model, "auto", max_evals=30)
    assert (dt.attrs["method"], dt.attrs["method_used"]) == ("auto", "active")
    assert len(solver.points) <= 30
    assert_accurate(dt["estimate"], BAR_PF)
    assert learn(model, "auto", max_evals=10_000).attrs["method_used"] == "importance"


def test_a_graph_is_learned_whole_only_on_request():
    with pm.Model() as model:
        pm.Deterministic("g", 9 - pm.Normal("a") ** 2 - pm.Normal("b") ** 2)
    dt = learn(model, max_evals=60)
    assert_accurate(dt["estimate"], np.exp(-4.5))
    assert dt["calls/g"].sizes["call"] == int(dt["estimate"]["n_evals"]) <= 60
    with pytest.raises(InputError, match="max_evals"):
        learn(model, "auto", max_evals=60)


def test_batches_hold_distinct_points_and_do_not_follow_the_workers():
    model, solver = bar()
    method = pmr.ActiveLearning(batch_size=4)
    dt = learn(model, method)
    assert solver.batches[0] == 8
    assert np.median(solver.batches) == max(solver.batches[1:]) == 4
    assert_accurate(dt["estimate"], BAR_PF)
    assert learn(model, method, cores=2)["posterior"].equals(dt["posterior"])


def test_several_outputs_and_several_black_boxes():
    first, second = Counted(lambda a, b: (a + b, np.exp((a - b) / 4))), Counted(lambda c: c**3)
    with pm.Model() as model:
        both = pmr.blackbox(first, True, outputs=2)(pm.Normal("a"), pm.Normal("b"))
        cube = pmr.blackbox(second, True)(pm.Normal("c"))
        modes = {"sum": 4.5 - both[0], "ratio": np.exp(1.2) - both[1], "cube": 27 - cube}
        pmr.series("g", *(pm.Deterministic(name, x) for name, x in modes.items()))
    dt = learn(model, max_evals=90)
    assert_accurate(dt["estimate"], 1 - Φ(4.5 / 2**0.5) * Φ(4.8 / 2**0.5) * Φ(3))
    assert len(first.points) + len(second.points) == int(dt["estimate"]["n_evals"]) <= 90


def test_a_vector_of_outputs_and_a_solver_that_feeds_another():
    shape = np.sin(np.linspace(0.3, np.pi / 2, 12))
    with pm.Model() as model:
        load = pmr.blackbox(lambda x: 2 * x[0] + x[1])(pm.Normal("x", shape=2))
        deflections = pmr.blackbox(lambda p: shape * p, outputs=[(12,)])(load)
        pm.Deterministic("g", 7 - deflections.max())
    assert_accurate(learn(model, max_evals=70)["estimate"], Φ(-7 / np.sqrt(5)))


def test_a_solver_with_fixed_arguments_is_called_once():
    calls = []
    with pm.Model() as model:
        limit = pmr.blackbox(lambda x: calls.append(x) or 2 * x)(1.5)
        pm.Deterministic("g", limit - pmr.blackbox(np.sinh)(pm.Normal("x")))
    assert_accurate(learn(model)["estimate"], Φ(-np.arcsinh(3)))
    assert calls == [1.5]


@quiet
def test_a_gradient_saves_calls():
    weights = np.linspace(1, 2, 12) / np.linalg.norm(np.linspace(1, 2, 12))
    with pm.Model() as model:
        solver = pmr.blackbox(
            lambda x: (np.exp(x @ weights / 3), weights * np.exp(x @ weights / 3) / 3),
            gradient=True,
        )
        pm.Deterministic("g", np.e - solver(pm.Normal("x", shape=12)))
    # Without slopes, twelve calls could not even fix a plane in twelve inputs.
    assert_accurate(learn(model, max_evals=12)["estimate"], Φ(-3), max_cov=0.1)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y: np.array([float(f"{each:.4e}") for each in y]),
        lambda y: y * (1 + 0.002 * np.sin(1e6 * y)),
    ],
    ids=["five digits", "noise"],
)
def test_rounded_or_noisy_output(spoil):
    model, _ = bar(lambda load, area: spoil(load / area))
    assert_accurate(learn(model, max_evals=50)["estimate"], BAR_PF)


def test_failures_at_absurd_inputs_are_noted_and_do_no_harm():
    def fragile(load, area):
        return np.where(np.hypot(np.log(load) / 0.3, np.log(area) / 0.1) > 5.6, np.nan, load / area)

    dt = learn(bar(fragile)[0], max_evals=150)
    assert_accurate(dt["estimate"], BAR_PF)
    assert dt.attrs["n_failed"] > 0


def failing_beyond(limit):
    with pm.Model() as model:
        solver = pmr.blackbox(lambda x, y: np.nan if y > limit else x + 0 * y)
        pm.Deterministic("g", 3 - solver(pm.Normal("x"), pm.Normal("y")))
    return model


@quiet
def test_failures_that_matter_stop_the_run_or_are_bounded():
    with pytest.raises(EvaluationError, match="The solver failed"):
        learn(failing_beyond(2.5))
    dt = learn(failing_beyond(2.5), on_error="bound", max_evals=80)
    assert_accurate(dt["estimate"], [Φ(-3) * Φ(2.5), 1 - Φ(3) * Φ(2.5)], max_cov=0.25)


def test_a_cap_that_comes_first_warns_and_the_interval_still_holds():
    problem = PUBLISHED["Rastrigin"]
    with pytest.warns(pmr.ReliabilityWarning, match="Raise max_evals"):
        dt = learn(problem.model(), max_evals=40)
    low, high = interval(dt)
    assert low < problem.pf < high


def test_no_failure_met_is_never_a_small_sure_pf():
    with pm.Model() as model:
        spike = pmr.blackbox(lambda x, y: 1.0 - 2 * (np.hypot(x - 2, y) < 0.01))
        pm.Deterministic("g", spike(pm.Normal("x"), pm.Normal("y")))
    with pytest.warns(pmr.ReliabilityWarning, match="solver calls led to a failure"):
        dt = learn(model, max_evals=25)
    assert interval(dt)[1] > np.pi * 1e-4 * stats.norm.pdf(2) * stats.norm.pdf(0)


@quiet
def test_a_mode_in_other_units_is_found_by_probing():
    with pm.Model() as model:
        solver = pmr.blackbox(lambda x, y: min(0.01 * (4 - x), 100 * (3 + y)))
        pm.Deterministic("g", solver(pm.Normal("x"), pm.Normal("y")))
    low, high = interval(dt := learn(model, max_evals=100))
    assert float(dt["estimate"]["pf"]) > 10 * Φ(-4)
    assert low < 1 - Φ(4) * Φ(3) < high


@quiet
def test_a_jump_is_corrected_by_true_calls():
    with pm.Model() as model:
        solver = pmr.blackbox(lambda x: 1.0 - 2 * (x.sum() > 4.5))
        pm.Deterministic("g", solver(pm.Normal("x", shape=4)))
    dt = learn(model, max_evals=150)
    low, high = interval(dt)
    assert "correcting" in dt["calls/<lambda>"]["purpose"]
    assert "predictions_held" in pmr.diagnose(dt).index
    assert low < Φ(-2.25) < high
    assert float(dt["estimate"]["pf"]) == pytest.approx(Φ(-2.25), rel=0.5)


@quiet
def test_untried_rows_of_a_table_leave_it_unconfirmed():
    with pm.Model() as model:
        solver = pmr.blackbox(lambda row, x: 3 - x - 5 * (row == 617))
        pm.Deterministic("g", solver(pm.DiscreteUniform("row", 0, 999), pm.Normal("x")))
    assert learn(model, max_evals=30).attrs["status"] == "unconfirmed"


def test_an_interrupted_run_ends_as_a_whole_one_would(learned, tmp_path):
    interrupted = []

    def once(load, area):
        if len(solver.points) == 14 and not interrupted:
            interrupted.append(solver.points.pop())
            raise KeyboardInterrupt
        return load / area

    model, solver = bar(once)
    with pytest.raises(KeyboardInterrupt):
        learn(model, checkpoint=tmp_path / "run")
    dt = learn(model, checkpoint=tmp_path / "run")
    assert dt["posterior"].equals(learned[0]["posterior"])
    assert set(solver.points) == set(learned[2].points)


@quiet
@pytest.mark.parametrize("method", ["active", "auto"])
def test_a_larger_cap_goes_on_from_the_calls_of_a_smaller(method, tmp_path):
    model, solver = bar()
    learn(model, method, max_evals=12, checkpoint=tmp_path / "run")
    first = set(solver.points)
    dt = learn(model, method, max_evals=45, checkpoint=tmp_path / "run")
    assert first < set(map(tuple, dt["calls/solver"]["point"].values.tolist()))
    assert len(set(solver.points)) == int(dt["estimate"]["n_evals"]) <= 45
    assert_accurate(dt["estimate"], BAR_PF)


def test_what_cannot_be_learned_is_refused_before_any_call():
    solver = Counted(np.exp)
    with pm.Model() as model:
        output = pmr.blackbox(solver, vectorized=True)(pm.Normal("x"))
        pm.Normal("measured", output, 1, observed=1.0)
        pm.Deterministic("g", 9 - output)
    with pytest.raises(InputError, match="the data depend on"):
        learn(model)
    with pytest.raises(InputError, match="batch_size"):
        pmr.ActiveLearning(batch_size=0)
    assert not solver.points
