"""The one way in to every estimator."""

from dataclasses import replace

import numpy as np

from pymc_reliability.core.budget import Budget, TooFewEvaluations
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.memory import require_memory
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.progress import progress
from pymc_reliability.estimators.input_law import InputLaw
from pymc_reliability.estimators.method import Method
from pymc_reliability.estimators.standard_normal import STANDARD_NORMAL

# A point's g, weight, family and run.
_NUMBERS_BESIDE_U = 4


def solve(
    rng: np.random.Generator,
    limit_state: LimitState,
    method: Method,
    budget: Budget,
    law: InputLaw = STANDARD_NORMAL,
) -> Estimate:
    """Estimate P(g ≤ 0). ``n_evals`` of the estimate never exceeds ``budget.max_evals``."""
    budget = method.with_cap(budget)
    problem = Problem(limit_state, budget.max_evals, budget.report)
    if problem.remaining < method.min_evals:
        raise TooFewEvaluations(
            f'max_evals is too small for method="{method.name}", which needs at least '
            f"{method.min_evals * limit_state.most_evals_per_row} evaluations for each estimate. "
            "Raise it."
        )
    require_memory(
        (rows := method.rows_held(budget)) * (limit_state.dim + _NUMBERS_BESIDE_U),
        f'method="{method.name}" would hold {rows:,.0f} points of {limit_state.dim:,} inputs',
        "Lower draws, chains or max_evals.",
    )
    if (system := limit_state.system) is None:
        estimate = method.run(rng, problem, law, budget)
    else:
        tolerance = method.design_point_tolerance if law.is_standard_normal else None
        in_model_units = system.prepare(rng, problem, method.mode_scaling, tolerance)
        estimate = in_model_units(method.run(rng, problem, law, budget))
    if estimate.found_failure:
        progress().estimated(estimate.pf, estimate.cov)
    return replace(estimate, n_evals=problem.n_evals)
