"""Draws that pick a mode, and then inputs at which it fails.

pf is the sum over the modes of the mean of 1/N where that mode fails, N being how many fail there.
So a draw needs the plane of its own mode alone, and the modes may be picked with any chances.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from pymc_reliability.core.arrays import Array, blocks, effective_size, resample
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.problem import GRADIENT_COST
from pymc_reliability.estimators.half_spaces.planes import (
    Modes,
    Planes,
    reliability_indices,
    toward_failure,
)
from pymc_reliability.estimators.half_spaces.shared import DEFENSIVE, ParameterDensity
from pymc_reliability.estimators.weighting.sampler import Draws

_SECANT_STEPS, _LONGEST_STEP, _ROOT_TOLERANCE = 7, 2.0, 0.1
# A curved mode's draws start this far before its root, which is only approximate.
_BEFORE_ROOT, _WIDE_ON_LINE = 0.03, 4.0
_FARTHEST, _FARTHEST_ROOT = 37.0, 12.0


@dataclass(frozen=True)
class Mixture:
    """``beta`` is each mode's reliability index, as far as it is known before a draw."""

    modes: Modes
    planes: Planes
    beta: Array
    parameters: ParameterDensity | None = None

    @property
    def cost(self) -> int:
        """The most evaluations for one draw."""
        is_linear = self.modes.series.is_linear
        needs_slope = (is_linear and self.parameters) or self.planes.coefficients is None
        return 1 + GRADIENT_COST * bool(needs_slope) + _SECANT_STEPS * (not is_linear)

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
        size = effective_size(sample.weight / sample.pf)
        density = ParameterDensity.fitted(self.parameters.axes, sample.u, sample.weight, size)
        return replace(self, parameters=density)

    def draws(self, rng: np.random.Generator, size: int) -> Iterator[Draws]:
        chances = self.chances
        which = resample(rng, chances, size)
        # N varies most with the depth behind the plane, so that is stratified.
        depth = (np.arange(size) + 1 - rng.random(size)) / size
        for block in blocks(size, self.modes.width, least=16):
            u, g, weight = self._draws(rng, which[block], depth[block])
            yield Draws(u, g, weight / chances[which[block]])

    def _draws(
        self, rng: np.random.Generator, which: Array, depth: Array
    ) -> tuple[Array, Array, Array]:
        series, rows = self.modes.series, np.arange(len(which))
        u = rng.standard_normal((len(which), self.modes.dim))
        origin, log_weight = np.zeros_like(u), np.zeros(len(u))
        if self.parameters is not None:
            origin = self.parameters.draw(rng, len(u))
            u, log_weight = self.parameters.across(u) + origin, self.parameters.log_weights(origin)
        if series.is_linear and self.parameters is not None:
            origin[:, series.parameters] = u[:, series.parameters]
            offset, slope = self.modes.slopes(origin, which)
            direction, sd = toward_failure(np.nan_to_num(slope))
            # Where the mode has no value, the draw is a plain one and weighs how often that is.
            beta = np.where(np.isnan(offset), -np.inf, reliability_indices(offset, sd))
        else:
            direction, beta = self._directions(which), self.beta[which]
        u -= np.einsum("ij,ij->i", u, direction)[:, None] * direction
        if series.is_linear:
            log_p = np.where(beta < _FARTHEST, special.log_ndtr(-beta), -np.inf)
            along = _beyond(beta, depth)
        else:
            root = self._roots(u, direction, which)
            log_p = _log_weights_on_line(along := _around(rng, root, depth), root)
        u += along[:, None] * direction
        failed = (margins := self.modes.margins(u)) <= 0
        failed[rows, which] |= series.is_linear  # whatever the rounding
        g = np.minimum(margins.min(axis=1), 0.0)
        # A draw without a value counts for every mode alike.
        share = np.where(
            np.isnan(g), 1 / series.counted.sum(), failed[rows, which] / failed.sum(axis=1).clip(1)
        )
        return u, g, np.exp(log_weight + log_p) * share

    def weights_at(self, rng: np.random.Generator, u: Array) -> Array:
        """What a lone draw of curved modes would weigh at each of these failures."""
        failed = self.modes.margins(u) <= 0
        which = np.argmax(failed * rng.uniform(0.5, 1, failed.shape), axis=1)
        along = np.einsum("ij,ij->i", u, direction := self._directions(which))
        root = self._roots(u - along[:, None] * direction, direction, which)
        logs = _log_weights_on_line(along, root)
        logs += self.parameters.log_weights(u) if self.parameters else 0.0
        return np.asarray(np.exp(logs) / self.chances[which] / failed.sum(axis=1).clip(1))

    def _directions(self, which: Array) -> Array:
        directions = self.planes.directions(which, self.modes.slopes)
        if self.parameters is None:
            return directions
        return toward_failure(-self.parameters.across(directions))[0]

    def _roots(self, u: Array, direction: Array, which: Array) -> Array:
        """About how far along each line its mode begins to fail."""
        at, slope = np.clip(self.beta[which], -3.0, _FARTHEST_ROOT), -self.planes.sd[which]
        rows, last_at, last_margin = np.arange(len(u)), at.copy(), np.full(len(u), np.nan)
        for count in range(_SECANT_STEPS):
            margins = self.modes.margins(u[rows] + at[rows, None] * direction[rows])
            margin = margins[np.arange(len(rows)), which[rows]]
            with np.errstate(all="ignore"):
                secant = (margin - last_margin[rows]) / (at - last_at)[rows]
                slope[rows] = np.where(secant < 0, secant, slope[rows])
                step = np.nan_to_num(np.clip(-margin / slope[rows], -_LONGEST_STEP, _LONGEST_STEP))
            last_at[rows], last_margin[rows] = at[rows], margin
            at[rows] = np.clip(at[rows] + step, -_FARTHEST_ROOT / 3, _FARTHEST_ROOT)
            # The first step rests on the slope at the origin, which may be far off.
            if count and not len(rows := rows[np.abs(at - last_at)[rows] > _ROOT_TOLERANCE]):
                break
        return at


def _beyond(start: Array, depth: Array) -> Array:
    """Standard normals above ``start``, with the share ``depth`` of those lying further still."""
    log_p = special.log_ndtr(-np.minimum(start, _FARTHEST))
    return np.asarray(np.maximum(-special.ndtri_exp(log_p + np.log(depth)), -_FARTHEST))


def _around(rng: np.random.Generator, root: Array, depth: Array) -> Array:
    """Draws mostly beyond each root. Some lie anywhere, so a poor root or a second one is safe."""
    choice, normals = rng.random(len(root)), rng.standard_normal(len(root))
    anywhere = np.where(choice < DEFENSIVE / 2, root - 0.5 + normals, _WIDE_ON_LINE * normals)
    return np.where(choice < DEFENSIVE, anywhere, _beyond(root - _BEFORE_ROOT, depth))


def _log_weights_on_line(along: Array, root: Array) -> Array:
    """The normal density over that of :func:`_around`."""
    start, log_normal = root - _BEFORE_ROOT, stats.norm.logpdf(along)
    beyond = np.where(along >= start, log_normal - special.log_ndtr(-start), -np.inf)
    anywhere = np.logaddexp(
        stats.norm.logpdf(along, root - 0.5), stats.norm.logpdf(along, scale=_WIDE_ON_LINE)
    )
    log_density = np.logaddexp(np.log1p(-DEFENSIVE) + beyond, np.log(DEFENSIVE / 2) + anywhere)
    return np.asarray(log_normal - log_density)
