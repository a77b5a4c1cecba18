"""The external program of docs/solvers.md, run from the page's own text."""

import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_reliability as pmr

PAGE = Path(__file__).parents[2] / "docs" / "solvers.md"
# The deflection is 1.5·load/stiffness, which is lognormal.
BETA = np.log(0.01 * 300 / 1.5) / np.hypot(0.2, 0.1)


@pytest.fixture(scope="module")
def example():
    section = PAGE.read_text(encoding="utf-8").partition("## An external program")[2]
    names = {"np": np, "pm": pm, "pmr": pmr}
    exec(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], names)
    return names


def beam(example, stiffness):
    with pm.Model() as model:
        deflection = example["tip_deflection"](pm.LogNormal("load", 0, 0.2), stiffness())
        pm.Deterministic("g", 0.01 - deflection)
    return model


def test_the_example_finds_the_exact_index(example):
    assert float(example["beam"].estimate["beta"]) == pytest.approx(BETA, abs=2e-3)


def test_simultaneous_calls_keep_apart_and_leave_nothing(example, run, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    model = beam(example, lambda: pm.LogNormal("stiffness", np.log(150), 0.1) * np.array([1, 2]))
    with ThreadPoolExecutor(4) as executor:
        failure = run(model, "monte_carlo", max_evals=100, executor=executor).failure
    np.testing.assert_allclose(failure["g"], 0.01 - 1.5 * failure["load"] / failure["stiffness"])
    assert not list(tmp_path.iterdir())


def test_the_programs_complaint_reaches_the_user(example, run):
    model = beam(example, lambda: pm.Normal("stiffness", 300, 300, shape=2))
    with pytest.raises(pmr.ReliabilityError, match="stiffness is not positive"):
        run(model, "monte_carlo")


def test_a_program_that_hangs_is_a_failed_evaluation(example, run, monkeypatch):
    real = example["subprocess"].run
    monkeypatch.setitem(example, "BEAM", "BEGIN { while (1) {} }")
    monkeypatch.setattr("subprocess.run", lambda *a, **k: real(*a, **k | {"timeout": 0.1}))
    with pytest.raises(pmr.ReliabilityError, match="TimeoutExpired"):
        run(beam(example, lambda: np.array([300.0, 600.0])), "monte_carlo")
