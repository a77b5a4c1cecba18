"""How much faster workers make a run with a costly solver. Starting them is part of the time."""

import itertools
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pymc as pm
from distributed import Client, LocalCluster

import pymc_reliability as pmr
from benchmarks.study_rounds import margin
from validation.tools import Targets

CALL_SECONDS = 0.02
LONG_CALL_SECONDS = 0.2


def spin(steps):
    total = 0
    for i in range(steps):
        total += i * i


def busy_solver():
    """A fixed amount of work, so that workers which share a core gain nothing."""
    start = time.process_time()
    spin(5_000_000)
    steps = int(5_000_000 * CALL_SECONDS / (time.process_time() - start))
    return lambda x: spin(steps) or margin(x)


def sleeping_solver(x, seconds=CALL_SECONDS):
    time.sleep(seconds)
    return margin(x)


def timed(solver, **options):
    with pm.Model(), warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
        g = pmr.blackbox(solver)(pm.Normal("x", shape=6))
        start = time.perf_counter()
        dt = pmr.estimate(g, random_seed=1, progressbar=False, **options)
        return time.perf_counter() - start, dt


def compared(alone, spread):
    (before, one), (after, other) = alone, spread
    assert one.equals(other), "the result depends on the workers"
    calls = int(one["estimate"]["n_evals"])
    return before / after, f"{before / after:.2f}× ({before:.1f} s to {after:.1f} s, {calls} calls)"


def main():
    targets = Targets()
    timed(margin)  # imports are not to be timed

    solver = busy_solver()
    gain, text = compared(timed(solver, max_evals=1200), timed(solver, max_evals=1200, cores=2))
    targets.check(f"CPU-bound solver, cores=2: {text}; target 1.7", gain >= 1.7)

    alone = timed(sleeping_solver)
    gain, text = compared(alone, timed(sleeping_solver, cores=16))
    targets.check(f"sleeping solver, cores=16: {text}; target 10", gain >= 10)
    with ThreadPoolExecutor(16) as executor:
        gain, text = compared(alone, timed(sleeping_solver, executor=executor))
    targets.check(f"sleeping solver, 16 threads: {text}; target 10", gain >= 10)

    # Dask spends milliseconds of CPU on each task, which is felt beside so short a call.
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=8, scheduler_kwargs={"dashboard": False}, **local
        ) as c,
        Client(c) as client,
    ):
        _, text = compared(alone, timed(sleeping_solver, executor=client))
        print(f"       sleeping solver, Dask with 16 threads: {text}", flush=True)
        calls = itertools.count()
        timed(lambda x: next(calls) * 0 + margin(x))
        asleep = next(calls) * LONG_CALL_SECONDS  # one worker can be no faster than this
        slower = partial(sleeping_solver, seconds=LONG_CALL_SECONDS)
        gain, text = compared((asleep, alone[1]), timed(slower, executor=client))
    targets.check(f"the same with calls ten times as long: {text}; target 10", gain >= 10)
    targets.finish()


if __name__ == "__main__":
    main()
