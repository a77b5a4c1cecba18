"""``pf_curve`` at every value above ``p_min``, on curves that it was not tuned on."""

import warnings

import numpy as np

import pymc_reliability as pmr
from validation.random_curves import FIRST_UNSEEN, judged
from validation.tools import Targets

CASES = {"default": (200, {}), "6,000 evaluations": (100, {"max_evals": 6000})}

warnings.simplefilter("ignore", pmr.ReliabilityWarning)
targets = Targets()
for name, (count, options) in CASES.items():
    verdicts = [judged(FIRST_UNSEEN + i, **options) for i in range(count)]
    silent = [FIRST_UNSEEN + i for i, each in enumerate(verdicts) if each.is_silent_miss]
    targets.check(f"{name}: silent misses in {count}: {silent}", not silent)
    coverage = np.mean([each.covered.mean() for each in verdicts])
    targets.check(
        f"{name}: coverage {coverage:.1%}, {np.mean([x.warned for x in verdicts]):.0%} warned; a "
        f"curve's worst error is {np.median([np.abs(x.ratio - 1).max() for x in verdicts]):.1%} "
        f"at the median, from {np.mean([x.n_evals for x in verdicts]):,.0f} evaluations",
        coverage >= 0.9,
    )
targets.finish()
