"""The two subset kernels on random-set bounds, in the setting of Alvarez et al. (2018, Table 3)."""

from functools import partial

import numpy as np

import pymc_reliability as pmr
from validation.study_bounds import PROBLEMS, SEEDS, run
from validation.tools import Targets, replicate

# The kernels see only the images, and corners give those of the tube and the truss sooner.
TUBE = {"P": -1, "T": -1, "L1": -1, "L2": -1, "t": 1, "d": 1, "theta1": 1, "theta2": 1}
IMAGES = {
    "parabola": {},
    "tube": {"monotone": TUBE},
    "truss": {"monotone": {"P1": -1, "P2": 1, "P3": -1, "P4": -1}, "images": "vertices"},
}


def main():
    targets = Targets()
    for name, (module, reference) in PROBLEMS.items():
        model = module.build_model()
        for step in (pmr.ConditionalSampling, pmr.ModifiedMetropolis):
            method = pmr.Subset(draws=1000, p0=0.1, step=step, probe=False)
            single = partial(run, model, method=method, chains=1, **IMAGES[name])
            found = replicate(single, np.array(reference), SEEDS)
            cov = found.ratio.std(axis=0, ddof=1) / found.mean
            means = ", ".join(f"{pf:.3g}" for pf in found.mean * reference)
            targets.check(
                f"{name}, {step.__name__}: means {means}, c.o.v. {cov.round(3)}, coverage "
                f"{found.coverage}, {found.n_evals.mean():,.0f} evaluations",
                np.abs(found.mean - 1) <= 3 * found.mean_error,
            )
    targets.finish()


if __name__ == "__main__":
    main()
