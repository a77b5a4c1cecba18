"""Exact bounds on pf, by going through every joint focal set of finite structures."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.special import ndtri

from pymc_reliability.analyses.random_sets.images.range_bounding import (
    GREATEST,
    LEAST,
    ImageRequest,
    RangeBounder,
)
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import EvaluationError

_BATCH_NUMBERS = 2**18


def _tail_score(below: Array, above: Array) -> Array:
    return np.where(below <= above, 1, -1) * ndtri(np.minimum(below, above) / (below + above))


def cut_scores(masses: Array) -> Array:
    """The normal scores at which one focal set gives way to the next."""
    return _tail_score(np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[::-1][1:])


@dataclass(frozen=True)
class JointSets:
    """The joint focal sets of independent structures, one for each column of u."""

    masses: Sequence[Array]

    @property
    def count(self) -> int:
        return prod(int(np.count_nonzero(masses)) for masses in self.masses)

    def batches(self, width: int) -> Iterator[tuple[Array, Array]]:
        """Rows of u that pick each joint set once, with the sets' masses."""
        tables = []
        for masses in self.masses:
            own = masses[masses > 0] / masses.sum()
            middle = np.cumsum(own) - own / 2, np.cumsum(own[::-1])[::-1] - own / 2
            tables.append((_tail_score(*middle), own))
        step = max(_BATCH_NUMBERS // (len(tables) + width + 1), 1)
        for start in range(0, self.count, step):
            index = np.arange(start, min(start + step, self.count))
            u, mass = np.empty((len(index), len(tables))), np.ones(len(index))
            for column, (scores, own) in enumerate(tables):
                index, pick = np.divmod(index, len(own))
                u[:, column] = scores[pick]
                mass *= own[pick]
            yield u, mass


@dataclass(frozen=True)
class Enumerated:
    """``pf`` is (lower, upper). ``unresolved`` is the mass that went to the safe side."""

    pf: Array
    unresolved: Array
    n_unresolved: Array
    evaluations: Array
    boxes: Array


def enumerate_bounds(
    bounder: RangeBounder, sets: JointSets, eval_budget: float, report: Callable[[str, int], None]
) -> Enumerated:
    """Belief and plausibility of failure. The greatest g is sought only where the least fails."""
    pf, unresolved, n_unresolved, evaluations, boxes = np.zeros((5, 2))
    ahead = sets.count
    for u, mass in sets.batches(bounder.function.width):
        rows, ahead = len(u), ahead - len(u)
        for bound, side in ((1, LEAST), (0, GREATEST)):
            if not len(u):
                break
            # Every box still to come keeps the least that it needs.
            owed = bounder.least_cost * (2 * ahead + bound * rows + len(u))
            spare = eval_budget - evaluations.sum() - owed
            share = bounder.least_cost * len(u) + spare * len(u) / (
                2 * ahead + (1 + bound) * len(u)
            )
            images = bounder(u, side, ImageRequest(share, per_box=max(1000, 50_000 // sets.count)))
            report("enumerating", images.evaluations)
            if (undefined := np.isnan(images.value)).any():
                first = np.argmax(undefined)
                where = bounder.function.describe(u[first], images.at[first])
                raise undefined_in_box(where)
            evaluations[bound] += images.evaluations
            boxes[bound] += len(u)
            unresolved[bound] += mass[images.unresolved].sum()
            n_unresolved[bound] += images.unresolved.sum()
            u, mass = u[images.value <= 0], mass[images.value <= 0]
            pf[bound] += mass.sum()
    pf = np.where(pf > 1 - 1e-12, 1.0, pf)  # the sum of all masses, but for rounding
    return Enumerated(pf, unresolved, n_unresolved, evaluations, boxes)


def undefined_in_box(where: str) -> EvaluationError:
    return EvaluationError(
        f"The limit state is NaN at {where}, which lies in a focal box. Define g there, or narrow "
        "the imprecise inputs."
    )
