"""Exact Fréchet bounds: their extremes over parameters that the modes share (Fetz 2009).

A ``Modes`` function gives the modes' probabilities for rows of parameters. ``side`` picks the
lower (−1) or upper (+1) Fréchet bound, and ``end`` its least (−1) or greatest (+1) value.
"""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize

from pymc_reliability.analyses.reweighting.parameter_box import (
    Box,
    differenced,
    minima,
    slopes_by_differences,
)
from pymc_reliability.analyses.systems.gates import Gate
from pymc_reliability.analyses.systems.mode_bounds.formulas import frechet, frechet_piece
from pymc_reliability.core.arrays import TINY, Array

type Modes = Callable[[Array], Array]

# Ends a search that keeps meeting new linear pieces of the bound.
_MOST_PIECES = 30


def frechet_extreme(
    rng: np.random.Generator,
    gate: Gate,
    modes: Modes,
    box: Box,
    side: int,
    end: int,
    hints: Array,
) -> Array:
    """Where the bound is most extreme. ``hints`` are points worth trying, in rows."""

    def merit(points: Array) -> Array:
        return -end * np.log(np.maximum(frechet(gate, modes(points), side), TINY))

    if not box.size:
        return box.centre
    starts = hints[np.argsort(merit(hints))[:1]]
    found = minima(rng, merit, differenced(merit, box), box, list(starts))
    polished = np.array([_polish(gate, modes, box, side, end, x, merit) for x in found[:2]])
    return polished[np.argmin(merit(polished))]


def _polish(
    gate: Gate, modes: Modes, box: Box, side: int, end: int, point: Array, merit: Modes
) -> Array:
    """Descent stalls at a kink. With each piece that is met as a constraint, a kink is smooth."""
    best = point
    pieces: list[Array] = []
    for _ in range(_MOST_PIECES):
        piece = frechet_piece(gate, modes(point[None]), side)[0]
        if not piece[:-1].any() or any(np.array_equal(piece, other) for other in pieces):
            break
        # The lower bound is the greatest of its pieces and the upper one the least, so in the
        # other two searches only the latest piece binds.
        pieces = [*pieces, piece]
        point = _min_max(modes, box, pieces if side == end else [piece], end, best)
        best = point if merit(point[None]) < merit(best[None]) else best
    return best


def _min_max(modes: Modes, box: Box, pieces: Sequence[Array], end: int, start: Array) -> Array:
    matrix = np.array(pieces)

    def merits(points: Array) -> Array:
        values = modes(points) @ matrix[:, :-1].T + matrix[:, -1]
        return -end * np.log(np.maximum(values, TINY))

    def slack(x: Array) -> Array:
        return x[-1] - merits(box.point(x[None, :-1]))[0]

    def slack_slopes(x: Array) -> Array:
        slopes = slopes_by_differences(merits, box, box.point(x[:-1]))[1].T * box.width
        return np.column_stack([-slopes[:, box.free], np.ones(len(matrix))])

    last = np.eye(box.size + 1)[-1]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # steps it clips
        found = minimize(
            lambda x: (x[-1], last),
            np.append(box.unit(start), merits(start[None]).max()),
            jac=True,
            method="SLSQP",
            bounds=[*[(0, 1)] * box.size, (None, None)],
            constraints={"type": "ineq", "fun": slack, "jac": slack_slopes},
            options={"ftol": 1e-12, "maxiter": 60},
        )
    return box.clip(box.point(found.x[:-1])) if np.isfinite(found.x).all() else start
