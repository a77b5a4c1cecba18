"""The one way in to every estimator."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_reliability.errors import InputError
from pymc_reliability.sampling import settings as methods
from pymc_reliability.sampling.auto import auto, importance
from pymc_reliability.sampling.first_order import first_order
from pymc_reliability.sampling.line import line
from pymc_reliability.sampling.monte_carlo import monte_carlo
from pymc_reliability.sampling.outcome import Outcome
from pymc_reliability.sampling.probe import probe, probe_allowance
from pymc_reliability.sampling.problem import Effort, LimitState, Problem
from pymc_reliability.sampling.robust import robust_subset
from pymc_reliability.sampling.subset import pool, subset_runs
from pymc_reliability.sampling.systems.limit_state import aware_of_modes

DEFAULT_TARGET_COV = 0.05
# Below this, exploration, a subset check and adaptation cannot each have a useful share.
LEAST_ADAPTIVE_EVALS = 200


def default_cap(method: methods.Method) -> int:
    """The cap on evaluations where the user sets none."""
    return 1_000_000 if isinstance(method, methods.MonteCarlo | methods.Subset) else 100_000


def subset(
    rng: np.random.Generator, problem: Problem, settings: methods.Subset, effort: Effort
) -> Outcome:
    probing = probe_allowance(problem, settings)
    outcome = robust_subset(rng, problem, settings, effort, probing) if settings.robust else ""
    if isinstance(outcome, str):
        notes = (f"Plain subset simulation replaced the robust kind: {outcome}.",) * bool(outcome)
        outcome = pool(rng, subset_runs(rng, problem, settings, effort, probing), settings, effort)
        outcome = replace(outcome, n_evals=problem.n_evals, notes=notes)
    # Where a single level sufficed the estimate is plain Monte Carlo, which misses nothing.
    if (
        probing >= 100
        and problem.remaining >= 100
        and any(len(run.levels) > 1 for run in outcome.runs)
    ):
        return probe(rng, problem, outcome, min(probing, problem.remaining))
    return outcome


_ESTIMATORS: dict[type, Callable[[np.random.Generator, Problem, Any, Effort], Outcome]] = {
    methods.Auto: auto,
    methods.Subset: subset,
    methods.Importance: importance,
    methods.Line: line,
    methods.MonteCarlo: monte_carlo,
    methods.FORM: first_order,
    methods.SORM: first_order,
}


def solve(
    rng: np.random.Generator, limit_state: LimitState, method: methods.Method, effort: Effort
) -> Outcome:
    """Estimate P(g ≤ 0). ``n_evals`` of the outcome never exceeds ``effort.max_evals``."""
    draws = getattr(method, "draws", None)
    if effort.max_evals is None:
        if isinstance(method, methods.Subset) and effort.target_cov is None:
            effort = replace(effort, fill=False)  # a fixed design needs no cap
        else:
            planned = (
                (draws or 0) * effort.chains * (1 if isinstance(method, methods.MonteCarlo) else 30)
            )
            effort = replace(effort, max_evals=default_cap(method) + planned)
    problem = Problem(limit_state, effort.max_evals, effort.report)
    adaptive = isinstance(method, methods.Auto | methods.Importance | methods.Line)
    least = LEAST_ADAPTIVE_EVALS if adaptive else 2
    if problem.remaining < least:
        cost = getattr(limit_state, "cost", 1)
        raise InputError(
            f'max_evals is too small for method="{method.name}", which needs at least '
            f"{least * cost} evaluations for each estimate. Raise it."
        )
    return aware_of_modes(_ESTIMATORS[type(method)])(rng, problem, method, effort)
