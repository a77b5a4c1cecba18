"""What each part of the default search earns: the tuning problems with that part switched off.

Give a number of problems as the argument. Even seeds are graphs, and odd ones black boxes.
"""

import sys
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np

import pymc_reliability as pmr
from validation.random_problems import judged, random_problem

ESTIMATORS = "pymc_reliability.estimators"
SEARCH = f"{ESTIMATORS}.design_points.regions.RegionSearch"
PROPOSAL = f"{ESTIMATORS}.weighting.region_proposal.RegionProposal"


def nothing(*args):
    return False


def as_it_is(point, failure):
    return point
    yield


# What to replace, and with what.
PARTS = {
    "nothing": None,
    "branches": ("pymc_reliability.graph.branches.BranchMargins.__bool__", lambda _: False),
    "draws within branches": (f"{ESTIMATORS}.design_points.starts._explore_within", nothing),
    "the subspace": (f"{ESTIMATORS}.design_points.subspace.FEW_INPUTS", 0),
    "near misses": (f"{SEARCH}._follow_near_misses", nothing),
    "classes of states": (f"{SEARCH}._search_classes", nothing),
    "states near a design point": (f"{SEARCH}._try_states_nearby", nothing),
    "blocking known cut sets": (f"{SEARCH}._find_other_cut_sets", nothing),
    "further draws for many regions": (f"{SEARCH}._explore_further", nothing),
    "the test for a ridge": (f"{SEARCH}._on_ridge", nothing),
    "a region's extent": (f"{ESTIMATORS}.design_points.local_search.measured", as_it_is),
    "searches from heavy weights": (f"{PROPOSAL}._explain_heavy", nothing),
    "patches": (f"{PROPOSAL}._patch", nothing),
    "the narrowing run": (f"{ESTIMATORS}.standard_normal.RegionSurvey.narrowing", lambda *_: None),
    "the subset run's failures": (f"{ESTIMATORS}.standard_normal.RegionSurvey.learn_from", nothing),
}

warnings.simplefilter("ignore", pmr.ReliabilityWarning)
verdicts = {name: [] for name in PARTS}
for seed in range(int((sys.argv[1:] or [200])[0])):
    problem = random_problem(seed, most_inputs=100)
    model = problem.model(blackbox=bool(seed % 2))
    for name, part in PARTS.items():
        with patch(*part) if part else nullcontext():
            verdicts[name].append(judged(problem, model, seed))
for name, rows in verdicts.items():
    ratio, covered, warned, evaluations = map(np.array, zip(*rows, strict=True))
    print(
        f"       without {name}: {np.sum(ratio < 0.8)} of {len(rows)} over 20% low, "
        f"coverage {covered.mean():.1%}, {warned.sum()} warned, {evaluations.mean():,.0f} evaluations"
    )
