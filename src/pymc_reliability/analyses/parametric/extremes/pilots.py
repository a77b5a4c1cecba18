"""Small runs that settle where an extreme of pf lies, when one run over the box cannot."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_reliability.analyses.parametric.extremes.double_loop import merit, noise
from pymc_reliability.analyses.parametric.extremes.from_samples import NEGLIGIBLE, Move
from pymc_reliability.analyses.reweighting.parameter_box import Box
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate

# The gain in log pf that is allowed for when a lead could not be followed.
_UNTRIED = 0.3
# A run with a larger c.o.v. is mostly far too low, and would pass for a minimum.
_USELESS_COV = 0.4
# Ends the search where there is no cap.
_MOST_PILOTS = 24


def follow_pilots(
    pilot: Callable[[Array, float], tuple[Estimate, Move]],
    size: float,
    evals: float,
    box: Box,
    side: int,
    rivals: Sequence[Array],
    flips: Sequence[int],
) -> tuple[Array, float]:
    """The extreme's place, and the gain in log pf that a better one might bring.

    ``pilot`` makes a run of a given size and finds the best step from it. Within ``evals`` it is
    called at the ``rivals``, then where the leader's steps point, then with each axis of
    ``flips`` on its opposite face, which no step can see.
    """
    waiting, axes = list(rivals), list(flips)
    tried: list[tuple[float, Estimate, Move]] = []
    for _ in range(_MOST_PILOTS):
        while tried and axes and not waiting:
            axis, point = axes.pop(0), tried[0][2].point.copy()
            if point[axis] in (box.lower[axis], box.upper[axis]):
                point[axis] = (box.upper if point[axis] == box.lower[axis] else box.lower)[axis]
                waiting.append(point)
        if not waiting or size > evals:
            break
        estimate, step = pilot(waiting[0], size)
        evals -= estimate.n_evals
        if _USELESS_COV < estimate.cov < np.inf and size < np.inf and (side < 0 or not tried):
            size *= 3
            continue
        waiting.pop(0)
        tried.append((merit(estimate, side) + step.gain - step.error, estimate, step))
        tried.sort(key=lambda each: -each[0])
        if tried[0][2] is not step:
            continue
        if step.gain > NEGLIGIBLE and step.beyond is not None:
            waiting += [step.beyond, step.point]
        elif step.gain > 6 * NEGLIGIBLE:
            waiting.append(step.point)
    if not tried:
        return rivals[0], _UNTRIED
    (top, estimate, step), *others = tried
    gaps = [value - top + min(noise(estimate) + noise(other), 1.0) for value, other, _ in others]
    return step.point, max([_UNTRIED * bool(waiting or axes), *(gap / 2 for gap in gaps)])
