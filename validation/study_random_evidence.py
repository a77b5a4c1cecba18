"""Each way of taking evidence, on problems drawn at random that none of them was tuned on.

Arguments choose among the routes, and a number of problems other than 300.
"""

import sys
import warnings

import numpy as np

import pymc_reliability as pmr
from validation.random_evidence import ROUTES, judged_by
from validation.random_problems import FIRST_UNSEEN, random_problem
from validation.tools import Targets

# Twice the median of study_random_problems.py.
MOST_EVALS = 20_000
count = next((int(each) for each in sys.argv[1:] if each.isdigit()), 300)

warnings.simplefilter("ignore", pmr.ReliabilityWarning)
targets = Targets()
for route in [each for each in ROUTES if each in sys.argv] or ROUTES:
    seeds = range(FIRST_UNSEEN, FIRST_UNSEEN + count)
    verdicts = [judged_by(route, random_problem(seed), seed) for seed in seeds]
    ratio, covered, warned, evaluations = map(np.array, zip(*verdicts, strict=True))
    silent = [seed for seed, each in zip(seeds, verdicts, strict=True) if each.is_silent_miss]
    targets.check(f"{route}: silent misses in {count}: {silent}", not silent)
    targets.check(f"{route}: coverage {covered.mean():.1%}", 0.92 <= covered.mean() <= 0.98)
    targets.check(f"{route}: {warned.mean():.1%} warned", warned.mean() <= 0.1)
    targets.check(
        f"{route}: median error {np.median(np.abs(ratio - 1)):.1%} from "
        f"{np.median(evaluations):,.0f} evaluations",
        route == "tail_cdf" or np.median(evaluations) <= MOST_EVALS,
    )
targets.finish()
