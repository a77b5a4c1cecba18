"""q(y), a probability that depends on one value: its nodes, and what lies between them."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.estimators.susi.interpolation import interpolate

# Fewer than for one pf, since each is a whole curve.
CURVE_DRAWS = 1000


@dataclass(frozen=True)
class Curve:
    """log q at rising nodes ``y``, with joint posterior ``draws`` of it by (draw, node).

    Where no failure was ``found``, ``log_q`` is an upper bound. ``wiggle`` holds draws of the
    interpolation error in the middle of each interval. ``direction`` is 1 if q rises with y,
    -1 if it falls, and 0 if it does neither.
    """

    y: Array
    log_q: Array
    found: Array
    draws: Array
    wiggle: Array
    direction: int
    integer: bool = False

    def mirrored(self) -> "Curve":
        """The curve of -y."""
        return replace(
            self,
            y=0.0 - self.y[::-1],
            log_q=self.log_q[::-1],
            found=self.found[::-1],
            draws=self.draws[:, ::-1],
            wiggle=self.wiggle[:, ::-1],
            direction=-self.direction,
        )

    def _locate(self, at: Array) -> tuple[Array, Array, Array]:
        """The nodes on either side, which are one and the same at a node, and the way between."""
        at = np.clip(at, self.y[0], self.y[-1])
        left, right = np.searchsorted(self.y, at, "right") - 1, np.searchsorted(self.y, at)
        width = self.y[right] - self.y[left]
        return left, right, (at - self.y[left]) / np.where(width > 0, width, 1.0)

    def resolved(self, at: Array) -> Array:
        """Where the curve is an estimate, as opposed to an upper bound."""
        left, right, _ = self._locate(at)
        return self.found[left] & self.found[right]

    def staircases(self, at: Array) -> tuple[Array, Array]:
        """q at the lower and the higher neighbouring node, between which a monotone q lies."""
        left, right, _ = self._locate(at)
        ends = np.exp([self.log_q[left], self.log_q[right]])
        return np.where(self.resolved(at), ends.min(axis=0), 0.0), ends.max(axis=0)

    def __call__(self, at: Array) -> Array:
        """The estimate of log q."""
        left, right, _ = self._locate(at)
        bound = np.maximum(self.log_q[left], self.log_q[right])
        if not self.found.any():
            return bound
        smooth = interpolate(self.y[self.found], self.log_q[self.found], at)
        return np.minimum(np.where(self.resolved(at), smooth, bound), 0.0)

    def posterior(self, at: Array) -> Array:
        """Draws of log q, by (draw, point)."""
        left, right, way = self._locate(at)
        a, b = self.draws[:, left], self.draws[:, right]
        shift = (1 - way) * (a - self.log_q[left]) + way * (b - self.log_q[right])
        shift += 4 * way * (1 - way) * self.wiggle[:, np.minimum(left, len(self.y) - 2)]
        high = np.maximum(a, b)
        smooth = self(at) + shift
        if self.direction:
            smooth = np.clip(smooth, np.minimum(a, b), high)
        anywhere_below = high + (left != right) * np.log(even_shares(len(a)))[:, None]
        return np.minimum(np.where(self.resolved(at), smooth, anywhere_below), 0.0)

    def grid(self, points: int = 101) -> Array:
        """Evenly spaced values over the span; every integer of an integer variable, up to 501."""
        if not self.integer:
            return np.linspace(self.y[0], self.y[-1], points)
        return np.unique(np.linspace(self.y[0], self.y[-1], 501).round().astype(int))


def even_shares(size: int) -> Array:
    """Numbers that fill (0, 1) evenly, as does every run of them: the golden-ratio sequence."""
    return (0.5 + np.arange(size) * (np.sqrt(5) - 1) / 2) % 1


def spread_of_draws(log_draws: Array) -> Array:
    """The c.o.v. of a lognormal law with the spread of these draws of a logarithm."""
    return np.sqrt(np.expm1(np.minimum(np.var(log_draws, axis=0), 50.0)))


@dataclass(frozen=True)
class CurveEstimate:
    """A curve, with the labelled estimates that it was made from."""

    curve: Curve
    method: str
    parts: dict[str, Estimate]
    warnings: tuple[StatusWarning, ...] = ()
    notes: tuple[str, ...] = ()
