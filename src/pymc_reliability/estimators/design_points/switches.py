"""Reach a failure that a switch brings on, such as a rare event or a step in g.

g is flat in the input that throws the switch, so descent turns it off and never comes back.
"""

from dataclasses import replace

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.estimators.design_points.local_search import Query, Search, anchor

# Beyond this many inputs that must stay, shrinking each in turn costs more than it gains.
_MOST_SHRUNK = 8


def shrink(u: Array, largest_first: bool) -> Search[DesignPoint | None]:
    """A failure near the origin, reached from the failure ``u`` without ever leaving failure."""
    order = np.argsort(-np.abs(u) if largest_first else np.abs(u))
    u = yield from _zeroed(u, order)
    for i in [i for i in order if u[i]][-_MOST_SHRUNK:]:
        u = yield from _drawn_in(u, np.where(np.arange(len(u)) == i, 0.0, u))
    [g] = yield Query(u[None])
    slope = yield Query(u, g)
    smooth = np.abs(slope) > 0
    settled = not smooth.any()
    if smooth.any() and not smooth.all() and np.isfinite(slope).all():
        # With the switches held, spread the rest over all the inputs that g has a slope in.
        slope = slope / np.abs(slope).max()
        even = np.where(smooth, slope * (slope @ u) / (slope @ slope), u)
        trials = np.where(smooth, even * np.array([[1.01], [1.2], [1.6]]), u)
        failed = trials[(yield Query(trials)) <= 0]
        if settled := bool(len(failed) and failed[0] @ failed[0] < 1.05 * u @ u):
            u = failed[0]
    return replace(anchor(u), converged=settled) if u.any() else None


def _zeroed(u: Array, block: Array) -> Search[Array]:
    """Set the inputs of ``block`` to their medians wherever failure survives it, by halving."""
    trial = u.copy()
    trial[block] = 0.0
    if trial.any() and (yield Query(trial[None]))[0] <= 0:
        return trial
    for half in np.array_split(block, 2) if len(block) > 1 else ():
        u = yield from _zeroed(u, half)
    return u


def _drawn_in(failure: Array, safe: Array) -> Search[Array]:
    """The last failure on the way from ``failure`` to ``safe``."""
    for _ in range(3):
        trials = failure + np.array([[0.25], [0.5], [0.75]]) * (safe - failure)
        failed = int(np.argmin(np.append((yield Query(trials)) <= 0, False)))
        failure, safe = [failure, *trials][failed], [*trials, safe][failed]
    return failure
