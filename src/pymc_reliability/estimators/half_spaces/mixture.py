"""Draws that pick a mode, and then inputs at which it fails.

pf is the sum over the modes of the mean of 1/N where that mode fails, N being how many fail there.
So a draw needs the plane of its own mode alone, and the modes may be picked with any chances.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_reliability.core.arrays import Array, effective_size, resample
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.problem import GRADIENT_COST
from pymc_reliability.estimators.half_spaces.planes import (
    Modes,
    Planes,
    blocks,
    reliability_indices,
    toward_failure,
)
from pymc_reliability.estimators.weighting.sampler import left_by_strata

# The share of draws that guard against a poor fit, and their spread in the parameters.
_DEFENSIVE, _WIDE = 0.15, 2.5
_SECANT_STEPS, _LONGEST_STEP = 3, 2.0
# A curved mode's draws start this far before its root, which is only approximate.
_BEFORE_ROOT = 0.03
_FARTHEST = 37.0


@dataclass(frozen=True)
class ParameterDensity:
    """A Gaussian, mixed with a share of the parameters' own law made wide."""

    mean: Array
    cov: Array
    wide_share: float = _DEFENSIVE

    @classmethod
    def fitted(cls, values: Array, weights: Array, size: float) -> "ParameterDensity":
        """To draws that are worth ``size`` independent ones. It errs toward being wide."""
        weights, count = weights / weights.sum(), values.shape[1]
        centred, trust = values - weights @ values, size / (size + 3 * count)
        cov = trust * (centred.T * weights) @ centred + (1 - trust) * np.eye(count)
        return cls(weights @ values, 1.15 * cov)

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """Values, and the log of their own law over this density."""
        normals = rng.standard_normal((size, len(self.mean)))
        fitted = self.mean + normals @ np.linalg.cholesky(self.cov).T
        values = np.where(rng.random((size, 1)) < self.wide_share, _WIDE * normals, fitted)
        log_density = np.logaddexp(
            np.log(self.wide_share) + stats.norm.logpdf(values, scale=_WIDE).sum(axis=1),
            np.log1p(-self.wide_share)
            + stats.multivariate_normal.logpdf(values, self.mean, self.cov),
        )
        return values, stats.norm.logpdf(values).sum(axis=1) - log_density


class Drawn(NamedTuple):
    """``undefined`` is the probability of NaN that the draws estimate, as at ``undefined_at``."""

    sample: FailureSample
    undefined: float
    undefined_at: Array


@dataclass(frozen=True)
class Mixture:
    """``beta`` is each mode's reliability index, as far as it is known before a draw."""

    modes: Modes
    planes: Planes
    beta: Array
    parameters: ParameterDensity | None = None

    @property
    def cost(self) -> int:
        """The evaluations for one draw."""
        needs_slope = self.parameters is not None or self.planes.coefficients is None
        return 1 + GRADIENT_COST * needs_slope + _SECANT_STEPS * (not self.modes.series.is_linear)

    @property
    def chances(self) -> Array:
        """Those of each mode. Unless its probability is exact, every mode keeps some."""
        series, log_p = self.modes.series, special.log_ndtr(-self.beta)
        if series.is_plane:
            return np.asarray(special.softmax(log_p))
        flatter = special.softmax(log_p / 3)
        uniform = series.counted / series.counted.sum()
        return np.asarray(0.8 * special.softmax(log_p) + 0.17 * flatter + 0.03 * uniform)

    def refitted(self, sample: FailureSample) -> "Mixture":
        if self.parameters is None or not sample.pf > 0:
            return self
        values = sample.u[:, self.modes.series.parameters]
        size = effective_size(sample.weight / sample.pf)
        return replace(self, parameters=ParameterDensity.fitted(values, sample.weight, size))

    def draw(self, rng: np.random.Generator, size: int, chains: int) -> Drawn:
        chances = self.chances
        which = resample(rng, chances, size)
        # N varies most with the depth behind the plane, so that is stratified.
        depth = (np.arange(size) + 1 - rng.random(size)) / size
        u, g, weight = np.empty((size, self.modes.dim)), np.empty(size), np.empty(size)
        for block in blocks(size, self.modes.width):
            u[block], g[block], weight[block] = self._draws(rng, which[block], depth[block])
        weight /= size * chances[which]
        lost = np.isnan(g)
        undefined, place = float(weight[lost].sum()), u[np.argmax(weight * lost)].copy()
        weight[lost] = 0.0
        family, rows = rng.permutation(size), weight > 0
        u = u if rows.all() else u[rows]
        own = g[rows], weight[rows], family[rows], family[rows] % chains
        return Drawn(FailureSample(u, *own, size, left_by_strata(weight)), undefined, place)

    def _draws(
        self, rng: np.random.Generator, which: Array, depth: Array
    ) -> tuple[Array, Array, Array]:
        series, rows = self.modes.series, np.arange(len(which))
        u = rng.standard_normal((len(which), self.modes.dim))
        if self.parameters is None:
            direction, beta = self.planes.directions(which, self.modes.slopes), self.beta[which]
            log_weight = np.zeros(len(u))
        else:
            origin = np.zeros_like(u)
            origin[:, series.parameters], log_weight = self.parameters.draw(rng, len(u))
            u[:, series.parameters] = origin[:, series.parameters]
            offset, slope = self.modes.slopes(origin, which)
            direction, sd = toward_failure(np.nan_to_num(slope))
            # Where the mode has no value, the draw is a plain one and weighs how often that is.
            beta = np.where(np.isnan(offset), -np.inf, reliability_indices(offset, sd))
        u -= np.einsum("ij,ij->i", u, direction)[:, None] * direction
        if series.is_linear:
            log_p = np.where(beta < _FARTHEST, special.log_ndtr(-beta), -np.inf)
            along = _beyond(beta, depth)
        else:
            along, log_p = _around(rng, self._roots(u, direction, which, beta), depth)
        u += along[:, None] * direction
        failed = (margins := self.modes.margins(u)) <= 0
        failed[rows, which] |= series.is_linear  # whatever the rounding
        g = np.minimum(margins.min(axis=1), 0.0)
        # A draw without a value counts for every mode alike.
        share = np.where(
            np.isnan(g), 1 / series.counted.sum(), failed[rows, which] / failed.sum(axis=1).clip(1)
        )
        return u, g, np.exp(log_weight + log_p) * share

    def _roots(self, u: Array, direction: Array, which: Array, start: Array) -> Array:
        """About how far along each line its mode begins to fail."""
        at, slope = np.clip(start, -3.0, 12.0), -self.planes.sd[which]
        before: tuple[Array, Array] | None = None
        for _ in range(_SECANT_STEPS):
            margin = self.modes.margins(u + at[:, None] * direction)[np.arange(len(u)), which]
            with np.errstate(all="ignore"):
                if before is not None:
                    secant = (margin - before[1]) / (at - before[0])
                    slope = np.where(secant < 0, secant, slope)
                step = np.nan_to_num(np.clip(-margin / slope, -_LONGEST_STEP, _LONGEST_STEP))
            before, at = (at, margin), at + step
        return at


def _beyond(start: Array, depth: Array) -> Array:
    """Standard normals above ``start``, with the share ``depth`` of those lying further still."""
    log_p = special.log_ndtr(-np.minimum(start, _FARTHEST))
    return np.asarray(np.maximum(-special.ndtri_exp(log_p + np.log(depth)), -_FARTHEST))


def _around(rng: np.random.Generator, root: Array, depth: Array) -> tuple[Array, Array]:
    """Draws mostly beyond each root, and the log of the normal density over theirs.

    Some lie anywhere, so the weights are right however poor the root.
    """
    start, anywhere = root - _BEFORE_ROOT, rng.random(len(root)) < _DEFENSIVE
    along = np.where(anywhere, rng.normal(root - 0.5), _beyond(start, depth))
    log_normal = stats.norm.logpdf(along)
    beyond = np.where(along >= start, log_normal - special.log_ndtr(-start), -np.inf)
    log_density = np.logaddexp(
        np.log1p(-_DEFENSIVE) + beyond, np.log(_DEFENSIVE) + stats.norm.logpdf(along, root - 0.5)
    )
    return along, log_normal - log_density
