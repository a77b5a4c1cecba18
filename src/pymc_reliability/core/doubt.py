"""Doubts about an estimate, and the one place where they widen its posterior.

Each stands for an error that the samples cannot measure, so each is a judgement. The functions
after :func:`widened` are for the errors of a search over parameters, and of whole curves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.status import StatusWarning

# Where nothing says how much is missing, pf may be too low by up to so many decades.
DECADES_OF_DOUBT = 3.0
# Student draws beyond this would stretch a posterior over hundreds of decades.
_FARTHEST_SCATTER = 12.0


class Doubt(NamedTuple):
    """A reason to distrust an estimate. ``ratios`` are draws of the true pf over it, if known."""

    warning: StatusWarning
    ratios: Array | None = None

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        if self.ratios is None:
            return np.asarray(10 ** rng.uniform(0, DECADES_OF_DOUBT, size))
        return rng.choice(self.ratios, size)


def widened(rng: np.random.Generator, draws: Array, pf: float, doubts: Sequence[Doubt]) -> Array:
    """Posterior ``draws`` about ``pf``, half of which the doubts share among themselves."""
    if not doubts:
        return draws
    draws = draws.copy()
    doubted = rng.permutation(len(draws))[: len(draws) // 2]
    for doubt, rows in zip(doubts, np.array_split(doubted, len(doubts)), strict=True):
        centre = draws[rows] if doubt.ratios is None else pf
        draws[rows] = np.clip(centre * doubt.draw(rng, len(rows)), TINY, 1.0)
    return draws


def raised_by_doubt(log_pf: Array, lots: Array, ceiling: float | None = None) -> Array:
    """Draws with positive ``lots``, which are uniform on ±1, rise evenly up to any ``ceiling``."""
    reach = DECADES_OF_DOUBT * np.log(10) if ceiling is None else np.log(ceiling) - log_pf
    return np.asarray(log_pf + np.maximum(lots, 0) * np.maximum(reach, 0))


def with_long_tails(log_pf: Array, lots: Array, decades: Array) -> Array:
    """By ``lots`` that are uniform on ±1, a tenth of the draws on each side spread over decades."""
    depth = np.maximum(np.abs(lots) - 0.8, 0) / 0.2
    return np.asarray(log_pf + np.sign(lots) * depth * decades * np.log(10))


def spread_of_few_samples(cov: float, ess: float) -> float:
    """The c.o.v. to assume where a reweighted estimate rests on a few failures."""
    return max(2 * cov, 2 / np.sqrt(ess))


def with_sampling_error(
    rng: np.random.Generator, draws: Array, cov: float, degrees_of_freedom: float
) -> Array:
    """``draws`` with a further, independent error that is log-Student."""
    noise = np.sqrt(np.log1p(cov**2))
    scatter = rng.standard_t(max(degrees_of_freedom, 3), len(draws))
    scatter = np.clip(scatter, -_FARTHEST_SCATTER, _FARTHEST_SCATTER)
    log = np.log(draws) + noise * (scatter + noise / 2)
    return np.maximum(np.exp(-np.abs(log)), TINY)


def shifted(rng: np.random.Generator, draws: Array, log_shift: float, error: float) -> Array:
    """``draws`` moved by ``log_shift`` ± ``error`` in their logarithm."""
    return draws * np.exp(log_shift + error * rng.standard_normal(len(draws)))


def pushed_outward(rng: np.random.Generator, draws: Array, side: int, doubt: float) -> Array:
    """For an extreme that may fall short by ``doubt`` in log pf: half the draws move outward."""
    outward = side * doubt * np.maximum(rng.standard_normal(len(draws)), 0)
    return np.clip(draws * np.exp(outward), TINY, 1.0)


def anywhere_above(rng: np.random.Generator, log_curves: Array) -> Array:
    """Draws of a curve of log pf, half of them spread evenly in the logarithm up to a pf of 1."""
    log_curves = log_curves.copy()
    log_curves[::2] *= rng.random((len(log_curves[::2]), 1))
    return log_curves


def raised_toward_end(log_curves: Array, log_pf: Array, last: Array) -> Array:
    """Draws of the falling curve ``log_pf``, raised to meet the draws ``last`` at its end.

    A region that was missed there may matter anywhere before, in proportion to the fall so far.
    """
    excess = np.log(last[: len(log_curves)]) - log_pf[-1]
    return np.maximum(log_curves, log_pf + excess[:, None] * log_pf / min(log_pf[-1], -1e-9))
