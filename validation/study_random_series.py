"""The default estimator on series of many modes drawn at random, none of which it was tuned on.

An argument chooses a number of problems other than 300.
"""

import sys
import warnings

import numpy as np

import pymc_reliability as pmr
from validation.random_problems import judged
from validation.random_series import FIRST_UNSEEN, random_series
from validation.tools import Targets

count = int(sys.argv[1]) if sys.argv[1:] else 300
warnings.simplefilter("ignore", pmr.ReliabilityWarning)
targets, verdicts = Targets(), []
for seed in range(FIRST_UNSEEN, FIRST_UNSEEN + count):
    problem = random_series(seed)
    verdicts.append(verdict := judged(problem, problem.model(), seed))
    if verdict.ratio < 0.8 and not (verdict.covered or verdict.warned):
        print(f"       seed {seed}, {problem.name}: {verdict.ratio:.2g}", flush=True)
ratio, covered, warned, evaluations = map(np.array, zip(*verdicts, strict=True))
silent = sum(verdict.is_silent_miss for verdict in verdicts)
targets.check(f"{silent} silent misses in {count:,}", not silent)
targets.check(
    f"coverage {covered.mean():.1%}, {warned.mean():.1%} warned; median error "
    f"{np.median(np.abs(ratio - 1)):.1%} from {np.median(evaluations):,.0f} evaluations",
    covered.mean() >= 0.9,
)
targets.finish()
