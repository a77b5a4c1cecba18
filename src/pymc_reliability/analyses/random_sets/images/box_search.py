"""Images by descent from several starts, for a g that has no enclosure. Nothing is proved."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import ClassVar

import numpy as np

from pymc_reliability.analyses.random_sets.images.range_bounding import (
    ImageRequest,
    Images,
    Incumbent,
    RangeBounder,
)
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.problem import GRADIENT_COST, difference_step

# Descents in each box: from the centre, and from the best points of the screen.
STARTS = 3
# The screen holds every corner up to this many positions, and a few inner points.
_ALL_CORNERS_UP_TO = 4
_INTERIOR_POINTS = 4
# A descent that needs more is cut short, and says how low it might still go.
_ITERATIONS = 25
# The first differences are wide, to see past steps and a solver's noise.
_FIRST_STEP, _STEP = 0.25, 1e-3


@dataclass(frozen=True)
class BoxSearch(RangeBounder):
    """Screens corners and inner points, then descends from the centre and the best of them.

    Each position steps against the sign of its slope, at first all the way to its end. When
    that sign flips, the step goes to the secant's root, so a parabola takes one more step.
    """

    name: ClassVar[str] = "search"
    cost_varies: ClassVar[bool] = True

    @cached_property
    def _screen(self) -> Array:
        """Free positions to try in every box, the centre first."""
        from scipy.stats import qmc  # slow to import

        count = len(self.free)
        inner = qmc.Sobol(count, rng=0).random(_INTERIOR_POINTS)
        if count <= _ALL_CORNERS_UP_TO:
            corners = np.array(list(product((0.0, 1.0), repeat=count)))
        else:
            corners = np.vstack([np.zeros(count), np.ones(count), np.round(inner[:2])])
        return np.vstack([np.full(count, 0.5), corners, inner])

    @property
    def _slope_cost(self) -> int:
        exact = self.function.has_position_gradient and len(self.free) > GRADIENT_COST
        return GRADIENT_COST if exact else len(self.free)

    @property
    def least_cost(self) -> int:
        return len(self._screen) + 2 * self._slope_cost + 2

    def __call__(self, u: Array, side: int, request: ImageRequest) -> Images:
        found, rows = Incumbent(self.function, u, side), np.arange(len(u))
        screen = self.corner(len(self._screen), side)
        screen[:, self.free] = self._screen
        values = found.evaluate_all(rows, np.broadcast_to(screen, (len(u), *screen.shape)))
        ranked = 1 + np.argsort(values[:, 1:], axis=1, kind="stable")
        floor = np.full(len(u), np.inf)
        visited: list[Array] = []
        for start in (np.zeros(len(u), dtype=int), *ranked.T[: STARTS - 1]):
            floor = np.fmin(floor, self._descend(found, screen, values, start, visited, request))
        return found.images(floor, request.threshold)

    def _slopes(self, found: Incumbent, rows: Array, t: Array, value: Array, step: float) -> Array:
        free = self.free
        if self._slope_cost < len(free):
            found.charge(rows, GRADIENT_COST)
            return found.side * self.function.position_gradient(found.u[rows], t)[:, free]
        shift = np.where(t[:, free] + step <= 1, step, -step)
        trials = np.repeat(t[:, None], len(free), axis=1)
        trials[:, np.arange(len(free)), free] += shift
        with np.errstate(invalid="ignore"):
            return (found.evaluate_all(rows, trials) - value[:, None]) / shift

    def _descend(
        self,
        found: Incumbent,
        screen: Array,
        screened: Array,
        start: Array,
        visited: list[Array],
        request: ImageRequest,
    ) -> Array:
        """Descend from a screened point; return how low each box might still go if cut short."""
        free, first, step = self.free, not visited, max(_STEP, difference_step())
        t, value = screen[start], screened[np.arange(len(start)), start]

        def is_new(rows: Array) -> Array:
            repeats = [np.abs(t[rows] - end[rows]).max(axis=1) < 10 * step for end in visited]
            return ~np.any(repeats, axis=0) & ~np.isnan(found.best[rows])

        reach = np.full((len(t), len(free)), 1.0 if first else 0.25)
        slopes, moves = np.zeros((2, *reach.shape))
        promise = np.zeros(len(t))
        rows = np.arange(len(t))
        rows, cut_short = rows[is_new(rows)], np.zeros(len(t), bool)
        for iteration in range(_ITERATIONS):
            room = min(
                (request.eval_budget - found.evaluations) / (self._slope_cost + 1), len(rows)
            )
            cut_short[rows[int(room) :]] = True
            if not len(rows := rows[: int(room)]):
                break
            wide = first and not iteration
            slope = self._slopes(
                found,
                rows,
                t[rows],
                value[rows],
                _FIRST_STEP if wide else step,
            )
            slope, here = np.nan_to_num(slope, posinf=1e150, neginf=-1e150), t[rows][:, free]
            flipped = slope * slopes[rows] < 0
            with np.errstate(invalid="ignore", divide="ignore"):
                secant = np.abs(moves[rows] * slope / (slope - slopes[rows]))
            reach[rows] = np.where(flipped, secant, reach[rows] * (1.5 if iteration > 1 else 2))
            moves[rows] = np.clip(here - np.sign(slope) * reach[rows], 0, 1) - here
            slopes[rows] = slope
            promise[rows] = np.sum(np.abs(slope * moves[rows]), axis=1)
            moving = np.abs(moves[rows]).max(axis=1) > step
            rows = rows if wide else rows[moving]
            t[np.ix_(rows, free)] += moves[rows]
            t[rows] = np.clip(t[rows], 0, 1)
            rows = rows[is_new(rows)]
            seen = (t[rows, None] == screen).all(axis=2)
            value[rows] = screened[rows, seen.argmax(axis=1)]
            fresh = rows[~seen.any(axis=1)]
            value[fresh] = found.evaluate(fresh, t[fresh])
            if iteration > 1:
                # What is left to gain cannot bring the box near the threshold.
                margin = np.abs(found.best - found.side * request.threshold)
                enough = np.minimum(0.05 * margin, request.precision)
                rows = rows[(promise > np.maximum(enough, 0.5 * (value - found.best)))[rows]]
        else:
            cut_short[rows] = True
        visited.append(t)
        return np.where(cut_short, value - promise, np.inf)
