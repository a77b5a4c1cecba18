"""Descend on a smooth g to a design point: the failure nearest the origin, from a given start."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.estimators.design_points.planes import (
    FARTHEST,
    anchor,
    corner,
    nearest_failure,
)
from pymc_reliability.estimators.design_points.queries import Query, Search, length

# Gives the design point that is known to lie at or near a point, if there is one.
type Known = Callable[[Array], DesignPoint | None]


def first_crossing(end: Array, g_end: float, rounds: int = 3) -> Search[tuple[Array, float]]:
    """The first point that is not safe, on the ray from the origin to ``end``."""
    low, high = 0.0, 1.0
    for _ in range(rounds):
        shares = low + (high - low) * np.array([0.25, 0.5, 0.75])
        g = yield Query(shares[:, None] * end)
        safe = int(np.argmin(np.append(g > 0, False)))
        if safe < 3:
            high, g_end = shares[safe], float(g[safe])
        if safe:
            low = shares[safe - 1]
    return high * end, g_end


def descend(u: Array, g: float, known: Known, tolerance: float) -> Search[DesignPoint | None]:
    """Sequential quadratic programming with a limited-memory Hessian.

    The constraint is divided by its slope, so the scale of g plays no part.
    """
    nearest = u if g <= 0 else None
    pairs: list[tuple[Array, Array]] = []
    planes: list[Array] = []
    last = None
    for _ in range(20 if tolerance > 0.01 else 80):
        u, g, slope = yield from _slope(u, g)
        size = length(slope)
        if not (0 < size < np.inf and np.isfinite(g)):
            break
        normal, gap = slope / size, g / size
        beta = gap - u @ normal
        planes.append(np.append(normal, gap - normal @ u))
        if abs(gap) < tolerance / 4:
            if not (yield from _on_surface(u, g, gap * normal)):
                break
            nearest = u if nearest is None or u @ u < nearest @ nearest else nearest
            if length(u + beta * normal) < tolerance and beta > -tolerance:
                return DesignPoint(-beta * normal, -normal, float(beta), converged=True)
        if point := known(-beta * normal):
            return point
        if last is not None:
            pairs = [*pairs[-9:], _curvature_pair(u - last[0], last[2] * (normal - last[1]))]
        bent_u, bent_normal = _inverse_hessian(pairs, u), _inverse_hessian(pairs, normal)
        multiplier = (gap - normal @ bent_u) / (normal @ bent_normal)
        move = -(bent_u + multiplier * bent_normal)
        move *= min(1.0, max(8.0, length(u)) / max(length(move), 1e-300))

        last = u, normal, max(multiplier, 0.0)
        found = yield from _line_search(u, gap, move, normal, size, 2 * abs(multiplier) + 1)
        if found is None:
            break
        u, g, exact = found
        if exact and not pairs and length(u + beta * normal) < 1e-6 * beta:
            # g is flat along this whole step, so a second gradient would only repeat the first.
            return DesignPoint(u, -normal, float(beta), converged=True)
        if g <= 0 and (nearest is None or u @ u < nearest @ nearest):
            nearest = u
        if length(u) > FARTHEST + np.sqrt(len(u)) * 12:
            break
    edge = (yield from _corner(planes[-3:], tolerance)) if len(planes) > 1 else None
    if edge and (nearest is None or edge.beta**2 <= nearest @ nearest + tolerance):
        return edge
    return None if nearest is None else anchor(nearest)


def _slope(u: Array, g: float) -> Search[tuple[Array, float, Any]]:
    """The gradient at ``u`` or, where symmetry puts ``u`` right on a kink, just beside it."""
    slope = yield Query(u, g)
    if not 0 < length(slope) < np.inf and len(np.unique(np.append(u, 0).round(9))) <= len(u):
        u = u + 0.003 * np.sin(1.0 + np.arange(len(u)) ** 2)
        [g] = yield Query(u[None])
        slope = yield Query(u, g)
    return u, g, slope


def _on_surface(u: Array, g: float, overshoot: Array) -> Search[bool]:
    """Whether g really vanishes nearby. A noisy g is steep everywhere, so it only seems to."""
    if g <= 0 or length(overshoot) < 1e-9:
        return True
    # Where several conditions tie, their slopes add up and the step falls short.
    closer = yield Query(u - np.array([[1.0], [2.0], [12.0]]) * overshoot)
    return bool(closer[0] < 0.1 * g or (closer <= 0).any())


def _curvature_pair(move: Array, turn: Array) -> tuple[Array, Array]:
    """A step and the change it made in the Lagrangian's gradient, damped to stay convex."""
    square, bend = move @ move, move @ turn
    return move, move + turn * (min(1.0, -0.9 * square / bend) if bend < 0 else 1.0)


def _inverse_hessian(pairs: Sequence[tuple[Array, Array]], x: Array) -> Array:
    shares = []
    for move, change in reversed(pairs):
        shares.append(move @ x / (move @ change + 1e-300))
        x = x - shares[-1] * change
    for (move, change), share in zip(pairs, reversed(shares), strict=True):
        x = x + (share - change @ x / (move @ change + 1e-300)) * move
    return x


def _line_search(
    u: Array, gap: float, move: Array, normal: Array, size: float, penalty: float
) -> Search[tuple[Array, float, bool] | None]:
    """A better point along ``move``, with its g, and whether it lies right on the surface."""
    merit = u @ u / 2 + penalty * max(gap, 0.0)
    for share in (1.0, 0.4, 0.15, 0.04, 0.008):
        trial = u + share * move
        [g] = yield Query(trial[None])
        exact = abs(g / size) < 1e-7 * length(move) and length(move) > 0.5
        for corrected in (False, True):
            if trial @ trial / 2 + penalty * max(g / size, 0.0) < merit and not np.isnan(g):
                return trial, float(g), bool(exact and not corrected)
            if corrected or not 0 < g / size < share * length(move):
                break
            # A curved surface falls away from every tangent step; step back onto it.
            trial = trial - g / size * normal
            [g] = yield Query(trial[None])
    return None


def _corner(planes: list[Array], tolerance: float) -> Search[DesignPoint | None]:
    """Cutting planes, for a design point on an edge where several conditions must all hold."""
    for _ in range(12):
        if (u := nearest_failure(np.array(planes))) is None:
            return None
        [g] = yield Query(u[None])
        near, g_near, slope = yield from _slope(u, g)
        size = length(slope)
        if not (0 < size < np.inf and np.isfinite(g) and u.any()):
            return None
        plane = np.append(slope, g_near - slope @ near) / size
        if g / size < tolerance / 4:
            on_surface = yield from _on_surface(u, g, g / size * (slope / size))
            return corner(u, np.array(planes)) if on_surface and g / size > -tolerance else None
        planes.append(plane)
    return None


def straight_down(u: Array) -> Search[Array]:
    """Toward failure by the shortest way. A step toward the origin could leave a small basin."""
    for _ in range(7):
        [g] = yield Query(u[None])
        if not g > 0:
            break
        slope = yield Query(u, g)
        if not 0 < (size := length(slope)) < np.inf:
            break
        # A g that levels off says nothing of the distance, so no step is longer than this.
        u = u - min(1.1 * g / size + 1e-3, 2.0) * (slope / size)
    return u
