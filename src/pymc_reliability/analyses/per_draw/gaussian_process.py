"""A Gaussian process for the reliability index between a few draws at which it was estimated."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.kriging import Kriging
from pymc_reliability.solvers.surrogates.fitting import Likelihood
from pymc_reliability.solvers.surrogates.scaling import InputScale
from pymc_reliability.solvers.surrogates.surrogate import Part

# The grid of settings: amplitudes in units of β, and lengths in standard deviations of θ.
_AMPLITUDES = (0.03, 0.1, 0.3, 1.0, 3.0)
_LENGTHS = (1.0, 2.0, 4.0, 8.0)
# The part of the index that the features do not explain at all.
_NUGGETS = (0.002, 0.02, 0.06, 0.2)
# Wide enough to leave the linear trend to the data.
_TREND_VARIANCE = 25.0
# With so many more runs than parameters, a process with more freedom can be fitted too.
_FLEXIBLE_FROM = 10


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
    inner, centre = thetas @ thetas[anchors].T, beta.mean()

    def kernel(setting: tuple[float, ...], rows: Array | slice) -> Array:
        curve, amplitude, length, slope, _ = setting
        smooth = amplitude**2 * np.exp(-apart[rows] / (2 * length**2))
        return linear[rows] + smooth + curve**2 * np.exp(-along[rows] / 8) + slope * inner[rows]

    settings = list(product((0.0, 0.2, 1.0), _AMPLITUDES, _LENGTHS, (0.0, 1.0), _NUGGETS))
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
        curve, amplitude, _, slope, nugget = settings[k]
        between = kernel(settings[k], slice(None))
        between[anchors, np.arange(len(anchors))] += nugget**2
        mean, explained = fitted[k].mean(between), fitted[k].explained(between)
        prior = linear_own + curve**2 + amplitude**2 + slope * np.sum(thetas**2, axis=1) + nugget**2
        first += weight * mean
        second += weight * (mean**2 + np.maximum(prior - np.sum(explained**2, axis=1), 0.0))
    return centre + first, np.sqrt(np.maximum(second - first**2, 0.0))


class _FlexibleIndex:
    """The surrogates' process, with a length for each feature and a warp, for a rougher index.

    Fitted to so few runs it is too sure of itself, so it is widened by its record.
    """

    def __init__(self, features: Array) -> None:
        self._features, self._part, self._known = features, Part(np.zeros(1, dtype=int)), 0

    def __call__(self, anchors: Array, beta: Array) -> tuple[Array, Array]:
        part, x, y = self._part, self._features[anchors], beta[:, None]
        if self._known:
            part.judge(x[self._known :], y[self._known :])
        scale = InputScale(np.zeros(x.shape[1]), np.ones(x.shape[1]), {})
        likelihood, self._known = Likelihood(scale, x, y, may_warp=True), len(anchors)
        part.parameters = likelihood.best(part.parameters, restart=len(anchors) % 4 == 0)
        part.fit = likelihood.fit(part.parameters[0])
        part.condition(x, y)
        index = part.values(self._features, 0.0)[:, 0]
        return index, part.values(self._features, 1.0)[:, 0] - index


class IndexFit:
    """``emulate`` as the anchors grow, or a freer process if that has predicted new ones better."""

    def __init__(
        self, trend: Array, thetas: Array, suffices: Callable[[Array, Array], bool]
    ) -> None:
        self._trend, self._thetas, self._suffices = trend, thetas, suffices
        self._flexible = _FlexibleIndex(np.column_stack([trend, thetas]))
        self._latest: Array | None = None
        self._misses = np.zeros(2)

    def __call__(self, anchors: Array, beta: Array, noise: Array) -> tuple[Array, Array]:
        index, error = emulate(self._trend, self._thetas, anchors, beta, noise)
        if self._latest is not None:
            self._misses = 0.9 * self._misses + np.abs(self._latest[:, anchors[-1]] - beta[-1])
        self._latest = None
        # The freer process takes the runs to be exact, which those that found no failure are not.
        can_fit = len(anchors) >= _FLEXIBLE_FROM + self._thetas.shape[1] and noise.max() < 0.2
        if not can_fit or self._suffices(index, error):
            return index, error
        other, other_error = self._flexible(anchors, beta)
        self._latest = np.array([index, other])
        if self._misses[1] >= self._misses[0]:
            return index, error
        return other, np.minimum(
            error, np.hypot(other_error, (other - index) / 2) + np.median(noise)
        )
