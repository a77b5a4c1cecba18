"""What each part of the default search earns: the tuning problems with that part switched off.

Arguments choose parts by their names, and a number of random problems other than 110. The parts
stand in for each other on most of those, so the named problems are run too, under a tight cap.
"""

import sys
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np

import pymc_reliability as pmr
from validation.field_problems import PROBLEMS, build
from validation.random_problems import judged, random_problem
from validation.suite import BASELINES, WIDER
from validation.tools import replicate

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
    "branches": ("pymc_reliability.graph.branches.BranchMargins.__bool__", lambda _: False),
    "draws within branches": (f"{ESTIMATORS}.design_points.starts._explore_within", nothing),
    "the subspace": (f"{ESTIMATORS}.design_points.subspace.FEW_INPUTS", 0),
    "near misses": (f"{SEARCH}._follow_near_misses", nothing),
    "classes of states": (f"{SEARCH}._search_classes", nothing),
    "further draws for many regions": (f"{SEARCH}._explore_further", nothing),
    "the test for a ridge": (f"{SEARCH}._on_ridge", nothing),
    "a region's extent": (f"{ESTIMATORS}.design_points.local_search.measured", as_it_is),
    "searches from heavy weights": (f"{PROPOSAL}._explain_heavy", nothing),
    "patches": (f"{PROPOSAL}._patch", nothing),
    "the narrowing run": (f"{ESTIMATORS}.survey.Survey.narrowing", lambda *_: None),
    "the subset run's failures": (f"{ESTIMATORS}.survey.Survey.learn_from", nothing),
}

TIGHT = {"max_evals": 10_000, "target_cov": None}


def named_problems():
    """Each one's name, its model and g for even seeds and for odd ones, and its exact pf."""
    for name, case in (BASELINES | WIDER).items():
        yield name, [(case.model(blackbox=hidden), "g") for hidden in (False, True)], case.pf
    for name in PROBLEMS:
        model, g, exact = build(name)
        yield name, [(model, g)] * 2, exact


def error_and_cost(forms, exact):
    """The RMSE of four seeds under the tight cap, and the evaluations of one default call."""

    def run(seed, **budget):
        model, g = forms[seed % 2]
        return pmr.estimate(g, model=model, random_seed=seed, progressbar=False, **budget)

    return replicate(partial(run, **TIGHT), exact, 4).rmse, int(run(0)["estimate"]["n_evals"])


def on_random_problems():
    rows = [judged(problem, model, seed) for seed, (problem, model) in enumerate(drawn)]
    ratio, covered, warned, evaluations = np.reshape(rows, (-1, 4)).T
    return (
        f"{np.sum(ratio < 0.8)} of {len(rows)} over 20% low, {covered.sum():.0f} covered, "
        f"{warned.sum():.0f} warned, {evaluations.sum() / max(len(rows), 1):,.0f} evaluations each"
    )


warnings.simplefilter("ignore", pmr.ReliabilityWarning)
count = next((int(each) for each in sys.argv[1:] if each.isdigit()), 110)
problems = [random_problem(seed, most_inputs=100) for seed in range(count)]
drawn = [(each, each.model(blackbox=bool(seed % 2))) for seed, each in enumerate(problems)]
named = list(named_problems())
whole, cost = np.transpose([error_and_cost(*rest) for _, *rest in named])
print(f"       with every part: {on_random_problems()}", flush=True)
for part in [each for each in PARTS if each in sys.argv] or PARTS:
    with patch(*PARTS[part]):
        without, other_cost = np.transpose([error_and_cost(*rest) for _, *rest in named])
        print(f"       without {part}: {on_random_problems()}")
    worse = np.argsort((whole + 0.02) / (without + 0.02))
    for i in [*worse[:3], worse[-1]]:
        print(f"           {named[i][0]}: RMSE {whole[i]:.3f} becomes {without[i]:.3f}", flush=True)

    i = np.argmax(other_cost / cost)
    print(f"           {named[i][0]}: {cost[i]:,.0f} evaluations become {other_cost[i]:,.0f}")
