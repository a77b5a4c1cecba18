"""Line sampling: integrate exactly along a design direction, and sample only across it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Budget, TooFewEvaluations, more_samples
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.failure_sample import FailureSample, pooled_figures
from pymc_reliability.core.problem import UNDEFINED_SHARE, Problem
from pymc_reliability.core.progress import progress
from pymc_reliability.errors import ReliabilityError
from pymc_reliability.estimators.method import (
    LEAST_ADAPTIVE_EVALS,
    SAMPLING_TOLERANCE,
    DrawingMethod,
)
from pymc_reliability.estimators.probe import against_exploration
from pymc_reliability.estimators.survey import Survey
from pymc_reliability.estimators.weighting.region_proposal import regions_not_found
from pymc_reliability.estimators.weighting.sampler import nothing_found
from pymc_reliability.estimators.weighting.weights import trustworthy, weighted_estimate

# Each line is first evaluated at these distances past the design point.
_NODES = np.array([-1.5, 0.002, 1.2, 3.5])
# Steps of regula falsi for each root. An inexact root costs variance, and no bias.
_REFINEMENTS = 4
_MOST_PER_LINE = len(_NODES) + len(_NODES) * (_REFINEMENTS + 1)
# The share of each line's check that looks beyond the failures that the nodes bracketed.
_SURPRISE = 0.1
# Toward a target, the first round has this many lines, and each later one at most so many times
# all before it.
_FIRST_ROUND, _MOST_GROWTH = 200, 3.0
# These bound the memory of a round.
_LARGEST_ROUND, _BATCH_NUMBERS = 20_000, 2**20


@dataclass(frozen=True, kw_only=True)
class Line(DrawingMethod):
    """Line sampling along the direction of each design point.

    Parameters
    ----------
    draws : int, optional
        Lines in each run. By default sampling goes on to ``target_cov`` or ``max_evals``.

    References
    ----------
    .. [1] De Angelis, Patelli and Beer (2015), "Advanced line sampling for efficient robust
       reliability analysis", as cited by Blandfort (2021). pf is the mean, over points drawn across
       a design direction, of Σ Φ(bᵢ) − Φ(aᵢ) for the failing pieces [aᵢ, bᵢ] of the line through
       each.
    """

    name = "line"
    min_evals = LEAST_ADAPTIVE_EVALS
    supports_calibration = False
    design_point_tolerance = SAMPLING_TOLERANCE

    def run(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Estimate:
        finder = Survey(rng, problem, budget, use_states=False).finder
        search = finder.search
        if not search.points:
            if not len(search.exploration.failures):
                return nothing_found(rng, problem, self.name, search.exploration.plain_trials)
            if search.g_origin > 0:
                raise ReliabilityError(
                    'Line sampling found no direction to follow. Use method="auto".'
                )
        any_direction = DesignPoint(np.zeros(problem.dim), np.eye(problem.dim)[0], 0.0, False)
        problem.stage, spent = "line sampling", problem.n_evals
        sample = self._sample(rng, problem, finder.in_all_inputs or [any_direction], budget)
        if not sample.pf > 0:
            estimate = nothing_found(rng, problem, self.name, search.exploration.plain_trials)
            return against_exploration(rng, estimate, search)
        estimate = weighted_estimate(
            rng,
            sample,
            self.name,
            problem.n_evals,
            budget,
            sound=trustworthy(sample),
            unseen=regions_not_found(search),
            evals_per_draw=(problem.n_evals - spent) / sample.n_families,
        )
        return against_exploration(rng, replace(estimate, design_points=finder.reported), search)

    def _sample(
        self, rng: np.random.Generator, problem: Problem, points: list[DesignPoint], budget: Budget
    ) -> FailureSample:
        parts: list[FailureSample] = []
        undefined, lines = 0.0, 0
        while (size := self._next_size(problem, budget, parts)) > 0:
            part, missing, where = _lines(rng, problem, points, size, lines, budget.chains)
            parts.append(part)
            progress().estimated(*pooled_figures(parts))
            undefined, lines = undefined + missing * size, lines + size
            if missing:
                undefined_at = where
        if not parts:
            raise TooFewEvaluations(
                f"max_evals={budget.max_evals} leaves nothing for the lines. Raise it."
            )
        sample = _pooled(parts)
        if undefined / lines > UNDEFINED_SHARE * sample.pf:
            raise problem.undefined_at(undefined_at)
        return sample

    def _next_size(self, problem: Problem, budget: Budget, parts: list[FailureSample]) -> int:
        done = sum(part.n_families for part in parts)
        wanted: float = _LARGEST_ROUND
        if self.draws is not None:
            wanted = self.draws * budget.chains - done
        elif budget.target_cov is not None and parts:
            wanted = more_samples(done, _pooled(parts).cov, budget.target_cov, _MOST_GROWTH)
        elif budget.target_cov is not None:
            wanted = _FIRST_ROUND
        affordable = problem.remaining // _MOST_PER_LINE
        return int(min(wanted, affordable, _BATCH_NUMBERS // problem.dim + 1))


def _pooled(parts: list[FailureSample]) -> FailureSample:
    return FailureSample.pooled(parts, [part.n_families for part in parts])


def _lines(
    rng: np.random.Generator,
    problem: Problem,
    points: list[DesignPoint],
    size: int,
    first: int,
    chains: int,
) -> tuple[FailureSample, float, Array]:
    """One failure from each line, weighted by the line's probability; and the same for NaN.

    A design point owns the space that lies deeper behind its tangent plane than behind any other.
    The weight is exact whatever the roots are, since g is evaluated at the point drawn.
    """
    directions = np.array([point.direction for point in points])
    betas = np.array([point.beta for point in points])
    shares = np.exp(0.7 * (np.log(ndtr(-betas) + 1e-300)))
    shares = 0.95 * shares / shares.sum() + 0.05 / len(points)
    owner = np.searchsorted(np.cumsum(shares), (rng.random() + np.arange(size)) / size)
    owner = rng.permutation(np.minimum(owner, len(points) - 1))
    axis, beta = directions[owner], betas[owner]
    foot = rng.standard_normal((size, problem.dim))
    foot -= np.sum(foot * axis, axis=1, keepdims=True) * axis

    closing = 1 - axis @ directions.T
    with np.errstate(divide="ignore", invalid="ignore"):
        takes_over = (foot @ directions.T - betas + beta[:, None]) / closing
    takes_over[np.arange(size), owner] = -np.inf
    start = np.nan_to_num(takes_over, nan=-np.inf, neginf=-40.0, posinf=40.0).max(axis=1)

    edges, failing = _segments(problem, foot, axis, beta)
    edges = np.maximum(edges, start[:, None])
    tails = ndtr(-edges)
    masses = tails[:, :-1] - tails[:, 1:]
    # Draw from the failing segments, and now and then from a safe one in case it is not.
    found = np.sum(masses * failing, axis=1, keepdims=True)
    safe = ~failing * np.minimum(masses, np.maximum(found, ndtr(-beta)[:, None] * 1e-2))
    chances = masses * failing + _SURPRISE * safe / np.maximum(
        (~failing).sum(axis=1, keepdims=True), 1
    )
    total = chances.sum(axis=1)
    segment = np.sum(np.cumsum(chances, axis=1) < (rng.random(size) * total)[:, None], axis=1)
    rows = np.flatnonzero(total > 0)
    at = rows, np.minimum(segment[rows], masses.shape[1] - 1)
    t = -ndtri(tails[:, :-1][at] - rng.random(len(rows)) * masses[at])
    u = foot[rows] + np.clip(t, -40, 40)[:, None] * axis[rows]
    weight = masses[at] / chances[at] * total[rows] / shares[owner[rows]] / size

    g = problem.tolerant(u)
    hit, missing = g <= 0, np.isnan(g)
    sample = FailureSample(
        u[hit], g[hit], weight[hit], rows[hit], (first + rows[hit]) % chains, size
    )
    return (
        sample,
        float(weight[missing].sum()),
        u[np.argmax(weight * missing)] if len(u) else foot[0],
    )


def _segments(problem: Problem, foot: Array, axis: Array, beta: Array) -> tuple[Array, Array]:
    """Cut each line at the roots of g: the edges, and whether each piece fails or is undefined.

    An edge lies on the safe side of its root, so that the failing pieces hold the whole failure.
    """

    def g_at(t: Array, rows: Array) -> Array:
        return problem.tolerant(foot[rows] + t[:, None] * axis[rows])

    size = len(foot)
    t = beta[:, None] + _NODES
    g = g_at(t.ravel(), np.repeat(np.arange(size), len(_NODES))).reshape(t.shape)
    # A line that already fails at its first node is followed back toward the far side.
    early = np.flatnonzero(~(g[:, 0] > 0))
    t, g = np.column_stack([np.minimum(t[:, 0], 0) - 3, t]), np.column_stack([np.ones(size), g])
    g[early, 0] = g_at(t[early, 0], early)

    failing = ~(g > 0)
    edges = (t[:, :-1] + t[:, 1:]) / 2
    rows, left = np.nonzero(failing[:, :-1] != failing[:, 1:])
    inside, outside = left + failing[rows, left + 1], left + failing[rows, left]
    a, ga, b, gb = t[rows, outside], g[rows, outside], t[rows, inside], g[rows, inside]
    for _ in range(_REFINEMENTS):
        with np.errstate(all="ignore"):
            share = np.nan_to_num(ga / (ga - gb), nan=0.5)
        open_ = np.flatnonzero(np.abs(b - a) * share > 2e-3)
        # Aim just short of the root, so that the safe end closes in even on a straight g.
        trial = a[open_] + (b - a)[open_] * np.clip(share[open_], 0.05, 0.999) * 0.9995
        value = g_at(trial, rows[open_])
        safe = value > 0
        a[open_[safe]], ga[open_[safe]] = trial[safe], value[safe]
        b[open_[~safe]], gb[open_[~safe]] = trial[~safe], value[~safe]
        ga[open_[~safe]] /= 3
    edges[rows, left] = a
    return np.column_stack([np.full(size, -40.0), edges, np.full(size, 40.0)]), failing
