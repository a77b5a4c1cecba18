"""Does subset simulation warn when it is far too low, and keep quiet when it is sound?"""

import sys
import warnings
from collections import Counter

import numpy as np

import pymc_reliability as pmr
from models import oscillator, piecewise_trap, sums
from validation.suite import BASELINES
from validation.tools import Targets

SEEDS = int(sys.argv[1]) if len(sys.argv) > 1 else 200
DESIGNS = {
    "default": {"method": "subset"},
    "one run of 1,000": {"method": pmr.Subset(draws=1000), "chains": 1},
}
TRAPS = {
    "piecewise trap": (piecewise_trap.build_model(), BASELINES["piecewise trap"].pf),
    "plateau trap": (BASELINES["plateau trap"].model(), BASELINES["plateau trap"].pf),
}
SOUND = {
    "oscillator": oscillator.build_model(),
    **{
        f"{kind}, {n} inputs, pf {pf:g}": sums.build_model(kind, n, pf)
        for kind in ("g1", "g2a", "g2b")
        for n, pf in ((2, 1e-8), (10, 1e-6), (100, 1e-8))
    },
}


def results(model, design, seeds):
    for seed in range(seeds):
        with warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
            yield pmr.estimate("g", model=model, random_seed=seed, progressbar=False, **design)


def main():
    targets = Targets()
    for label, design in DESIGNS.items():
        for name, (model, pf) in TRAPS.items():
            low = [dt for dt in results(model, design, SEEDS) if dt["estimate"]["pf"] < pf / 10]
            warned = sum(dt.attrs["status"] != "ok" for dt in low)
            targets.check(
                f"{name}, {label}: {len(low)} of {SEEDS} are 10 times too low, {warned} of them "
                "with a warning (90% or more)",
                warned >= 0.9 * len(low),
            )
        for name, model in SOUND.items():
            warned, doubted, doubts = [], [], Counter()
            for dt in results(model, design, SEEDS // 4):
                checks = pmr.diagnose(dt)
                warned.append(dt.attrs["status"] != "ok")
                doubted.append((checks["verdict"] != "ok").any())
                doubts.update(checks.index[checks["verdict"] != "ok"])
            targets.check(
                f"{name}, {label}: {np.mean(warned):.0%} of {len(warned)} warn (10% or less); "
                f"diagnose doubts {np.mean(doubted):.0%} {dict(doubts) or ''}",
                np.mean(warned) <= 0.1,
            )
    targets.finish()


if __name__ == "__main__":
    main()
