"""Generated fault trees and networks as black boxes, against their exact pf as graphs.

Arguments are the first seed and the number of trees. Seeds from 5,000,000 are kept out of tuning.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np

import pymc_reliability as pmr
from validation.random_trees import random_tree
from validation.tools import Targets, estimator, replicate

KEPT_OUT = 5_000_000


def outcomes(first, count):
    """Trees that cannot fail are passed over."""
    seed = first - 1
    while count:
        tree = random_tree(seed := seed + 1)
        with warnings.catch_warnings(action="ignore", category=pmr.ReliabilityWarning):
            exact = estimator(tree.model())(0)
        assert exact.attrs["method_used"] == "exact"
        if pf := float(exact["estimate"]["pf"]):
            run = estimator(tree.model(black_box=True))
            found = replicate(lambda _, run=run, seed=seed: run(seed), pf, 1)
            count -= 1
            if not found.covered[0]:
                print(f"  seed {seed}, {tree.kind}: {found.ratio[0]:.3g} of pf, {found.warned}")
            yield tree.kind, [each[0] for each in vars(found).values()]


def main(first=KEPT_OUT, count=300):
    rows, targets = defaultdict(list), Targets()
    for kind, row in outcomes(first, count):
        rows[kind].append(row)
    rows["all"] = [row for own in rows.values() for row in own]
    for kind, own in rows.items():
        ratio, covered, n_evals, warned = np.array(own, dtype=float).T
        silent = np.count_nonzero((ratio < 0.5) & (covered == 0) & (warned == 0))
        targets.check(
            f"{kind}, {len(own)} trees: {silent} silent misses, coverage {covered.mean():.1%}, "
            f"warned {warned.mean():.1%}, median error {np.median(np.abs(ratio - 1)):.1%}, "
            f"lowest ratio {ratio.min():.2g}, median evaluations {np.median(n_evals):,.0f}",
            not silent and (kind != "all" or covered.mean() >= 0.9),
        )
    targets.finish()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
