"""Parametric bounds and pf as a function of interval parameters, over seeds."""

import warnings

import numpy as np
from scipy import stats

import pymc_reliability as pmr
from models import composite_beam, front_axle, parabola
from validation.tools import Targets, replicate

SEEDS = 50
SETTINGS = {"max_evals": 20_000, "target_cov": None, "progressbar": False}
# The model, its exact bounds, and the largest relative RMSE allowed.
CASES = {
    "front axle": (front_axle.build_model, [4.535e-4, 0.04153], 0.06),
    "composite beam": (composite_beam.build_model, [2.711e-3, 0.465], 0.06),
    "parabola": (lambda: parabola.build_model(distribution_free=False), [8.9894e-3, 0.43079], 0.06),
}


def axle_pf(mu_a, mu_t):
    """By quasi-random points in five inputs, with the bending moment integrated exactly."""
    z = stats.norm.ppf(stats.qmc.Sobol(5, rng=0).random_base2(20)).T
    sigma = np.sqrt(np.log1p(0.1**2))
    a, t, b, h = mu_a + 1.2 * z[0], mu_t + 1.4 * z[1], 65 + 6.5 * z[2], 85 + 8.5 * z[3]
    torque = 3.1e6 * np.exp(sigma * z[4] - sigma**2 / 2)
    bending = (a * (h - 2 * t) ** 3 + b * (h**3 - (h - 2 * t) ** 3)) / (6 * h)
    shear = torque / (0.8 * b * t**2 + 0.4 * a**3 * (h - 2 * t) / t)
    capacity = bending * np.sqrt(np.maximum(680**2 - 3 * shear**2, 1e-12))
    return stats.norm.sf(np.log(capacity / 3.5e6) / sigma + sigma / 2).mean()


def bounds_over_seeds(model, exact, seeds, **settings):
    def run(seed):
        return pmr.bounds("g", model=model, random_seed=seed, **SETTINGS | settings)

    found = replicate(run, np.array(exact), seeds)
    text = (
        f"RMSE {found.rmse.round(3)}, coverage {found.coverage}, "
        f"{found.n_evals.mean():,.0f} evaluations, {found.warned.sum()} of {seeds} warned"
    )
    return found, text


def grid_errors():
    model = front_axle.build_model()
    mu_a, mu_t = np.meshgrid(np.linspace(11, 13, 5), np.linspace(13, 15, 5))
    exact = np.vectorize(axle_pf)(mu_a, mu_t)
    errors, stated = [], []
    for seed in range(SEEDS):
        with warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
            dt = pmr.pf_function("g", model=model, random_seed=seed, **SETTINGS)
            found = pmr.pf_at(dt, {"mu_a": mu_a, "mu_t": mu_t}, model=model)
        errors.append(found["pf"].values / exact - 1)
        stated.append(found["cov"].values)
    return np.array(errors), np.array(stated)


def main():
    targets = Targets()
    for name, (build, exact, limit) in CASES.items():
        found, text = bounds_over_seeds(build(), exact, SEEDS)
        met = (found.rmse <= limit) & (found.coverage >= 0.88) & (found.n_evals.max() <= 20_000)
        targets.check(f"{name}: {text}", met)

    errors, stated = grid_errors()
    rmse = np.sqrt(np.mean(errors**2, axis=0))
    targets.check(
        f"pf_at on a 5 × 5 grid of the axle: RMSE {np.sqrt(np.mean(rmse**2)):.3f}, at worst "
        f"{rmse.max():.3f}; within 1.96 c.o.v. {np.mean(np.abs(errors) < 1.96 * stated):.2f}",
        rmse <= 0.12,
    )

    build, exact, _ = CASES["front axle"]
    for settings in ({"target_cov": "auto"}, {"confirm": False}, {"approach": "double_loop"}):
        _, text = bounds_over_seeds(build(), exact, SEEDS, **settings)
        print(f"       front axle, {settings}: {text}")
    targets.finish()


if __name__ == "__main__":
    main()
