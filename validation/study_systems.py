"""Systems: the portal frame against its reference values, and systems with exact answers."""

import resource
import sys
from itertools import product

import numpy as np
import pymc as pm
from scipy.stats import binom, norm

import pymc_reliability as pmr
from models import portal_frame
from validation.tools import Targets, replicate

SEEDS = 50
EXACT = {
    "precise": {
        "modes": [3.4096e-6, 1.6020e-6, 6.7281e-12, 9.1368e-6],
        "frechet": [9.1368e-6, 1.4148e-5],
    },
    "uncertain_load": {
        "modes": [
            [2.64662e-6, 7.17076e-6],
            [1.21401e-6, 3.61337e-6],
            [6.72815e-12, 6.72815e-12],
            [4.38048e-6, 1.16099e-5],
        ],
        "frechet": [[4.38048e-6, 1.16099e-5], [8.24112e-6, 2.23941e-5]],
        "frechet_exact": [[5.61231e-6, 1.16099e-5], [1.36547e-5, 1.54706e-5]],
    },
    "wide_means": {
        "modes": [
            [7.64097e-8, 0.0160766],
            [8.69605e-8, 8.92689e-4],
            [5.38242e-15, 7.85493e-3],
            [4.15900e-7, 0.0160766],
        ],
        "frechet": [4.15900e-7, 0.0409007],
        "frechet_exact": [8.07377e-7, 0.0285259],
    },
}
# The system's own pf, the cap on evaluations, and the target for the relative RMSE.
SYSTEM = {
    "precise": (1.3228e-5, 10_000, 0.05),
    "uncertain_load": ([1.2325e-5, 1.47751e-5], 40_000, 0.10),
    "wide_means": ([1.93131e-6, 0.0266221], 40_000, 0.10),
}


def run(verb, model, seed, **options):
    return verb("g", model=model, random_seed=seed, progressbar=False, **options)


def accuracy(targets, label, verb, model, exact, cap, limit, **options):
    found = replicate(
        lambda seed: run(verb, model, seed, max_evals=cap, target_cov=None, **options),
        np.array(exact),
        SEEDS,
    )
    targets.check(
        f"{label} at {cap:,}: RMSE {found.rmse.round(3)} (at most {limit}), mean ratio "
        f"{found.mean.round(3)}, coverage {found.coverage}, {found.warned.sum()} warned",
        np.all(found.rmse <= limit) and found.n_evals.max() <= cap,
    )


def frame_with_normal_inputs(targets):
    for inputs, exact in EXACT.items():
        model = portal_frame.build_model(inputs)
        dt = run(pmr.system_bounds, model, 0)
        for name, values in exact.items():
            found = (dt["modes"]["pf"] if name == "modes" else dt["system_bounds"][name]).values
            found = found if found.ndim == np.ndim(values) else np.diag(found)
            error = np.abs(found / values - 1).max()
            targets.check(f"frame, {inputs}, {name}: largest error {error:.1e}", error < 5e-5)
        accuracy(targets, f"frame, {inputs}", pmr.system_bounds, model, *SYSTEM[inputs])


def frame_with_p_boxes(targets):
    for masses, exact in (([0.1, 0.4, 0.4, 0.1], 0.365221), (4, 0.493408), (10, 0.185257)):
        dt = run(pmr.system_bounds, portal_frame.build_model("p_boxes", masses), 0)
        pf, modes = dt["estimate"]["pf"].values, dt["modes"]["pf"].values[:, 1]
        targets.check(
            f"frame, masses {masses}: {pf.round(6)} by {dt.attrs['method_used']}, modes up to "
            f"{modes.round(6)}, {int(dt['estimate']['n_evals']):,} evaluations",
            np.allclose(pf, [0, exact], atol=5e-7) and dt.attrs["method_used"] == "enumeration",
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 2**20 if sys.platform == "darwin" else 2**10
    targets.check(f"peak memory of the process: {peak:.0f} MB (at most 1,000)", peak < 1000)

    model = portal_frame.build_model("p_boxes")
    found = replicate(
        lambda seed: run(pmr.bounds, model, seed, max_evals=100_000, target_cov=None),
        np.array([np.inf, 0.02056]),
        10,
    )
    targets.check(
        f"frame, undiscretised, at 100,000: mean upper bound {0.02056 * found.mean[1]:.5f} ± "
        f"{0.02056 * found.mean_error[1]:.5f} (0.02056), RMSE {found.rmse[1]:.3f}",
        abs(found.mean[1] - 1) < 3 * np.hypot(found.mean_error[1], 0.0015),
    )


def max_min(targets):
    """Two modes pull x opposite ways, so a box can fail throughout although neither mode does."""
    structures = {
        "x": ([(-1.0, 1.0), (0.0, 2.0), (1.5, 3.0)], [0.5, 0.3, 0.2]),
        "y": ([(0.0, 0.5), (0.7, 1.4), (1.2, 1.6)], [0.6, 0.3, 0.1]),
    }

    def modes(x, y):
        return x - y + 0.13, 0.91 - x - y

    with pm.Model() as model:
        pmr.series("g", *modes(*(pmr.DempsterShafer(k, *v) for k, v in structures.items())))
    found = float(run(pmr.system_bounds, model, 0)["estimate"]["pf"][0])
    exact = naive = 0.0
    for (x, a), (y, b) in product(*(zip(*v, strict=True) for v in structures.values())):
        values = np.reshape(
            modes(*np.meshgrid(np.linspace(*x, 501), np.linspace(*y, 501))), (2, -1)
        )
        exact += a * b * (values.min(axis=0).max() <= 0)
        naive += a * b * (values.max(axis=1).min() <= 0)
    targets.check(
        f"max-min: lower bound {found:.4f}, on a grid {exact:.4f}, by mode maxima {naive:.4f}",
        abs(found - exact) < 1e-12 and exact > naive,
    )


def independent_modes(targets):
    for k, n, beta in ((1, 50, 4.5), (2, 5, 3.0)):
        with pm.Model() as model:
            x = pm.Normal("x", shape=n)
            pmr.k_out_of_n("g", k, *(beta - x[i] for i in range(n)))
        exact = binom.sf(k - 1, n, norm.sf(beta))
        accuracy(
            targets, f"{k} out of {n}, pf {exact:.4e}", pmr.estimate, model, exact, 10_000, 0.05
        )


def mixed_units(targets):
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        pmr.series("g", 1e8 * (4 - x[0]), 1e-4 * (6 - x[1]), pm.math.exp(2 * (6 - x[2])) - 1)
    exact = norm.sf(4) + 2 * norm.sf(6)
    for method, limit in (("auto", 0.05), ("subset", 0.5)):
        label = f"mixed units, {method}"
        accuracy(targets, label, pmr.estimate, model, exact, 10_000, limit, method=method)


if __name__ == "__main__":
    targets = Targets()
    studies = frame_with_p_boxes, frame_with_normal_inputs, max_min, independent_modes, mixed_units
    for study in studies:
        study(targets)
    targets.finish()
