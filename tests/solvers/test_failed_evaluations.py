import math
import os
import re
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import psutil
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_reliability as pmr
from tests.accuracy import ON_TARGET, assert_accurate

QUIET = {"random_seed": 1, "progressbar": False}
BOUNDS = [1.342e-3, 7.551e-3]


def raising(x1, x2):
    if np.any(x2 > 2.5):
        raise ArithmeticError("no convergence")
    return 3 - x1


def returning_nan(x1, x2):
    return np.where(x2 > 2.5, np.nan, 3 - x1)


@pytest.mark.parametrize("method", ["auto", "subset", "monte_carlo", "line"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_failure_stops_the_run_and_shows_its_input(model_of, method, vectorized):
    with pytest.raises(pmr.ReliabilityError, match="no convergence") as caught:
        pmr.estimate("g", method, model=model_of(raising, vectorized=vectorized), **QUIET)
    message = str(caught.value)
    in_model = float(re.search(r"x2 = ([\d.]+\d)", message)[1])
    in_call = float(re.search(r"raising\(.*?, (.*?)\)", message)[1])
    assert in_model == pytest.approx(in_call, rel=1e-5) and in_call > 2.5
    assert isinstance(caught.value.__cause__, ArithmeticError)


def test_sampling_stops_at_the_first_failure(model_of):
    seen = []
    model = model_of(lambda x1, x2: seen.append(x2) or 1j)
    with pytest.raises(pmr.ReliabilityError, match="returned NaN"):
        pmr.estimate("g", "monte_carlo", model=model, **QUIET)
    assert len(seen) == 1


@pytest.mark.parametrize(("on_error", "most"), [("raise", 3), ("bound", 30)])
def test_a_solver_that_never_works_stops_at_once(model_of, on_error, most):
    calls = []
    model = model_of(lambda x1, x2: calls.append(x1) or sys.exit("no licence"))
    with pytest.raises(pmr.ReliabilityError, match=r"each of its first.*no licence"):
        pmr.estimate("g", model=model, on_error=on_error, **QUIET)
    assert len(calls) == most


def test_failures_at_absurd_inputs_are_only_reported(model_of):
    model = model_of(lambda x1, x2: 3 - x1 + 0 * math.sqrt(6 - x2))
    dt = pmr.estimate("g", model=model, **QUIET)
    assert_accurate(dt.estimate, 1.3499e-3)
    assert dt.attrs["n_failed"] > 0
    assert "ValueError" in repr(pmr.summary(dt))


@pytest.mark.parametrize("method", ["auto", "subset", "importance", "line", "monte_carlo"])
def test_bounds_where_the_graph_is_nan(method):
    with pm.Model():
        x = pm.Normal("x", shape=2)
        dt = pmr.estimate(
            pt.switch(x[1] > 2.5, np.nan, 3 - x[0]), method, on_error="bound", **QUIET
        )
    assert list(dt.estimate["bound"].values) == ["lower", "upper"]
    assert_accurate(dt.estimate, BOUNDS, 0.25 if method == "subset" else ON_TARGET)
    assert (dt.posterior["pf"].diff("bound") >= 0).all()


def test_every_kind_of_failure_gives_the_same_bounds(model_of, run, tmp_path):
    first, *others = (
        run(model_of(f, vectorized=vectorized), on_error="bound", max_evals=2000)
        for f in (raising, returning_nan)
        for vectorized in (False, True)
    )
    assert all(first.equals(other) for other in others)
    assert_accurate(first.estimate, BOUNDS, 0.15)
    first.to_netcdf(tmp_path / "bounds.nc")
    assert len(pmr.summary(pmr.load(tmp_path / "bounds.nc"))) == 2


def test_bounds_meet_where_nothing_fails_and_keep_the_cap(model_of, run):
    dt = run(model_of(lambda x1, x2: 3 - x1), on_error="bound", max_evals=2001, target_cov=None)
    assert dt.estimate["pf"][0] == dt.estimate["pf"][1]
    assert 1900 < dt.estimate["n_evals"] <= 2001


def test_an_unseen_lower_bound_is_not_a_confident_zero(model_of):
    model = model_of(lambda a, b: np.where(b > 2, np.nan, 9 - a), vectorized=True)
    with pytest.warns(pmr.ReliabilityWarning, match="upper bound"):
        dt = pmr.estimate("g", "monte_carlo", model=model, on_error="bound", max_evals=2e4, **QUIET)
    assert 0 < dt.estimate["pf"][0] < 1e-3 < 0.015 < dt.estimate["pf"][1]


def test_form_cannot_bound(model_of):
    with pytest.raises(pmr.ReliabilityError, match="sampling method"):
        pmr.estimate("g", "form", model=model_of(raising), on_error="bound", **QUIET)


def test_a_comparison_does_not_hide_a_failure():
    with pm.Model(), pytest.raises(pmr.ReliabilityError, match="no convergence"):
        margin = pmr.blackbox(raising)(pm.Normal("x1"), pm.Normal("x2"))
        pmr.estimate(pt.switch(margin <= 0, -1.0, 1.0), **QUIET)


def test_a_switch_can_guard_a_solver(run):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Deterministic("g", pt.switch(x > 0, 1 - pmr.blackbox(math.sqrt)(x), 1.0))
    dt = run(model, "monte_carlo")
    assert float(dt.estimate["pf"]) == pytest.approx(stats.norm.sf(1), abs=0.06)


def test_a_failed_point_does_not_reach_the_next_solver(run):
    seen = []
    with pm.Model() as model:
        first = pmr.blackbox(raising)(pm.Normal("x1"), pm.Normal("x2"))
        pm.Deterministic("g", pmr.blackbox(lambda y: seen.append(y) or y)(first))
    assert run(model, on_error="bound").attrs["n_failed"] > 0
    assert not np.isnan(seen).any()


def test_outside_a_run_a_failure_is_an_error():
    with pytest.raises(pmr.ReliabilityError, match=r"raising\(0.0, 3.0\)"):
        pmr.blackbox(raising)(0.0, 3.0).eval(mode="FAST_COMPILE")


@pytest.mark.parametrize("vectorized", [False, True])
def test_retries_mend_passing_faults(model_of, run, vectorized):
    def flaky(x1, x2):
        tries.update(np.ravel(x1))
        early = np.reshape([tries[x] < 3 for x in np.ravel(x1)], np.shape(x1))
        return np.where(early & (x2 > 1), np.nan, 2 - x1)

    tries = Counter()
    mended = run(model_of(flaky, vectorized=vectorized, retries=2), "monte_carlo")
    assert mended.equals(run(model_of(lambda x1, x2: 2 - x1), "monte_carlo"))
    assert set(tries.values()) == {1, 3}
    tries.clear()
    with pytest.raises(pmr.ReliabilityError, match="returned NaN"):
        run(model_of(flaky, vectorized=vectorized, retries=1), "monte_carlo")


@pytest.mark.parametrize("cores", [1, 2])
def test_time_outs_and_crashes_count_like_nan(model_of, run, cores):
    def fragile(x1, x2):
        if x2 > 1.3:
            os._exit(7) if x1 > 0 else time.sleep(600)
        return 1 - x1

    options = {"method": "monte_carlo", "on_error": "bound", "max_evals": 80, "random_seed": 0}
    dt = run(model_of(fragile, timeout=1), cores=cores, **options)
    assert dt.equals(run(model_of(lambda a, b: np.nan if b > 1.3 else 1 - a), **options))
    assert dt.attrs["n_failed"] > 1


def test_a_time_out_kills_the_programs_that_the_solver_started(model_of, run, tmp_path):
    def stuck(x1, x2):
        program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
        (tmp_path / "pid").write_text(str(program.pid))
        program.wait()

    with pytest.raises(pmr.ReliabilityError, match="time limit of 2 s"):
        run(model_of(stuck, timeout=2), "monte_carlo")
    pid = int((tmp_path / "pid").read_text())
    for _ in range(200):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.05)
    pytest.fail("The program outlived its time limit.")
