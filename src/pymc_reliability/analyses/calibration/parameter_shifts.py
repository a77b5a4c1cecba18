"""How far failure moves each calibrated parameter from its posterior, for ``sensitivity``."""

from collections.abc import Sequence

import numpy as np

from pymc_reliability.analyses.calibration.draws.average import Average
from pymc_reliability.analyses.calibration.draws.draw_function import GraphDrawFunction
from pymc_reliability.analyses.calibration.draws.over_draws import normal_scores
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.results.moments import moments_of
from pymc_reliability.results.tree import Groups


def shifts_group(
    labels: Sequence[str], sample: FailureSample, scores: Array, joint: float
) -> Groups:
    """``scores`` are standard under the posterior, by failure and parameter.

    ``joint`` is the excess of the mean square over 1 for all parameters together, which is not
    the sum of their own if they are correlated.
    """
    group = moments_of(sample, scores).dataset("parameter", labels)
    return {"parameters_at_failure": group.assign(joint=joint)}


def shifts_among_draws(
    function: GraphDrawFunction, average: Average, masses: Array | None
) -> Groups:
    """For the elements that g reads."""
    if not (len(sample := average.estimate.sample) and function.values):
        return {}
    labels = [
        f"{x.name}{list(i)}" if i else str(x.name)
        for x, values in zip(function.function.given, function.values, strict=False)
        for i in np.ndindex(values.shape[1:])
    ]
    carriers, columns = average.draws_of(sample.u), function.columns_read
    scores = normal_scores(function.thetas[:, columns], masses)[carriers]
    by_severity = normal_scores(average.severity[:, None], masses)[carriers, 0]
    joint = abs(sample.weight @ by_severity**2 / sample.pf - 1)
    return shifts_group([labels[i] for i in columns], sample, scores, float(joint))
