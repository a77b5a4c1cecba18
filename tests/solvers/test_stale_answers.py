"""No saved or cached answer stands in for a solver that has changed."""

import importlib
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_reliability as pmr
from pymc_reliability.errors import InputError, InputWarning


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


@pytest.mark.parametrize(
    "after",
    [
        pytest.param(lambda g: 1.001 * g, id="slightly"),
        pytest.param(lambda g: g + 0.1 * (g < 0.3), id="near failure alone"),
    ],
)
def test_a_change_that_no_code_shows_is_refused(model_of, run, path, after):
    changes = [lambda g: g]
    model = model_of(lambda x1, x2: changes[-1](3 - x1))
    run(model, checkpoint=path)
    changes.append(after)
    with pytest.raises(InputError, match=r"\(.+, .+\) now gives .* in place of"):
        run(model, checkpoint=path)


def test_new_code_and_rounding_are_no_change(model_of, run, path):
    first = run(model_of(lambda x1, x2: 3 - x1), checkpoint=path)
    assert run(model_of(lambda a, b: float(f"{-a + 3:.4e}")), checkpoint=path).identical(first)


def test_a_costly_solver_is_taken_at_its_version(model_of, run, path):
    first = run(model_of(lambda x1, x2: 3 - x1, version="1"), checkpoint=path)
    unusable = model_of(lambda x1, x2: 1 / 0, version="1", recheck=False)
    assert run(unusable, checkpoint=path).identical(first)
    with pytest.raises(InputError, match="version"):
        run(model_of(lambda x1, x2: 3 - x1, version="2"), checkpoint=path)


def test_damage_to_the_test_points_does_not_switch_off_the_checks(model_of, run, path):
    call = {"max_evals": 60, "chains": 1, "random_seed": 1, "checkpoint": path}
    run(model_of(lambda x1, x2: -x1, version="1"), "monte_carlo", **call)
    path.write_bytes(path.read_bytes().replace(b"witnesses", b"#"))
    with pytest.raises(InputError, match="its version has changed"):
        run(model_of(lambda x1, x2: -x1, version="2"), "monte_carlo", **call)
    with pytest.warns(pmr.ReliabilityWarning) as caught:
        model = model_of(lambda x1, x2: -x1, version="1")
        pmr.estimate("g", "monte_carlo", model=model, progressbar=False, **call)
    assert "used unchecked" in str(caught.pop(InputWarning).message)


def test_a_slow_graph_is_not_confirmed_at_the_origin_alone(run, path, monkeypatch):
    @pytensor.wrap_py([pt.dscalar], [pt.dscalar])
    def slow(x):
        time.sleep(0.002)
        return np.asarray(3 - float(os.getenv("LOAD_FACTOR")) * x)

    with pm.Model() as model:
        pm.Deterministic("g", slow(pm.Normal("x")))
    monkeypatch.setenv("LOAD_FACTOR", "1")
    run(model, "form", checkpoint=path)
    monkeypatch.setenv("LOAD_FACTOR", "2")
    with pytest.raises(InputError, match="different value at a saved point"):
        run(model, "form", checkpoint=path)


def test_a_call_with_fixed_arguments_is_made_again_in_each_run(run):
    capacities = [2.0]
    with pm.Model() as model:
        capacity = pmr.blackbox(lambda size: capacities[-1] * size)(1.0)
        pm.Deterministic("g", capacity - pm.Normal("load"))
    for each in (2.0, 3.0):
        capacities.append(each)
        assert float(run(model, "form").estimate["beta"]) == pytest.approx(each, abs=1e-3)


SOLVER = """
import threading
LOCK, LIMIT = threading.Lock(), 2.0

def margin(x1, x2):
    with LOCK:
        return LIMIT - x1
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    """It holds a lock, so workers must import it."""
    (tmp_path / "locked_solver.py").write_text(SOLVER)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("locked_solver")
    del sys.modules["locked_solver"]


def test_workers_see_what_was_set_after_the_import(module, model_of, run):
    with ThreadPoolExecutor(2) as threads:
        for module.LIMIT, where in [(2.5, {"cores": 2}), (3.0, {"executor": threads})]:
            found = run(model_of(module.margin, timeout=60), "form", **where)
            assert float(found.estimate["beta"]) == pytest.approx(module.LIMIT, abs=1e-3)


def test_a_worker_that_would_differ_stops_the_run(module, model_of, run):
    class Limit(float):
        pass

    module.LIMIT = Limit(3.0)
    with pytest.raises(pmr.ReliabilityError, match="worker"):
        run(model_of(module.margin), "form", cores=2)
