"""The one way in to every estimator."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_reliability.core.budget import Budget, TooFewEvaluations
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.logic import Logic
from pymc_reliability.core.memory import require_memory
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.progress import progress
from pymc_reliability.estimators.enumeration import enumerated
from pymc_reliability.estimators.method import Method
from pymc_reliability.estimators.summing import NoDiagram, by_diagram

# A point's g, weight, family and run.
_NUMBERS_BESIDE_U = 4
_MOST_EXTENSIONS = 3


def too_few_for(method: Method, evals_per_row: int = 1) -> TooFewEvaluations:
    return TooFewEvaluations(
        f'max_evals is too small for method="{method.name}", which needs at least '
        f"{method.min_evals * evals_per_row} evaluations for each estimate. Raise it."
    )


def solve(
    rng: np.random.Generator,
    limit_state: LimitState,
    method: Method,
    budget: Budget,
) -> Estimate:
    """Estimate P(g ≤ 0). ``n_evals`` of the estimate never exceeds ``budget.max_evals``."""
    budget = method.with_cap(budget)
    problem = Problem(limit_state, budget.max_evals, budget.report)
    if problem.remaining < method.min_evals:
        raise too_few_for(method, limit_state.most_evals_per_row)
    require_memory(
        (rows := method.rows_held(budget)) * (limit_state.dim + _NUMBERS_BESIDE_U),
        f'method="{method.name}" would hold {rows:,.0f} points of {limit_state.dim:,} inputs',
        "Lower draws, chains or max_evals.",
    )
    system = limit_state.system
    if method.leaves_choice and (logic := system.logic()) is not None:
        in_model_units = system.prepare(rng, problem, "none", None)
        estimate = _summed_out(rng, problem, logic, method, budget)
    else:
        scaling, tolerance = method.mode_scaling, method.design_point_tolerance
        in_model_units = system.prepare(rng, problem, scaling, tolerance)
        estimate = _sampled(rng, method, problem, budget)
    estimate = in_model_units(estimate).widened(rng)
    if estimate.found_failure:
        progress().estimated(estimate.pf, estimate.cov)
    return replace(estimate, n_evals=problem.n_evals)


def _summed_out(
    rng: np.random.Generator, problem: Problem, logic: Logic, method: Method, budget: Budget
) -> Estimate:
    try:
        return by_diagram(rng, problem, logic, budget, partial(_sampled, rng, method))
    except NoDiagram as reason:
        estimate = _sampled(rng, method, problem, budget)
        note = f"The events were sampled and not summed, since {reason}."
        return replace(estimate, notes=(note, *estimate.notes))


def _sampled(
    rng: np.random.Generator, method: Method, problem: Problem, budget: Budget
) -> Estimate:
    estimate = _on_enough_draws(rng, problem, method, budget)
    return problem.law.concluded(rng, estimate, budget)


def _on_enough_draws(
    rng: np.random.Generator, problem: Problem, method: Method, budget: Budget
) -> Estimate:
    """The method's estimate, made again while the law adds draws where too few carried it."""
    if problem.dim == problem.law.columns and (rows := problem.law.every_draw()) is not None:
        return enumerated(rng, problem, rows)
    for _ in range(_MOST_EXTENSIONS):
        before = problem.n_evals
        estimate = method.run(rng, problem, budget)
        affordable = problem.remaining > max(1.6 * (problem.n_evals - before), method.min_evals)
        if not (affordable and problem.law.extend(rng, estimate.sample, budget)):
            return estimate
    return method.run(rng, problem, budget)
