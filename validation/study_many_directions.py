"""The default estimator where tens or hundreds of directions matter.

Arguments choose among "classics", "graph" and "blackbox", and a number of problems other than 300.
"""

import sys
import warnings

import numpy as np

import pymc_reliability as pmr
from validation.many_directions import CLASSICS, KEPT_OUT, spread_problem
from validation.random_problems import FIRST_UNSEEN, judged
from validation.tools import Targets, estimator, replicate

LEAST_OK = {"graph": 0.9, "blackbox": 0.8}
MOST_EVALS = 30_000
count = next((int(each) for each in sys.argv[1:] if each.isdigit()), 300)
parts = [each for each in sys.argv[1:] if not each.isdigit()] or ["classics", *LEAST_OK]

warnings.simplefilter("ignore", pmr.ReliabilityWarning)
targets = Targets()
for name, problem in CLASSICS.items() if "classics" in parts else ():
    runs = replicate(estimator(problem.model()), problem.pf, 20)
    targets.check(
        f"{name}: RMSE {runs.rmse:.3f}, coverage {runs.coverage:.0%}, {runs.warned.sum()} warned, "
        f"{runs.n_evals.mean():,.0f} evaluations and at most {runs.n_evals.max():,}",
        runs.rmse <= 0.05 and runs.n_evals.mean() <= MOST_EVALS,
    )
for form in (each for each in LEAST_OK if each in parts):
    seeds = range(FIRST_UNSEEN, FIRST_UNSEEN + count)
    problems = [spread_problem(seed) for seed in seeds]
    verdicts = [
        judged(each, each.model(form == "blackbox"), seed)
        for seed, each in zip(seeds, problems, strict=True)
    ]
    ratio, covered, warned, evaluations = map(np.array, zip(*verdicts, strict=True))
    names = np.array([each.name for each in problems])
    for name in np.unique(names):
        own = names == name
        print(
            f"       {name}{', kept out' * any(name == each.__name__ for each in KEPT_OUT)}: "
            f"coverage {covered[own].mean():.0%}, ok {1 - warned[own].mean():.0%}, "
            f"{np.median(evaluations[own]):,.0f} evaluations"
        )
    silent = sum(verdict.is_silent_miss for verdict in verdicts)
    targets.check(
        f"{form}: {silent} silent misses in {count}, coverage {covered.mean():.1%}, "
        f"{1 - warned.mean():.1%} ok, median error {np.median(np.abs(ratio - 1)):.1%} from "
        f"{np.median(evaluations):,.0f} evaluations",
        not silent
        and 0.93 <= covered.mean() <= 0.98
        and 1 - warned.mean() >= LEAST_OK[form]
        and np.median(evaluations) <= MOST_EVALS,
    )
targets.finish()
