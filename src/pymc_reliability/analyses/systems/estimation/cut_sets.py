"""Design points where several modes must fail together.

Such a point lies on an edge of the system's limit state, where a search on g alone is slow. Each
mode is smooth there, so their tangent planes find it in a step or two, and planes serve every cut
set that holds the mode.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import log_ndtr

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.limit_state import FunctionLimitState, LimitState, as_searched
from pymc_reliability.core.problem import GRADIENT_COST, Problem, difference_step
from pymc_reliability.estimators.design_points.planes import corner, nearest_failure

# Only the likeliest cut sets are refined.
_MOST_POINTS = 300
# Tangent planes converge in a few steps or not at all.
_STEPS = 12


class Planes:
    """Tangent planes of modes, as rows (normal, offset) with failure at normal·u + offset ≤ 0."""

    def __init__(
        self,
        problem: Problem,
        margins: Callable[[Array], Array],
        mode: Callable[[int], LimitState],
        eval_budget: float,
    ) -> None:
        self.problem = problem.view(FunctionLimitState(margins, problem.dim))
        self.mode, self.eval_budget = mode, min(eval_budget, problem.remaining)
        self.exact = problem.limit_state.has_gradient

    def affords(self, modes: int) -> bool:
        cost = 1 + (GRADIENT_COST * modes if self.exact else self.problem.dim)
        return self.problem.n_evals + cost <= self.eval_budget

    def values(self, u: Array) -> Array:
        return self.problem.tolerant(u[None])[0]

    def at(self, u: Array, g: Array, modes: Sequence[int]) -> tuple[Array, Array]:
        """The planes at ``u``, where all the modes are ``g``, and the slopes' lengths."""
        own, modes = g[list(modes)], list(modes)
        with np.errstate(all="ignore"):
            if self.exact:
                views = (self.problem.view(as_searched(self.mode(i))) for i in modes)
                slopes = np.concatenate([view.gradient(u[None], own[:1]) for view in views])
            else:  # one set of differences serves every mode
                shifted = self.problem.tolerant(u + difference_step() * np.eye(len(u)))
                slopes = (shifted[:, modes] - own).T / difference_step()
            sizes = np.linalg.norm(slopes, axis=1)
            return np.column_stack([slopes, own - slopes @ u]) / sizes[:, None], sizes


def corner_points(
    planes: Planes, cuts: Sequence[Sequence[int]], tolerance: float
) -> list[DesignPoint]:
    """The design points of the cut sets, the likeliest first, as far as the budget goes."""
    modes = sorted({i for cut in cuts for i in cut})
    if not cuts or not planes.affords(len(modes)):
        return []
    origin = np.zeros(planes.problem.dim)
    first, sizes = planes.at(origin, planes.values(origin), modes)
    guesses = []
    for cut in cuts:
        rows = np.searchsorted(modes, cut)
        if (u := nearest_failure(first[rows])) is not None and u.any():
            guesses.append((u, cut, first[rows], sizes[rows]))
    points: list[DesignPoint] = []
    for guess in sorted(guesses, key=lambda guess: guess[0] @ guess[0])[:_MOST_POINTS]:
        if (point := _refined(planes, *guess, tolerance)) is not None:
            points.append(point)
    least = max((log_ndtr(-point.beta) for point in points), default=0.0) - 14
    return [point for point in points if log_ndtr(-point.beta) > least]


def _refined(
    planes: Planes, u: Array, cut: Sequence[int], own: Array, sizes: Array, tolerance: float
) -> DesignPoint | None:
    """Move to the corner of the tangent planes until it stays put."""
    for _ in range(_STEPS):
        if not planes.affords(len(cut)):
            break
        g = planes.values(u)
        gaps = own @ np.append(u, 1.0)
        if abs(gaps.max()) < 1e-7 and np.abs(g[list(cut)] / sizes - gaps).max() < 1e-6:
            return corner(u, own)  # the modes are flat along the whole step
        own, sizes = planes.at(u, g, cut)
        if (target := nearest_failure(own)) is None or not target.any():
            break
        if (length := np.linalg.norm(target - u)) < tolerance:
            return corner(target, own)
        u = u + (target - u) * min(1.0, 4.0 / length)
    return None
