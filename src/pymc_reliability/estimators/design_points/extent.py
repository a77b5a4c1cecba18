"""Measure how far a region reaches, so that a band or a ball is not taken for a half-space."""

from dataclasses import replace

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import DesignPoint, Wedge
from pymc_reliability.estimators.design_points.planes import anchor
from pymc_reliability.estimators.design_points.queries import Query, Search

# Where a region is probed for its far side, in units of the usual depth of its failures.
_DEPTHS = 0.03 * 2.0 ** np.arange(7)
# The first of those, and what it is cut to while the region proves thinner still.
_FINEST_DEPTHS = _DEPTHS[0] / 32.0 ** np.arange(4)
# The same around a failure whose region is too small for that, in standard normal units.
_RADII = 2.0 ** np.arange(-16, 2)
# A thin region ends within so many times the mean depth of its failures.
_REACH_IN_EDGES = 3.0


def measured(point: DesignPoint, failure: Array | None) -> Search[DesignPoint]:
    """``point`` with its shape cut down to the region's extent. ``failure`` is in that region."""
    wedge = point.as_wedge
    for finest in _FINEST_DEPTHS:
        start = wedge.apex + finest / 1.5 * wedge.edges.sum(axis=0)
        depths = np.geomspace(finest, _DEPTHS[-1], 1 + round(np.log2(_DEPTHS[-1] / finest)))
        if (shares := (yield from _room(start, wedge.edges, depths))).all():
            break
    if failure is not None and not shares.any():
        return (yield from _speck(failure))
    if not (shares.any() or point.converged):
        return replace(point, is_hollow=True)
    if not (thin := (shares > 0) & (shares < 1)).any():
        return point
    edges = wedge.edges * np.where(thin, shares, 1.0)[:, None]
    reach = _REACH_IN_EDGES * np.abs(np.sum(edges * wedge.faces, axis=1))
    wedge = wedge._replace(edges=edges, reach=np.where(thin, reach, np.inf))
    across = np.linalg.svd(edges)[2][len(wedge.spread[0]) :]
    sides = yield from _sides(wedge.mean, across, _DEPTHS)
    return replace(point, wedge=wedge._replace(edges=np.vstack([edges, sides])))


def _speck(failure: Array) -> Search[DesignPoint]:
    """A region so small that a search steps over it."""
    point = anchor(failure)
    axes = np.linalg.svd(point.direction[None])[2]
    [depth] = np.maximum((yield from _room(failure, point.direction[None], _RADII)), _RADII[0])
    edge = depth * point.direction[None]
    edges = np.vstack([edge, (yield from _sides(failure, axes, _RADII))])
    wedge = Wedge(
        failure - edge[0], edges, point.direction[None], np.array([_REACH_IN_EDGES * depth])
    )
    return replace(point, converged=True, wedge=wedge)


def _sides(centre: Array, axes: Array, distances: Array) -> Search[Array]:
    """Opposite edges along each axis on which the region is narrow. They add only to the spread."""
    if not len(axes):
        return axes
    widths = (
        (yield from _room(centre, np.vstack([axes, -axes]), distances)).reshape(2, -1).max(axis=0)
    )
    sides = (axes * np.maximum(widths, distances[0] / 2)[:, None])[widths < 1] / np.sqrt(2)
    return np.vstack([sides, -sides])


def _room(start: Array, steps: Array, distances: Array) -> Search[Array]:
    """For each step from ``start``, how much of it failures reach on average: 0 to 1."""
    trials = start + steps[:, None] * distances[:, None]
    fails = (yield Query(np.concatenate(trials))).reshape(trials.shape[:2]) <= 0
    last = np.max(fails * distances, axis=1)
    return np.asarray(np.where(fails[:, -1], 1.0, np.minimum(0.7 * last, 1.0)))
