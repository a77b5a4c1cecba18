"""The image of a focal box under a system of modes that are linear in it (Fetz 2009).

The least g of a series system is the least of its modes' minima. The greatest is a max-min
problem, which the least of their maxima only bounds from above. Other systems reduce to one such
problem for each cut set or path set.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from pymc_reliability.analyses.random_sets.images.range_bounding import (
    LEAST,
    ImageRequest,
    Images,
    RangeBounder,
)
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.problem import GRADIENT_COST
from pymc_reliability.errors import ReliabilityError

type Sets = Sequence[Sequence[int]]

# Boxes in one call of HiGHS: enough to share its overhead, few enough for the simplex method.
_BATCH = 400
# Beyond this ratio of slopes, HiGHS's tolerances could swallow the smaller mode.
_LOPSIDED = 1e3


@dataclass(frozen=True)
class LinearModes(RangeBounder):
    """``planes(u)`` gives ``offsets`` and ``slopes``: the modes are ``offsets + slopes @ t``.

    The system fails if all of any cut set do, and is safe if all of any path set are.
    """

    name: ClassVar[str] = "linear_program"
    proves: ClassVar[bool] = True
    planes: Callable[[Array], Sequence[Array]]
    cut_sets: Sets
    path_sets: Sets

    @property
    def least_cost(self) -> int:
        return GRADIENT_COST

    def __call__(self, u: Array, side: int, request: ImageRequest) -> Images:
        offsets, slopes = self.planes(u)
        threshold = np.broadcast_to(request.threshold, len(u))
        threshold = np.where(np.isfinite(threshold), threshold, 0.0)
        rows = np.isfinite(offsets).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
        value, at = np.full(len(u), np.nan), np.zeros((len(u), slopes.shape[2]))
        value[rows], at[rows] = greatest(
            -side * (offsets - threshold[:, None])[rows],
            -side * slopes[rows],
            self.cut_sets if side == LEAST else self.path_sets,
        )
        return Images(threshold - side * value, at, np.zeros(len(u), bool), GRADIENT_COST * len(u))


def greatest(offsets: Array, slopes: Array, sets: Sets) -> tuple[Array, Array]:
    """The greatest, over the unit cube and over ``sets``, of a set's least mode; and where."""
    ceilings = offsets + np.maximum(slopes, 0.0).sum(axis=2)
    best, at = np.full(len(offsets), -np.inf), np.zeros((len(offsets), slopes.shape[2]))
    for chosen in sets:
        rows = np.flatnonzero(ceilings[:, chosen].min(axis=1) > best)
        own = np.ix_(rows, chosen)
        value, t = _max_min(offsets[own], slopes[own], ceilings[own])
        better = value > best[rows]
        best[rows[better]], at[rows[better]] = value[better], t[better]
    return best, at


def _max_min(offsets: Array, slopes: Array, ceilings: Array) -> tuple[Array, Array]:
    """A linear program is solved only where the weakest mode's own corner does not settle it."""
    own = slopes[np.arange(len(slopes)), ceilings.argmin(axis=1)]
    t = 1.0 * (np.where(own == 0, slopes.sum(axis=1), own) > 0)
    values = offsets + np.einsum("nmw,nw->nm", slopes, t)
    value = values.min(axis=1)
    unsettled = np.flatnonzero(values.argmin(axis=1) != ceilings.argmin(axis=1))

    def improve(rows: Array, scales: Array) -> None:
        for start in range(0, len(rows), _BATCH):
            batch, scale = rows[start : start + _BATCH], scales[start : start + _BATCH]
            points = _best_points(offsets[batch] / scale, slopes[batch] / scale[..., None])
            found = (offsets[batch] + np.einsum("nmw,nw->nm", slopes[batch], points)).min(axis=1)
            better = found > value[batch]
            value[batch[better]], t[batch[better]] = found[better], points[better]

    sizes = np.maximum(np.abs(slopes[unsettled]).max(axis=2, initial=0), np.abs(offsets[unsettled]))
    sizes = np.where(sizes > 0, sizes, 1.0)
    improve(unsettled, sizes.max(axis=1, keepdims=True))
    # Scaling each mode by itself moves the best point, but not the sign of g there.
    lopsided = sizes.max(axis=1) > _LOPSIDED * sizes.min(axis=1)
    improve(unsettled[lopsided], sizes[lopsided])
    return value, t


def _best_points(offsets: Array, slopes: Array) -> Array:
    """Maximise y subject to y ≤ every mode, for all the boxes as one block-diagonal program."""
    from scipy.optimize import linprog  # slow to import

    boxes, modes, width = slopes.shape
    blocks = np.concatenate([-slopes, np.ones((boxes, modes, 1))], axis=2)
    result = linprog(
        np.tile(np.append(np.zeros(width), -1.0), boxes),
        A_ub=sparse.bsr_array((blocks, np.arange(boxes), np.arange(boxes + 1))).tocsc(),
        b_ub=offsets.ravel(),
        bounds=np.tile([*[(0.0, 1.0)] * width, (-np.inf, np.inf)], (boxes, 1)),
        method="highs",
    )
    if not result.success:
        raise ReliabilityError(f"HiGHS could not bound the modes over a box: {result.message}")
    return np.clip(result.x.reshape(boxes, width + 1)[:, :-1], 0.0, 1.0)
