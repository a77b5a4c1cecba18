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
# Its subset simulation, on a field that we make for it by the exact recursion, at no cost.
THEIRS = """
import numpy as np, openturns as ot
from scipy import signal
start, x, decay = time.process_time(), (np.arange({size}) + 0.5) / {size}, np.exp(-100 / {size})
def g(z):
    z = np.array(z) * np.append(1, np.full({size} - 1, np.sqrt(1 - decay**2)))
    logs = 0.09975 * signal.lfilter([1], [1, -decay], z) - 0.004975
    return 0.535 - np.exp(-logs) @ (1 - x)[:, None] / {size}
normals = ot.RandomVector(ot.JointDistribution([ot.Normal()] * {size}))
output = ot.CompositeRandomVector(ot.PythonFunction({size}, 1, func_sample=g), normals)
algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Less(), 0.0))
algorithm.setMaximumOuterSampling(10)
algorithm.setBlockSize(100)
algorithm.run()
pf = algorithm.getResult().getProbabilityEstimate()
"""
# The mean of a rough lognormal field on the unit square, at a pf near 1e-2.
IN_A_SQUARE = """
import numpy as np, pymc as pm, pymc_reliability as pmr
axis, start = np.linspace(0, 1, 100), time.process_time()
points = {size}
with pm.Model():
    law, kernel = pm.LogNormal.dist(0, 0.3), pm.gp.cov.Matern12(2, ls=0.2)
    field = pmr.RandomField("field", points, kernel, marginal=law)
    pf = pmr.estimate(1.33 - field.mean(), random_seed=1, progressbar=False).estimate["pf"]
"""
SQUARES = {
    "100 × 100 points": "np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)",
    "10,000 scattered points": "np.random.default_rng(0).random((10_000, 2))",
}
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
peer, memory, pf = measured(THEIRS, 10_000)
targets.check(
    f"and {large / peer:.3f} times as long as OpenTURNS' subset simulation with 1,000 draws a "
    f"level, which takes {memory:.2f} GB and gives {pf:.3g}",
    large < peer,
)
for name, points in SQUARES.items():
    seconds, memory, _ = measured(IN_A_SQUARE, points)
    targets.check(f"{name}: {seconds:.1f} s and {memory:.2f} GB", memory < 1)
targets.finish()
