"""What the studies share: repeating an estimate over seeds, and reporting against targets."""

import sys
import warnings
from dataclasses import dataclass

import numpy as np

import pymc_reliability as pmr


@dataclass(frozen=True)
class Replicates:
    """Results over seeds. Arrays have the seed first, then the dimensions of ``estimate.pf``."""

    ratio: np.ndarray
    covered: np.ndarray
    n_evals: np.ndarray
    warned: np.ndarray

    @property
    def rmse(self):
        return np.sqrt(np.mean((self.ratio - 1) ** 2, axis=0))

    @property
    def mean(self):
        return self.ratio.mean(axis=0)

    @property
    def mean_error(self):
        return self.ratio.std(axis=0, ddof=1) / np.sqrt(len(self.ratio))

    @property
    def coverage(self):
        return self.covered.mean(axis=0)


def estimator(model, method="auto", **kwargs):
    """``pmr.estimate`` on the model's ``g``, as a function of the seed."""
    return lambda seed: pmr.estimate(
        "g", method, model=model, random_seed=seed, progressbar=False, **kwargs
    )


def replicate(run, reference, seeds):
    """Call ``run(seed)`` for seeds 0, 1, ... and compare each tree with ``reference``."""
    rows = []
    for seed in range(seeds):
        with warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
            dt = run(seed)
        low, high = np.quantile(dt["posterior"]["pf"].values, [0.025, 0.975], axis=(0, 1))
        rows.append(
            (
                dt["estimate"]["pf"].values / reference,
                (low <= reference) & (reference <= high),
                int(dt["estimate"]["n_evals"]),
                dt.attrs["status"] != "ok",
            )
        )
    return Replicates(*(np.array(column) for column in zip(*rows, strict=True)))


class Targets:
    """Prints each figure with its verdict. ``finish`` exits with 1 if any target was missed."""

    def __init__(self):
        self.missed = 0

    def check(self, text, met):
        self.missed += not np.all(met)
        print(f"{'ok    ' if np.all(met) else 'MISSED'} {text}", flush=True)

    def finish(self):
        sys.exit(1 if self.missed else 0)
