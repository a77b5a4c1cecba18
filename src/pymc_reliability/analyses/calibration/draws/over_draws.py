"""A limit state over all the draws of a posterior, and their order from mild to severe."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from pymc_reliability.core.arrays import TINY, Array, resample
from pymc_reliability.core.estimate import Estimate, no_failures
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import LimitState, System
from pymc_reliability.core.posterior import (
    posterior_around,
    posterior_of_no_failure,
)
from pymc_reliability.core.problem import Problem

# Each typical failure costs one evaluation for every draw.
_MOST_PROBES = 3

type Solve = Callable[[LimitState, int], Estimate]


class DrawFunction(Protocol):
    """g(u, θ), with θ given as the number of a draw.

    ``thetas`` has a row for each draw, and ``features`` has what g reads of it.
    """

    @property
    def dim(self) -> int: ...

    @property
    def thetas(self) -> Array: ...

    @property
    def features(self) -> Array: ...

    @property
    def has_gradient(self) -> bool: ...

    def __call__(self, u: Array, draws: Array) -> Array: ...

    def value_and_gradient(self, u: Array, draws: Array) -> tuple[Array, Array]: ...

    def describe(self, u: Array, draw: int) -> str: ...

    def at(self, draw: int) -> LimitState: ...

    def margins(self, u: Array, draws: Array) -> Array:
        """For a system, a column for each mode."""
        ...

    def mode(self, index: int) -> "DrawFunction": ...


@dataclass(frozen=True)
class OverDraws(LimitState):
    """A limit state whose last input picks one of the draws in ``order``.

    They are equally likely, unless they have ``masses``. Any order gives the same pf. One from
    mild to severe lets an estimator steer toward failure.
    """

    function: DrawFunction
    order: Array
    masses: Array | None = None

    @property
    def dim(self) -> int:
        return self.function.dim + 1

    @property
    def has_gradient(self) -> bool:
        return self.function.has_gradient

    @property
    def system(self) -> System | None:
        system = self.function.at(0).system
        return system and replace(system, margins=self._margins, mode=self._mode)

    @property
    def in_process(self) -> bool:
        return self.function.at(0).in_process

    def _margins(self, u: Array) -> Array:
        return self.function.margins(u[:, :-1], self.draws(u))

    def _mode(self, index: int) -> "OverDraws":
        return replace(self, function=self.function.mode(index))

    @cached_property
    def _edges(self) -> Array:
        if self.masses is None:
            return ndtri(np.arange(1, len(self.order)) / len(self.order))
        return np.maximum.accumulate(_scores_between(self.masses[self.order]))

    def draws(self, u: Array) -> Array:
        return self.order[np.searchsorted(self._edges, u[:, -1])]

    def __call__(self, u: Array) -> Array:
        return self.function(u[:, :-1], self.draws(u))

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        g, slope = self.function.value_and_gradient(u[:, :-1], self.draws(u))
        return g, np.column_stack([slope, np.zeros(len(u))])

    def describe(self, u: Array) -> str:
        return self.function.describe(u[:-1], int(self.draws(u[None])[0]))


@dataclass(frozen=True)
class AtPoints(LimitState):
    """g as a function of rows (u, the number of a draw), so that a ``Problem`` can count it."""

    function: DrawFunction

    @property
    def dim(self) -> int:
        return self.function.dim + 1

    def __call__(self, u: Array) -> Array:
        return self.function(u[:, :-1], u[:, -1].astype(int))

    def describe(self, row: Array) -> str:
        return self.function.describe(row[:-1], int(row[-1]))


def standardised(thetas: Array) -> Array:
    """The columns that vary, with mean 0 and variance 1."""
    varying = thetas[:, np.ptp(thetas, axis=0) > 0]
    return (varying - varying.mean(axis=0)) / varying.std(axis=0)


def principal_order(thetas: Array) -> Array:
    """The draws along their first principal axis: a guess at an order, at no cost in g."""
    z = standardised(thetas)
    if not z.shape[1]:
        return np.arange(len(z))
    axis = np.linalg.svd(z[:500], full_matrices=False)[2][0]
    return np.argsort(z @ axis, kind="stable")


def telling_points(rng: np.random.Generator, estimate: Estimate, dim: int) -> Array:
    """A few typical failures, at which g shows how severe a draw is."""
    points = [p for p in estimate.design_points if p.converged]
    if near := [p.u for p in points if p.beta < points[0].beta + 1.5]:
        return np.array(near[:_MOST_PROBES])[:, :dim]
    if len(estimate.sample):
        return estimate.sample.u[resample(rng, estimate.sample.weight, 1), :dim]
    return np.zeros((1, dim))


def margins(
    rng: np.random.Generator, problem: Problem, thetas: Array, points: Array, eval_budget: float
) -> Array:
    """g by draw and by point. If the budget is short, a regression on θ fills the gaps."""
    n = len(thetas)
    size = int(min(n, min(eval_budget, problem.remaining) / len(points)))
    chosen = np.sort(rng.choice(n, size, replace=False))
    table = np.zeros((n, len(points)))
    for k, point in enumerate(points):
        g = problem.tolerant(np.column_stack([np.tile(point, (size, 1)), chosen]))
        known = np.isfinite(g)
        if size < n and known.any():
            design = np.column_stack([standardised(thetas), np.ones(n)])
            table[:, k] = design @ np.linalg.lstsq(design[chosen[known]], g[known])[0]
        table[chosen[known], k] = g[known]
    return table


def distances(at_points: Array, at_origin: Array) -> Array:
    """Margins in units of each draw's own fall from the origin, so that a wide draw is severe."""
    fall = at_origin[:, None] - at_points
    typical = np.median(fall, axis=0)
    return np.asarray(at_points / np.where(typical > 0, np.maximum(fall, typical / 20), 1.0))


def _scores_between(masses: Array) -> Array:
    """The normal scores that part these masses, each from the nearer tail."""
    below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[-2::-1]
    return np.where(below < above, 1, -1) * ndtri(np.clip(np.minimum(below, above), TINY, 0.5))


def normal_scores(table: Array, masses: Array | None = None) -> Array:
    """Of each column's values among the draws. Equal values have equal scores."""
    masses = np.full(len(table), 1 / len(table)) if masses is None else masses
    scores = np.empty(table.shape)
    for own, column in zip(scores.T, table.T, strict=True):
        places = np.unique(column, return_inverse=True)[1]
        own[:] = _scores_between(np.repeat(np.bincount(places, masses) / 2, 2))[::2][places]
    return scores


def severity(table: Array, masses: Array | None = None) -> Array:
    """A normal score for each draw, high where any of its margins is among the least."""
    return -normal_scores(table, masses).min(axis=1)


def enumerated(
    rng: np.random.Generator, problem: Problem, count: int, masses: Array | None
) -> tuple[Estimate, Array]:
    """The share of draws that fail, where g has no other random input; and each one's severity.

    The last column of each failure is the number of its draw.
    """
    size = int(min(count, problem.remaining))
    draws = np.sort(rng.choice(count, size, replace=False))
    rows = draws.astype(float)[:, None]
    g, scores = problem(rows), np.zeros(count)
    scores[draws] = severity(g[:, None], masses if size == count else None)
    failed = np.flatnonzero(g <= 0)
    weights = np.full(len(failed), 1.0) if masses is None else count * masses[draws[failed]]
    sample = FailureSample(rows[failed], g[failed], weights / size, failed, 0 * failed, size)
    if len(failed):
        cov = sample.cov * np.sqrt(1 - size / count)
        posterior = posterior_around(rng, sample.pf, cov)
        return Estimate("enumeration", min(sample.pf, 1.0), cov, size, posterior, sample), scores
    posterior = posterior_of_no_failure(rng, 1.0, size)
    finding = f"None of the {size:,} draws fails"
    return no_failures("enumeration", posterior, size, sample, finding), scores
