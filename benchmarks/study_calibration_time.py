"""The CPU time of pf given data, over that of ``pm.sample`` with its defaults and four chains.

Each call gets a newly built model, so both pay for compiling. They are run twice, and the second
turn counts, when the compilers' caches on disk are warm for both. ``pm.sample`` uses nutpie if that
is installed.
"""

import os
import warnings

import pymc as pm

import pymc_reliability as pmr
from validation.large_calibrations import PF, TIMED
from validation.tools import Targets


def cpu_seconds(call, model):
    before = sum(os.times()[:4])
    result = call(model)
    return sum(os.times()[:4]) - before, result


def sample(model):
    return pm.sample(model=model, chains=4, random_seed=1, progressbar=False, quiet=True)


def estimate(model):
    return pmr.estimate("g", model=model, random_seed=1, progressbar=False)


warnings.simplefilter("ignore")
targets = Targets()
for name, build in TIMED.items():
    for _ in range(2):
        (theirs, fit), (ours, dt) = (cpu_seconds(call, build()) for call in (sample, estimate))
    found, library = dt["estimate"], fit["posterior"].attrs["inference_library"]
    targets.check(
        f"{name}: {ours:.1f} s, {ours / theirs:.2f} of pm.sample's with {library}; pf is "
        f"{float(found['pf']) / PF:.2f} of the exact one, with a c.o.v. of "
        f"{float(found['cov']):.2f}",
        ours <= 3 * theirs and found["cov"] <= 0.1,
    )
targets.finish()
