"""The one way in to every estimator."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_reliability.analyses.systems.estimation.limit_state import aware_of_modes
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.problem import Problem
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.auto import auto, importance
from pymc_reliability.estimators.form import first_order
from pymc_reliability.estimators.levels.pooling import pool, subset_runs
from pymc_reliability.estimators.line import line
from pymc_reliability.estimators.method import (
    FORM,
    SORM,
    Auto,
    Importance,
    Line,
    Method,
    MonteCarlo,
    Subset,
)
from pymc_reliability.estimators.monte_carlo import monte_carlo
from pymc_reliability.estimators.probe import probe, probe_budget
from pymc_reliability.estimators.susi.robust import robust_subset

DEFAULT_TARGET_COV = 0.05
# Below this, exploration, a subset check and adaptation cannot each have a useful share.
LEAST_ADAPTIVE_EVALS = 200


def default_cap(method: Method) -> int:
    """The cap on evaluations where the user sets none."""
    return 1_000_000 if isinstance(method, MonteCarlo | Subset) else 100_000


def subset(
    rng: np.random.Generator, problem: Problem, settings: Subset, budget: Budget
) -> Estimate:
    probing = probe_budget(problem, settings)
    estimate = robust_subset(rng, problem, settings, budget, probing) if settings.robust else ""
    if isinstance(estimate, str):
        notes = (f"Plain subset simulation replaced the robust kind: {estimate}.",) * bool(estimate)
        estimate = pool(rng, subset_runs(rng, problem, settings, budget, probing), settings, budget)
        estimate = replace(estimate, n_evals=problem.n_evals, notes=notes)
    # Where a single level sufficed the estimate is plain Monte Carlo, which misses nothing.
    if (
        probing >= 100
        and problem.remaining >= 100
        and any(len(run.levels) > 1 for run in estimate.runs)
    ):
        return probe(rng, problem, estimate, min(probing, problem.remaining))
    return estimate


_ESTIMATORS: dict[type, Callable[[np.random.Generator, Problem, Any, Budget], Estimate]] = {
    Auto: auto,
    Subset: subset,
    Importance: importance,
    Line: line,
    MonteCarlo: monte_carlo,
    FORM: first_order,
    SORM: first_order,
}


def solve(
    rng: np.random.Generator, limit_state: LimitState, method: Method, budget: Budget
) -> Estimate:
    """Estimate P(g ≤ 0). ``n_evals`` of the outcome never exceeds ``budget.max_evals``."""
    draws = getattr(method, "draws", None)
    if budget.max_evals is None:
        if isinstance(method, Subset) and budget.target_cov is None:
            budget = replace(budget, fill=False)  # a fixed design needs no cap
        else:
            planned = (draws or 0) * budget.chains * (1 if isinstance(method, MonteCarlo) else 30)
            budget = replace(budget, max_evals=default_cap(method) + planned)
    problem = Problem(limit_state, budget.max_evals, budget.report)
    adaptive = isinstance(method, Auto | Importance | Line)
    least = LEAST_ADAPTIVE_EVALS if adaptive else 2
    if problem.remaining < least:
        cost = getattr(limit_state, "cost", 1)
        raise InputError(
            f'max_evals is too small for method="{method.name}", which needs at least '
            f"{least * cost} evaluations for each estimate. Raise it."
        )
    return aware_of_modes(_ESTIMATORS[type(method)])(rng, problem, method, budget)
