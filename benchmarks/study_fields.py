"""The time of Monte Carlo on a linear oscillator, and the time and memory of large fields."""

import subprocess
import sys
import time

import numpy as np

import pymc_reliability as pmr
from validation.process_problems import oscillator, response_matrix
from validation.tools import Targets

DRAWS = 30_000
# The mean of a lognormal field on (0, 1) with a correlation length of 0.01, at a pf near 1e-4.
OURS = """
import pymc_reliability as pmr
from validation.process_problems import diffusion
pmr.estimate("g", model=diffusion(16), progressbar=False)
start = time.process_time()
pf = pmr.estimate("g", model=diffusion({size}), random_seed=1, progressbar=False).estimate["pf"]
"""
# Its field by circulant embedding, and 2,000 plain draws, which are far too few for this pf.
THEIRS = """
import numpy as np, openturns as ot
start = time.process_time()
times = ot.RegularGrid(0.5 / {size}, 1 / {size}, {size})
spectrum = ot.CauchyModel([0.01], [0.1])
logs = np.array(ot.SpectralGaussianProcess(spectrum, times).getSample(2000))[..., 0]
pf = np.mean(np.exp(0.005 - logs) @ (1 - np.array(times.getValues())) / {size} > 0.535)
"""
REPORT = """
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(time.process_time() - start, peak, float(pf))
"""


def measured(program, size):
    """Seconds, gigabytes and pf, in a process of its own."""
    text = "import resource, time" + program.format(size=size) + REPORT
    return map(float, subprocess.check_output([sys.executable, "-c", text]).split())


def least_seconds(call):
    times = []
    for _ in range(2):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def by_numpy(matrix, rng):
    blocks = (rng.standard_normal((1000, len(matrix))) for _ in range(DRAWS // 1000))
    return sum(np.sum(np.abs(z @ matrix.T).max(axis=1) >= 2.2508) for z in blocks)


targets, model, matrix = Targets(), oscillator(2.2508), response_matrix()
call = {"model": model, "max_evals": DRAWS, "target_cov": None, "progressbar": False}
ours = least_seconds(lambda: pmr.estimate("g", "monte_carlo", random_seed=1, **call))
ratio = ours / least_seconds(lambda: by_numpy(matrix, np.random.default_rng(1)))
targets.check(f"Monte Carlo takes {ratio:.2f} times as long as in NumPy", ratio <= 1.5)

(small, _, _), (large, memory, pf) = (measured(OURS, size) for size in (1000, 10_000))
targets.check(f"10,000 points: {large:.1f} s and {memory:.2f} GB, for a pf of {pf:.3g}", memory < 1)
targets.check(f"they take {large / small:.1f} times as long as 1,000", large <= 15 * small)
peer = next(measured(THEIRS, 10_000))
targets.check(f"and {large / peer:.2f} times as long as 2,000 draws in OpenTURNS", large < peer)
targets.finish()
