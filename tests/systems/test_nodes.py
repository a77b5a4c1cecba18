"""series, parallel and k_out_of_n as variables of a model."""

import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr
from pymc_reliability.analyses.systems.gates import Gate
from pymc_reliability.analyses.systems.nodes import system_of
from pymc_reliability.graph.model_function import model_function


def bridge():
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        a, b, _ = (pm.Deterministic(name, 2 - x[i]) for i, name in enumerate("abc"))
        pmr.series("g", pmr.parallel("left", a, b), pmr.parallel("right", a, "c"), 4 + x[0])
    return model


@pytest.mark.parametrize(
    ("k", "n"), [(1, 1), (1, 4), (2, 3), (2, 5), (4, 5), (5, 5), (6, 11), (13, 17)]
)
def test_value_is_the_kth_least_mode_and_keeps_nan(k, n):
    with pm.Model() as model:
        x = pm.Normal("x", shape=n)
        g = pmr.k_out_of_n("g", k, *(x[i] for i in range(n)))
    limit_state = model_function(model, g).limit_state()
    u = np.random.default_rng(0).standard_normal((300, n))
    np.testing.assert_array_equal(limit_state(u), np.sort(u)[:, k - 1])
    np.testing.assert_array_equal(limit_state.system.gate(u), np.sort(u)[:, k - 1])
    np.testing.assert_array_equal(
        limit_state.value_and_gradient(u)[1], u == limit_state(u)[:, None]
    )
    one_nan_each = np.where(np.eye(n), np.nan, u[:n])
    assert np.isnan(limit_state(one_nan_each)).all()
    assert np.isnan(limit_state.system.gate(one_nan_each)).all()


def test_nested_structure_survives_copies_of_the_model():
    model = bridge()
    expected = Gate("g", 1, (Gate("left", 2, (0, 1)), Gate("right", 2, (0, 2)), 3))
    for each in (model, model.copy(), pm.do(model, {"b": 0.5})):
        structure = system_of(each["g"])
        assert structure.gate == expected
        assert structure.labels == ("a", "b", "c", "g_mode_2")
    assert system_of(model["a"]) is None
    assert system_of(model["g"] - 1) is None


def test_cut_sets_and_path_sets():
    gate = system_of(bridge()["g"]).gate
    assert gate.cut_sets(10) == [(0, 1), (0, 2), (3,)]
    assert gate.dual().cut_sets(10) == [(0, 3), (1, 2, 3)]
    assert Gate("g", 25, tuple(range(50))).cut_sets(1000) is None


def test_pymc_draws_a_system():
    model = bridge()
    x, g = pm.draw([model["x"], model["g"]], draws=50, random_seed=0, mode="FAST_COMPILE")
    a, b, c = (2 - x).T
    np.testing.assert_allclose(g, np.min([np.maximum(a, b), np.maximum(a, c), 4 + x[:, 0]], axis=0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: pmr.series("g"), "'g' is empty"),
        (lambda x: pmr.parallel("g"), "'g' is empty"),
        (lambda x: pmr.k_out_of_n("g", 1), "'g' is empty"),
        (lambda x: pmr.k_out_of_n("g", 0, x[0], x[1]), "from 1 to 2, not 0"),
        (lambda x: pmr.k_out_of_n("g", 3, x[0], x[1]), "from 1 to 2, not 3"),
        (lambda x: pmr.k_out_of_n("g", 1.5, x[0], x[1]), "whole number"),
        (lambda x: pmr.k_out_of_n("g", x[0], x[1]), "whole number"),
        (lambda x: pmr.series("g", x[0], x), "'x' of 'g' must be a scalar"),
        (lambda x: pmr.series("g", [x[0], x[1]]), r"Unpack a list of modes with \*"),
        (lambda x: pmr.series("g", x[0] > 3), "true or false"),
        (lambda x: pmr.series("g", "y"), "names 'y'"),
        (lambda x: pmr.series(x[0], x[1]), "first argument is its name"),
        (lambda x: pmr.system_bounds(x[0]), "is not a system"),
        (lambda x: pmr.system_bounds(pmr.series("g", x[0]), "best"), "approach must be"),
    ],
)
def test_bad_input_is_named(build, message):
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match=message):
        build(pm.Normal("x", shape=2))
