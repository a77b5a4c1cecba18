import math
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_reliability as pmr
from pymc_reliability.graph.model_function import model_function
from tests.accuracy import assert_accurate

QUIET = {"random_seed": 1, "progressbar": False}
SAMPLING = {"chains": 1, "compute_convergence_checks": False, **QUIET}
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def assert_near(dt, reference):
    assert_accurate(dt.estimate, reference, 0.2)


@pytest.mark.parametrize("method", ["auto", "subset", "line"])
def test_scalar_and_vectorized_forms_give_one_result(model_of, method):
    def scalar(x1, x2):
        assert type(x1) is float
        return 3 - x1

    one = pmr.estimate("g", method, model=model_of(scalar), **QUIET)
    many = pmr.estimate("g", method, model=model_of(lambda a, b: 3 - a, vectorized=True), **QUIET)
    assert one.equals(many)
    assert_near(one, 1.3499e-3)


@pytest.mark.parametrize("method", ["auto", "subset", "monte_carlo", "sorm"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_no_point_is_evaluated_twice(run, method, vectorized):
    seen = []

    def solver(count, x):
        seen.extend(zip(np.ravel(count), np.ravel(x), strict=True))
        return x + 0.1 * count, 0.1 * x

    with pm.Model() as model:
        node = pmr.blackbox(solver, vectorized, outputs=2)
        count, x = pm.Poisson("count", 2), pm.Normal("x")
        stress = pm.Deterministic("stress", node(count, x)[0])
        pm.Deterministic("g", 2.5 - stress - node(count, x)[1])
    dt = run(model, method, max_evals=1500)
    assert 0 < len(seen) == len(set(seen)) <= dt.estimate["n_evals"]


def test_discrete_inputs_need_one_call_for_each_value(run):
    seen = []
    with pm.Model() as model:
        solver = pmr.blackbox(lambda k: seen.append(k) or 4.5 - len(range(k)))
        pm.Deterministic("g", solver(pm.Poisson("k", 2)))
    assert_near(run(model, "monte_carlo", max_evals=5000), stats.poisson(2).sf(4))
    assert len(seen) == len(set(seen)) < 15


@pytest.mark.parametrize("vectorized", [False, True])
def test_arrays_several_outputs_and_graph_operations_mix(vectorized):
    @pmr.blackbox(vectorized=vectorized, outputs=[(), (2,)])
    def first(matrix, vector, scale):
        vector *= 2  # in place, which must not reach the graph
        return scale * matrix.sum(axis=(-2, -1)), (matrix @ vector[..., None])[..., 0] / 2

    with pm.Model() as model:
        matrix, vector = pm.Normal("a", shape=(2, 3)), pm.Data("v", [1.0, 2.0, 3.0])
        total, product = first(matrix, vector, scale=0.5)
        g = pmr.blackbox(np.hypot, vectorized)(total, product[1]) + pt.exp(product[0]) + vector[2]
    u = np.random.default_rng(0).standard_normal((5, 6))
    a = u.reshape(5, 2, 3)
    expected = np.hypot(u.sum(1) / 2, a[:, 1] @ [1, 2, 3]) + np.exp(a[:, 0] @ [1, 2, 3]) + 3
    np.testing.assert_allclose(model_function(model, g).limit_state()(u), expected)


def _values(s, v):
    return s * v[..., 0], v**2


def _slopes(s, v):
    by_v = np.stack([s, 0 * s], axis=-1)
    return (v[..., 0], by_v), (0.0, 2 * v[..., None] * np.eye(2))


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("joint", [False, True])
def test_gradient_matches_that_of_the_same_graph(vectorized, joint):
    calls = []

    def solver(s, v):
        calls.append(np.size(s))
        return (_values(s, v), _slopes(s, v)) if joint else _values(s, v)

    node = pmr.blackbox(solver, vectorized, outputs=[(), (2,)], gradient=joint or _slopes)
    with pm.Model() as model:
        s, v = pm.LogNormal("s"), pm.Normal("v", shape=2)
        boxed, plain = (pt.sin(a) + b @ [1.0, 3.0] for a, b in (node(s, v), _values(s, v)))
    u = np.random.default_rng(0).standard_normal((4, 3))
    found, expected = (
        model_function(model, g).limit_state().value_and_gradient(u) for g in (boxed, plain)
    )
    np.testing.assert_allclose(found[0], expected[0])
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-7)
    assert sum(calls) == len(u)


def test_a_gradient_saves_the_differences():
    def form(**options):
        with pm.Model():
            solver = pmr.blackbox(lambda x, a: a - x.sum() / 10, **options)
            g = solver(pm.Normal("x", shape=100), 3)
            return pmr.estimate(g, pmr.FORM(explore=False), **QUIET).estimate

    exact, differenced = form(gradient=lambda x, a: (np.full(100, -0.1), None)), form()
    assert float(exact["beta"]) == pytest.approx(3)
    assert exact["n_evals"] < 10 < 100 < differenced["n_evals"]


def test_inside_scan(run):
    step = pmr.blackbox(lambda total, x: total + x)
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        sums = pytensor.scan(lambda a, b: step(b, a), [x], [np.float64(0)], return_updates=False)
        pm.Deterministic("g", 2 - sums[-1])
    assert_near(run(model, "monte_carlo", backend="numpy"), stats.norm.sf(np.sqrt(2)))


def test_numba_backend_gives_the_same_result(model_of, run):
    model = model_of(lambda x1, x2: 2 - x1 + 0 * math.sqrt(6 - x2))
    assert run(model, backend="numba").estimate["pf"] == pytest.approx(run(model).estimate["pf"])


def test_in_a_step_method(model_of):
    with model_of(lambda x1, x2: 3 - x1 + 0 * math.sqrt(7 + x1)):
        dt = pm.sample(1500, tune=200, step=pmr.ConditionalSampling("g"), **SAMPLING, **UNCOMPILED)
    error = float(az.mcse(dt, var_names="x1")["x1"])
    mean = stats.truncnorm(3, np.inf).mean()
    assert abs(float(dt.posterior["x1"].mean()) - mean) < 4 * error < 0.15
    np.testing.assert_allclose(dt.posterior["g"], 3 - dt.posterior["x1"])


@pytest.mark.parametrize("gradient", [None, lambda x: 2.0])
def test_in_ordinary_sampling(gradient):
    with pm.Model():
        response = pmr.blackbox(lambda x: 2 * x, gradient=gradient)(pm.Normal("x"))
        pm.Normal("y", pm.Deterministic("response", response), 1, observed=2.0)
        dt = pm.sample(400, tune=150, **SAMPLING, **UNCOMPILED)
        prior = pm.sample_prior_predictive(5, **UNCOMPILED).prior
    assert ("energy" in dt.sample_stats) == (gradient is not None)
    error = float(az.mcse(dt, var_names="x")["x"])
    assert abs(float(dt.posterior["x"].mean()) - 0.8) < 4 * error < 0.4
    np.testing.assert_allclose(prior["response"], 2 * prior["x"])


def test_a_new_run_sees_a_changed_solver(model_of, run):
    limit = [1.0]
    model = model_of(lambda x1, x2: limit[0] - x1)
    run(model, "monte_carlo")
    limit[0] = 0.0
    assert_near(run(model, "monte_carlo"), 0.5)


def test_batch_size_caps_each_call(model_of, run):
    sizes = []
    run(model_of(lambda a, b: sizes.append(len(a)) or 3 - a, vectorized=True, batch_size=7))
    assert max(sizes) == 7


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda a, b: None, {}, "returned None"),
        (lambda a, b: "1.5", {}, "must return numbers"),
        (lambda a, b: a > 3, {}, "true or false"),
        (lambda a, b: (a, b), {}, "outputs="),
        (lambda a, b: 3 - a.sum(), {"vectorized": True}, r"shape \(\) for an output at \d+ points"),
        (lambda a, b: a, {"gradient": True}, "its value and its gradient"),
        (lambda a, b: 3 - a, {"gradient": lambda a, b: -1.0}, "one slope per argument"),
        (lambda a: a, {}, "too many positional"),
        (lambda a, b: a, {"outputs": (3,)}, "list of shapes"),
        (lambda a, b: a, {"retries": -1}, "retries"),
        (lambda a, b: a, {"timeout": 0}, "timeout"),
        (lambda a, b: a, {"batch_size": 4}, "vectorized=True"),
        (lambda a, b: a, {"gradient": "exact"}, "gradient"),
        ("solver.exe", {}, "wraps a function"),
    ],
)
def test_bad_solvers_are_named(model_of, run, function, options, message):
    with pytest.raises(pmr.ReliabilityError, match=message):
        run(model_of(function, **options))


def test_arguments_that_are_not_numbers_point_to_partial():
    def solver(x, mesh):
        return x + len(mesh)

    with pytest.raises(pmr.ReliabilityError, match="partial"):
        pmr.blackbox(solver)(1.0, "fine")
    assert pmr.blackbox(partial(solver, mesh="fine"))(1.0).eval(mode="FAST_COMPILE") == 5
