"""The search for one design point: the failure nearest the origin, from a given start.

A search is a generator that yields the points it wants evaluated. That lets many searches share
each batch of evaluations, which SciPy's optimisers cannot do.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.problem import Problem

# Design points nearer each other than this are one: a unit Gaussian on either covers both.
SAME_POINT = 0.6
# Past this β, pf is 0 in floating point.
_FARTHEST = 40.0


class Query(NamedTuple):
    """Rows at which g is wanted or, if ``g`` is given, one row at which its gradient is."""

    u: Array
    g: float | None = None


type Search[R] = Generator[Query, Any, R]


def run_together[R](
    problem: Problem, searches: Sequence[Search[R]], last_eval: float, sign: float = 1.0
) -> list[R | None]:
    """Advance searches on ``sign * g`` in step. One that the budget cuts off gives None."""
    results: list[R | None] = [None] * len(searches)
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while answers:
        values: dict[int, Query] = {}
        slopes: dict[int, Query] = {}
        left = min(problem.remaining, last_eval - problem.n_evals)
        for i, answer in answers.items():
            try:
                request = searches[i].send(answer)
            except StopIteration as stop:
                results[i] = stop.value
                continue
            cost = len(request.u) if request.g is None else problem.gradient_cost
            if cost <= left:
                left -= cost
                (values if request.g is None else slopes)[i] = request
        answers = {}
        if values:
            g = sign * problem.tolerant(np.concatenate([each.u for each in values.values()]))
            at = 0
            for i, request in values.items():
                answers[i], at = g[at : at + len(request.u)], at + len(request.u)
        if slopes:
            u = np.array([each.u for each in slopes.values()])
            gradients = problem.gradient(u, sign * np.array([each.g for each in slopes.values()]))
            answers.update(zip(slopes, sign * gradients, strict=True))
    return results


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


def anchor(u: Array) -> DesignPoint:
    """A failure that stands in for a design point where none can be found."""
    beta = float(np.linalg.norm(u))
    return DesignPoint(u, u / max(beta, 1e-300), beta, converged=False)


def search(
    u: Array, g: float, known: Sequence[DesignPoint], tolerance: float, smooth: bool = True
) -> Search[DesignPoint | None]:
    """The design point reached from ``u``; a member of ``known`` if it heads for one of those."""
    if not g > 0:
        u, g = yield from first_crossing(u, g)
    if np.isnan(g):
        return None
    if not smooth:
        return anchor(u) if g <= 0 else None
    point = yield from _descend(u, g, known, tolerance)
    # A step can leave a small region for good, and end further out than it began.
    if g <= 0 and point is not None and _length(u) < point.beta - 0.1:
        return anchor(u)
    return point


def from_near_miss(
    u: Array, known: Sequence[DesignPoint], tolerance: float
) -> Search[DesignPoint | None]:
    """Go straight down to failure first: a step toward the origin could leave a small basin."""
    [g] = yield Query(u[None])
    for _ in range(6):
        if not g > 0:
            break
        slope = yield Query(u, g)
        if not 0 < (size := _length(slope)) < np.inf or g / size > _FARTHEST:
            return None
        u = u - (1.1 * g / size + 1e-3) * (slope / size)
        [g] = yield Query(u[None])
    return (yield from search(u, g, known, tolerance))


def _descend(
    u: Array, g: float, known: Sequence[DesignPoint], tolerance: float
) -> Search[DesignPoint | None]:
    """Sequential quadratic programming with a limited-memory Hessian.

    The constraint is divided by its slope, so the scale of g plays no part.
    """
    nearest = u if g <= 0 else None
    pairs: list[tuple[Array, Array]] = []
    planes: list[tuple[Array, float]] = []
    last = None
    for _ in range(20 if tolerance > 0.01 else 80):
        u, g, slope = yield from _slope(u, g)
        size = _length(slope)
        if not (0 < size < np.inf and np.isfinite(g)):
            break
        normal, gap = slope / size, g / size
        beta = gap - u @ normal
        planes.append((normal, gap - normal @ u))
        if abs(gap) < tolerance / 4:
            if not (yield from _on_surface(u, g, gap * normal)):
                break
            nearest = u if nearest is None or u @ u < nearest @ nearest else nearest
            if _length(u + beta * normal) < tolerance and beta > -tolerance:
                return DesignPoint(-beta * normal, -normal, float(beta), converged=True)
        for point in known:
            if point.converged and _length(point.u + beta * normal) < SAME_POINT:
                return point
        if last is not None:
            pairs = [*pairs[-9:], _curvature_pair(u - last[0], last[2] * (normal - last[1]))]
        bent_u, bent_normal = _inverse_hessian(pairs, u), _inverse_hessian(pairs, normal)
        multiplier = (gap - normal @ bent_u) / (normal @ bent_normal)
        move = -(bent_u + multiplier * bent_normal)
        move *= min(1.0, max(8.0, _length(u)) / max(_length(move), 1e-300))

        last = u, normal, max(multiplier, 0.0)
        found = yield from _line_search(u, gap, move, normal, size, 2 * abs(multiplier) + 1)
        if found is None:
            break
        u, g, exact = found
        if exact and not pairs and _length(u + beta * normal) < 1e-6 * beta:
            # g is flat along this whole step, so a second gradient would only repeat the first.
            return DesignPoint(u, -normal, float(beta), converged=True)
        if g <= 0 and (nearest is None or u @ u < nearest @ nearest):
            nearest = u
        if _length(u) > _FARTHEST + np.sqrt(len(u)) * 12:
            break
    corner = (yield from _corner(planes[-3:], tolerance)) if len(planes) > 1 else None
    if corner is not None and (nearest is None or corner @ corner <= nearest @ nearest + tolerance):
        return DesignPoint(corner, corner / _length(corner), _length(corner), converged=True)
    return None if nearest is None else anchor(nearest)


def _slope(u: Array, g: float) -> Search[tuple[Array, float, Any]]:
    """The gradient at ``u`` or, where symmetry puts ``u`` right on a kink, just beside it."""
    slope = yield Query(u, g)
    if not 0 < _length(slope) < np.inf and len(np.unique(np.append(u, 0).round(9))) <= len(u):
        u = u + 0.003 * np.sin(1.0 + np.arange(len(u)) ** 2)
        [g] = yield Query(u[None])
        slope = yield Query(u, g)
    return u, g, slope


def _on_surface(u: Array, g: float, overshoot: Array) -> Search[bool]:
    """Whether g really vanishes nearby. A noisy g is steep everywhere, so it only seems to."""
    if g <= 0 or _length(overshoot) < 1e-9:
        return True
    # Where several conditions tie, their slopes add up and the step falls short.
    closer = yield Query(u - np.array([[1.0], [2.0], [12.0]]) * overshoot)
    return bool(closer[0] < 0.1 * g or (closer <= 0).any())


def _length(x: Array) -> float:
    largest = np.abs(x).max()  # g may be of any scale, and its square may overflow
    return float(largest * np.sqrt(np.sum((x / largest) ** 2))) if 0 < largest < np.inf else largest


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
        exact = abs(g / size) < 1e-7 * _length(move) and _length(move) > 0.5
        for corrected in (False, True):
            if trial @ trial / 2 + penalty * max(g / size, 0.0) < merit and not np.isnan(g):
                return trial, float(g), bool(exact and not corrected)
            if corrected or not 0 < g / size < share * _length(move):
                break
            # A curved surface falls away from every tangent step; step back onto it.
            trial = trial - g / size * normal
            [g] = yield Query(trial[None])
    return None


def _corner(planes: list[tuple[Array, float]], tolerance: float) -> Search[Array | None]:
    """Cutting planes, for a design point on an edge where several conditions must all hold."""
    from scipy.optimize import nnls  # slow to import

    for _ in range(12):
        # The shortest u with normal·u + offset ≤ 0 for every plane (Lawson and Hanson).
        matrix = np.array([np.append(-normal, offset) for normal, offset in planes]).T
        unit = np.eye(len(matrix))[-1]
        residual = matrix @ nnls(matrix, unit, maxiter=1000)[0] - unit
        if residual[-1] > -1 / _FARTHEST**2:
            return None
        u = -residual[:-1] / residual[-1]
        [g] = yield Query(u[None])
        near, g_near, slope = yield from _slope(u, g)
        size = _length(slope)
        if not (0 < size < np.inf and np.isfinite(g) and u.any()):
            return None
        if g / size < tolerance / 4:
            on_surface = yield from _on_surface(u, g, g / size * (slope / size))
            return u if on_surface and g / size > -tolerance else None
        planes.append((slope / size, (g_near - slope @ near) / size))
    return None
