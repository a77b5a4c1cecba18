"""Find the few directions that g depends on, where it has only a few.

A point and its projection onto the directions so far must have the same g. Where they do not,
something on the way between them changes g, and its normal is the next direction. That shows a
switch whether or not it has led to failure, and however many inputs throw it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_reliability.core.arrays import Array, unit
from pymc_reliability.core.budget import Allowance
from pymc_reliability.core.limit_state import Derived, LimitState, SearchHints
from pymc_reliability.core.states import States
from pymc_reliability.core.system import ONE_MODE, System
from pymc_reliability.estimators.design_points.boundary import crossing, normal_at
from pymc_reliability.estimators.design_points.exploration import (
    FEW_INPUTS,
    SAFE_SCORE,
    Exploration,
)
from pymc_reliability.estimators.design_points.queries import (
    Query,
    Search,
    at_scores,
    length,
    run_together,
)

# Two values of g are alike if they differ by this share, or as much as this distance explains.
_ALIKE, _SLACK = 0.02, 0.15
# A normal is a new direction if this much of it lies outside the known ones.
_NEW = 0.05
# If hardly a point fits with so many directions, g depends on many more.
_FEW_DIRECTIONS = 4
_LIMITS = (SAFE_SCORE, 2 * SAFE_SCORE, 4 * SAFE_SCORE)
# Differences that lead to no new direction are put down to rounding, so many times at most.
_MOST_FUTILE = 5


@dataclass(frozen=True)
class Subspace:
    """The discrete columns of u, and then orthonormal ``directions`` among the others, or all."""

    states: States
    directions: Array | None = None

    def coordinates(self, u: Array) -> Array:
        if self.directions is None:
            return u
        z, continuous = self.states.split(u)
        return np.concatenate([z, continuous @ self.directions.T], axis=-1)

    def point(self, x: Array, rest: Array | None = None) -> Array:
        """The point with coordinates ``x`` that is otherwise like the continuous ``rest``, or 0."""
        if self.directions is None:
            return x
        z, along = x[..., : len(self.states)], x[..., len(self.states) :]
        if rest is None:
            return self.states.joined(z, along @ self.directions)
        return self.states.joined(z, rest + (along - rest @ self.directions.T) @ self.directions)

    def draw_around(self, rng: np.random.Generator, x: Array) -> Array:
        if self.directions is None:
            return x
        return self.point(x, rng.standard_normal((len(x), self.directions.shape[1])))

    @property
    def own_states(self) -> States:
        return self.states if self.directions is None else self.states.leading()


@dataclass(frozen=True)
class Reduced(Derived):
    """A limit state in the coordinates of a subspace."""

    inner: LimitState
    space: Subspace

    @property
    def dim(self) -> int:
        return self.space.coordinates(np.zeros(self.inner.dim)).size

    def __call__(self, u: Array) -> Array:
        return self.inner(self.space.point(u))

    @property
    def has_gradient(self) -> bool:
        return self.inner.has_gradient

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        g, slope = self.inner.value_and_gradient(self.space.point(u))
        with np.errstate(invalid="ignore", over="ignore"):
            return g, self.space.coordinates(slope)

    def describe(self, u: Array) -> str:
        return self.inner.describe(self.space.point(u))

    @property
    def system(self) -> System:
        return ONE_MODE  # the search has taken its starts from ``inner`` already

    @property
    def hints(self) -> SearchHints:
        return SearchHints(states=self.space.own_states, cheap=self.inner.hints.cheap)


class SubspaceSearch:
    """Tests the points of an exploration as they come. ``space`` is all of u if it has given up."""

    def __init__(
        self, exploration: Exploration, eval_budget: float, reserve: float, known: Array
    ) -> None:
        """The rows of ``known`` are directions that must be among them."""
        self.exploration, self.problem, self._reserve = exploration, exploration.problem, reserve
        self.eval_budget, states = eval_budget, exploration.states
        dim = self.problem.dim - len(states)
        self._most = min(FEW_INPUTS, dim - 2) if dim > 3 else 0
        known = states.split(known[~states.split(known)[0].any(axis=1)])[1]
        self.space = Subspace(states, known if len(known) < self._most else None)
        self._few = min(_FEW_DIRECTIONS + len(known), self._most)
        self._tested = self._futile = self._fits = 0

    def update(self) -> bool:
        """Test the points that are new, and return whether the subspace has changed."""
        before, problem = self.space, self.problem
        problem.stage = "finding directions"
        waiting = self._points_to_test()
        allowance = Allowance(problem, min(self.eval_budget, problem.remaining - self._reserve))
        self._tested, size = len(self.exploration.g), 4
        while len(waiting) and self.space.directions is not None and self._futile < _MOST_FUTILE:
            [found] = run_together(problem, [self._first_misfit(waiting[:size])], allowance.left)
            if found is None:
                self._give_up()
            elif not len(found):
                waiting, size, self._fits = waiting[size:], 4 * size, self._fits + size
            else:
                [direction] = run_together(problem, [self._direction(*found[1:])], allowance.left)
                waiting, size = waiting[found[0] + 1 :], max(size // 4, 4)
                self._fits += found[0]
                self._take(direction)
        if self.space.directions is not None and not len(self.space.directions):
            self._give_up()  # g was the same everywhere
        elif self._futile >= _MOST_FUTILE and self.exploration.in_few_inputs:
            self._give_up()  # all of so few inputs serve better than a subspace that fits badly
        self.eval_budget -= allowance.used
        return self.space is not before

    def _points_to_test(self) -> Array:
        """Failures and placed points, the safe draws of least g, and some of all the others."""
        exploration = self.exploration
        rows = np.arange(self._tested, len(exploration.g))
        rows = rows[np.argsort(exploration.g[rows])]
        rank = np.arange(len(rows))
        telling = (exploration.g[rows] <= 0) | ~exploration.drawn[rows] | (rank % 12 == 0)
        lowest = rank < np.count_nonzero(exploration.g[rows] <= 0) + len(rows) / 20
        rows = rows[(telling | lowest) & ~np.isnan(exploration.g[rows])]
        return exploration.rng.permutation(rows)[: max(len(rank) // 3, 40)]

    def _first_misfit(self, rows: Array) -> Search[tuple[Any, ...]]:
        """Its place in ``rows``, the point, its projection and their g; or nothing."""
        space, u, g = self.space, self.exploration.u[rows], self.exploration.g[rows]
        assert space.directions is not None
        u, g = yield from self._drawn_in(u, g)
        x = space.coordinates(u)
        projected = yield Query(space.point(x))
        with np.errstate(invalid="ignore", over="ignore"):
            differs = (
                np.abs(g - projected) > _ALIKE * np.minimum(np.abs(g), np.abs(projected))
            ) | ((g <= 0) & (projected > 0))
        steps = _SLACK * np.eye(x.shape[1])[len(space.states) :]
        for i in np.flatnonzero(differs):
            around = np.append(
                (yield Query(space.point(x[i] + np.vstack([steps, -steps])))) if len(steps) else [],
                projected[i],
            )
            if not np.nanmin(around) <= g[i] <= np.nanmax(around):
                return i, u[i], space.point(x[i]), g[i], projected[i]
        return ()

    def _drawn_in(self, u: Array, g: Array) -> Search[tuple[Array, Array]]:
        """An input far out may be cut off or rounded, and would pass for a direction of its own."""
        for limit in _LIMITS if self.problem.dim > 2 * FEW_INPUTS else _LIMITS[-1:]:
            if len(far := np.flatnonzero(np.abs(u).max(axis=1) > limit)):
                clipped = np.clip(u[far], -limit, limit)
                own = yield Query(clipped)
                # A failure is worth keeping further out.
                kept = (own <= 0) | (g[far] > 0) | (limit == _LIMITS[-1])
                u[far[kept]], g[far[kept]] = clipped[kept], own[kept]
        return u, g

    def _direction(self, a: Array, b: Array, g_a: float, g_b: float) -> Search[Array]:
        """The normal where g changes between two points; zero if it has none."""
        states, branches = self.exploration.states, self.problem.limit_state.hints.branches
        (low, inside), (high, outside) = sorted([(g_a, a), (g_b, b)], key=lambda pair: pair[0])
        level = (
            0.0
            if low <= 0 < high
            else float(np.clip(low / 2 + high / 2, low, max(low, 0) * 1e3 + 1e30))
        )
        z = states.split(a)[0]
        inside, outside = (states.split(each)[1] for each in (inside, outside))
        edge = yield from at_scores(crossing(inside, outside, low, high, level), states, z)
        normal = None
        if edge.is_jump and branches is not None:
            normal = branches.normal_between(
                states.joined(z, edge.inside), states.joined(z, edge.outside)
            )
            normal = None if normal is None else unit(states.split(normal)[1])
        if normal is None:
            normal = yield from at_scores(normal_at(edge, self.space.directions), states, z)
        return np.zeros(len(edge.inside)) if normal is None else normal

    def _take(self, normal: Array | None) -> None:
        known = self.space.directions
        assert known is not None
        if normal is None:  # the budget has run out
            self._give_up()
        elif length(new := normal - known @ normal @ known) < _NEW:
            self._futile += 1
        elif len(known) >= self._few and self._fits < len(known):
            self._give_up()
        elif len(known) == self._most:
            # Sampling is unbiased in any subspace, and one that nearly all points fit is good.
            self._futile += 1
            if self._fits < 30 * self._futile + 10 * len(known):
                self._give_up()
        else:
            self.space = replace(self.space, directions=np.vstack([known, unit(new)]))

    def _give_up(self) -> None:
        self.space = Subspace(self.space.states)
