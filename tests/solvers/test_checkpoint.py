import json
import resource
import runpy
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_reliability as pmr

SCRIPT = """
import signal, sys, time
from pathlib import Path
import pymc as pm
import pymc_reliability as pmr

LOG = str(Path(__file__).with_name("calls"))

def solver(x1, x2):
    with open(LOG, "a") as log:
        print(x1, x2, file=log)
    time.sleep(0.001)
    return 2.5 - x1 + 0.1 * x2**2

def estimate(**options):
    with pm.Model():
        g = pmr.blackbox(solver)(pm.Normal("x1"), pm.Normal("x2"))
        return pmr.estimate(g, max_evals=1500, target_cov=None, progressbar=False, **options)

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    estimate(checkpoint=sys.argv[1], cores=int(sys.argv[2]))
"""

# A resumed run makes up to this many calls to see that the solver is the same.
RECHECKS = 6


@pytest.fixture
def model_of(model_of):
    """With no such calls, so that the others can be counted."""
    return partial(model_of, recheck=False)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


class Counted:
    """A solver that notes its calls, and is interrupted once at the given one."""

    def __init__(self, interrupt=None):
        self.calls, self.countdown = [], interrupt

    def __call__(self, x1, x2):
        if self.countdown is not None and len(self.calls) >= self.countdown:
            self.countdown = None
            raise KeyboardInterrupt
        self.calls += zip(np.ravel(x1), np.ravel(x2), strict=True)
        return 2.5 - x1 + 0.1 * x2**2


def test_a_killed_process_resumes_to_the_unbroken_result(tmp_path, path):
    script, log = tmp_path / "script.py", tmp_path / "calls"
    script.write_text(SCRIPT)
    log.touch()
    estimate = runpy.run_path(str(script))["estimate"]
    moments = [(30, signal.SIGKILL, 1), (400, signal.SIGINT, 1), (900, signal.SIGKILL, 2)]
    for calls, sign, cores in moments:
        command = [sys.executable, script, path, str(cores)]
        with subprocess.Popen(command, stderr=subprocess.PIPE) as child:
            while len(log.read_text().splitlines()) < calls:
                assert child.poll() is None, child.stderr.read().decode()
                time.sleep(0.005)
            child.send_signal(signal.SIGSTOP)
            try:
                with pytest.raises(pmr.ReliabilityError, match="in use by a live run"):
                    estimate(checkpoint=path)
            finally:
                child.send_signal(sign)
                child.send_signal(signal.SIGCONT)
            child.communicate(timeout=120)  # its workers hold the pipe too, so they have ended
        assert child.returncode != 0

    resumed = estimate(checkpoint=path)
    calls = log.read_text().splitlines()
    log.write_text("")
    assert resumed.identical(estimate(random_seed=resumed.attrs["seed"]))
    assert set(calls) == set(log.read_text().splitlines())
    in_flight = 1 + 1 + 4  # a pool is handed two points for each worker
    assert len(calls) - len(set(calls)) <= in_flight + 3 * RECHECKS


@pytest.mark.parametrize("method", ["auto", "subset", "monte_carlo", "line", "sorm"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_an_interrupted_run_repeats_nothing(model_of, run, path, method, vectorized):
    solver, unbroken = Counted(interrupt=100), Counted()
    model = model_of(solver, vectorized=vectorized)
    with pytest.raises(KeyboardInterrupt):
        run(model, method, checkpoint=path)
    resumed = run(model, method, checkpoint=path)
    assert resumed.identical(run(model_of(unbroken, vectorized=vectorized), method))
    assert run(model, method, checkpoint=path).identical(resumed)
    assert solver.calls == unbroken.calls


def _interval(name):
    return pm.Normal(name, pmr.Interval("mu", 0, 0.3))


def _calibrated(g, **options):
    draws = np.random.default_rng(0).normal(0, 0.2, (2, 10))
    return pmr.pf_posterior(g, az.from_dict({"posterior": {"mu": draws}}), over=["mu"], **options)


VERBS = {
    "random_set": (_interval, lambda g, **k: pmr.bounds(g, approach="random_set", **k)),
    "double_loop": (_interval, lambda g, **k: pmr.bounds(g, approach="double_loop", **k)),
    "pf_function": (_interval, lambda g, **k: pmr.pf_function(g, **k)),
    "membership": (
        lambda name: pm.Normal(name, pmr.Fuzzy("mu", [0, 0.1, 0.3])),
        lambda g, **k: pmr.membership(g, **k),
    ),
    "pf_posterior": (lambda name: pm.Normal(name, pm.Normal("mu", 0, 0.2)), _calibrated),
    "pf_curve": (pm.Normal, lambda g, **k: pmr.pf_curve(g, given="x2", span=(0, 2), **k)),
    "tail_cdf": (pm.Normal, lambda g, **k: pmr.tail_cdf(g, p_min=1e-3, **k)),
    "system_bounds": (
        pm.Normal,
        lambda g, **k: pmr.system_bounds(pmr.series("s", g, 3 - pm.Normal("z")), **k),
    ),
    "given_data": (
        lambda name: (x := pm.Normal(name), pm.Normal("y", x, 2, observed=1.0))[0],
        lambda g, **k: pmr.estimate(g, **k),
    ),
}


@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_resumes(path, verb):
    def analyse(solver, **options):
        first, call = VERBS[verb]
        with pm.Model(), warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
            g = pmr.blackbox(solver, vectorized=True, recheck=False)(first("x1"), pm.Normal("x2"))
            g = pm.Deterministic("g", g)
            return call(g, random_seed=1, progressbar=False, max_evals=8000, **options)

    solver, unbroken = Counted(interrupt=300), Counted()
    with pytest.raises(KeyboardInterrupt):
        analyse(solver, checkpoint=path)
    with ThreadPoolExecutor(2) as executor:
        resumed = analyse(solver, checkpoint=path, executor=executor)
    assert resumed.equals(analyse(unbroken))
    assert sorted(solver.calls) == sorted(unbroken.calls)


@pytest.mark.parametrize("spread", [False, True])
def test_a_slow_graph_is_saved_too(run, path, tmp_path, spread):
    log = tmp_path / "rows"

    @pytensor.wrap_py([pt.dscalar], [pt.dscalar])
    def slow(x):
        with log.open("a") as file:
            file.write(".")
        time.sleep(0.0002)
        return np.asarray(1 - x)

    with pm.Model() as model, ThreadPoolExecutor(2) as executor:
        pm.Deterministic("g", slow(pm.Normal("x")))
        options = {"max_evals": 200, "checkpoint": path, "executor": executor if spread else None}
        first = run(model, "monte_carlo", **options)
        assert len(log.read_text()) == 200
        path.write_bytes(path.read_bytes()[:-10])
        assert run(model, "monte_carlo", **options).identical(first)
    assert 250 <= len(log.read_text()) <= 253  # one chain again, and a row to check the others


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"random_seed": 2}, "random_seed was 1 and is now 2"),
        ({"max_evals": 1300}, "max_evals was 1200 and is now 1300"),
        ({"method": "subset"}, "method was 'auto' and is now 'subset'"),
    ],
)
def test_other_settings_are_refused(model_of, run, path, change, reason):
    model = model_of(Counted())
    run(model, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(pmr.ReliabilityError, match=reason):
        run(model, checkpoint=path, **change)
    assert path.read_bytes() == before


def test_another_model_is_refused_by_the_variable_that_differs(run, path):
    def build(family=pm.Normal, scale=1.0, limit=3.0, combine=pt.add):
        with pm.Model() as model:
            load = pm.Truncated("load", family.dist(0, scale), lower=-2)
            wind = pm.Weibull("wind", 2, 1)
            pm.Deterministic("g", pm.Data("limit", limit) - combine(load, wind))
        return model

    first = run(build(), checkpoint=path)
    assert run(build(), checkpoint=path).identical(first)
    changes = {"family": pm.Gumbel, "scale": 1.01, "limit": 3.5, "combine": pt.maximum}
    for change, name in zip(changes.items(), ["load", "load", "limit", "g"], strict=True):
        with pytest.raises(pmr.ReliabilityError, match=f"another model, which differs in '{name}'"):
            run(build(**dict([change])), checkpoint=path)
    with pytest.raises(pmr.ReliabilityError, match=r"from pmr\.estimate"):
        pmr.tail_cdf("g", p_min=1e-3, model=build(), checkpoint=path, progressbar=False)


def test_a_mended_solver_goes_on_from_the_failure(model_of, run, path):
    calls = []

    def solver(x1, x2):
        calls.append(x1)
        return 2 - x1 if len(calls) != 200 else 1 / 0

    with pytest.raises(pmr.ReliabilityError, match="ZeroDivisionError"):
        run(model_of(solver), "monte_carlo", checkpoint=path)

    def solver(x1, x2):
        calls.append(x1)
        return 2 - x1

    resumed = run(model_of(solver, recheck=True), "monte_carlo", checkpoint=path)
    assert 1201 < len(calls) <= 1201 + RECHECKS  # the failed point is tried again
    assert resumed.identical(run(model_of(solver), "monte_carlo"))


def test_a_stopped_run_can_go_on_as_bounds(model_of, run, path):
    calls = []
    model = model_of(lambda x1, x2: calls.append((x1, x2)) or (np.nan if x2 > 2 else 2 - x1))
    with pytest.raises(pmr.ReliabilityError, match="NaN"):
        run(model, "monte_carlo", checkpoint=path)
    bounds = run(model, "monte_carlo", checkpoint=path, on_error="bound")
    assert run(model, "monte_carlo", checkpoint=path, on_error="bound").identical(bounds)
    assert len(calls) == len(set(calls)) + 1
    assert bounds.identical(run(model, "monte_carlo", on_error="bound"))


def test_a_file_cut_anywhere_loses_only_its_tail(model_of, run, path):
    solver = Counted()
    model, options = model_of(solver), {"method": "monte_carlo", "max_evals": 40}
    whole = run(model, checkpoint=path, **options)
    data = path.read_bytes()
    for size in [0, 7, 60, len(data) - 1, *np.random.default_rng(0).integers(len(data), size=12)]:
        path.write_bytes(data[:size])
        kept = sum(b'"keys"' in line for line in data[:size].split(b"\n")[:-1])
        solver.calls.clear()
        for _ in range(2):
            assert run(model, checkpoint=path, **options).identical(whole)
            assert len(solver.calls) == 40 - kept


def test_a_damaged_record_is_done_again(model_of, run, path):
    solver = Counted()
    whole = run(model_of(solver), checkpoint=path)
    lines = path.read_bytes().split(b"\n")
    assert all(isinstance(json.loads(line[9:]), dict) for line in lines[1:-1])
    lines[50] = lines[50].replace(b"<f8", b">f8")
    path.write_bytes(b"\n".join(lines))
    before = len(solver.calls)
    assert run(model_of(solver), checkpoint=path).identical(whole)
    assert len(solver.calls) == before + 1


def test_a_full_disk_loses_nothing_that_was_saved(model_of, run, path):
    solver, limits = Counted(), resource.getrlimit(resource.RLIMIT_FSIZE)
    model = model_of(solver)
    whole = run(model)
    solver.calls.clear()
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(pmr.ReliabilityError, match="cannot be written"):
            run(model, checkpoint=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(solver.calls) > 100 and path.read_bytes().endswith(b"}\n")
    second = Counted()
    assert run(model_of(second), checkpoint=path).identical(whole)
    assert set(second.calls) & set(solver.calls) == {solver.calls[-1]}


def test_paths_that_cannot_serve(model_of, run, tmp_path):
    thesis = tmp_path / "thesis.tex"
    thesis.write_text("Chapter 1")
    cases = {
        thesis: "not a checkpoint",
        tmp_path: "cannot be read",
        tmp_path / "missing" / "run.ckpt": "does not exist",
        True: "must be the path",
    }
    for checkpoint, message in cases.items():
        with pytest.raises(pmr.ReliabilityError, match=message):
            run(model_of(Counted()), checkpoint=checkpoint)
    assert list(tmp_path.iterdir()) == [thesis] and thesis.read_text() == "Chapter 1"
