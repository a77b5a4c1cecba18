"""Random fields, random processes and first passage, over 20 seeds.

Arguments choose among the cases. With "references", code of its own recomputes the two values
that no paper gives.
"""

import itertools
import sys

import numba
import numpy as np
from scipy import fft, stats

import pymc_reliability as pmr
from models import quarter_car
from validation import process_problems as problems
from validation.tools import Targets, replicate

SEEDS = 20
# Both from 'references', with a c.o.v. of 0.5% and 3.3%.
UNCERTAIN, DUFFING = 4.196e-4, 9.21e-5
DUFFING_LIMIT = 1.43


def estimates(model, max_evals, verb=pmr.estimate, name="g"):
    return lambda seed: verb(
        name, model=model, max_evals=max_evals, random_seed=seed, progressbar=False
    )


def at_four_times():
    run = estimates(problems.decaying_resistance(), 20_000, pmr.first_passage, "margin")
    return lambda seed: run(seed).sel(time=list(problems.DECAY))


# What makes the runs, the exact values, and the largest relative RMSE allowed.
CASES = {
    **{
        f"oscillator, limit {limit}": (
            lambda limit=limit: estimates(problems.oscillator(limit), 2000),
            pf,
            0.05,
        )
        for limit, pf in problems.OSCILLATOR.items()
    },
    "uncertain oscillator": (
        lambda: estimates(problems.oscillator(2.8135, True), 10_000),
        UNCERTAIN,
        0.1,
    ),
    "diffusion": (lambda: estimates(problems.diffusion(), 5000), problems.DIFFUSION, 0.05),
    "decay": (at_four_times, list(problems.DECAY.values()), 0.1),
    "car": (
        lambda: estimates(quarter_car.build_model(), 20_000, pmr.bounds),
        [6.856e-3, 0.01625],
        0.05,
    ),
    "Duffing": (lambda: estimates(problems.duffing(DUFFING_LIMIT), 30_000), DUFFING, 0.15),
}


def duffing_by_monte_carlo(rng, count=10_000_000):
    step = numba.njit(problems.duffing_step)

    @numba.njit
    def failures(forces):
        x, v, peak = np.zeros((3, forces.shape[1]))
        for row in forces:
            for i in range(len(row)):
                x[i], v[i] = step(row[i], x[i], v[i], 0.5)
                peak[i] = max(peak[i], abs(x[i]))
        return np.sum(peak >= DUFFING_LIMIT)

    hits = sum(failures(rng.standard_normal((1000, 250))) for _ in range(count // 250))
    return hits / count, hits**-0.5


def uncertain_by_quadrature(rng, draws=1500):
    """Gauss-Hermite nodes in the frequency and the damping, with Au and Beck's sampler at each."""
    sigma, limit, size = np.sqrt(np.log1p(0.1**2)), 2.8135, len(problems.TIMES)
    rules = [zip(*np.polynomial.hermite_e.hermegauss(n), strict=True) for n in (15, 5)]
    total, variance = 0.0, 0.0
    for (z1, w1), (z2, w2) in itertools.product(*rules):
        frequency, damping = [2 * np.pi, 0.02] * np.exp(sigma * np.array([z1, z2]) - sigma**2 / 2)
        response = problems.impulse_response(frequency, damping)
        sd = np.sqrt(np.cumsum(response**2)).clip(1e-30)
        chances = stats.norm.sf(limit / sd)
        times = rng.choice(size, draws, p=chances / chances.sum())
        lags = times[:, None] - np.arange(size)
        toward, noise = response[lags.clip(0)] / sd[times, None], rng.standard_normal((draws, size))
        along = stats.norm.isf(chances[times] * rng.random(draws))
        noise += (along - np.sum(noise * toward, axis=1))[:, None] * toward
        x = fft.irfft(fft.rfft(response, 3072) * fft.rfft(noise, 3072))[:, :size]
        terms = w1 * w2 / np.pi * chances.sum() / (np.abs(x) >= limit).sum(axis=1).clip(1)
        total, variance = total + terms.mean(), variance + terms.var() / draws
    return total, np.sqrt(variance) / total


if __name__ == "__main__":
    targets, chosen = Targets(), sys.argv[1:]
    if "references" in chosen:
        for compute, runs in ((uncertain_by_quadrature, 5), (duffing_by_monte_carlo, 1)):
            found = [compute(np.random.default_rng(seed)) for seed in range(runs)]
            pf, cov = np.mean(found, axis=0) / [1, np.sqrt(runs)]
            print(f"       {compute.__name__}: {pf:.4g}, c.o.v. {cov:.3f}", flush=True)
    for name, (build, exact, allowed) in CASES.items():
        if not chosen or name.split()[0].rstrip(",") in chosen:
            found = replicate(build(), np.array(exact), SEEDS)
            targets.check(
                f"{name}: mean ratio {found.mean.round(3)}, RMSE {found.rmse.round(3)}, coverage "
                f"{found.coverage}, {found.n_evals.mean():,.0f} evaluations, {found.warned.sum()} "
                "warned",
                np.all(found.rmse <= allowed) and np.all(found.coverage >= 0.9),
            )
    targets.finish()
