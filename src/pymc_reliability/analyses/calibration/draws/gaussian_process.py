"""A Gaussian process for the reliability index between a few draws at which it was estimated."""

from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.kriging import Kriging

# The grid of settings: amplitudes in units of β, and lengths in standard deviations of θ.
_AMPLITUDES = (0.03, 0.1, 0.3, 1.0, 3.0)
_LENGTHS = (1.0, 2.0, 4.0, 8.0)
# The part of the index that the features do not explain at all.
_NUGGETS = (0.002, 0.02, 0.06, 0.2)
# Wide enough to leave the linear trend to the data.
_TREND_VARIANCE = 25.0


def emulate(
    trend: Array, thetas: Array, anchors: Array, beta: Array, noise: Array
) -> tuple[Array, Array]:
    """The index at every row, and its error, from ``beta`` ± ``noise`` at the rows ``anchors``.

    The index is linear in the columns of ``trend``, plus smooth functions of those and of
    ``thetas``. Each setting of a grid counts by its marginal likelihood, so that doubt about
    the smoothness shows in the error.
    """
    features = np.column_stack([trend, thetas])
    along = cdist(trend, trend[anchors], "sqeuclidean")
    apart = cdist(features, features[anchors], "sqeuclidean") / np.sqrt(max(thetas.shape[1], 1))
    linear = _TREND_VARIANCE * (1 + trend @ trend[anchors].T)
    linear_own = _TREND_VARIANCE * (1 + np.sum(trend**2, axis=1))
    centre = beta.mean()

    def kernel(setting: tuple[float, ...], rows: Array | slice) -> Array:
        curve, amplitude, length, _ = setting
        smooth = amplitude**2 * np.exp(-apart[rows] / (2 * length**2))
        return linear[rows] + smooth + curve**2 * np.exp(-along[rows] / 8)

    settings = list(product((0.0, 0.2, 1.0), _AMPLITUDES, _LENGTHS, _NUGGETS))
    fitted = [
        Kriging(kernel(each, anchors) + np.diag(noise**2 + each[-1] ** 2), beta - centre)
        for each in settings
    ]
    fit = np.array([-(each.misfit + each.log_determinant) / 2 for each in fitted])
    best = np.argsort(fit)[::-1][:10]
    weights = np.exp(fit[best] - fit.max())
    weights /= weights.sum()

    first, second = np.zeros(len(trend)), np.zeros(len(trend))
    for k, weight in zip(best, weights, strict=True):
        curve, amplitude, _, nugget = settings[k]
        between = kernel(settings[k], slice(None))
        between[anchors, np.arange(len(anchors))] += nugget**2
        mean, explained = fitted[k].mean(between), fitted[k].explained(between)
        prior = linear_own + curve**2 + amplitude**2 + nugget**2
        first += weight * mean
        second += weight * (mean**2 + np.maximum(prior - np.sum(explained**2, axis=1), 0.0))
    return centre + first, np.sqrt(np.maximum(second - first**2, 0.0))
