"""pf given data on models of real size, against exact values.

Arguments choose models by parts of their names, and a number of seeds other than 20.
"""

import sys

from validation.large_calibrations import HARD, PF, TIMED
from validation.tools import Targets, estimator, replicate

seeds = next((int(each) for each in sys.argv[1:] if each.isdigit()), 20)
parts = [each for each in sys.argv[1:] if not each.isdigit()]

targets = Targets()
for name, build in (TIMED | HARD).items():
    if not parts or any(part in name for part in parts):
        found = replicate(estimator(build()), PF, seeds)
        targets.check(
            f"{name}: mean ratio {found.mean:.3f}, RMSE {found.rmse:.3f}, coverage "
            f"{found.coverage:.0%}, {found.warned.sum()} warned, g {found.n_evals.mean():,.0f}",
            found.rmse <= 0.1 and found.coverage >= 0.9,
        )
targets.finish()
