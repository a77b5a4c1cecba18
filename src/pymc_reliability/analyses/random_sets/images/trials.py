"""Trials on a few boxes: what a box costs, and whether declared directions hold."""

from dataclasses import dataclass

import numpy as np

from pymc_reliability.analyses.random_sets.images.range_bounding import (
    GREATEST,
    LEAST,
    ImageRequest,
    RangeBounder,
)
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.problem import GRADIENT_COST

# Newton steps toward failure, which go no further out than the second number.
_WALK_STEPS = 5
_FARTHEST = 8.0
# Importance draws lie about this many deviations behind the boundary, where boxes cost most.
_DEPTH = 0.2


@dataclass(frozen=True)
class CostTrial:
    """What a few boxes cost, for each side, and the share of them left unresolved."""

    cost: dict[int, int]
    unresolved: float
    evaluations: int


def _walk_to_limit(
    rng: np.random.Generator, bounder: RangeBounder, side: int, steps: int
) -> tuple[Array, int]:
    """A few Newton steps toward the nearest point where a rough image is 0, and their cost."""
    function, evaluations = bounder.function, 0
    u = 0.1 * rng.standard_normal((1, function.dim))
    for _ in range(steps if function.dim and function.has_gradient else 0):
        rough = bounder(u, side, ImageRequest(bounder.least_cost, threshold=side * np.inf))
        value, slope = function.value_and_gradient(u, rough.at)
        evaluations += rough.evaluations + GRADIENT_COST
        with np.errstate(all="ignore"):
            moved = slope * (np.sum(slope * u) - value) / np.sum(slope**2)
        if not np.isfinite(moved).all():
            break
        u = moved * min(1.0, _FARTHEST / max(float(np.linalg.norm(moved)), 1.0))
    return u[0], evaluations


def try_out(
    rng: np.random.Generator, bounder: RangeBounder, rows: int, eval_budget: float
) -> CostTrial:
    """Measure the cost of boxes that lie as near the threshold as an estimator's samples do."""
    least = bounder.least_cost
    if not rows or 8 * least * rows > eval_budget:
        return CostTrial(dict.fromkeys((LEAST, GREATEST), 2 * least), 0.0, 0)
    cost, unresolved, evaluations = {}, 0.0, 0
    for side in (LEAST, GREATEST):
        centre, walked = _walk_to_limit(rng, bounder, side, min(_WALK_STEPS, rows // 3))
        u = centre + rng.standard_normal((rows, len(centre)))
        rough = bounder(u, side, ImageRequest(least * rows, threshold=side * np.inf))
        values = np.nan_to_num(rough.value, posinf=0.0, neginf=0.0)
        offsets = np.linspace(-_DEPTH, _DEPTH, 2 * (rows // 2) + 2)[:rows] * np.std(values)
        request = ImageRequest(
            eval_budget / 2 - rough.evaluations - walked, threshold=values + offsets
        )
        close = bounder(u, side, request)
        # Too high a cost only makes an estimator plan smaller stages; too low leaves boxes open.
        cost[side] = least + int(np.ceil(1.4 * max(close.evaluations / rows - least, 0)))
        unresolved += float(close.unresolved.mean()) / 2
        evaluations += walked + rough.evaluations + close.evaluations
    return CostTrial(cost, unresolved, evaluations)


def contradicted(rng: np.random.Generator, bounder: RangeBounder, rows: int) -> tuple[Array, int]:
    """The declared directions that a few boxes show to be wrong, and the evaluations taken."""
    function, declared = bounder.function, np.flatnonzero(bounder.directions)
    u = np.repeat(2 * rng.standard_normal((rows, function.dim)), len(declared) + 1, axis=0)
    t = np.repeat(rng.random((rows, 1, function.width)), len(declared) + 1, axis=1)
    t[:, 1 + np.arange(len(declared)), declared] = t[:, 0, declared] < 0.5
    g = function(u, t.reshape(len(u), function.width)).reshape(rows, len(declared) + 1)
    expected = bounder.directions[declared] * np.where(t[:, 0, declared] < 0.5, 1, -1)
    with np.errstate(invalid="ignore"):
        noise = 1e-9 * np.abs(g).max(axis=1, keepdims=True)
        wrong = expected * (g[:, 1:] - g[:, :1]) < -noise
    return declared[wrong.any(axis=0)], len(u)
