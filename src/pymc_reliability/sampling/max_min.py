"""The least and the greatest of a system of linear modes over boxes.

Mode i of box j is ``offsets[j, i] + slopes[j, i] @ t``, for t in the unit cube. ``side`` is −1
for the least and +1 for the greatest.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_reliability.errors import ReliabilityError
from pymc_reliability.sampling.gates import Gate
from pymc_reliability.sampling.problem import Array

# Boxes in one call of HiGHS: enough to share its overhead, few enough for the simplex method.
_BATCH = 400


def mode_ends(offsets: Array, slopes: Array, side: int) -> Array:
    """Each mode's own extreme, which lies at a corner."""
    return offsets + side * np.maximum(side * slopes, 0.0).sum(axis=-1)


def deciding_sets(gate: Gate, side: int, most: int) -> list[tuple[int, ...]] | None:
    """For the least, sets of modes that fail the system; for the greatest, sets that save it."""
    return (gate if side < 0 else gate.dual()).cut_sets(most)


def system_end(
    offsets: Array, slopes: Array, sets: Sequence[Sequence[int]], side: int, sign_only: bool = False
) -> Array:
    """The extreme of the system whose :func:`deciding_sets` are ``sets``, in each box.

    Within a set it is a max-min problem. The modes' own extremes bound that from one side, and
    any point from the other, so a linear program is solved only where the two leave it open.
    """
    offsets, slopes = side * offsets, side * slopes
    ceilings = mode_ends(offsets, slopes, 1)
    best = np.full(len(offsets), -np.inf)
    for chosen in map(list, sets):
        ceiling = ceilings[:, chosen].min(axis=1)
        rows = np.flatnonzero(ceiling > best)
        if len(chosen) > 1 and len(rows):
            a, b = offsets[:, chosen][rows], slopes[:, chosen][rows]
            ceiling[rows] = _max_min(a, b, ceilings[:, chosen][rows], sign_only)
        best = np.maximum(best, ceiling)
    return side * best


def _max_min(offsets: Array, slopes: Array, ceilings: Array, sign_only: bool) -> Array:
    ceiling = ceilings.min(axis=1)
    # The corner that suits the weakest mode; where that is indifferent, the one that suits most.
    own = slopes[np.arange(len(slopes)), ceilings.argmin(axis=1)]
    corner = np.where(own == 0, slopes.sum(axis=1), own) > 0
    floor = _at(offsets, slopes, corner)
    undecided = ceiling - floor > 1e-12 * np.abs(ceiling)
    if sign_only:
        undecided &= (floor <= 0) & (ceiling >= 0)
    rows = np.flatnonzero(undecided)
    for start in range(0, len(rows), _BATCH):
        batch = rows[start : start + _BATCH]
        best = _at(offsets[batch], slopes[batch], _best_points(offsets[batch], slopes[batch]))
        ceiling[batch] = np.maximum(best, floor[batch])
    return ceiling


def _at(offsets: Array, slopes: Array, t: Array) -> Array:
    return (offsets + np.einsum("nmw,nw->nm", slopes, t)).min(axis=1)


def _best_points(offsets: Array, slopes: Array) -> Array:
    """Maximise y subject to y ≤ every mode, for all the boxes as one block-diagonal program."""
    from scipy.optimize import linprog  # slow to import

    boxes, modes, width = slopes.shape
    size = np.abs(slopes).max(axis=(1, 2), keepdims=True)  # HiGHS has absolute tolerances
    blocks = np.concatenate([-slopes / size, np.ones((boxes, modes, 1))], axis=2)
    result = linprog(
        np.tile(np.append(np.zeros(width), -1.0), boxes),
        A_ub=sparse.bsr_array((blocks, np.arange(boxes), np.arange(boxes + 1))).tocsc(),
        b_ub=((offsets - offsets.min(axis=1, keepdims=True)) / size[:, 0]).ravel(),
        bounds=np.tile([*[(0.0, 1.0)] * width, (-np.inf, np.inf)], (boxes, 1)),
        method="highs",
    )
    if not result.success:
        raise ReliabilityError(f"HiGHS could not bound the modes over a box: {result.message}")
    return np.clip(result.x.reshape(boxes, width + 1)[:, :-1], 0.0, 1.0)
