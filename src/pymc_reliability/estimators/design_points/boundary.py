"""Follow the edge of the failure set where g jumps or is flat, so that its gradient is no guide.

It reads only on which side of a level each point lies. So neither the axes nor the scale of g
play any part.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from pymc_reliability.core.arrays import Array, unit
from pymc_reliability.core.estimate import DesignPoint
from pymc_reliability.estimators.design_points.descent import Known
from pymc_reliability.estimators.design_points.planes import anchor, corner, nearest_failure
from pymc_reliability.estimators.design_points.queries import Query, Search, length

# A crossing is narrowed by quarters: so many times to tell if it is a jump, and so many in all.
_ROUNDS_TO_TELL, _ROUNDS_AT_A_JUMP = 7, 15
# The distance, in standard normal units, at which the edge is probed for its tilt.
_PROBE_RADIUS = 0.01
# Halvings of each tilt. Eight leave an error of 1% in the normal, and more are cheap in few inputs.
_BITS, _BITS_IN_FEW = 8, 14
_FEW = 12
# A thin region is probed at a quarter of that distance, up to so many times over.
_MOST_ZOOMS = 8
# A corner of more faces than this is a staircase, which subset simulation suits better.
_MOST_PLANES = 6
# How far beyond the corner of the planes failure is looked for.
_NUDGES = np.array([[0.003], [0.02], [0.06], [0.15]])


class Crossing(NamedTuple):
    """Two near points, with g ``below`` a level at the first and ``above`` it at the second."""

    inside: Array
    outside: Array
    below: float
    above: float
    level: float
    is_jump: bool
    # How many times the region behind a jump has proved thinner than the probes are long.
    zooms: int = 0

    @property
    def radius(self) -> float:
        return _PROBE_RADIUS / 4.0**self.zooms


def crossing(
    inside: Array, outside: Array, below: float, above: float, level: float = 0.0
) -> Search[Crossing]:
    """Where g passes the level, the nearest to ``inside`` that is seen. NaN counts as above."""
    edge, gaps = Crossing(inside, outside, below, above, level, is_jump=True), []
    across = unit(outside - inside)
    for done in range(1, _ROUNDS_AT_A_JUMP + 1):
        edge = yield from _quartered(edge)
        gaps.append(float(edge.above) - float(edge.below))
        # Two rounds make the step a sixteenth as long, and the gap too if g is continuous.
        if done >= _ROUNDS_TO_TELL and gaps[-1] < gaps[-3] / 6:
            return edge._replace(is_jump=False)
    while edge.zooms < _MOST_ZOOMS:
        [behind] = yield Query(edge.inside[None] - 3 * edge.radius * across)
        if behind <= level:
            break
        edge = (yield from _quartered(edge))._replace(zooms=edge.zooms + 1)
    return edge


def _quartered(edge: Crossing) -> Search[Crossing]:
    trials = edge.inside + np.array([[0.25], [0.5], [0.75]]) * (edge.outside - edge.inside)
    g = yield Query(trials)
    at = int(np.argmin(np.append(g <= edge.level, False)))
    return edge._replace(
        inside=[edge.inside, *trials][at],
        outside=[*trials, edge.outside][at],
        below=[edge.below, *g][at],
        above=[*g, edge.above][at],
    )


def normal_at(edge: Crossing, likely: Array | None = None) -> Search[Array | None]:
    """The unit normal of the level's surface, toward higher g.

    If it lies in the span of the rows of ``likely``, a few probes are enough to see that.
    """
    normal = (
        (yield from _tilt(edge, likely)) if edge.is_jump else (yield Query(edge.inside, edge.below))
    )
    return normal / size if 0 < (size := length(normal)) < np.inf else None


def _tilt(edge: Crossing, likely: Array | None) -> Search[Array]:
    """For each of a set of directions, the lean across the edge that keeps it on the edge."""
    dim, across = len(edge.inside), unit(edge.outside - edge.inside)
    if dim == 1:
        return across
    # A basis in which every direction mixes all inputs, so that all the leans are of one size.
    basis = fft.dct(np.eye(dim), norm="ortho") * np.random.default_rng(0).choice([-1, 1], dim)
    leans = yield from _leans(edge, basis[:_FEW], across, 1.0, _BITS_IN_FEW)
    if dim > _FEW:
        if likely is not None and len(likely):
            shares = np.linalg.lstsq(basis[:_FEW] @ likely.T, -leans)[0]
            if length(basis[:_FEW] @ (shares @ likely) + leans) < 0.05 * length(leans):
                return np.asarray(shares @ likely)
        size = 1.5 * max(length(leans) / np.sqrt(_FEW), 1e-3)
        leans = np.append(leans, (yield from _leans(edge, basis[_FEW:], across, size, _BITS)))
    return np.asarray(-leans @ basis)


def _leans(
    edge: Crossing, directions: Array, across: Array, size: float, bits: int
) -> Search[Array]:
    angles = np.zeros(len(directions))
    for bit in range(bits + 2 * edge.zooms):
        steps = np.cos(angles)[:, None] * directions + size * np.sin(angles)[:, None] * across
        g = yield Query(edge.inside + edge.radius / np.hypot(1, size) * steps)
        angles += np.where(g <= edge.level, 1, -1) * np.pi / 2 ** (bit + 2)
    return size * np.tan(angles)


def walk(
    failure: Array, g: float, g_origin: float, known: Known, tolerance: float
) -> Search[DesignPoint]:
    """The design point of the region that holds ``failure``, by cutting planes.

    Each plane touches the region on the way from a failure to the nearest point behind the planes
    so far. That ends at once for a half-space, and after one plane for each face of a corner.
    """
    origin, planes = np.zeros(len(failure)), list[Array]()
    target, g_target, nearest, zooms = origin, g_origin, failure, 0
    for _ in range(_MOST_PLANES):
        edge = yield from crossing(failure, target, g, g_target)
        nearest, zooms = min(nearest, edge.inside, key=length), max(zooms, edge.zooms)
        if (normal := (yield from normal_at(edge))) is None:
            break
        planes.append(np.append(normal, -normal @ edge.inside))
        if (found := nearest_failure(np.array(planes))) is None or not found.any():
            break
        point = corner(found, np.array(planes))
        if same := known(found):
            return same
        inward = point.direction if point.wedge is None else unit(point.wedge.mean - found)
        trials = found + np.vstack([_NUDGES / 4.0**zooms, [[-max(tolerance, 0.05)]]]) * inward
        *values, before = yield Query(trials)
        hits = np.flatnonzero(np.array(values) <= 0)
        if not len(hits):
            target, g_target = trials[1], values[1]
        elif not before <= 0:
            return point
        else:  # the region bulges past the planes, so begin again from there
            failure, g, planes, target, g_target = trials[-1], before, [], origin, g_origin
    return anchor(nearest)
