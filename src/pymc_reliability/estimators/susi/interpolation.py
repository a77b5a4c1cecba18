"""Interpolation of log q between nodes."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator
from scipy.special import ndtri_exp

from pymc_reliability.core.arrays import Array

# Nearer to 1 than this, the normal score of an estimate is only noise.
_LOG_CERTAIN = -1e-4
# The error of a cubic grows as the fourth power of its step. Across this many normal scores, a bend
# that no node shows may move the score by a tenth.
_LONG_STEP = 3.5


def _scores(log_q: Array) -> tuple[Array, Array]:
    """The normal score of q, and the slope of log q in it."""
    capped = np.minimum(log_q, _LOG_CERTAIN)
    score = ndtri_exp(capped)
    return score, np.exp(-(score**2) / 2 - capped) / np.sqrt(2 * np.pi)


def interpolate(y: Array, log_q: Array, at: Array) -> Array:
    """A cubic in log q that is monotone between each two nodes, and level beyond the last.

    Its slopes come from the normal score of q, which is nearly straight where log q bends.
    """
    if len(y) < 2:
        return np.full(np.shape(at), log_q[0])
    score, per_score = _scores(log_q)
    slope = PchipInterpolator(y, score)(y, 1) * per_score
    secant = np.abs(np.diff(log_q) / np.diff(y))
    limit = 3 * np.minimum(np.append(secant, np.inf), np.append(np.inf, secant))  # Fritsch-Carlson
    return CubicHermiteSpline(y, log_q, np.clip(slope, -limit, limit))(np.clip(at, y[0], y[-1]))


def interpolation_error(y: Array, log_q: Array, noise: Array) -> Array:
    """The standard error of log q in the middle of each interval.

    Leaving a node out shows the error near it, but says little of a far longer step beside it.
    ``noise`` is each node's own standard error, which is not counted twice.
    """
    width, ceiling = np.diff(y), np.abs(np.diff(log_q)) / 3
    if len(y) < 3:
        return ceiling
    curvature = np.zeros(len(y))
    for j in range(1, len(y) - 1):
        near = [i for i in range(max(j - 3, 0), min(j + 4, len(y))) if i != j]
        miss = interpolate(y[near], log_q[near], y[j]) - log_q[j]
        excess = np.sqrt(max(miss**2 - 2 * np.max(noise[j - 1 : j + 2]) ** 2, 0.0))
        curvature[j] = excess / (width[j - 1] * width[j])
    seen = np.maximum(curvature[:-1], curvature[1:]) * width**2 / 4
    score, per_score = _scores(log_q)
    unseen = 0.1 * (np.diff(score) / _LONG_STEP) ** 4 * (per_score[:-1] + per_score[1:]) / 2
    return np.minimum(np.hypot(seen, unseen), ceiling)
