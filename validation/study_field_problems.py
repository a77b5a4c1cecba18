"""The default estimator on models whose failure regions are easy to miss, over 20 seeds.

Give a part of a name as the argument to run some of them alone.
"""

import sys

import pymc_reliability as pmr
from validation.field_problems import PROBLEMS, build
from validation.tools import Targets, replicate

FRUGAL = ("the largest of 365 loads", "twelve wind sectors")

targets = Targets()
for name in (name for name in PROBLEMS if all(part in name for part in sys.argv[1:])):
    model, g, exact = build(name)

    def run(seed, model=model, g=g):
        return pmr.estimate(g, model=model, random_seed=seed, progressbar=False)

    found = replicate(run, exact, 20)
    # With a true RMSE of 5%, that of 20 seeds is below 6.5% nineteen times in twenty.
    met = found.coverage >= 0.85 and found.rmse <= (0.05 if "tree" in name else 0.065)
    targets.check(
        f"{name}: pf {exact:.1e}, RMSE {found.rmse:.3f}, coverage {found.coverage:.0%}, "
        f"at most {found.n_evals.max():,} evaluations, {found.warned.sum()} warned",
        met and (name not in FRUGAL or found.n_evals.max() <= 15_000),
    )
targets.finish()
