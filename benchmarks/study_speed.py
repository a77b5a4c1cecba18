"""Subset simulation's wall time beside OpenTURNS', its cold start, and how it scales."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import openturns as ot

import pymc_reliability as pmr
from models import sums
from validation.tools import Targets, estimator

ot.TBB.Disable()
targets = Targets()


def median_times(*runs, repeats):
    """Warm times, taken in turn so that all the runs meet the same machine."""
    times = []
    for seed in range(repeats + 1):
        for run in runs:
            start = time.perf_counter()
            run(seed)
            times.append(time.perf_counter() - start)
    return np.median(np.reshape(times, (-1, len(runs)))[1:], axis=0)


def peer(inputs, draws):
    names = [f"x{i}" for i in range(inputs)]
    g = ot.SymbolicFunction(names, [f"4.753424 - ({'+'.join(names)}) / sqrt({inputs})"])
    vector = ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(inputs)))
    event = ot.ThresholdEvent(vector, ot.LessOrEqual(), 0.0)

    def run(seed):
        ot.RandomGenerator.SetSeed(seed)
        algorithm = ot.SubsetSampling(event)
        algorithm.setMaximumOuterSampling(1)  # one block is its fastest setting
        algorithm.setBlockSize(draws)
        algorithm.run()

    return run


def ours(inputs, draws):
    return estimator(sums.build_model(n=inputs), pmr.Subset(draws=draws), chains=1)


def normals(inputs, draws):
    return lambda seed: [
        np.random.default_rng(seed).standard_normal((draws, inputs)).sum(axis=1) for _ in range(7)
    ]


for inputs, draws, limit, repeats in (
    (10, 100_000, 0.25, 7),
    (100, 10_000, 0.25, 7),
    (10, 1000, 3, 41),
):
    mine, theirs, floor = median_times(
        *(make(inputs, draws) for make in (ours, peer, normals)), repeats=repeats
    )
    targets.check(
        f"{inputs} inputs × {draws:,} draws: {mine / theirs:.2f} of OpenTURNS' time "
        f"({1e3 * mine:.0f} ms, {1e3 * theirs:.0f} ms); "
        f"{mine / floor:.1f} times drawing the normals",
        mine / theirs <= limit,
    )

small, large = median_times(ours(1000, 1000), ours(1000, 10_000), repeats=3)
targets.check(
    f"1,000 inputs, ten times the draws: {large / small:.1f} times the time", large / small <= 12
)


def in_new_process(code):
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | caches)
    return float(output.split()[-1])


# The child's own peak: getrusage would report this process's, which it inherits.
peak = in_new_process("""
import pathlib, pymc_reliability as pmr
from models import sums
with sums.build_model(n=1000):
    pmr.estimate("g", pmr.Subset(draws=10_000), random_seed=0, progressbar=False)
print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
""")
targets.check(f"1,000 inputs × 10,000 draws, 4 runs: peak memory {peak / 1e6:.2f} GB", peak < 1e6)

COLD = """
import time
start = time.perf_counter()
import pymc
importing = time.perf_counter() - start
import pymc_reliability as pmr
from models import oscillator
model = oscillator.build_model()
start = time.perf_counter()
pmr.estimate("g", model=model, random_seed=0, progressbar=False, {})
print((time.perf_counter() - start) / importing)
"""
for arguments in ('method="subset"', 'method="auto"', 'backend="numba"'):
    ratio = np.median([in_new_process(COLD.format(arguments)) for _ in range(3)])
    text = f"first call with {arguments}: {ratio:.2f} times import pymc"
    if "numba" in arguments:
        print(f"       {text}")
    else:
        targets.check(text, ratio <= 1.5)
targets.finish()
