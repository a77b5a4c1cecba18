"""What ``external`` adds to a call, beside starting the same program in a folder that is ready."""

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import pymc as pm

import pymc_reliability as pmr
from validation.tools import Targets

CALLS, COMMAND = 500, ["cp", "deck.txt", "result.txt"]


def seconds_a_call(solver):
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        g, times = 1 - solver(x=pm.Normal("x")), []
        for seed in range(4):
            start = time.perf_counter()
            pmr.estimate(g, "monte_carlo", max_evals=CALLS, random_seed=seed, progressbar=False)
            times.append(time.perf_counter() - start)
    return min(times) / CALLS


def read(folder):
    return float((folder / "result.txt").read_text())


with tempfile.TemporaryDirectory() as scratch:
    (deck := Path(scratch, "deck.txt")).write_text("{{ x }}\n")
    driven = seconds_a_call(pmr.external(COMMAND, templates=[deck], read=read, timeout=60))
    start = time.perf_counter()
    for _ in range(CALLS):
        subprocess.run(COMMAND, cwd=scratch, check=True)
    bare = (time.perf_counter() - start) / CALLS

targets = Targets()
targets.check(
    f"a call takes {driven * 1e3:.1f} ms, {driven / bare:.1f} times the bare {bare * 1e3:.1f} ms",
    driven - bare <= 0.010,
)
targets.finish()
