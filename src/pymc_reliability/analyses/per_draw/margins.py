"""Margins of g by draw at a few typical failures, which show how severe each draw is."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from pymc_reliability.analyses.calibration.draws.draw_function import GraphDrawFunction
from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import FunctionLimitState, LimitState
from pymc_reliability.core.problem import Problem

# Each typical failure costs one evaluation for every draw.
_MOST_PROBES = 3

type Solve = Callable[[LimitState, int], Estimate]


def at_points(function: GraphDrawFunction) -> LimitState:
    """g as a function of rows (u, the number of a draw), so that a ``Problem`` can count it."""
    return FunctionLimitState(lambda u: function(u[:, :-1], u[:, -1].astype(int)), function.dim + 1)


def standardised(thetas: Array) -> Array:
    """The columns that vary, with mean 0 and variance 1."""
    varying = thetas[:, np.ptp(thetas, axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)


def principal_order(thetas: Array) -> Array:
    """The draws along their first principal axis: a guess at an order, at no cost in g."""
    z = standardised(thetas)
    if not z.shape[1]:
        return np.arange(len(z))
    axis = np.linalg.svd(z[:500], full_matrices=False)[2][0]
    return np.argsort(z @ axis, kind="stable")


def telling_points(rng: np.random.Generator, estimate: Estimate, dim: int) -> Array:
    """A few typical failures, at which g shows how severe a draw is."""
    points = [p for p in estimate.design_points if p.converged]
    if near := [p.u for p in points if p.beta < points[0].beta + 1.5]:
        return np.array(near[:_MOST_PROBES])[:, :dim]
    if len(estimate.sample):
        return estimate.sample.u[resample(rng, estimate.sample.weight, 1), :dim]
    return np.zeros((1, dim))


def margins(
    rng: np.random.Generator, problem: Problem, thetas: Array, points: Array, eval_budget: float
) -> Array:
    """g by draw and by point. If the budget is short, a regression on θ fills the gaps."""
    n = len(thetas)
    size = int(min(n, min(eval_budget, problem.remaining) / len(points)))
    chosen = np.sort(rng.choice(n, size, replace=False))
    table = np.zeros((n, len(points)))
    for k, point in enumerate(points):
        g = problem.tolerant(np.column_stack([np.tile(point, (size, 1)), chosen]))
        known = np.isfinite(g)
        if size < n and known.any():
            design = np.column_stack([standardised(thetas), np.ones(n)])
            table[:, k] = design @ np.linalg.lstsq(design[chosen[known]], g[known])[0]
        table[chosen[known], k] = g[known]
    return table


def normal_scores(table: Array) -> Array:
    """Of each column's values among the draws. Equal values have equal scores."""
    return np.asarray(ndtri((rankdata(table, axis=0) - 0.5) / len(table)))
