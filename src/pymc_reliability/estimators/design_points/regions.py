"""Find every failure region that matters, as a design point each."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pymc_reliability.core.arrays import Array, unit
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.design_points.exploration import FEW_INPUTS, Exploration
from pymc_reliability.estimators.design_points.known_points import KnownPoints
from pymc_reliability.estimators.design_points.local_search import LocalSearch
from pymc_reliability.estimators.design_points.other_states import (
    StateClasses,
    in_other_states,
)
from pymc_reliability.estimators.design_points.planes import anchor
from pymc_reliability.estimators.design_points.queries import Search, length, run_together

# Searching ends when the regions still to be found would add less than this share of pf.
NEGLIGIBLE_SHARE = 0.003
# More design points would make the mixture dearer than g.
_MOST_POINTS = 600
# A gradient of more evaluations than this makes each search worth thinking twice about.
_COSTLY = 25
# So many searches in a row that add nothing show that no more is to be had that way.
_PATIENCE = 7
# A failure that is less deep than this behind every plane is no flank of a known region.
_ELSEWHERE = 0.5


class RegionSearch:
    """Design points, searched for from failures that no known design point explains.

    ``missing`` estimates the probability in regions not yet found, over that in those found.
    There are ``too_many_regions`` if the design points form a ridge, or cannot all be afforded.
    The last ``reserve`` evaluations under the cap are left alone.
    """

    def __init__(
        self,
        exploration: Exploration,
        eval_budget: float,
        tolerance: float = 0.1,
        reserve: float = 0.0,
    ) -> None:
        self.exploration, self.problem = exploration, exploration.problem
        self.eval_budget, self.states = eval_budget, exploration.states
        self.known = KnownPoints(self.problem.dim, self.states)
        self._local = LocalSearch(exploration.rng, self.known, tolerance)
        self._classes = StateClasses(self.known, self._counted)
        self.missing = 0.0
        self._reserve = reserve
        self.too_many_regions = self._left_open = False
        self.g_origin = np.nan
        self._spent = self._searches = 0
        self._tried: set[bytes] = set()
        self._told: set[int] = set()
        # For each failure elsewhere that was followed, whether it led to a design point.
        self._traced: list[bool] = []
        self._medians = self.states.joined(
            self.states.scores(self.states.likeliest), np.zeros(self.problem.dim - len(self.states))
        )

    @property
    def points(self) -> list[DesignPoint]:
        return self.known.points

    @property
    def first_order_pf(self) -> float:
        return float(self.known.masses.sum())

    @property
    def cut_short(self) -> bool:
        """Whether the budget ended with a failure elsewhere unexplained, or states untried."""
        return self._left_open or self._classes.unswept

    @property
    def left(self) -> float:
        return min(self.eval_budget - self._spent, self.problem.remaining - self._reserve)

    def run(self, starts: Array, given: Sequence[DesignPoint] = ()) -> "RegionSearch":
        """Solve min ‖u‖ subject to g(u) ≤ 0 from one start after another, for every region.

        References
        ----------
        .. [1] Hasofer and Lind (1974), "Exact and invariant second-moment code format", as cited
           by Blandfort (2021), define the design point. ``LocalSearch`` finds one.
        """
        self.problem.stage = "design points"
        if self.left < 1 or not self._medians_are_safe():
            return self
        # 1. From the medians, from where the limit state suggests, and in each discrete state.
        for point in given:
            self.known.add(point)
        self.descend_from(self._medians[None])
        self.descend_from(starts)
        self.descend_from(in_other_states(self.states, self._medians))
        self._told.update(range(len(self.points)))
        # 2. From each explored failure that lies behind no known tangent plane.
        self.explain(self.exploration.failures)
        # 3. From where g came lowest without failing, and from each design point in other states.
        self._follow_near_misses()
        self._search_classes()
        # 4. Explore further while regions that were hit once hint at others never hit.
        self._explore_further()
        return self

    def _medians_are_safe(self) -> bool:
        [self.g_origin] = self.problem.tolerant(self._medians[None])
        if np.isnan(self.g_origin):  # a removable 0/0, or exploration would have met it too
            self.g_origin = np.inf
        return bool(self.g_origin > 0)

    def descend_from(self, starts: Array, sign: float = 1.0, near_misses: bool = False) -> Array:
        """Search from points that need not fail. Returns the probability that each has added."""
        return self._run([self._local(start, near_misses) for start in starts], sign)[0]

    def _run(
        self, searches: Sequence[Search[list[DesignPoint]]], sign: float = 1.0
    ) -> tuple[Array, Array]:
        """What each has added, or NaN if the budget cut it off; and whether it converged."""
        before, gains = self.problem.n_evals, np.full(len(searches), np.nan)
        converged = np.zeros(len(searches), dtype=bool)
        for i, points in enumerate(run_together(self.problem, searches, self.left, sign)):
            if points is not None:
                gains[i] = sum(self.known.add(point) for point in points)
                converged[i] = bool(points) and points[-1].converged
        self._spent += self.problem.n_evals - before
        self._searches += len(searches)
        return gains, converged

    def explain(self, failures: Array, judge: bool = True) -> None:
        """Search from the given failures, the least explained first, until gains die away.

        Only a fair sample of failures may ``judge`` how much is missing.
        """
        if self.g_origin > 0 and len(failures) and not self.too_many_regions:
            missing = self._explain(failures)
            self.missing = missing if judge else self.missing

    def _explain(self, failures: Array) -> float:
        wave, gains = (
            3 if self.points and self.problem.gradient_cost <= _COSTLY else 1,
            list[float](),
        )
        depth, seen = np.zeros(len(failures)), 0
        untried = np.array([row.tobytes() not in self._tried for row in failures])
        while True:
            self._search_classes()
            depth, seen = np.maximum(depth, self.known.deepest(failures, seen)), len(self.points)
            if not len(open_ := np.flatnonzero((depth < 1) & untried)):
                return 0.0
            # Each region accounts for about so many failures, so the open ones are so many regions.
            hits = max((len(failures) - len(open_)) / max(len(self.points), 1), 1.0)
            recent = np.mean(gains[-max(_PATIENCE, wave) :]) if gains else 0.0
            missing = float(recent * len(open_) / hits / max(self.first_order_pf, 1e-300))
            cost = max(self._spent / max(self._searches, 1), 10 + self.problem.gradient_cost)
            # Where searches are cheap, failures elsewhere are followed although gains have ended.
            elsewhere = bool(np.any(depth[open_] < _ELSEWHERE))
            thorough = (
                elsewhere and self.exploration.in_few_inputs and self._spent < self.eval_budget / 3
            )
            if len(gains) >= self._patience and missing < NEGLIGIBLE_SHARE and not thorough:
                return missing
            unaffordable = missing > 0.5 and len(open_) / hits * cost > 1.5 * self.left
            ridge = len(gains) >= _PATIENCE and missing > 0.05 and self._on_ridge()
            if (unaffordable and len(gains) >= self._patience) or ridge or seen >= _MOST_POINTS:
                self.too_many_regions = ridge or missing > 0.3
                return missing
            if len(self._traced) > 1 and not any(point.converged for point in self.points):
                self.too_many_regions = True  # the surface has more faces than can be followed
                return missing
            if self.left < cost:
                self._left_open |= elsewhere and len(gains) < self._patience
                return missing
            rows = open_[
                self._spread(failures[open_], depth[open_], int(min(wave, self.left / cost)))
            ]
            untried[rows] = False
            self._tried.update(row.tobytes() for row in failures[rows])
            found, ends = self._run([self._local(start) for start in failures[rows]])
            far = depth[rows] < _ELSEWHERE
            self._left_open |= bool(np.any(np.isnan(found) & far)) and len(gains) < self._patience
            self._traced += ends[far & ~np.isnan(found)].tolist()
            gains += np.nan_to_num(found).tolist()
            wave = min(2 * wave, 4 if len(gains) < _PATIENCE else 32) if any(ends) else 1

    @property
    def _patience(self) -> int:
        return _PATIENCE if self.problem.gradient_cost <= _COSTLY else 3

    def _spread(self, u: Array, depth: Array, count: int) -> list[int]:
        """Rows that are likely, far from what is known, and far from each other."""
        z, continuous = self.states.split(u)
        surprise = np.sum(continuous**2, axis=1) / 2 - np.log(
            self.states.chance[self.states.of(z)]
        ).sum(axis=1)
        directions, picks = unit(u), list[int]()
        distance = 0.5 * np.sqrt(surprise / max(np.median(surprise), 1e-9))
        for _ in range(min(max(count, 1), len(u))):
            picks.append(int(np.argmin(depth + distance)))
            depth = np.maximum(depth, directions @ directions[picks[-1]])
            depth[picks] = np.inf
        return picks

    def _on_ridge(self) -> bool:
        """Whether the failure set bulges inward between the latest design points."""
        tests = []
        for a, b in pairwise(self.points[-6:]):
            between = unit(a.direction + b.direction)
            if (cosine := between @ a.direction) > 0.3:
                tests.append(between * (max(a.beta, b.beta) + min(a.beta, b.beta) / cosine) / 2)
        if len(tests) < 3 or self.left < len(tests) or len(self.states):
            return False
        return bool(np.mean(self._counted(np.array(tests)) <= 0) > 0.7)

    def _follow_near_misses(self) -> None:
        """A small bounded region is seldom hit, but g falls toward it from much further away."""
        dim, cost = self.problem.dim - len(self.states), self.problem.gradient_cost
        if self.too_many_regions or not dim:
            return
        nearest = min((point.beta for point in self.points if not point.pins), default=7.0)
        u = self.exploration.near_misses(np.sqrt(dim) + nearest + 1)
        wave = 4 if self.exploration.in_few_inputs else 1
        # In many dimensions even the draws nearest a region lie at a wide angle to it.
        apart = min(0.85, 2 / np.sqrt(dim))
        covered = [point.direction for point in self.points]
        while self.left > 10 * wave * (cost + 2):
            starts: list[Array] = []
            while len(starts) < wave:
                if covered:
                    u = u[
                        (unit(self.states.split(u)[1]) @ np.transpose(covered)).max(axis=1) < apart
                    ]
                if not len(u):
                    break
                starts.append(u[0])
                covered = [unit(self.states.split(u[0])[1])]
            gains = self.descend_from(np.array(starts), near_misses=True)
            if np.nansum(gains) <= NEGLIGIBLE_SHARE * self.first_order_pf:
                return
            covered = [point.direction for point in self.points]

    def _search_classes(self) -> None:
        before = len(self.points)
        while len(self.points) < _MOST_POINTS and self._classes.extend(self.left):
            if starts := self._classes.starts:
                self._classes.starts = []
                self.descend_from(
                    np.array(starts)[self.known.deepest(np.array(starts)) < 1], near_misses=True
                )
        self._told.update(range(before, len(self.points)))

    def _counted(self, u: Array) -> Array:
        self._spent += len(u)
        return self.problem.tolerant(u)

    def _explore_further(self) -> None:
        problem, exploration = self.problem, self.exploration
        while (
            (unseen := self._unseen()) > NEGLIGIBLE_SHARE
            and not self.too_many_regions
            and self.left > 100
        ):
            before = problem.n_evals
            exploration.draw(min(len(exploration.g) / 3, self.left / 2), exploration.scale * 1.15)
            self._spent += problem.n_evals - before
            self.explain(exploration.failures)
        self.missing += unseen
        self.too_many_regions |= self.missing > 0.3

    def _unseen(self) -> float:
        """The Good-Turing estimate of the share of probability in regions that no draw hit.

        It counts the regions that were found through a draw. Those that the limit state told of,
        or that a change of state led to, say nothing of others.
        """
        found = self._from_draws()
        # Combinations of states overlap too much for that.
        if found.sum() <= FEW_INPUTS or len(self.states):
            return 0.0
        mass = self.known.masses
        # A failure reveals a region only if no other region explains it.
        inside = self.known.depths(self.exploration.failures) >= 1
        hits = np.count_nonzero(inside[inside.sum(axis=1) == 1], axis=0)[found]
        typical = max(hits @ mass[found] / max(mass[found].sum(), 1e-300), 1.0)
        rare = max(mass[found][hits <= 1].sum() / typical, mass[found].sum() * np.exp(-typical))
        return float(rare / max(mass.sum(), 1e-300))

    def _from_draws(self) -> Array:
        """Which points came from explored failures, and lie apart from all others."""
        found = np.array([point.converged for point in self.points], dtype=bool)
        found[list(self._told)] = False
        if found.any():
            directions = np.array([point.direction for point in self.points])
            # A region that overlaps others would be sampled through them, even if it were unknown.
            found &= np.sum(directions @ directions.T > 0.8, axis=1) == 1
        return found

    @property
    def explains_draws(self) -> bool:
        """Whether each widened draw that failed is accounted for.

        It is if it lies in or beside a known region. The others are too, if several of them were
        followed and each led to a design point, as the flank of a curved region does.
        """
        strays = self.strays
        traced = len(self._traced) >= min(self._patience, strays) and all(self._traced)
        return strays <= len(self.exploration.failed_draws) / 200 or traced

    @property
    def strays(self) -> int:
        """How many widened draws failed far from every known region."""
        return int(np.count_nonzero(self.known.deepest(self.exploration.failed_draws) < _ELSEWHERE))

    def overall_direction(self) -> Array | None:
        """The direction in which g falls at the medians, or else on the whole, if it has one."""
        if (
            not np.isfinite(self.g_origin)
            or self.problem.remaining < 10 * self.problem.gradient_cost
        ):
            return None
        slope = self.states.split(
            self.problem.gradient(self._medians[None], np.array([self.g_origin]))[0]
        )[1]
        return -slope / size if 0 < (size := length(slope)) < np.inf else self.exploration.trend()

    def undefined_region(self) -> DesignPoint | None:
        """Where g turns NaN along the input that most often makes it so."""
        undefined = self.states.split(self.exploration.u[np.isnan(self.exploration.g)])[1]
        radii = np.arange(1.0, 13.0)
        if not undefined.size or self.problem.remaining < 10 * len(radii):
            return None
        mean = undefined.mean(axis=0)
        direction = np.sign(mean) * (np.arange(len(mean)) == np.argmax(np.abs(mean)))
        ray = self.states.joined(self.states.split(self._medians)[0], radii[:, None] * direction)
        hit = np.flatnonzero(np.isnan(self.problem.tolerant(ray)))
        return anchor((radii[hit[0]] - 0.5) * direction) if len(hit) else None


def incomplete(search: RegionSearch) -> StatusWarning:
    message = (
        f"New failure regions were still turning up when the search ended at {len(search.points)}, "
        'so pf may be too low. Raise max_evals, or compare with method="subset".'
    )
    return StatusWarning("missed_region", message)
