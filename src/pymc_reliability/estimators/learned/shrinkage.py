"""Take the noise out of one estimate for each of many inputs, by what they have in common.

Every parameter that is fitted to n failures adds about 1/n to the variance of the log weights, so a
hundred inputs must not have a hundred free parameters.
"""

import numpy as np
from scipy import fft

from pymc_reliability.core.arrays import TINY, Array

# A band of frequencies is kept if its mean square is this many times the noise.
_CLEAR_BAND = 2.0
_PRIOR_POINTS, _PRIOR_STEPS = 40, 25


def denoised(values: Array, noise: float) -> Array:
    """The ``values`` have errors of variance ``noise``. They may form groups, or vary smoothly."""
    grouped, risk = _toward_groups(values, noise)
    trend, freedom = _smooth_part(values, noise)
    rest, other_risk = _toward_groups(values - trend, noise)
    return trend + rest if other_risk + freedom * noise < risk else grouped


def _smooth_part(values: Array, noise: float) -> tuple[Array, float]:
    """By James and Stein's rule in bands of the cosine transform, and its degrees of freedom."""
    coefficients, freedom = fft.dct(values, norm="ortho"), 1.0
    for start in 2 ** np.arange(max(int(np.log2(len(values))) - 1, 0)):
        band = coefficients[start : 2 * start]
        kept = max(1 - _CLEAR_BAND * noise / max(np.mean(band**2), TINY), 0.0)
        band *= kept
        freedom += kept * len(band)
    coefficients[2 ** max(int(np.log2(len(values))) - 1, 0) :] = 0.0
    return fft.idct(coefficients, norm="ortho"), freedom


def _toward_groups(values: Array, noise: float) -> tuple[Array, float]:
    """Posterior means under the prior that fits the values best, and their summed squared error.

    Where the values scatter no more than noise would make them, they all become their mean.
    """
    if values.var() < noise * (1 + 2 * np.sqrt(2 / len(values))):
        return np.full(len(values), values.mean()), noise
    points = np.linspace(values.min(), values.max(), _PRIOR_POINTS)
    spread = max(noise, (points[1] - points[0]) ** 2)
    likelihood = np.exp(-((values[:, None] - points) ** 2) / (2 * spread))
    shares = likelihood / likelihood.sum(axis=1, keepdims=True)
    for _ in range(_PRIOR_STEPS):
        shares = likelihood * shares.mean(axis=0)
        shares /= shares.sum(axis=1, keepdims=True)
    means = shares @ points
    return means, float(np.sum(shares @ points**2 - means**2) + noise)
