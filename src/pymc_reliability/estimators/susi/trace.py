"""Runs that each trace a whole falling curve, log q(y), and the mean of several."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.estimators.levels.driver import LevelSampler, LevelStep, Population, measure
from pymc_reliability.estimators.levels.planning import RunKind
from pymc_reliability.estimators.levels.subset_run import SubsetRun, passing, run_cov
from pymc_reliability.estimators.susi.interpolation import interpolate

# Evaluations for each draw of a level, summed over the levels, before any run has shown them.
_GUESSED_COST = 30


class Node(NamedTuple):
    y: float
    log_q: float
    variance: float


@dataclass(frozen=True)
class Trace(SubsetRun):
    """A run with its log q at rising ``y``, and the variance of that. ``sample`` is at the end.

    ``failures`` has a few failing points from each level. ``bound`` is a y beyond the last node
    at which no failure was found, with the probability that the search had come down to.
    ``escapes`` is the share of failures that were safe at the level before, at its worst, and
    the y of that level.
    """

    y: Array
    log_q: Array
    variance: Array
    failures: Array
    bound: tuple[float, float] | None = None
    escapes: tuple[float, float] = (0.0, np.nan)


@dataclass(frozen=True)
class TracingRuns(RunKind[Trace]):
    """Base of the kinds of run that trace a curve. Their target holds at its far end."""

    # A curve's length is hard to guess, and a first run that is cut short guides no other.
    first_overrun = np.inf

    @property
    def guessed_evals_per_draw(self) -> float:
        return _GUESSED_COST

    def cov(self, runs: Sequence[Trace]) -> float:
        reached = [each for each in runs if len(each.y)]
        return float(np.sqrt(np.expm1(averaged(reached)[2][-1]))) if reached else np.inf


def node_at(
    y: float, population: Population, weights: Array, sampler: LevelSampler, index: int
) -> tuple[Node, FailureSample]:
    """q from the samples of the present level that have a weight, and those samples."""
    through = (*sampler.levels, measure(population, LevelStep(weights, 0.0)))
    sample = passing(population, weights, sampler.levels, sampler.n_ancestors, index)
    # The second term keeps a count in which every sample fails from looking exact.
    variance = np.log1p(run_cov(through, sample) ** 2) + 0.25 / sampler.n_ancestors**2
    return Node(y, np.log(sample.pf), variance), sample


def averaged(traces: Sequence[Trace]) -> tuple[Array, Array, Array, Array]:
    """The nodes of the furthest run, with log q of the mean, its variance, and each run's log q.

    A run that ended sooner goes on in proportion to the furthest, and adds no more precision.
    """
    furthest = max(traces, key=lambda each: (each.y[-1], len(each.y)))
    y = furthest.y
    sizes = np.array([each.size for each in traces])
    log_q, steps = np.empty((2, len(traces), len(y)))
    covers = np.array([y <= each.y[-1] for each in traces])
    for k, each in enumerate(traces):
        beyond = furthest.log_q - interpolate(y, furthest.log_q, each.y[-1:])
        log_q[k] = interpolate(each.y, each.log_q, y) + np.where(covers[k], 0.0, beyond)
        steps[k] = np.diff(np.interp(y, each.y, each.variance), prepend=0.0) * sizes[k]
    covers[:, 0] = True
    within = np.cumsum((steps * covers).sum(axis=0) / covers.sum(axis=0) / (sizes @ covers))
    shares, top = sizes / sizes.sum(), log_q.max(axis=0)
    mean = top + np.log(shares @ np.exp(log_q - top))
    between = shares @ np.expm1(log_q - mean) ** 2 / max(len(traces) - 1, 1)
    variance = np.maximum.accumulate(np.maximum(within, np.log1p(between)))
    return y, np.minimum.accumulate(np.minimum(mean, 0.0)), variance, log_q
