"""Bounds on a system's pf from the probabilities of its modes, and of pairs of them.

``side`` is −1 for a lower bound and +1 for an upper one.
"""

import numpy as np
from scipy.special import ndtr

from pymc_reliability.analyses.systems.gates import Gate
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import ModeSample
from pymc_reliability.estimators.form import both_exceed

# With fewer effective failures of a mode, its overlap with others counts as unknown.
_FEW_SAMPLES = 30


def frechet(gate: Gate, p: Array, side: int) -> Array:
    """The bound that holds whatever the dependence, for each row of mode probabilities."""
    return np.clip(_apply(frechet_piece(gate, p, side), p), 0.0, 1.0)


def _apply(pieces: Array, p: Array) -> Array:
    return np.sum(pieces[..., :-1] * p, axis=-1) + pieces[..., -1]


def frechet_piece(gate: Gate, p: Array, side: int) -> Array:
    """The bound is piecewise linear in ``p``. This is each row's piece: slopes, then a constant."""
    pieces = np.eye(p.shape[-1] + 1)
    return gate.folded(
        lambda mode: np.broadcast_to(pieces[mode], (*p.shape[:-1], len(pieces))),
        lambda each, members: _piece(each.k, np.stack(members, axis=-2), p, side),
    )[gate]


def _piece(k: int, own: Array, p: Array, side: int) -> Array:
    """From those of a gate's members.

    If k of n members fail, then of any j of them at least k − (n − j) do. The mean number that
    fail thus bounds the gate, and the best j gives Fréchet's bounds for k = 1 and for k = n.
    """
    p, one, n = p[..., None, :], np.eye(own.shape[-1])[-1], own.shape[-2]
    order = np.argsort(side * _apply(own, p), axis=-1)
    sums = np.cumsum(np.take_along_axis(own, order[..., None], axis=-2), axis=-2)
    if side > 0:
        options = sums[..., n - k :, :] / np.arange(1, k + 1)[:, None]
    else:
        options = (sums[..., k - 1 :, :] - (k - 1) * one) / np.arange(1, n - k + 2)[:, None]
    trivial = np.broadcast_to(one * (side > 0), options[..., :1, :].shape)
    options = np.concatenate([options, trivial], axis=-2)
    best = np.argmin(side * _apply(options, p), axis=-1)
    return np.take_along_axis(options, best[..., None, None], axis=-2)[..., 0, :]


def ditlevsen(p: Array, joint: Array) -> Array:
    """Both of Ditlevsen's bounds on a series system, with the likeliest modes first.

    ``joint`` holds the probabilities of pairs. One that is NaN takes its worst possible value.
    """
    order = np.argsort(-p, kind="stable")
    p, joint = p[order], joint[np.ix_(order, order)]
    least, most = np.maximum(p[:, None] + p - 1, 0.0), np.minimum(p[:, None], p)
    joint = np.clip(joint, np.minimum(least, most), most)
    overlap = np.tril(np.where(np.isnan(joint), most, joint), -1).sum(axis=1)
    largest = np.tril(np.where(np.isnan(joint), least, joint), -1).max(axis=1)
    return np.minimum([np.maximum(p - overlap, 0.0).sum(), (p - largest).sum()], 1.0)


def both_fail(beta: Array, directions: Array) -> Array:
    """For each pair of half-spaces, the probability that they share."""
    sign = np.where(beta < 0, -1.0, 1.0)
    size = np.minimum(np.abs(beta), 40.0)
    correlation = np.clip(directions @ directions.T, -1, 1) * sign[:, None] * sign
    tails = ndtr(-size)
    joint = both_exceed(size[:, None], size, correlation)
    # Where β is negative, the failures are the complement of the tail.
    first, second = beta[:, None] < 0, beta < 0
    return (
        sign[:, None] * sign * joint
        + first * sign * tails
        + second * (sign * tails)[:, None]
        + (first & second)
    )


def overlaps(modes: ModeSample) -> Array:
    """P(mode j fails | mode i does) at [i, j], from the failures of a series system.

    It is NaN where too few of them are failures of mode i.
    """
    failed = modes.margins <= 0
    weights = failed.T * (modes.sample.weight / modes.sample.pf)
    total = weights.sum(axis=1, keepdims=True)
    enough = total**2 > _FEW_SAMPLES * np.sum(weights**2, axis=1, keepdims=True)
    return np.where(enough, weights @ failed, np.nan) / np.where(enough, total, 1.0)
