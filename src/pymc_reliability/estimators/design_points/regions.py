"""Find every failure region that matters, as a design point each."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.design_points.exploration import Exploration
from pymc_reliability.estimators.design_points.local_search import (
    SAME_POINT,
    Query,
    Search,
    anchor,
    first_crossing,
    from_near_miss,
    run_together,
    search,
)
from pymc_reliability.estimators.design_points.switches import shrink

# Searching ends when the regions still to be found would add less than this share of pf.
_NEGLIGIBLE = 0.003
# More design points would make the mixture dearer than g.
_MOST_POINTS = 400
# A Gaussian on one design point still reaches another that is this near.
_COVERED = 1.5
# A gradient of more evaluations than this makes each search worth thinking twice about.
_COSTLY = 25


class RegionSearch:
    """Design points, searched for from failures that no known design point explains.

    ``missing`` estimates the probability in regions not yet found, over that in those found.
    There are ``too_many_regions`` if the design points form a ridge, or cannot all be afforded.
    """

    def __init__(
        self,
        exploration: Exploration,
        eval_budget: float,
        tolerance: float = 0.1,
        patience: int = 7,
    ) -> None:
        self.exploration, self.problem = exploration, exploration.problem
        self.eval_budget, self.tolerance = eval_budget, tolerance
        self.patience = patience if self.problem.gradient_cost <= 2 * _COSTLY else min(patience, 4)
        self.hints = self.problem.limit_state.hints
        self.points: list[DesignPoint] = []
        self.missing = 0.0
        self.too_many_regions = False
        self.g_origin = np.nan
        self._spent = 0
        self._flat = 0
        self._gains: list[float] = []
        self._tried = np.empty((0, self.problem.dim))

    @property
    def _reserved_evals(self) -> float:
        """More draws are worth the whole budget only while there are many regions."""
        return 100 if len(self.points) > 8 else 0.7 * self.eval_budget

    @property
    def left(self) -> float:
        # Where failure is not very rare, plain sampling soon beats a search by differences.
        costly = self.problem.gradient_cost > _COSTLY and self.missing > 0.3
        share = 0.3 if costly and self.first_order_pf * (1 + self.missing) > 1e-3 else 1.0
        return min(share * self.eval_budget - self._spent, self.problem.remaining)

    def run(self) -> "RegionSearch":
        """Solve min ‖u‖ subject to g(u) ≤ 0 from one start after another, for every region.

        References
        ----------
        .. [1] Hasofer and Lind (1974), "Exact and invariant second-moment code format", as cited
           by Blandfort (2021), define the design point. ``local_search.search`` finds one.
        """
        self.problem.stage = "design points"
        if self.left < 1 or not self._medians_are_safe():
            return self
        # 1. From the medians, and from wherever the limit state itself suggests.
        self._follow_hints()
        # 2. From each explored failure that lies behind no known tangent plane.
        self.explain(self.exploration.failures)
        # 3. From where no draw failed: opposite the design points, and where g came lowest.
        self._explain_near_misses()
        # 4. Where descent says nothing: by shrinking failures, and along the trends of g.
        self._explain_switches()
        self._follow_trends()
        # 5. Explore further while regions that were hit once hint at others never hit.
        self._explore_further()
        return self

    def _medians_are_safe(self) -> bool:
        [self.g_origin] = self.problem.tolerant(np.zeros((1, self.problem.dim)))
        if np.isnan(self.g_origin):  # a removable 0/0, or exploration would have met it too
            self.g_origin = np.inf
        return bool(self.g_origin > 0)

    def _follow_hints(self) -> None:
        for point in self.hints.design_points:
            self._add(point)
        origin = np.zeros(self.problem.dim)
        self.descend_from(np.array([origin, *self.hints.starts, *self._mode_starts()]))

    def _follow_trends(self) -> None:
        if self.gradients_uninformative:
            rays = [along(direction, undefined=False) for direction in self.exploration.trends()]
            self._search(rays[: int(self.left / 25)])

    def _explore_further(self) -> None:
        problem, exploration = self.problem, self.exploration
        while (
            (unseen := self._unseen()) > _NEGLIGIBLE
            and not self.too_many_regions
            and self.left > self._reserved_evals
        ):
            before, size = problem.n_evals, min(len(exploration.g) / 3, self.left / 2)
            exploration.draw(size, exploration.scale * 1.15)
            self._spent += problem.n_evals - before
            self.explain(exploration.failures)
        self.missing += unseen
        self.too_many_regions |= self.missing > 0.3

    def _mode_starts(self) -> list[Array]:
        """The design point of each mode of a system, found apart so that none hides another."""
        starts, before = [], self.problem.n_evals
        for mode in self.hints.modes:
            own = self.problem.view(mode)
            left = 0.7 * self.left - (self.problem.n_evals - before)
            [point] = run_together(own, [self._evaluated(np.zeros(own.dim), known=())], left)
            if point is not None:
                starts.append(1.001 * point.u)
        self._spent += self.problem.n_evals - before
        return starts

    def descend_from(self, starts: Array, sign: float = 1.0) -> None:
        """Search from points that need not fail."""
        self._search([self._evaluated(start, self.points) for start in starts], sign)

    def _evaluated(
        self, start: Array, known: Sequence[DesignPoint], smooth: bool = True
    ) -> Search[DesignPoint | None]:
        [g] = yield Query(start[None])
        return (yield from search(start, g, known, self.tolerance, smooth))

    def explain(self, failures: Array, judge: bool = True) -> None:
        """Search from the given failures, the least explained first, until gains die away.

        Only a fair sample of failures may ``judge`` how much is missing.
        """
        missing = self.missing
        spare = (
            judge
            or self.problem.gradient_cost <= _COSTLY
            or self.left > self._reserved_evals / 1.2
            or len(self.points) > 1
        )
        if self.g_origin > 0 and len(failures) and not self.too_many_regions and spare:
            self._explain(failures)
        if not judge:
            self.missing = missing

    def _explain(self, failures: Array) -> None:
        wave, done = 1 if self.problem.gradient_cost > 20 else 3, 0
        start = self._spent
        while len(self.points) < _MOST_POINTS:
            cover = self._cover(failures)
            open_ = np.flatnonzero(cover < 1)
            if not len(open_):
                self.missing = 0.0
                return
            recent = self._gains[-min(done, self.patience) :] if done else [0.0]
            hits = max((len(failures) - len(open_)) / max(len(self.points), 1), 1.0)
            self.missing = float(
                np.mean(recent) * len(open_) / hits / max(self.first_order_pf, 1e-300)
            )
            searched_enough = done >= self.patience or (
                done and self._spent - start > self.eval_budget / 4
            )
            if searched_enough and self.missing < _NEGLIGIBLE:
                return
            cost = max(self._spent / max(len(self._gains), 1), 10 + self.problem.gradient_cost)
            unaffordable = self.missing > 0.5 and len(open_) / hits * cost > 1.5 * self.left
            keeps_finding_more = 7 <= done < 20 and self.missing > 1 and hits < 5
            if (done >= (5 if self._spent < self.eval_budget / 4 else 2) and unaffordable) or (
                keeps_finding_more and self.left > 6 and self._on_ridge()
            ):
                self.too_many_regions = True
            if self.left < cost or self.too_many_regions:
                return
            starts = self._spread(failures[open_], cover[open_], int(min(wave, self.left / cost)))
            smooth = self._flat < 3 or any(point.converged for point in self.points)
            self._tried = np.concatenate([self._tried, starts])
            self._search([self._evaluated(u, self.points, smooth) for u in starts])
            done += len(starts)
            wave = min(2 * wave, 4 if done < self.patience else 16)

    @property
    def gradients_uninformative(self) -> bool:
        """Whether gradients are of little use: g is stepwise, noisy or without a design point."""
        return 2 * self._flat > len(self._gains) or not any(p.converged for p in self.points)

    def _explain_near_misses(self) -> None:
        """Look where no draw failed: opposite the design points, and where g came lowest.

        A small bounded region is seldom hit, but g falls toward it from much further away.
        """
        if self.too_many_regions or self.left < 4 * len(self.points) + 1:
            return
        if self.points:
            mirrors = -1.05 * np.array([point.u for point in self.points])
            mirrors = mirrors[self._cover(mirrors) < 1]
            self._spent += len(mirrors)
            self.explain(mirrors[self.problem.tolerant(mirrors) <= 0], judge=False)
        nearest = min((point.beta for point in self.points), default=5.0)
        u = self.exploration.near_misses(np.sqrt(self.problem.dim) + nearest + 1)
        cost = self.problem.gradient_cost
        wave = 4 if cost <= 12 else 2 if cost <= _COSTLY else 1
        # In many dimensions even the draws nearest a region lie at a wide angle to it.
        apart = min(0.85, 2 / np.sqrt(self.problem.dim))
        while self._flat < 3 and self.left > max(
            10 * wave * (cost + 2), self._reserved_evals * (cost > _COSTLY)
        ):
            known = [*(point.direction for point in self.points), *_unit(self._tried)]
            starts: list[Array] = []
            while len(starts) < wave:
                if known:
                    u = u[(_unit(u) @ np.transpose(known)).max(axis=1) < apart]
                if not len(u):
                    break
                starts.append(u[0])
                known = [*_unit(u[:1])]
            before, eval_budget = self.first_order_pf, self.eval_budget
            self._tried = np.concatenate([self._tried, np.reshape(starts, (-1, self.problem.dim))])
            self.eval_budget = min(eval_budget, self._spent + 4 * wave * (cost + 12))
            self._search([from_near_miss(start, self.points, self.tolerance) for start in starts])
            self.eval_budget = eval_budget
            if self.first_order_pf <= (1 + _NEGLIGIBLE) * before:
                return

    def _explain_switches(self) -> None:
        """Shrink the failures that no design point explains although descent was tried."""
        if self.too_many_regions or not any(point.converged for point in self.points):
            return
        failures = self.exploration.failures
        # Those just short of a known tangent plane most likely belong to its region, so come last.
        near_plane = self._behind(failures).max(axis=1) > 0.5
        failures = failures[np.lexsort([np.linalg.norm(failures, axis=1), near_plane])]
        wave = 2 if self.problem.dim <= 2 * _COSTLY else 1
        for turn in range(12):
            failures = failures[self._behind(failures).max(axis=1) < 0.95]
            if not len(failures) or self.left < 30:
                return
            searches = [shrink(u, bool((turn + i) % 2)) for i, u in enumerate(failures[:wave])]
            failures, before, known = failures[wave:], self.problem.n_evals, len(self.points)
            last_eval = before + min(self.left, wave * (100 + 3 * self.problem.dim))
            for point in run_together(self.problem, searches, last_eval):
                if point is not None and ndtr(-point.beta) > 1e-4 * self.first_order_pf:
                    # Its direction is good enough to sample along, though not for FORM.
                    self._add(replace(point, converged=point.converged and self.tolerance > 0.01))
            self._spent += self.problem.n_evals - before
            if len(self.points) == known and (turn or wave > 1):
                return

    def _search(self, searches: list[Search[DesignPoint | None]], sign: float = 1.0) -> None:
        before, left = self.problem.n_evals, self.left
        if self.points and self.problem.gradient_cost > _COSTLY and self.tolerance > 0.01:
            # One search that crawls along a ridge must not use up the whole budget.
            left = min(left, 8 * len(searches) * (self.problem.gradient_cost + 5))
        for point in run_together(self.problem, searches, before + left, sign):
            self._gains.append(0.0 if point is None else self._add(point))
            self._flat += point is not None and not point.converged
        self._spent += self.problem.n_evals - before

    def _add(self, point: DesignPoint) -> float:
        """Keep a point if it is new, and return the probability that it adds."""
        for i, other in enumerate(self.points):
            if np.linalg.norm(point.u - other.u) < SAME_POINT:
                if point.converged and not other.converged:
                    self.points[i] = point
                return 0.0
        apart = all(np.linalg.norm(point.u - other.u) > _COVERED for other in self.points)
        self.points.append(point)
        return float(ndtr(-point.beta)) if point.converged and apart else 0.0

    def _on_ridge(self) -> bool:
        """Whether the failure set bulges inward between the latest design points."""
        points = self.points[-6:]
        tests = []
        for a, b in pairwise(points):
            between = _unit((a.direction + b.direction)[None])[0]
            if (cosine := between @ a.direction) > 0.3:
                tests.append(between * (max(a.beta, b.beta) + min(a.beta, b.beta) / cosine) / 2)
        self._spent += len(tests)
        return len(tests) > 2 and bool(np.mean(self.problem.tolerant(np.array(tests)) <= 0) > 0.7)

    def overall_direction(self) -> Array | None:
        """The direction in which g falls at the medians, if it has one."""
        if not np.isfinite(self.g_origin) or self.left < self.problem.gradient_cost:
            return None
        slope = self.problem.gradient(np.zeros((1, self.problem.dim)), np.array([self.g_origin]))[0]
        largest = np.abs(slope).max()
        return -_unit(slope[None] / largest)[0] if 0 < largest < np.inf else None

    @property
    def first_order_pf(self) -> float:
        return float(sum(ndtr(-point.beta) for point in self.points))

    @property
    def reported(self) -> tuple[DesignPoint, ...]:
        """The nearest first, without stand-ins that lie behind a true design point."""
        true = [point for point in self.points if point.converged]
        shown = [
            point
            for point in self.points
            if point.converged or not any(point.u @ p.direction > 0.9 * p.beta for p in true)
        ]
        return tuple(sorted(shown, key=lambda point: point.beta))

    def _behind(self, u: Array) -> Array:
        """For each row and design point, its depth over that of the point's tangent plane."""
        directions = np.array([point.direction for point in self.points])
        betas = np.array([point.beta for point in self.points])
        return u @ directions.T / np.maximum(betas - 0.1, 0.9 * betas + 1e-9)

    def _cover(self, u: Array) -> Array:
        """At least 1 for rows that are explained or were tried; lower the further from either."""
        cover = self._behind(u).max(axis=1) if self.points else np.zeros(len(u))
        if len(self._tried):
            cosine = _unit(u) @ _unit(self._tried).T
            cover = np.maximum(cover, cosine.max(axis=1) + 1e-9)
        return cover

    @staticmethod
    def _spread(u: Array, cover: Array, count: int) -> Array:
        """Starts that are near the origin, far from what is known, and far from each other."""
        length = np.linalg.norm(u, axis=1)
        unit, cover, picks = _unit(u), np.maximum(cover, 0.0), []
        for _ in range(min(max(count, 1), len(u))):
            picks.append(int(np.argmin(cover + 0.5 * length / np.median(length))))
            cover = np.maximum(cover, unit @ unit[picks[-1]])
            cover[picks] = np.inf
        return u[picks]

    def _unseen(self) -> float:
        """The Good-Turing estimate of the share of probability in regions that no draw hit."""
        found = np.array([point.converged for point in self.points])
        # The regions of a system were told, not hit, so their hits say nothing of others.
        told = self.hints.modes or self.hints.design_points
        if found.sum() < 3 or told:
            return 0.0
        directions = np.array([point.direction for point in self.points])
        mass = ndtr(-np.array([point.beta for point in self.points]))
        # A region that overlaps others would be sampled through them, even if it were unknown.
        found &= np.sum(directions @ directions.T > 0.8, axis=1) == 1
        # A failure reveals a region only if no other region explains it.
        inside = self._behind(self.exploration.failures) >= 1
        hits = np.count_nonzero(inside[inside.sum(axis=1) == 1], axis=0)[found]
        typical = max(hits @ mass[found] / max(mass[found].sum(), 1e-300), 1.0)
        rare = max(mass[found][hits <= 1].sum() / typical, mass[found].sum() * np.exp(-typical))
        share = float(rare / max(mass.sum(), 1e-300))
        # A few regions that draws seldom hit were found by descent, and hits say little of those.
        return share if found.sum() > 8 or typical > 2 else min(share, 0.03)

    def undefined_region(self) -> DesignPoint | None:
        """Where g turns NaN along the input that most often makes it so."""
        undefined = self.exploration.u[np.isnan(self.exploration.g)]
        if not len(undefined):
            return None
        mean = undefined.mean(axis=0)
        axis = int(np.argmax(np.abs(mean)))
        direction = np.sign(mean[axis]) * (np.arange(len(mean)) == axis)
        return run_together(self.problem, [along(direction, undefined=True)], np.inf)[0]


def along(direction: Array, undefined: bool) -> Search[DesignPoint | None]:
    """The first failure, or the first NaN, on a ray."""
    radii = np.arange(1.0, 13.0)
    g = yield Query(radii[:, None] * direction)
    hit = np.flatnonzero(np.isnan(g) if undefined else g <= 0)
    if not len(hit):
        return None
    if undefined:
        return anchor((radii[hit[0]] - 0.5) * direction)
    u, _ = yield from first_crossing(radii[hit[0]] * direction, g[hit[0]])
    return anchor(u)


def _unit(u: Array) -> Array:
    return u / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1e-300)


def find_regions(
    rng: np.random.Generator,
    problem: Problem,
    exploring: float,
    searching: float,
    tolerance: float = 0.1,
    patience: int = 7,
) -> RegionSearch:
    """Explore and then search, each within its budget."""
    exploration = Exploration(rng, problem).run(exploring)
    return RegionSearch(exploration, searching, tolerance, patience).run()


def incomplete(search: RegionSearch) -> StatusWarning:
    message = (
        f"New failure regions were still turning up when the search ended at {len(search.points)}, "
        'so pf may be too low. Raise max_evals, or compare with method="subset".'
    )
    return StatusWarning("missed_region", message)
