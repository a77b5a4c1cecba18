import multiprocessing
import os
import runpy
import socket
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from distributed import Client, LocalCluster

import pymc_reliability as pmr
from pymc_reliability.solvers.workers.pool import Pool, connect


class Inline(Executor):
    """The least that an executor can be."""

    submitted = 0

    def submit(self, fn, /, *args, **kwargs):
        self.submitted += 1
        future = Future()
        future.set_result(fn(*args, **kwargs))
        return future


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def spawned():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.fixture(params=["cores", "threads", "spawned", "client", "inline"])
def where(request):
    if request.param == "cores":
        yield {"cores": 2}
    elif request.param == "threads":
        with ThreadPoolExecutor(5) as executor:
            yield {"executor": executor}
    elif request.param == "inline":
        yield {"executor": Inline()}
    else:
        yield {"executor": request.getfixturevalue(request.param)}


def graph_model():
    with pm.Model() as model:
        pm.Deterministic("g", 9 - pm.Gamma("x", 2, 1) - pm.Normal("y"))
    return model


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_closure_gives_one_result_everywhere(run, where, vectorized):
    weights = np.random.default_rng(0).standard_normal(11) / 3
    with pm.Model() as model:
        solver = pmr.blackbox(lambda x: 2.5 - x @ weights, vectorized)
        pm.Deterministic("g", solver(pm.Normal("x", shape=11)))
    options = {"method": "importance", "max_evals": 600 if vectorized else 200}
    assert run(model, **options, **where).identical(run(model, **options))


def test_chains_of_a_cheap_g_give_one_result_everywhere(run, where):
    model = graph_model()
    for method in ("subset", "monte_carlo"):
        spread = run(model, method, max_evals=20_000, **where)
        assert spread.identical(run(model, method, max_evals=20_000))
    assert getattr(where.get("executor"), "submitted", 8) >= 7


def test_the_solvers_own_error_comes_back(model_of, run, where):
    class Diverged(Exception):
        def __init__(self, step, residual):  # such an exception cannot be unpickled
            super().__init__(f"step {step}, residual {residual}")

    def solver(x1, x2):
        if x2 > 1:
            raise Diverged(4, 0.5)
        return 3 - x1

    with pytest.raises(pmr.ReliabilityError, match=r"x2 = .*Diverged: step 4") as caught:
        run(model_of(solver), "subset", **where)
    assert "step 4" in str(caught.value.__cause__)


def test_a_time_limit_holds_everywhere(model_of, run, where):
    model = model_of(lambda x1, x2: time.sleep(600), timeout=0.2)
    with pytest.raises(pmr.ReliabilityError, match="time limit"):
        run(model, "monte_carlo", max_evals=4, **where)


def test_calls_really_overlap(model_of, run):
    barrier = threading.Barrier(16, timeout=60)  # it breaks unless 16 calls meet
    model = model_of(lambda x1, x2: barrier.wait() * 0 + x1)
    with ThreadPoolExecutor(16) as executor:
        dt = run(model, "monte_carlo", chains=1, max_evals=32, executor=executor)
    assert 0 < dt.estimate["pf"] < 1


def test_cores_are_other_processes_that_end_with_the_run(model_of, run, tmp_path):
    def solver(x1, x2):
        print("solvers are chatty")
        (tmp_path / str(os.getpid())).touch()
        return 1 - x1

    run(model_of(solver), "monte_carlo", cores=2)
    pids = [int(path.name) for path in tmp_path.iterdir()]
    assert len(pids) == 2
    for pid in pids:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)


def test_a_model_file_with_a_cached_mesh_travels(run, where, tmp_path):
    source = """
import functools
import pymc as pm
import pymc_reliability as pmr

@functools.cache
def mesh(level):
    return mesh(level - 1) + 1 if level else 0

@pmr.blackbox(vectorized=True)
def solver(x):
    return mesh(2) - x

with pm.Model() as model:
    pm.Deterministic("g", solver(pm.Normal("x")))
"""
    (tmp_path / "beam.py").write_text(source)
    model = runpy.run_path(str(tmp_path / "beam.py"))["model"]
    assert run(model, "monte_carlo", **where).identical(run(model, "monte_carlo"))


def test_cores_share_slow_chains(tmp_path):
    def task(number):
        (tmp_path / str(os.getpid())).touch()
        for _ in range(1200):
            if len(list(tmp_path.iterdir())) > 1:
                break
            time.sleep(0.05)
        return number, os.getpid()

    pool = Pool(cores=2)
    numbers, pids = zip(*pool.map(task, range(5)), strict=True)
    pool.close()
    assert numbers == (0, 1, 2, 3, 4) and len(set(pids)) == 2


def test_a_dask_worker_is_killed_in_mid_run(model_of, run, client, tmp_path):
    def solver(x1, x2):
        if x1 > 1.5 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), 9)
        return 1 - x1

    options = {"method": "monte_carlo", "max_evals": 120}
    broken = run(model_of(solver), executor=client, **options)
    assert (tmp_path / "killed").exists()
    assert broken.identical(run(model_of(solver), **options))
    client.wait_for_workers(2, timeout=120)


def test_connecting_by_address(model_of, run, client):
    model = model_of(lambda x1, x2: 1 - x1, vectorized=True)
    with connect(client.scheduler.address) as second:
        assert run(model, "monte_carlo", executor=second).identical(run(model, "monte_carlo"))


def test_a_scheduler_that_does_not_answer():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(pmr.ReliabilityError, match="No Dask"), connect(address, timeout=0.3):
            pass


def test_a_broken_pool_is_explained(model_of, run):
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor,
        pytest.raises(pmr.ReliabilityError, match="executor"),
    ):
        run(model_of(lambda x1, x2: os._exit(1)), executor=executor)


def test_a_solver_that_cannot_travel(model_of, run):
    lock = threading.Lock()
    with pytest.raises(pmr.ReliabilityError, match="ThreadPoolExecutor"):
        run(model_of(lambda x1, x2: lock.locked() + x1), cores=2)


def test_an_address_is_not_an_executor(run):
    with pytest.raises(pmr.ReliabilityError, match="Client"):
        run(graph_model(), executor="cluster")
