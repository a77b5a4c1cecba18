"""The default estimator on problems drawn at random, none of which it was tuned on.

Arguments choose the forms, "graph" or "blackbox", and a number of problems other than 1,000.
"""

import sys
import warnings

import numpy as np

import pymc_reliability as pmr
from validation.random_problems import FIRST_UNSEEN, judged, random_problem
from validation.shapes import KEPT_OUT
from validation.tools import Targets

MOST_SILENT = {"graph": 0, "blackbox": 0.005}
count = next((int(each) for each in sys.argv[1:] if each.isdigit()), 1000)

warnings.simplefilter("ignore", pmr.ReliabilityWarning)
targets = Targets()
for form in [each for each in MOST_SILENT if each in sys.argv] or MOST_SILENT:
    verdicts, unseen = [], []
    for seed in range(FIRST_UNSEEN, FIRST_UNSEEN + count):
        problem = random_problem(seed)
        verdicts.append(verdict := judged(problem, problem.model(form == "blackbox"), seed))
        unseen.append(any(shape.__name__ in problem.name.split() for shape in KEPT_OUT))
        if verdict.is_silent_miss:
            print(
                f"       seed {seed}, {problem.name}, {problem.dim} inputs: {verdict.ratio:.2g}",
                flush=True,
            )
    ratio, covered, warned, evaluations = map(np.array, zip(*verdicts, strict=True))
    silent = sum(verdict.is_silent_miss for verdict in verdicts)
    targets.check(
        f"{form}: {silent} silent misses in {count:,}", silent <= MOST_SILENT[form] * count
    )
    targets.check(
        f"{form}: coverage {covered.mean():.1%}, and {covered[unseen].mean():.1%} of the "
        f"{sum(unseen)} with a shape kept out",
        0.93 <= covered.mean() <= 0.98,
    )
    targets.check(
        f"{form}: {warned.mean():.1%} warned; median error {np.median(np.abs(ratio - 1)):.1%} "
        f"from {np.median(evaluations):,.0f} evaluations",
        warned.mean() <= 0.1,
    )
targets.finish()
