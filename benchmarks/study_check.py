"""What the check against PyMC adds to a first estimate, and to a warm one."""

import subprocess
import sys

import numpy as np

from validation.tools import Targets

# The check's own time is summed within each run, since two runs differ by more than it takes.
PROGRAM = """
import time
import pymc_reliability as pmr
from models import oscillator, sums
from pymc_reliability.graph.check.watch import Watch

spent = [0.0]

def timed(method):
    def call(*args):
        start = time.process_time()
        method(*args)
        spent[0] += time.process_time() - start
    return call

for name in ("before_use", "saw_failure", "check_failures"):
    setattr(Watch, name, timed(getattr(Watch, name)))

model = {}
for seed, options in enumerate([{{}}] + 5 * [dict(max_evals=100_000, target_cov=None)]):
    spent[0], start = 0.0, time.process_time()
    pmr.estimate("g", model=model, random_seed=seed, progressbar=False, **options)
    print(spent[0] / (time.process_time() - start - spent[0]))
"""

targets = Targets()
for name, model in {
    "oscillator": "oscillator.build_model()",
    "sum": "sums.build_model(n=10)",
}.items():
    runs = [
        subprocess.check_output([sys.executable, "-c", PROGRAM.format(model)]) for _ in range(3)
    ]
    shares = np.array([run.split() for run in runs], dtype=float)
    cold, warm = np.median(shares[:, 0]), np.median(shares[:, 1:])
    targets.check(f"{name}: the check adds {cold:.1%} to a first estimate", cold <= 0.15)
    targets.check(f"{name}: the check adds {warm:.1%} to 100,000 evaluations", warm <= 0.05)
targets.finish()
