"""The sequential rounds that each method needs, and the speed-up that they allow.

A round is one batch of solver calls, which must all end before the next batch is known. With w
workers and calls of equal length, a batch of n points takes ⌈n / w⌉ call times.
"""

import warnings

import numpy as np
import pymc as pm

import pymc_reliability as pmr

METHODS = {
    "auto": {},
    "auto, max_evals=1200": {"max_evals": 1200},
    "importance": {},
    "subset": {},
    "subset, max_evals=3000": {"max_evals": 3000},
    "line": {},
    "monte_carlo": {"max_evals": 100_000},
    "form": {},
    "sorm": {},
}
WORKERS = (4, 16, 64, 256)
SEEDS = 5


def margin(x):
    """Curved, in six inputs, with pf near 1e-5."""
    return 4 - x.sum(axis=-1) / np.sqrt(6) + 0.1 * (x[..., 0] - x[..., 1]) ** 2


def batch_widths(method, seed, **options):
    widths = []

    @pmr.blackbox(vectorized=True)
    def solver(x):
        widths.append(len(x))
        return margin(x)

    with pm.Model(), warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
        g = solver(pm.Normal("x", shape=6))
        pmr.estimate(g, method, random_seed=seed, progressbar=False, **options)
    return np.array(widths)


def main():
    print("| Method | Solver calls | Rounds |", " | ".join(f"{w} workers" for w in WORKERS), "|")
    for label, options in METHODS.items():
        runs = [batch_widths(label.split(",")[0], seed, **options) for seed in range(SEEDS)]
        calls, rounds = np.median([(n.sum(), len(n)) for n in runs], axis=0)
        gains = [np.median([n.sum() / np.ceil(n / w).sum() for n in runs]) for w in WORKERS]
        cells = " | ".join(f"{gain:.1f}×" for gain in gains)
        print(f"| {label} | {calls:,.0f} | {rounds:.0f} | {cells} |")


if __name__ == "__main__":
    main()
