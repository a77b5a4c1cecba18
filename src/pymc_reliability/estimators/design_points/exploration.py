"""Look for failures by scaling the inputs, which finds regions that descent on g misses."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.problem import UNDEFINED_SHARE, Problem
from pymc_reliability.core.states import NO_STATES, States
from pymc_reliability.estimators.design_points.other_states import FEW_STATES
from pymc_reliability.estimators.low_rank_mixture import Gaussian, LowRankMixture

# At this share of failures the likely regions stand out, yet each is hit often.
_WANTED_RATE = 0.12
# Where this share of all inputs fails, no weighting can do much better than none.
COMMON_FAILURE = 0.4
# Wide enough to hit a region at any β of interest.
_LARGEST_SCALE = 12.0
# A level rounds to 1 a little beyond this score, where many a formula for an input breaks down.
SAFE_SCORE = 7.5
# In more continuous inputs than this, widened draws have useless weights and no near neighbours.
FEW_INPUTS = 8


class Batch(NamedTuple):
    """Points and their g. They are draws at one ``scale``, or were placed by other means."""

    u: Array
    g: Array
    scale: float | None


class Exploration:
    """Draws from N(0, scale²·I) at several scales, with g at each. NaN is tolerated."""

    def __init__(
        self, rng: np.random.Generator, problem: Problem, states: States = NO_STATES
    ) -> None:
        self.rng, self.problem, self.states = rng, problem, states
        self.batches: list[Batch] = []
        self.u, self.g = np.empty((0, problem.dim)), np.empty(0)
        # Which rows are draws, and so have a weight.
        self.drawn = np.empty(0, dtype=bool)
        self.scale, self._limit = 1.0, np.inf

    def absorb(self, *batches: Batch) -> None:
        self.batches += batches
        self.u = np.concatenate([self.u, *(each.u for each in batches)])
        self.g = np.concatenate([self.g, *(each.g for each in batches)])
        drawn = (np.full(len(each.g), each.scale is not None) for each in batches)
        self.drawn = np.concatenate([self.drawn, *drawn])

    def visit(self, u: Array) -> None:
        u = u[: int(min(len(u), self.problem.remaining))]
        self.absorb(Batch(u, self.problem.tolerant(u), None))

    def widened(self, scale: float) -> Gaussian:
        origin = np.zeros(self.problem.dim - len(self.states))
        return Gaussian.sphere(origin, scale**2, self.states.flattened(scale))

    def sample(self, size: int, scale: float) -> Array:
        u = scale * self.rng.standard_normal((size, self.problem.dim - len(self.states)))
        np.clip(u, -self._limit, self._limit, out=u)
        chances = self.states.flattened(scale)
        return (
            u
            if chances is None
            else self.states.joined(self.states.draw(self.rng, chances, size), u)
        )

    def draw(self, size: float, scale: float | None = None) -> float:
        """Add a batch, and return the share of it that failed or was undefined."""
        scale = self.scale if scale is None else scale
        size = int(min(size, self.problem.remaining))
        if size < 1:
            return 0.0
        u = self.sample(size, scale)
        g = np.array(self.problem.tolerant(u))
        if scale == 1 and np.isnan(g).mean() > UNDEFINED_SHARE * np.mean(g <= 0):
            raise self.problem.undefined_at(u[np.isnan(g)][0])
        lost = np.flatnonzero(~np.isfinite(g) & (np.abs(u).max(axis=1) > SAFE_SCORE))
        if len(lost) and not self.in_few_inputs and self.problem.remaining > 5 * size:
            # Among many inputs one is often that far out, and would blind the draw to the others.
            self._limit, u[lost] = SAFE_SCORE, np.clip(u[lost], -SAFE_SCORE, SAFE_SCORE)
            g[lost] = self.problem.tolerant(u[lost])
        self.absorb(Batch(u, g, scale))
        return float(np.mean(g <= 0) + 0.25 * np.mean(np.isnan(g)))

    def run(self, eval_budget: float) -> "Exploration":
        """Raise the scale until failures are common, and spend the rest there and below."""
        self.problem.stage = "exploring"
        batch = np.clip(eval_budget // 12, 4, 100)
        rates = {1.0: self.draw(batch, 1.0)}
        while rates[self.scale] < _WANTED_RATE and self.scale < _LARGEST_SCALE:
            self.scale *= 1.9 if self.scale == 1 else 1.25 if rates[self.scale] else 1.5
            if len(self.g) + 4 * batch > eval_budget:
                break
            rates[self.scale] = self.draw(batch)
        if max(rates.values()) < _WANTED_RATE:
            # A bounded region is hit most often at a scale near its distance from the origin.
            best = max(rates, key=rates.__getitem__)
            self.scale = best if rates[best] else 4.0
        elif rates.get(self.scale, 0) > 0.7 and self.scale > 1:
            self.scale = float(np.sqrt(self.scale * sorted(rates)[-2]))
        if rates[1.0] > COMMON_FAILURE:
            return self
        self.scale = max(self.scale, 1.5)
        if self.problem.dim > 2:  # in many dimensions no draw above comes near the medians
            for scale in (0.6, 0.25):
                self.draw(batch // 4, scale)
        self.spread(eval_budget - len(self.g))
        return self

    def spread(self, size: float) -> None:
        """Draws at the scale that was found, and at two smaller ones for regions nearer in."""
        for share, scale in ((0.5, self.scale), (0.3, self.scale**0.8), (0.2, self.scale**0.6)):
            self.draw(share * size, scale)
        # Among many states a severe one is seldom drawn, and a usual one fails much further out.
        if np.any(np.diff(self.states.first) > FEW_STATES):
            self.visit(self.sample(int(size / 8), 2.5 * self.scale))

    def seen_through(
        self, problem: Problem, states: States, project: Callable[[Array], Array]
    ) -> "Exploration":
        """The same points in other coordinates, in which widened draws are widened draws still."""
        other = Exploration(self.rng, problem, states)
        other.scale = self.scale
        other.absorb(*(each._replace(u=project(each.u)) for each in self.batches))
        return other

    @property
    def failures(self) -> Array:
        return self.u[self.g <= 0]

    @property
    def failed_draws(self) -> Array:
        return self.u[(self.g <= 0) & self.drawn]

    @property
    def in_few_inputs(self) -> bool:
        return self.problem.dim - len(self.states) <= FEW_INPUTS

    def weighted(self, chosen: Array) -> tuple[Array, Array]:
        """The chosen draws, and importance weights that sum to their estimated probability."""
        u, sizes = self.u[chosen & self.drawn], Counter[float]()
        for each in self.batches:
            if each.scale is not None:
                sizes[each.scale] += len(each.g)
        if not len(u):
            return u, np.empty(0)
        density = LowRankMixture([*map(self.widened, sizes)], [*sizes.values()], self.states)
        return u, density.importance_weights(u) / sizes.total()

    @property
    def _plain(self) -> Array:
        return np.concatenate([[], *(each.g for each in self.batches if each.scale == 1)])

    @property
    def plain_rate(self) -> float:
        """The share of failures among the draws at the inputs' own scale."""
        return float(np.mean(self._plain <= 0)) if self.plain_trials else 0.0

    @property
    def plain_trials(self) -> int:
        return len(self._plain)

    def refuse_undefined(self, pf: float) -> None:
        """Stop if these draws show that g is NaN with a probability that matters beside ``pf``."""
        u, weights = self.weighted(np.isnan(self.g))
        if len(u) and weights.sum() - weights.max() > UNDEFINED_SHARE * pf:
            raise self.problem.undefined_at(u[np.argmax(weights)])

    def near_misses(self, reach: float) -> Array:
        """Safe points within ``reach`` of the origin, the likeliest to lead somewhere new first."""
        continuous = self.states.split(self.u)[1]
        near = np.flatnonzero((np.linalg.norm(continuous, axis=1) < reach) & ~np.isnan(self.g))
        near = near[:: 1 + len(near) // 700]
        order = near[np.argsort(self.g[near])]
        u, safe = self.u[order], self.g[order] > 0
        if not self.in_few_inputs or len(u) < 2:
            return u[safe]
        # The bottom of a basin has many neighbours nearer than any draw with a lower g.
        rough = continuous[order].astype(np.float32)
        distances = np.sum(rough**2, axis=1) - 2 * rough @ rough.T  # less a constant in each row
        isolation = np.where(np.tri(len(u), k=-1, dtype=bool), distances, np.inf).min(axis=1)
        outranked = np.count_nonzero(distances < isolation[:, None], axis=1)
        return u[safe][np.argsort(-outranked[safe], kind="stable")]

    def trend(self) -> Array | None:
        """The direction in which g falls on the whole, which a stepwise g's gradient hides."""
        known = self.drawn & np.isfinite(self.g)
        u, g = self.states.split(self.u[known])[1], self.g[known]
        if len(g) < 5 * u.shape[1] + 10 or not u.size or not np.ptp(g):
            return None
        ranks = np.searchsorted(np.sort(g), g)
        slope = np.linalg.lstsq(u, ranks - ranks.mean())[0]
        return -slope / np.linalg.norm(slope)
