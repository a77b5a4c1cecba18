"""The default estimator at 10,000 evaluations, as a graph and as a black box, over 100 seeds.

Give parts of names as arguments to run some of the problems alone, or another number of seeds.
"""

import sys

import numpy as np

from validation.suite import BASELINES, WIDER
from validation.tools import Targets, estimator, replicate

BUDGET = {"max_evals": 10_000, "target_cov": None}
SEEDS = next((int(each) for each in sys.argv[1:] if each.isdigit()), 100)
WANTED = [each for each in sys.argv[1:] if not each.isdigit()]

targets = Targets()
for name, case in (BASELINES | WIDER).items():
    if WANTED and not any(part in name for part in WANTED):
        continue
    subset = replicate(estimator(case.model(), "subset", **BUDGET), case.pf, SEEDS)
    for form in ("graph", "black box"):
        model = case.model(blackbox=form == "black box")
        auto = replicate(estimator(model, **BUDGET), case.pf, SEEDS)
        too_low = auto.ratio < 0.1
        if name in BASELINES:
            met = auto.rmse <= (0.1 if name == "oscillator" else 0.05) and not too_low.any()
        else:
            silent = np.any(too_low & ~auto.warned)
            met = auto.coverage >= 0.9 and not silent and auto.rmse <= 1.5 * subset.rmse
        targets.check(
            f"{name:24} {form:9} RMSE {auto.rmse:.3f} (subset {subset.rmse:.3f}), mean "
            f"{auto.mean:.3f}, coverage {auto.coverage:.0%}, warned {auto.warned.mean():.0%}, "
            f"{too_low.sum()} ten times too low",
            met,
        )
targets.finish()
