"""Where to estimate a curve next: at the node that interpolation is least sure of."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import LimitState, SearchHints, Wrapper
from pymc_reliability.core.posterior import upper_bound
from pymc_reliability.core.problem import Problem
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.susi.family import (
    Family,
    thinning_value,
)
from pymc_reliability.estimators.susi.interpolation import interpolate, interpolation_error

# Fewer cannot show how the curve bends, and more gain nothing beside each node's own noise.
LEAST_NODES, MOST_NODES = 5, 24
# The default estimator reaches a few percent on a smooth problem with this many evaluations.
_NODE_EVALS = 5000
# A little above what ``auto`` can work with.
_LEAST_NODE_EVALS = 220
# A step toward a stretch without failures keeps this share of the failures that are known.
_MARCH = (0.005, 0.025)
# Enough failures to see so small a share.
_MARCH_POINTS = 150
# Such a step waits until the interpolation error elsewhere is below this.
_OPEN_DOUBT = 0.15
# A larger error counts in full where it spans this share of the curve, however unlikely y is there.
_ROUGH, _VISIBLE_SHARE = 0.1, 0.01


@dataclass(frozen=True)
class Started(Wrapper):
    """A limit state whose search for design points also begins at those of its neighbours."""

    inner: LimitState
    starts: Array

    @property
    def hints(self) -> SearchHints:
        return replace(self.inner.hints, starts=self.starts)


def is_resolved(estimate: Estimate) -> bool:
    return all(each.status != "no_failures" for each in estimate.warnings)


def errors_between(y: Array, log_q: Array, noise: Array, found: Array) -> Array:
    """The interpolation error of each interval; 0 where an end is only a bound."""
    error = np.zeros(len(y) - 1)
    if (closed := found[:-1] & found[1:]).any():
        errors = interpolation_error(y[found], log_q[found], noise[found])
        error[closed] = errors[np.cumsum(found)[:-1][closed] - 1]
    return error


class NodeSearch:
    """Estimates along a family. ``solve`` makes one, as ``Session.solve`` does.

    If y has a distribution, ``mass`` gives its probability between each two cuts on the last axis.
    That draws nodes to where the model's own pf comes from.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        family: Family,
        solve: Callable[..., Estimate],
        budget: Budget,
        p_min: float,
        mass: Callable[[Array], Array] | None = None,
    ) -> None:
        self.rng, self.family, self.solve, self.budget = rng, family, solve, budget
        self.floor, self.mass = np.log(p_min), mass
        self.problem = Problem(family.at(family.span[0]), budget.max_evals, budget.report)
        self.estimates: dict[float, Estimate] = {}
        self.doubt = 0.0
        self._eval_budgets: dict[float, float] = {}

    def run(self, reserved_evals: float, poor_cov: float) -> None:
        """Add nodes until the curve is sure, or only ``reserved_evals`` evaluations are left.

        A node whose c.o.v. is above ``poor_cov`` is estimated again if the budget allows.
        """
        for_nodes = self.problem.remaining - reserved_evals
        if for_nodes < LEAST_NODES * _LEAST_NODE_EVALS:
            raise InputError(
                f"max_evals={self.budget.max_evals} is too small for a curve, which needs at least "
                f"{int(1.05 * LEAST_NODES * _LEAST_NODE_EVALS):,} evaluations. Raise it."
            )
        start, end = self.family.span
        most = min(MOST_NODES, int(end - start + 1)) if self.family.integer else MOST_NODES
        planned = min(max(int(for_nodes / _NODE_EVALS), LEAST_NODES), most)
        tolerance = 0.0 if self.budget.fill else (self.budget.target_cov or 0.05) / 3
        for y in self.family.span:
            self._add(
                y, (self.problem.remaining - reserved_evals) / (planned - len(self.estimates))
            )
        while True:
            need = self._neediest()
            self.doubt = need[0] if need else 0.0
            count, spare = len(self.estimates), self.problem.remaining - reserved_evals
            settled = need is None or count >= most
            settled |= count >= LEAST_NODES and self.doubt < tolerance
            if (settled or count >= LEAST_NODES) and self._repeat_poorest(spare, poor_cov):
                continue
            # A node with far less than the others had would spoil the curve that it is to improve.
            usual = np.median([estimate.n_evals for estimate in self.estimates.values()])
            least = max(_LEAST_NODE_EVALS, 0.6 * usual * (count >= LEAST_NODES))
            if need is None or settled or spare < least:
                return
            y = self._place(need[1], need[2], (spare - _LEAST_NODE_EVALS) / 5)
            spare = self.problem.remaining - reserved_evals
            share = (
                spare / (planned - count) if count < planned else min(spare, for_nodes / planned)
            )
            self._add(y, max(share, min(least, spare), _LEAST_NODE_EVALS))

    def _repeat_poorest(self, spare: float, poor_cov: float) -> bool:
        """Estimate a node afresh, with more evaluations, if their lack made it the weak spot."""
        y, log_q, noise, found = self.table()
        allowed = np.array([self._eval_budgets[each] for each in y])
        starved = np.array([each.n_evals for each in self.estimates.values()]) > 0.7 * allowed
        poor = found & starved & (log_q > self.floor) & (1.5 * allowed < spare)
        k = int(np.argmax(noise * poor))
        if not poor[k] or noise[k] <= max(poor_cov, self.doubt):
            return False
        before = self.estimates[y[k]]
        self._add(float(y[k]), min(spare, 2.5 * allowed[k]))
        # The first estimate stands if the second missed much of it, or is lower and rougher.
        after = self.estimates[y[k]]
        missed = np.quantile(before.posterior, 0.01) > upper_bound(after.posterior)
        if missed or (after.pf < before.pf and after.cov > 2 * before.cov):
            self.estimates[y[k]] = before
        return True

    def _add(self, y: float, eval_budget: float) -> None:
        nearest = sorted(self.estimates, key=lambda other: abs(other - y))[:2]
        starts = [point.u for node in nearest for point in self.estimates[node].design_points[:3]]
        limit_state = self.family.at(y)
        estimate = self.solve(
            Started(limit_state, np.array(starts)) if starts else limit_state,
            int(eval_budget),
            within=self.problem,
        )
        self._eval_budgets[y] = eval_budget
        self.estimates = dict(sorted({**self.estimates, y: estimate}.items()))

    def table(self) -> tuple[Array, Array, Array, Array]:
        """y, log q, its standard error, and whether a failure was found, by node."""
        estimates = self.estimates.values()
        return (
            np.array(list(self.estimates)),
            np.log([max(each.pf, 1e-300) for each in estimates]),
            np.array([np.log(each.posterior).std() + 1e-9 for each in estimates]),
            np.array([is_resolved(each) for each in estimates]),
        )

    def _neediest(self) -> tuple[float, float, float] | None:
        """The interval whose doubt in log q counts for most: that doubt, and its ends."""
        y, log_q, noise, found = self.table()
        if not found.any() and len(y) > 2:
            return None
        top = np.maximum(*(np.where(found, log_q, -np.inf)[part] for part in np.s_[:-1, 1:]))
        closed = found[:-1] & found[1:]
        cuts = np.linspace(y[:-1], y[1:], 33, axis=1)
        middle, centres = np.tile(top[:, None], 32), (cuts[:, :-1] + cuts[:, 1:]) / 2
        if closed.any():
            middle[closed] = interpolate(y[found], log_q[found], centres[closed])
        # The error peaks in the middle of an interval, which may lie below the floor.
        above, width = np.maximum(np.mean(middle > self.floor, axis=1), 1 / 32), np.diff(y)
        peak = 1 - np.maximum(1 - 2 * above, 0) ** 2
        error = np.where(closed, errors_between(y, log_q, noise, found) * peak, _OPEN_DOUBT)
        error *= (top > self.floor) | ~found.any()
        matters = width * above * (error > 0)
        weight = np.where(closed, matters / max(matters[closed].sum(), 1e-300), 1.0)
        if self.mass is not None and found.any():
            share = np.sum(self.mass(cuts) * np.exp(middle), axis=1)
            share /= max(share.sum(), 1e-300)
            weight = np.where(closed, 0.3 * weight + share, 1 + share)
        is_rough = (error > _ROUGH) & (matters > _VISIBLE_SHARE * width.sum())
        doubt = error * np.where(closed, np.clip(4 * weight, is_rough, 1.0), weight)
        if len(y) < LEAST_NODES:  # too few to judge by, so look where nothing has looked
            doubt = doubt + 0.01 * width / width.sum()
        usable = [self.family.between(a, b) is not None for a, b in pairwise(y)]
        if not any(usable):
            return None
        best = int(np.argmax(np.where(usable, doubt + 1e-9 * width / width.sum(), -1.0)))
        return float(doubt[best]), float(y[best]), float(y[best + 1])

    def _place(self, left: float, right: float, eval_budget: float) -> float:
        """The next node inside an interval."""
        y, log_q, _, found = self.table()
        ends = self.estimates[left], self.estimates[right]
        guess = None
        if all(is_resolved(each) for each in ends):
            inside = np.linspace(left, right, 101)
            inside = inside[interpolate(y[found], log_q[found], inside) > self.floor - 12]
            guess = float(inside.mean()) if len(inside) else None
        elif any(len(each.sample) for each in ends):
            way, sample = (left, right), ends[0].sample
            if not len(sample):
                way, sample = (right, left), ends[1].sample
            trials = self.problem.view(self.problem.limit_state)
            trials.max_evals = eval_budget
            size = int(min(_MARCH_POINTS, eval_budget / 4))
            if size >= 10:
                u = sample.u[resample(self.rng, sample.weight, size)]
                guess = thinning_value(trials, self.family, u, way, _MARCH)[0].y
        place = self.family.between(left, right, guess)
        assert place is not None
        return place

    def failures(self) -> Array:
        """A few likely failures from each node that matters."""
        points = [np.empty((0, self.problem.dim))]
        for estimate in self.estimates.values():
            if len(sample := estimate.sample) and np.log(estimate.pf) > self.floor:
                points.append(sample.u[resample(self.rng, sample.weight, 8)])
            elif not len(sample):
                points += [1.02 * point.u[None] for point in estimate.design_points]
        return np.concatenate(points)
