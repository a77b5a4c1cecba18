"""Outputs that lie orders of magnitude from the rest, as after a slip of the unit or the mark."""

import numpy as np

from pymc_reliability.core.arrays import Array

# The least gap, as a factor beyond the spread of the middle half of the rest.
_LEAST_GAP = 30.0
_FEWEST_OTHERS = 3
_MOST_AMONG_BOTH_SIGNS = 2
# A lone zero stands out only if the rest lie within this factor of each other.
_NARROW_RANGE = 10.0


def far_from_the_rest(values: Array) -> Array:
    """Which of a column's values do. NaN never does."""
    sizes = np.abs(values)
    ordered = np.sort(sizes[sizes > 0])
    far = np.zeros(len(values), bool)
    if len(ordered) < _FEWEST_OTHERS:
        return far
    # An output that changes its sign may come as near to zero as it likes.
    has_both_signs = (values > 0).any() and (values < 0).any()
    logs = np.log(ordered)
    for cut in np.flatnonzero(np.diff(logs) > np.log(_LEAST_GAP)) + 1:
        below, above = logs[:cut], logs[cut:]
        are_large = len(above) <= len(below)
        rest = below if are_large else above
        if has_both_signs and not (are_large and len(above) <= _MOST_AMONG_BOTH_SIGNS):
            continue
        spread = np.ptp(np.quantile(rest, [0.25, 0.75]))
        if len(rest) >= _FEWEST_OTHERS and above[0] - below[-1] > np.log(_LEAST_GAP) + spread:
            far |= sizes >= ordered[cut] if are_large else (sizes > 0) & (sizes < ordered[cut])
    if not has_both_signs and np.sum(sizes == 0) == 1 and np.ptp(logs) < np.log(_NARROW_RANGE):
        far |= sizes == 0
    return far
