"""Active learning beside Pystra's, at equal calls.

Pystra runs at each of ``SETTINGS`` within the problem's cap, and counts with the one that has the
smallest RMSE. Our cap is then the mean number of calls that this one took.
"""

import sys
import time
import warnings

import numpy as np
import pystra
from pystra import active_learning as peer

from pymc_reliability.graph.model_function import model_function
from validation.solver_problems import PUBLISHED
from validation.tools import Targets, estimator, replicate

SEEDS = next((int(each) for each in sys.argv[1:]), 5)
NAMES = ("Gayton's hat", "pulse", "four branches", "rare pulse", "truss")
# Subset runs far larger than its default keep its sampling error out of the comparison.
SETTINGS = {
    surrogate: lambda surrogate=surrogate: {
        "surrogate": surrogate,
        "n_initial": 15,
        "estimator": peer.SubsetSimulationEstimator(n_samples=10_000, n_replications=2),
        "stopping_criterion": peer.BetaBounds(tolerance=0.005, target_cov=1.0),
    }
    for surrogate in ("pc_kriging", "kriging")
}


def run_peer(problem, settings, seed):
    """Its pf over the exact one, its calls and its seconds. It sees g in standard normals."""
    model = problem.model()
    g, inputs = model_function(model, model["g"]).limit_state(), pystra.StochasticModel()
    for i in range(g.dim):
        inputs.add_variable(pystra.Normal(f"u{i}", 0, 1))
    limit_state = pystra.LimitState(lambda **u: g(np.column_stack(list(u.values()))))
    start = time.process_time()
    result = peer.ActiveLearning(
        inputs, limit_state, max_iterations=problem.calls - 15, rng=seed, **settings()
    ).run()
    ratio = result.estimate.failure_probability / problem.pf
    return ratio, result.n_limit_state_evaluations, time.process_time() - start


warnings.simplefilter("ignore")
targets, wins = Targets(), 0
for name in NAMES:
    problem, rows = PUBLISHED[name], []
    for label, settings in SETTINGS.items():
        ratios, calls, seconds = np.transpose(
            [run_peer(problem, settings, s) for s in range(SEEDS)]
        )
        rows.append((np.sqrt(np.mean((ratios - 1) ** 2)), calls.mean(), seconds.mean(), label))
    rmse, calls, seconds, label = min(rows)
    start = time.process_time()
    ours = replicate(estimator(problem.model(), "active", max_evals=int(calls)), problem.pf, SEEDS)
    each = (time.process_time() - start) / ours.n_evals.sum()
    wins += ours.rmse < rmse
    targets.check(
        f"{name}: RMSE {ours.rmse:.3f} from {ours.n_evals.mean():.0f} calls, and Pystra's {label} "
        f"{rmse:.3f} from {calls:.0f}; {each:.2f} s a call, {each * calls / seconds:.2f} of its "
        "time",
        each <= 0.2,
    )
targets.check(f"The smaller error on {wins} of {len(NAMES)} problems", wins >= 0.8 * len(NAMES))
targets.finish()
