"""Starts for a search that the limit state itself suggests: its modes, and its branches."""

from collections.abc import Sequence

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Allowance
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.limit_state import Branches, LimitState, as_searched
from pymc_reliability.core.problem import GRADIENT_COST
from pymc_reliability.estimators.design_points.descent import descend
from pymc_reliability.estimators.design_points.exploration import Exploration
from pymc_reliability.estimators.design_points.queries import Query, Search, at_scores, run_together

# No branch further from the medians than this can matter, and no step toward one is longer.
_REACH, _LONGEST_STEP = 14.0, 3.0
_NEWTON_STEPS = 16
# Draws are made within this many branches, the nearest first.
_MOST_EXPLORED = 24


def suggested_starts(
    exploration: Exploration, eval_budget: float, draws: float, follow_branches: bool = True
) -> Array:
    """Points to descend from. The exploration visits them, and ``draws`` more within branches."""
    problem = exploration.problem
    hints, allowance = problem.limit_state.hints, Allowance(problem, eval_budget)
    problem.stage = "following branches"
    found = [*hints.starts, *_of_modes(exploration, hints.modes, 0.7 * eval_budget)]
    if hints.branches is not None and follow_branches:
        points, normals = _beyond_branches(exploration, hints.branches, allowance.left)
        _explore_within(exploration, points, normals, draws)
        found += list(points)
    starts = np.reshape(found, (-1, problem.dim))
    exploration.visit(starts[: int(max(allowance.left, 0))])
    return starts


def _of_modes(
    exploration: Exploration, modes: Sequence[LimitState], eval_budget: float
) -> list[Array]:
    """The design point of each mode of a system, found apart so that none hides another."""
    problem, states, starts = exploration.problem, exploration.states, []
    allowance, usual = Allowance(problem, eval_budget), states.scores(states.likeliest)
    for mode in modes if problem.dim > len(states) else ():
        search = at_scores(_from_medians(problem.dim - len(states)), states, usual)
        [point] = run_together(problem.view(as_searched(mode)), [search], allowance.left)
        if point is not None:
            starts.append(states.joined(usual, 1.001 * point.u))
    return starts


def _from_medians(dim: int) -> Search[DesignPoint | None]:
    [g] = yield Query(np.zeros((1, dim)))
    return (yield from descend(np.zeros(dim), g, lambda _: None, 0.1)) if g > 0 else None


def _beyond_branches(
    exploration: Exploration, branches: Branches, eval_budget: float
) -> tuple[Array, Array]:
    """A point just inside each branch that is in reach, by Newton's method, and its normal."""
    problem, states = exploration.problem, exploration.states
    eval_budget = min(eval_budget, problem.remaining)
    count = (
        int(np.clip(eval_budget // (3 * GRADIENT_COST), 0, len(branches)))
        if problem.dim > len(states)
        else 0
    )
    # Right at the medians, like inputs tie and have no gradient of their own.
    near_medians = 0.01 * exploration.rng.standard_normal(problem.dim - len(states))
    u = np.tile(states.joined(states.scores(states.likeliest), near_medians), (count, 1))
    normals, sides, arrived = np.zeros(u.shape), np.zeros(count), np.zeros(count, dtype=bool)
    active, allowance = np.arange(count), Allowance(problem, eval_budget)
    for step in range(_NEWTON_STEPS):
        if not len(active := active[: int(allowance.left) // GRADIENT_COST]):
            break
        problem.charge(GRADIENT_COST * len(active))
        margin, slope = branches.margins(u[active], active)
        slope = np.where(np.isin(np.arange(problem.dim), states.columns), 0.0, slope)
        sides[active] = sides[active] if step else np.sign(margin)
        arrived[active] = sides[active] * margin <= 0
        with np.errstate(all="ignore"):
            size = np.linalg.norm(slope, axis=1)
            # The overshoot shrinks, so that even a narrow window is hit in the end.
            distance = np.minimum(np.abs(margin) / size + 0.05 * 0.5**step, _LONGEST_STEP)
            going = ~arrived[active] & (size > 0) & np.isfinite(distance * size)
        active = active[going]
        normals[active] = -sides[active, None] * slope[going] / size[going, None]
        u[active] += distance[going, None] * normals[active]
        active = active[np.linalg.norm(states.split(u[active])[1], axis=1) < _REACH]
    return u[arrived], normals[arrived]


def _explore_within(exploration: Exploration, points: Array, normals: Array, draws: float) -> None:
    """Widened draws that keep each point's distance along its normal, and so stay in its branch."""
    states = exploration.states
    depths = np.einsum("ij,ij->i", points, normals)
    moved = np.flatnonzero(normals.any(axis=1))
    chosen = moved[np.argsort(np.abs(depths[moved]))][:_MOST_EXPLORED]
    if not len(chosen) or not (each := int(min(draws // len(chosen), 60))):
        return
    rows = np.repeat(chosen, each)
    z, u = states.split(exploration.sample(len(rows), max(exploration.scale, 2.0)))
    u = states.joined(z, u * exploration.rng.uniform(0.2, 1, (len(rows), 1)))
    along = np.einsum("ij,ij->i", u, normals[rows])
    exploration.visit(u + (depths[rows] - along)[:, None] * normals[rows])
