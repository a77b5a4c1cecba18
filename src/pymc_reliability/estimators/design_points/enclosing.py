"""In few inputs, prove most of the space safe by interval arithmetic, and look in what is left."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.special import ndtr

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Allowance
from pymc_reliability.estimators.design_points.regions import RegionSearch

# The boxes needed grow as a power of the number of inputs, and beyond this they are too many.
MOST_ENCLOSED_INPUTS = 3
# A box is left alone if it has less than this share of pf, or lies this deep in a known region.
_NEGLIGIBLE, _COVERED = 1e-4, 0.9
_FIRST_CUTS = np.array([-np.inf, -12, -8, -5.5, -3.5, -1.5, 0, 1.5, 3.5, 5.5, 8, 12, np.inf]).clip(
    -37, 37
)
# The likeliest so many boxes are cut in each round.
_BOXES_PER_ROUND = 100


def _masses(lower: Array, upper: Array) -> Array:
    return np.where(lower > 0, ndtr(-lower) - ndtr(-upper), ndtr(upper) - ndtr(lower)).prod(axis=1)


def undecided_probability(
    search: RegionSearch, least_within: Callable[[Array, Array], Array], evaluations: float
) -> float:
    """A bound on the probability of failing outside the regions that ``search`` ends up knowing.

    Boxes that are not proved safe are halved along every input, the likeliest first, and one whose
    centre fails starts a search. Each enclosure counts as an evaluation.
    """
    problem, dim = search.problem, search.problem.dim
    problem.stage, allowance = "enclosing", Allowance(problem, min(evaluations, problem.remaining))
    corners = np.array(list(product([0.0, 1.0], repeat=dim)))
    cells = np.array(list(product(range(len(_FIRST_CUTS) - 1), repeat=dim)))
    fresh = np.stack([_FIRST_CUTS[cells], _FIRST_CUTS[cells + 1]], axis=1)
    waiting, dropped = fresh[:0], 0.0

    def covered(boxes: Array) -> Array:
        points = boxes[:, :1] + corners * (boxes[:, 1:] - boxes[:, :1])
        depths = search.known.depths(points.reshape(-1, dim)).reshape(
            len(boxes), len(corners), len(search.points)
        )
        return np.asarray(np.any(depths.min(axis=1) >= _COVERED, axis=1))

    while True:
        fresh = fresh[~covered(fresh)]
        masses = _masses(fresh[:, 0], fresh[:, 1])
        slight = masses < _NEGLIGIBLE * search.first_order_pf / len(corners)
        fresh, dropped = fresh[~slight], dropped + masses[slight].sum()
        if 2 * len(fresh) > allowance.left:
            return float(dropped + _masses(*np.concatenate([waiting, fresh]).swapaxes(0, 1)).sum())
        if len(fresh):
            problem.charge(len(fresh))
            fresh = fresh[~(least_within(fresh[:, 0], fresh[:, 1]) > 0)]
            centres = fresh.mean(axis=1)
            search.explain(centres[problem.tolerant(centres) <= 0], judge=False)
        waiting = np.concatenate([waiting, fresh])
        masses = _masses(waiting[:, 0], waiting[:, 1])
        if dropped + masses.sum() <= 0.05 * search.first_order_pf or not len(waiting):
            return float(dropped + masses.sum())
        order = np.argsort(-masses)
        chosen, waiting = waiting[order[:_BOXES_PER_ROUND]], waiting[order[_BOXES_PER_ROUND:]]
        half = (chosen[:, 1:] - chosen[:, :1]) / 2
        lower = (chosen[:, :1] + corners * half).reshape(-1, dim)
        fresh = np.stack([lower, lower + np.repeat(half[:, 0], len(corners), axis=0)], axis=1)
