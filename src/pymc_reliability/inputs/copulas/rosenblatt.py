"""Inverse Rosenblatt transforms of the Archimedean copulas, between normal scores.

Given the earlier levels, the conditional CDF of the next is ψ⁽ʲ⁾(S + t)/ψ⁽ʲ⁾(S), where ψ is the
inverse generator, t the generator at the new level and S its sum over the j earlier ones. Levels
are carried as logarithms throughout, so that neither tail is lost to rounding.

Each transform takes independent scores ``z``, with the copula's axis last, and ``theta`` with
the shape of the other axes.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Variable
from scipy import special

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.array_op import ArrayOp, summed_to
from pymc_reliability.graph.laws.law import MAX_SCORE

# Nearer to independence than this, the formulas would divide by zero.
LEAST_THETA = 1e-12
# For central differences: near the cube root of the rounding error.
_STEP = 1e-5


def _surprise(z: Array) -> Array:
    """−log Φ(z), which keeps its digits in both tails."""
    return -special.log_ndtr(np.clip(z, -MAX_SCORE, MAX_SCORE))


def _softplus(x: Array) -> Array:
    return np.logaddexp(0.0, x)


def _log_expm1(x: Array) -> Array:
    return x + np.log(-np.expm1(-x))


def _score(log_level: Array) -> Array:
    return np.clip(special.ndtri_exp(log_level), -MAX_SCORE, MAX_SCORE)


def clayton_scores(z: Array, theta: Array) -> Array:
    theta = np.maximum(theta, LEAST_THETA)[..., None]
    growth = _surprise(z) / (1 / theta + np.arange(z.shape[-1]))  # of log(1 + S)
    before = np.concatenate([0 * growth[..., :1], np.cumsum(growth[..., :-1], axis=-1)], axis=-1)
    return _score(-_softplus(before + _log_expm1(growth)) / theta)


def _triangle(first: Array, stay: Array, climb: Array) -> Array:
    """The next row of logs c'ₖ = stayₖ·cₖ + climbₖ₋₁·cₖ₋₁."""
    none = np.full_like(first[..., :1], -np.inf)
    return np.logaddexp(
        np.concatenate([first + np.log(stay), none], axis=-1),
        np.concatenate([none, first + np.log(climb)], axis=-1),
    )


def frank_coefficients() -> Iterator[Array]:
    """For j = 1, 2, …: log bₖ, where θ·|ψ⁽ʲ⁾| = Σ bₖ rᵏ and 1/r = eᵗ/(1 − e^−θ) − 1."""
    logs = np.zeros(1)
    for j in count(1):
        yield logs
        k = np.arange(1.0, j + 1)
        logs = _triangle(logs, k, k)


def frank_scores(z: Array, theta: Array) -> Array:
    # A negative θ, which two dimensions allow, is a positive one with the second level reversed.
    mirror = np.where(theta < 0, -1.0, 1.0)
    theta = np.maximum(np.abs(theta), LEAST_THETA)
    scores = z.copy()
    log_r = _log_expm1(theta * np.exp(-_surprise(z[..., 0])))
    for j, logs in zip(range(1, z.shape[-1]), frank_coefficients(), strict=False):
        k = np.arange(1.0, j + 1)
        y = _solve(_surprise(mirror * z[..., j]), logs + k * log_r[..., None], k)
        log_m = _log_expm1(y) - _softplus(log_r)  # m = eᵗ − 1
        level = _softplus(np.log(-np.expm1(-theta)) - np.logaddexp(log_m, -theta)) / theta
        rest = _softplus(_log_expm1(theta) - _softplus(-log_m)) / theta
        score = _score(np.log(np.maximum(np.minimum(level, rest), 1e-300)))
        scores[..., j] = mirror * np.where(level < rest, score, -score)
        log_r = log_r - y
    return scores


def gumbel_scores(z: Array, theta: Array) -> Array:
    alpha = np.minimum(1 / theta, 1 - LEAST_THETA)
    scores = z.copy()
    log_sum = np.log(_surprise(z[..., 0])) / alpha
    each = alpha[..., None]
    logs = np.log(each)  # |ψ⁽ʲ⁾(t)| = ψ(t) Σ aₖ t^(αk − j)
    for j in range(1, z.shape[-1]):
        k = np.arange(1.0, j + 1)
        rates = j - each * k
        weights = logs + each * k * log_sum[..., None]
        y = _solve(_surprise(z[..., j]), weights, rates, np.exp(alpha * log_sum), alpha)
        scores[..., j] = _score(-np.exp(alpha * (log_sum + _log_expm1(y))))
        log_sum = log_sum + y
        logs = _triangle(logs, rates, each)
    return scores


def _solve(
    target: Array,
    log_weights: Array,
    rates: Array,
    size: Array | float = 0.0,
    alpha: Array | float = 1.0,
) -> Array:
    """The y > 0 at which size·(e^(αy) − 1) − log Σ wₖ e^(−rateₖ·y) reaches ``target``.

    The weights are normalised. Newton's method works on logarithms, inside a bracket.
    """
    log_weights = log_weights - np.logaddexp.reduce(log_weights, axis=-1, keepdims=True)
    weights = np.exp(log_weights)
    with np.errstate(all="ignore"):
        # Each term is at most the target, and one of them is at least half of it.
        high = np.minimum(np.log1p(target / size) / alpha, target / rates.min(axis=-1))
        mean_rate = np.sum(weights * rates, axis=-1)
        low = np.minimum(np.log1p(target / size / 2) / alpha, target / mean_rate / 2)
        y = np.minimum(target / (mean_rate + size * alpha), high)
        for _ in range(100):
            decay = -rates * y[..., None]
            lost = np.sum(weights * np.expm1(decay), axis=-1)
            logs = log_weights + decay
            peak = logs.max(axis=-1)
            terms = np.exp(logs - peak[..., None])
            total = terms.sum(axis=-1)
            rise = np.where(size > 0, size * np.expm1(alpha * y), 0.0)
            value = rise - np.where(lost > -0.5, np.log1p(lost), peak + np.log(total))
            slope = alpha * (rise + size) + np.sum(terms * rates, axis=-1) / total
            low, high = np.where(value < target, y, low), np.where(value < target, high, y)
            step = np.log(target / value) * value / (slope * y)
            y = y * np.exp(step)
            if not (np.abs(step) > 1e-9).any():  # the step just taken squares the error
                break
            stray = ~((low <= y) & (y <= high)) & ~(np.abs(step) <= 1e-9)
            y = np.where(stray, np.sqrt(low) * np.sqrt(high), y)
    return y


class Rosenblatt(ArrayOp):
    """Dependent scores from independent ones, given theta with a last axis of length 1.

    With ``jacobian``, their slopes along one more axis: in each score and then in theta. These
    are central differences of the transform, so they cost no evaluation of g.
    """

    __props__ = ("transform", "jacobian")

    def __init__(self, transform: Callable[[Array, Array], Array], jacobian: bool = False) -> None:
        self.transform, self.jacobian = transform, jacobian

    def make_node(self, z: Variable, theta: Variable) -> Apply:
        ndim = max(z.ndim, theta.ndim)
        z, theta = (pt.shape_padleft(x, ndim - x.ndim) for x in (z, theta))
        shape = (z + theta).type.shape + (None,) * self.jacobian
        return Apply(self, [z, theta], [pt.tensor(dtype="float64", shape=shape)])

    def compute(self, z: Array, theta: Array) -> Array:
        z, theta = np.broadcast_arrays(z, theta)
        with np.errstate(all="ignore"):
            if not self.jacobian:
                return self.transform(z, theta[..., 0])
            point = np.concatenate([z, theta[..., :1]], axis=-1)[..., None, :]
            shifts = _STEP * np.eye(point.shape[-1])
            both = np.stack([point + shifts, point - shifts])
            after, before = self.transform(both[..., :-1], both[..., -1])
            return (after - before).mT / (2 * _STEP)

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        if self.jacobian:
            return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        slopes = (Rosenblatt(self.transform, True)(*inputs) * cotangents[0][..., None]).sum(axis=-2)
        return [summed_to(inputs[0], slopes[..., :-1]), summed_to(inputs[1], slopes[..., -1:])]
