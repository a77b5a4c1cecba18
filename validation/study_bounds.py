"""Random-set bounds on the three problems of Alvarez et al. (2018), over 50 seeds."""

from functools import partial

import numpy as np
import pymc as pm

import pymc_reliability as pmr
from models import cantilever_tube, parabola, truss
from validation.tools import Targets, replicate

SEEDS = 50
PROBLEMS = {
    "parabola": (parabola, (2.4956e-4, 0.5532)),
    "tube": (cantilever_tube, (5.011e-4, 9.843e-3)),
    "truss": (truss, (1.509e-5, 1.502e-3)),
}


def run(model, seed, **options):
    return pmr.bounds("g", model=model, random_seed=seed, progressbar=False, **options)


def cost_of_a_box(inputs):
    with pm.Model() as model:
        x = pmr.PBox("x", pm.LogNormal, mu=(0, 0.05), sigma=0.2, shape=inputs)
        pm.Deterministic("g", 1.25 - pm.math.sqrt((x**2).mean()) * (1 + 0.01 * x[0]))
    return run(model, 0)["statistics"]["evals_per_box"].values


def main():
    targets = Targets()
    for name, (module, reference) in PROBLEMS.items():
        capped = partial(run, module.build_model(), max_evals=60_000)
        found = replicate(capped, np.array(reference), SEEDS)
        targets.check(
            f"{name}: RMSE {found.rmse.round(3)} (≤ 0.10), mean ratio {found.mean.round(3)}, "
            f"coverage {found.coverage} (≥ 0.88), evaluations {found.n_evals.mean():,.0f} on "
            f"average and {found.n_evals.max():,} at most, {found.warned.sum()} warned",
            [*(found.rmse <= 0.10), *(found.coverage >= 0.88), found.n_evals.max() <= 60_000],
        )
    few, many = cost_of_a_box(4), cost_of_a_box(40)
    targets.check(
        f"evaluations for a box: {few.round(2)} with 4 monotone inputs, {many.round(2)} with 40",
        many <= 2 * few,
    )
    targets.finish()


if __name__ == "__main__":
    main()
