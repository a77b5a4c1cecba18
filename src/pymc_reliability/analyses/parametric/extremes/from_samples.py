"""Where pf is least or greatest, judged from failures already drawn.

``side`` is −1 for the least and +1 for the greatest.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_reliability.analyses.reweighting.parameter_box import (
    SAME_PLACE,
    Box,
    Gradient,
    Values,
    descend,
    differenced,
    minima,
)
from pymc_reliability.analyses.reweighting.reweighted import FEW_SAMPLES, Reweighted
from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample, family_error

# A difference in log pf that is not worth a run.
NEGLIGIBLE = 0.05
# A mean relative change of the failures' depth that changes pf by a few per cent.
_SLIGHT = 0.15
# Below the log of the least float. It stands for a pf of 0 in a search.
_LOG_TINY = -750.0


def trends(
    rng: np.random.Generator,
    g: Callable[[Array, Array], Array],
    box: Box,
    failures: FailureSample,
    thetas: Array,
    count: int,
) -> Array:
    """By axis: from −1 where pf clearly falls along it, to +1 where it clearly rises.

    ``count`` failures are each moved to both ends of each axis with their normals held, which
    is nearly free of noise. A trend is clear if g moves one way at all of them, or hardly at all.
    """
    rows = np.unique(resample(rng, failures.weight, count))
    moved = np.tile(thetas[rows], (box.size, 2, 1, 1))
    for i, axis in enumerate(box.free):
        moved[i, :, :, axis] = [[box.lower[axis]], [box.upper[axis]]]
    u = np.tile(failures.u[rows], (2 * box.size, 1))
    with np.errstate(invalid="ignore"):
        change = g(u, moved.reshape(len(u), -1)).reshape(box.size, 2, -1) - failures.g[rows]
        # Set against its own depth, a change counts alike in modes of any units.
        change /= np.abs(change) + np.abs(failures.g[rows]) + 1e-300
    falls = np.concatenate([change[:, 0], -change[:, 1]], axis=1)
    net, gross = falls.mean(axis=1), np.abs(falls).mean(axis=1)
    clear = (np.abs(net) > 0.97 * gross) | (gross < _SLIGHT)
    leaning = np.zeros(len(box.lower))
    leaning[box.free] = np.nan_to_num(np.where(clear, np.sign(net), net / (gross + 1e-300)))
    return leaning


def _objective(
    function: Reweighted, box: Box, side: int, smooth: bool
) -> tuple[Values, Gradient | None]:
    def values(points: Array) -> Array:
        return -side * np.maximum(function.log_pf(points), _LOG_TINY)

    def gradient(point: Array) -> tuple[float, Array]:
        log_pf, slope = function.gradient(point)
        return -side * max(log_pf, _LOG_TINY), -side * slope

    if not smooth:
        return values, None
    exact = function.density.score(function.x[:1], box.centre) is not None
    return values, gradient if exact else differenced(values, box)


def optima(
    rng: np.random.Generator, function: Reweighted, box: Box, side: int, moving: Array
) -> list[Array]:
    """The function's local extremes, the best first. It has no slope along ``moving`` axes."""
    return minima(rng, *_objective(function, box, side, not moving[box.free].any()), box)


def contenders(function: Reweighted, box: Box, side: int, points: list[Array]) -> list[Array]:
    """The best point, then those that may be better. The first is preferred in a tie."""
    ess = function.at(np.array(points)).ess
    best = 0
    for i in range(1, len(points)):
        change, error = function.difference(points[i], points[best])
        if side * change > 2 * error and min(ess[i], ess[best]) >= FEW_SAMPLES:
            best = i
    kept = [points[best]]
    for point, samples in zip(points, ess, strict=True):
        change, error = function.difference(point, points[best])
        # Failures are scarce wherever pf is low, so scarcity says nothing against a minimum.
        unknown = side < 0 and samples < FEW_SAMPLES
        distinct = all(box.apart(point, other) > SAME_PLACE for other in kept)
        if distinct and (unknown or side * change + 2 * error > NEGLIGIBLE):
            kept.append(point)
    return kept


class Move(NamedTuple):
    """A move that makes pf more extreme by the factor exp(``gain``).

    ``beyond`` carries it on to the faces of the box, if it ended where the samples give out.
    """

    point: Array
    gain: float
    error: float
    beyond: Array | None = None


def improve(function: Reweighted, box: Box, side: int, point: Array, evidence: Array) -> Move:
    """The best point within reach of a run at ``point``.

    An axis leaves a face only if its slope exceeds ``evidence`` standard errors; where that is
    infinite, the axis is held.
    """
    if not len(function) or not box.size:
        return Move(point, 0.0, 0.0)
    shares, scores = function.slopes(point, box)
    slope = shares @ scores
    error = function.error((scores - slope).T * shares)
    inward = np.where(point <= box.lower, 1, np.where(point >= box.upper, -1, 0))
    held = np.isinf(evidence) | (inward != 0)
    held &= ~(side * inward * slope > evidence * (error + 1e-300))
    # Weights vary by a factor of about e when θ moves by one over the spread of its score.
    reach = np.where(held, 0.0, 1.5 / (np.sqrt(shares @ (scores - slope) ** 2) + 1e-300))
    near = Box(box.clip(point - reach), box.clip(point + reach))
    target = descend(*_objective(function, near, side, smooth=True), near, point)

    path = point + np.array([1, 0.7, 0.5, 0.3, 0.15, 0])[:, None] * (target - point)
    path[0] = target
    ess = function.at(path).ess
    taken = int(np.argmax(ess >= min(max(FEW_SAMPLES, ess[-1] / 20), ess[-1] / 2)))
    change, change_error = function.difference(path[taken], point)
    at_edge = ((target <= near.lower) | (target >= near.upper)) & (target != point)
    beyond = np.where(at_edge, np.where(target > point, box.upper, box.lower), target)
    if side * change <= 0:
        return Move(point, 0.0, 0.0)
    further = box.apart(beyond, path[taken]) > 1e-9
    return Move(path[taken], side * change, change_error, beyond if further else None)


def shared(
    runs: Sequence[Estimate], samples: Sequence[FailureSample], both: Sequence[Array]
) -> list[Estimate]:
    """Two independent runs at different θ, each improved by the other.

    ``both`` marks the rows of ``samples`` that also fail at the other θ. Each run thus estimates
    the probability of failing at both, and their pooled estimate replaces each one's own.
    """
    common = [sample.weight * rows for sample, rows in zip(samples, both, strict=True)]
    means = [terms.sum() for terms in common]
    if not min(means) > 0:
        return list(runs)

    def variance(i: int, terms: Array) -> float:
        """Scaled to the run's own c.o.v., which may know more than its families show."""
        sample = samples[i]
        inflation = max(runs[i].cov / max(runs[i].sample.cov, 1e-12), 1.0)
        return float(inflation * family_error(terms, sample.family, sample.n_families)) ** 2

    relative = [variance(i, common[i]) / means[i] ** 2 + 1e-12 for i in (0, 1)]
    improved = []
    for own, other in ((0, 1), (1, 0)):
        run, trust = runs[own], relative[own] / sum(relative)
        pf = run.pf + trust * (means[other] - means[own])
        spread = variance(own, samples[own].weight - trust * common[own])
        cov = float(np.sqrt(spread + trust**2 * variance(other, common[other])) / pf)
        draws = np.minimum(pf * (run.posterior / run.pf) ** (cov / run.cov), 1.0)
        improved.append(replace(run, pf=min(pf, 1.0), cov=cov, posterior=draws))
    return improved
