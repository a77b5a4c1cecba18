"""pf averaged over posterior draws, and how far so few draws can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from pymc_reliability.analyses.systems.estimation.limit_state import System
from pymc_reliability.core.arrays import TINY, Array, resample
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.posterior import (
    POSTERIOR_DRAWS,
    posterior_around,
    posterior_of_no_failure,
    spanning,
    upper_bound,
)
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning

# An average that effectively rests on fewer draws than this says little of the posterior's own.
FEW_DRAWS = 20.0
_MOST_PROBES = 3

type Solve = Callable[[LimitState, int], Estimate]


class DrawFunction(Protocol):
    """g(u, θ), with θ given as the number of a draw. ``thetas`` has a row for each draw."""

    @property
    def dim(self) -> int: ...

    @property
    def thetas(self) -> Array: ...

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
class OverDraws:
    """A limit state whose last input picks one of the draws in ``order``, each equally likely.

    Any order gives the same pf. One from mild to severe lets an estimator steer toward failure.
    """

    function: DrawFunction
    order: Array

    @property
    def dim(self) -> int:
        return self.function.dim + 1

    @property
    def has_gradient(self) -> bool:
        return self.function.has_gradient

    @property
    def system(self) -> System | None:
        system = getattr(self.function.at(0), "system", None)
        return system and replace(system, margins=self._margins, mode=self._mode)

    @property
    def in_process(self) -> bool:
        return getattr(self.function.at(0), "in_process", False)

    def _margins(self, u: Array) -> Array:
        return self.function.margins(u[:, :-1], self.draws(u))

    def _mode(self, index: int) -> "OverDraws":
        return replace(self, function=self.function.mode(index))

    @cached_property
    def _edges(self) -> Array:
        return ndtri(np.arange(1, len(self.order)) / len(self.order))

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
class AtPoints:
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
    """g by draw and by point. If the allowance is short, a regression on θ fills the gaps."""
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


def severity(table: Array) -> Array:
    """A normal score for each draw, high where any of its margins is among the least."""
    from scipy.stats import rankdata  # slow to import

    return -ndtri((rankdata(table, axis=0) - 0.5) / len(table)).min(axis=1)


def enumerated(rng: np.random.Generator, problem: Problem, count: int) -> Estimate:
    """The share of draws that fail, where g has no other random input.

    The last column of each failure is the number of its draw.
    """
    size = int(min(count, problem.remaining))
    rows = np.sort(rng.choice(count, size, replace=False)).astype(float)[:, None]
    g = problem(rows)
    failed = np.flatnonzero(g <= 0)
    weights = np.full(len(failed), 1 / size)
    sample = FailureSample(rows[failed], g[failed], weights, failed, 0 * failed, size)
    if len(failed):
        cov = sample.cov * np.sqrt(1 - size / count)
        draws = posterior_around(rng, sample.pf, cov)
        return Estimate("enumeration", min(sample.pf, 1.0), cov, size, draws, sample)
    draws = posterior_of_no_failure(rng, 1.0, size)
    message = f"None of the {size:,} draws fails, so pf is reported as its 95% upper bound."
    warnings = (StatusWarning("no_failures", message),)
    return Estimate("enumeration", upper_bound(draws), np.inf, size, draws, sample, (), warnings)


def concentration(sample: FailureSample, draws: Array) -> float:
    """The sum over draws of their squared shares of pf, free of the simulation's own noise."""
    shares = sample.weight / sample.pf
    pairs = np.unique(np.column_stack([draws, sample.family]), axis=0, return_inverse=True)[1]
    same_family = np.sum(np.bincount(sample.family, shares) ** 2)
    total = np.sum(np.bincount(draws, shares) ** 2)
    if same_family > 0.5:
        return float(total)
    return float((total - np.sum(np.bincount(pairs.ravel(), shares) ** 2)) / (1 - same_family))


@dataclass(frozen=True)
class Support:
    """How many of ``count`` draws carry an average.

    ``concentration`` is the sum of their squared shares, and ``efficiency`` the effective sample
    size of the calibration's chains over their length.
    """

    count: int
    concentration: float
    efficiency: float

    @property
    def effective(self) -> float:
        return 1 / max(self.concentration, 1 / self.count)

    @property
    def cov(self) -> float:
        """The error of the average as an estimate of that over the whole posterior."""
        return float(np.sqrt((1 / self.effective - 1 / self.count) / self.efficiency))

    @property
    def thin(self) -> bool:
        few = self.effective < FEW_DRAWS or self.effective * self.efficiency < FEW_DRAWS / 2
        return few and self.effective < self.count / 4


def with_draw_error(rng: np.random.Generator, estimate: Estimate, support: Support) -> Estimate:
    """``estimate`` with a posterior that also allows for the draws being a finite sample."""
    noise = np.sqrt(np.log1p(support.cov**2))
    scatter = np.clip(rng.standard_t(max(support.effective / 4, 3), POSTERIOR_DRAWS), -12, 12)
    log = np.log(estimate.posterior) + noise * (scatter + noise / 2)
    draws = np.maximum(np.exp(-np.abs(log)), TINY)
    if not support.thin:
        return replace(estimate, posterior=draws)
    # Beyond the worst draw lies posterior mass that no draw saw, where pf is anything up to 1.
    worst = min(estimate.pf * support.count / support.effective, 1.0)
    unseen = posterior_of_no_failure(rng, worst ** rng.random(POSTERIOR_DRAWS), support.count)
    message = (
        f"About {support.effective:.0f} of the {support.count:,} posterior draws carry the mean "
        "pf, because failure lies in the posterior's own tail. It may be far too low, and its "
        "posterior is widened. Put the observed data in the model and call pmr.estimate without "
        "posterior=, which conditions on the data directly."
    )
    return replace(
        estimate,
        posterior=spanning(rng, [draws, np.minimum(draws + unseen, 1.0)]),
        warnings=(StatusWarning("posterior_tail", message), *estimate.warnings),
    )
