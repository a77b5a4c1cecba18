"""Look for failures by scaling the inputs, which finds regions that descent on g misses."""

import numpy as np
from scipy.special import logsumexp

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.problem import UNDEFINED_SHARE, Problem

# At this share of failures the likely regions stand out, yet each is hit often.
_WANTED_RATE = 0.12
# Wide enough to hit a region at any β of interest.
_LARGEST_SCALE = 12.0


class Exploration:
    """Draws from N(0, scale²·I) at several scales, with g at each. NaN is tolerated."""

    def __init__(self, rng: np.random.Generator, problem: Problem) -> None:
        self.rng, self.problem = rng, problem
        self.u, self.g = np.empty((0, problem.dim)), np.empty(0)
        self.batches: list[tuple[float, int]] = []
        self.scale = 1.0

    def draw(self, size: float, scale: float | None = None) -> float:
        """Add a batch, and return the share of it that failed or was undefined."""
        scale = self.scale if scale is None else scale
        size = int(min(size, self.problem.remaining))
        if size < 1:
            return 0.0
        u = scale * self.rng.standard_normal((size, self.problem.dim))
        g = self.problem.tolerant(u)
        if scale == 1 and np.isnan(g).mean() > UNDEFINED_SHARE * np.mean(g <= 0):
            raise self.problem.undefined_at(u[np.isnan(g)][0])
        self.u, self.g = np.concatenate([self.u, u]), np.concatenate([self.g, g])
        self.batches.append((scale, size))
        return float(np.mean(g <= 0) + 0.25 * np.mean(np.isnan(g)))

    def run(self, eval_budget: float) -> "Exploration":
        """Raise the scale until failures are common, and spend the rest of the budget there."""
        self.problem.stage = "exploring"
        batch = max(eval_budget // 12, 4)
        rates = {1.0: self.draw(batch, 1.0)}
        while rates[self.scale] < _WANTED_RATE and self.scale < _LARGEST_SCALE:
            self.scale *= 1.9 if self.scale == 1 else 1.25 if rates[self.scale] else 1.5
            if len(self.g) + 4 * batch > eval_budget:
                break
            rates[self.scale] = self.draw(batch)
        if max(rates.values()) < _WANTED_RATE:
            # A bounded region is hit most often at a scale near its distance from the origin.
            best = max(rates, key=rates.__getitem__)
            self.scale = best if rates[best] else 3.0
        elif rates.get(self.scale, 0) > 0.7 and self.scale > 1:
            self.scale = float(np.sqrt(self.scale * sorted(rates)[-2]))
        if self.problem.dim > 2:  # in many dimensions no draw above comes near the medians
            for scale in (0.6, 0.25):
                self.draw(batch // 4, scale)
        if self.scale == 1:
            self.scale = 1.5
        if self.problem.dim <= 6 and self.scale > 3:  # small regions nearer in are within reach
            self.draw((eval_budget - len(self.g)) / 2, 2.3)
        self.draw(eval_budget - len(self.g))
        return self

    @property
    def failures(self) -> Array:
        return self.u[self.g <= 0]

    def weights(self, rows: Array) -> Array:
        """Importance weights of the chosen rows, which sum to an estimate of their probability."""
        scales, sizes = np.array(self.batches).T
        square = np.sum(self.u[rows] ** 2, axis=1)[:, None]
        log_ratio = square * (1 - scales**-2) / 2 - self.problem.dim * np.log(scales)
        return np.exp(-logsumexp(log_ratio + np.log(sizes), axis=1))

    @property
    def plain_rate(self) -> float:
        """The share of failures among the draws at the inputs' own scale."""
        return float(np.mean(self.g[: self.batches[0][1]] <= 0)) if self.batches else 0.0

    @property
    def plain_trials(self) -> int:
        """How many draws were made at the inputs' own scale."""
        return sum(size for scale, size in self.batches if scale == 1)

    def refuse_undefined(self, pf: float) -> None:
        """Stop if these draws show that g is NaN with a probability that matters beside ``pf``."""
        rows = np.flatnonzero(np.isnan(self.g))
        if (
            len(rows)
            and (weights := self.weights(rows)).sum() - weights.max() > UNDEFINED_SHARE * pf
        ):
            raise self.problem.undefined_at(self.u[rows[np.argmax(weights)]])

    def near_misses(self, reach: float) -> Array:
        """Safe draws within ``reach`` of the origin, the likeliest to lead somewhere new first."""
        near = np.flatnonzero((np.linalg.norm(self.u, axis=1) < reach) & ~np.isnan(self.g))[-600:]
        order = near[np.argsort(self.g[near])]
        u, safe = self.u[order], self.g[order] > 0
        if self.problem.dim > 6 or len(u) < 2:
            return u[safe]
        # The bottom of a basin has many neighbours nearer than any draw with a lower g.
        square = np.sum(u**2, axis=1)
        distances = square[:, None] + square - 2 * u @ u.T
        isolation = distances.min(axis=1, where=np.tri(len(u), k=-1, dtype=bool), initial=np.inf)
        outranked = np.count_nonzero(distances < isolation[:, None], axis=1)
        return u[safe][np.argsort(-outranked[safe], kind="stable")]

    def trends(self) -> list[Array]:
        """Directions to failure that need no gradient: that of g's fall, and those of clusters."""
        directions = [slope] if (slope := self._slope()) is not None else []
        failures, dim = self.failures, self.problem.dim
        if dim < 3 or len(failures) < dim:
            return directions
        axes = np.linalg.svd(failures, full_matrices=False)[2]
        for pairs in (1, 2, 4):
            if pairs > dim or len(failures) < max(pairs * dim, 6 * pairs):
                break
            centres = np.concatenate([axes[:pairs], -axes[:pairs]])
            for _ in range(8):  # k-means by angle
                members = np.eye(len(centres))[np.argmax(failures @ centres.T, axis=1)]
                sums = (members.T @ failures)[members.sum(axis=0) >= 3]
                centres = sums / np.linalg.norm(sums, axis=1, keepdims=True)
            directions += [c for c in centres if all(c @ other < 0.9 for other in directions)]
        return directions

    def _slope(self) -> Array | None:
        """The direction in which g falls on the whole, which a stepwise g's gradient hides."""
        known = ~np.isnan(self.g)
        if (
            known.sum() < 2 * self.problem.dim + 10
            or np.ptp(np.sign(self.g[known] - self.g[known][0])) == 0
        ):
            return None
        g = np.clip(
            self.g[known],
            *np.clip(np.quantile(np.nan_to_num(self.g[known]), [0.002, 0.998]), -1e150, 1e150),
        )
        design = np.column_stack([self.u[known], np.ones(len(g))])
        slope = np.linalg.solve(design.T @ design, design.T @ g)[:-1]
        size = np.linalg.norm(slope)
        return -slope / size if 0 < size < np.inf else None
