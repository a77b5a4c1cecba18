"""Straighten the funnels and curved ridges that hierarchical models give a posterior."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from pymc_reliability.core.arrays import Array

# The polynomial terms grow with the square of their number.
MOST_HYPERPARAMETERS = 6
# Beyond this many standard deviations of a hyperparameter, the map goes on as a straight line.
_REACH = 4.5


@dataclass(frozen=True)
class TransportMap:
    """Shifts and scales ``group_effects`` by smooth functions of ``hyperparameters``."""

    hyperparameters: Array
    group_effects: Array
    centre: Array
    whitening: Array
    shift: Array
    log_scale: Array

    def _terms(self, x: Array) -> tuple[Array, Array]:
        features = _features((x[:, self.hyperparameters] - self.centre) @ self.whitening)
        return features @ self.shift, features[:, : len(self.log_scale)] @ self.log_scale

    def straighten(self, x: Array) -> tuple[Array, Array]:
        """The straightened points, and the log of the Jacobian of the way back."""
        shift, log_scale = self._terms(x)
        v = x.copy()
        v[:, self.group_effects] = (x[:, self.group_effects] - shift) * np.exp(-log_scale)
        return v, log_scale.sum(axis=1)

    def bend(self, v: Array) -> Array:
        shift, log_scale = self._terms(v)
        x = v.copy()
        x[:, self.group_effects] = shift + v[:, self.group_effects] * np.exp(log_scale)
        return x


def _features(h: Array) -> Array:
    """1, the bounded hyperparameters, their products, and the hyperparameters themselves."""
    count, bounded = h.shape[1], np.clip(h.T, -_REACH, _REACH)
    terms: dict[tuple[int, ...], Array] = {(i,): bounded[i] for i in range(count)}
    for degree in range(2, 4 if count < 4 else 3):
        for factors in combinations_with_replacement(range(count), degree):
            terms[factors] = terms[factors[:-1]] * bounded[factors[-1]] / 2
    return np.array([np.ones(len(h)), *terms.values(), *h.T]).T


def fit_transport_map(
    x: Array, counts: Array, hyperparameters: Array, group_effects: Array
) -> TransportMap | None:
    """A map for points with these effective ``counts``, if it clearly beats a linear map."""
    total, count = counts.sum(), len(hyperparameters)
    if not 0 < count <= MOST_HYPERPARAMETERS or not len(group_effects) or total < 15 * (count + 2):
        return None
    shares = counts / total
    centre = shares @ x[:, hyperparameters]
    values, vectors = np.linalg.eigh(
        np.atleast_2d(np.cov(x[:, hyperparameters].T, aweights=shares))
    )
    if not values[0] > 1e-14 * values[-1]:
        return None
    whitening = vectors / np.sqrt(values)
    features, y = _features((x[:, hyperparameters] - centre) @ whitening), x[:, group_effects]
    plain = features[:, [0, *range(-count, 0)]]
    residual = y - plain @ np.linalg.solve((plain.T * counts) @ plain, (plain.T * counts) @ y)
    if not (linear := shares @ residual**2).all():
        return None

    slopes = features[:, : count + 1]
    # One point's worth of ridge keeps the curved terms small where the points leave them open.
    ridge = np.diag([0.0, *[0.3] * (features.shape[1] - count - 1), *[1e-9] * count])
    log_scale = np.zeros((count + 1, len(group_effects)))
    for _ in range(3):
        precision = counts * np.exp(-2 * (slopes[:, 1:] @ log_scale[1:]).mean(axis=1))
        weighted = features.T * (precision * total / precision.sum())
        shift = np.linalg.solve(weighted @ features + ridge, weighted @ y)
        square = (y - features @ shift) ** 2 + 1e-12 * linear
        log_scale = _log_scales(slopes, square, shares, total)
    gain = total * np.sum(np.log(linear) / 2 - shares @ slopes @ log_scale)
    if gain < 1.2 * len(group_effects) * (features.shape[1] - 1):
        return None
    return TransportMap(hyperparameters, group_effects, centre, whitening, shift, log_scale)


def _log_scales(slopes: Array, square: Array, shares: Array, total: float) -> Array:
    """Coefficients of each residual's log standard deviation, by Fisher scoring."""
    solver = np.linalg.solve((slopes.T * shares) @ slopes, slopes.T * shares)
    coefficients = np.zeros((slopes.shape[1], square.shape[1]))
    coefficients[0] = np.log(shares @ square) / 2
    for _ in range(4):
        excess = np.minimum(square * np.exp(-2 * slopes @ coefficients), 20.0) - 1
        coefficients += solver @ excess / 2
    # Group effects of one variable tend to widen together, so noise pulls each toward their mean.
    common = coefficients[1:].mean(axis=1, keepdims=True)
    own = coefficients[1:] - common
    keep = np.maximum(1 - 1 / (total * np.mean(own**2) + 1e-300), 0.0)
    coefficients[1:] = np.clip(common + keep * own, -1.0, 1.0)
    coefficients[0] = np.log(shares @ (square * np.exp(-2 * slopes[:, 1:] @ coefficients[1:]))) / 2
    return coefficients
