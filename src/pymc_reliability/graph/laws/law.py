"""Univariate laws as maps between a value and its normal score.

Each tail is computed from its own side, because Φ(z) rounds to 1 from z = 8.3.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymc_reliability.core.arrays import Array

type Formula = Callable[..., Any]

# Beyond this score a tail probability underflows.
MAX_SCORE = 37.0


@dataclass(frozen=True, eq=False)
class Law:
    """A family of distributions. Every formula takes its argument, then the parameters.

    ``cdf`` and ``sf`` need only hold inside ``support``. ``valid`` must use operators alone,
    since it is also applied to PyTensor variables. ``guess`` gives a rough centre and spread
    for numerical inversion, which is used where ``ppf`` and ``isf`` are missing.
    """

    name: str
    requirement: str
    valid: Formula
    cdf: Formula
    sf: Formula
    ppf: Formula | None = None
    isf: Formula | None = None
    support: Formula = lambda *_: (-np.inf, np.inf)
    guess: Formula = lambda *_: (0.0, 1.0)
    discrete: bool = False

    def tails(self, x: Array, *params: Array) -> tuple[Array, Array]:
        """P(X ≤ x) and P(X > x), each accurate where it is small."""
        lower, upper = self.support(*params)
        x = np.floor(x) if self.discrete else x
        before = x < lower if self.discrete else x <= lower
        after = x >= upper
        with np.errstate(all="ignore"):
            inside = np.clip(x, lower, upper)
            cdf, sf = self.cdf(inside, *params), self.sf(inside, *params)
        return (
            np.where(before, 0.0, np.where(after, 1.0, cdf)),
            np.where(before, 1.0, np.where(after, 0.0, sf)),
        )

    def score(self, x: Array, *params: Array) -> Array:
        """The normal score Φ⁻¹(F(x)), infinite outside the support."""
        return score_of_tails(*self.tails(x, *params))

    def quantile(self, z: Array, *params: Array) -> Array:
        """The value whose normal score is ``z``."""
        z = np.clip(z, -MAX_SCORE, MAX_SCORE)
        with np.errstate(all="ignore"):
            if self.ppf is None or self.isf is None:
                z, *params_ = np.broadcast_arrays(z, *params)
                flat = [p.ravel() for p in params_]
                search = _search_integers if self.discrete else _invert
                usable = np.flatnonzero(self.valid(*flat) & ~np.isnan(z.ravel()))
                x = np.full(z.size, np.nan)
                x[usable] = search(self, z.ravel()[usable], [p[usable] for p in flat])
                return x.reshape(z.shape)
            tail = special.ndtr(-np.abs(z))
            return np.asarray(np.where(z <= 0, self.ppf(tail, *params), self.isf(tail, *params)))


def score_of_tails(cdf: Array, sf: Array) -> Array:
    score = special.ndtri(np.maximum(np.minimum(cdf, sf), 0.0))
    return np.where(cdf <= sf, score, -score)


def _invert(law: Law, z: Array, params: list[Array]) -> Array:
    """Solve score(x) = z by the Illinois method, on a scale that stretches both tails."""
    lower, upper, centre, spread = np.broadcast_arrays(
        *law.support(*params), *law.guess(*params), z
    )[:4]

    def value(y: Array, at: Array) -> Array:
        low, high, size = lower[at], upper[at], spread[at]
        piece = (high - low) * special.expit(-np.abs(y))
        between = np.where(y < 0, low + piece, high - piece)
        unbounded = np.where(
            np.isinf(high), centre[at] + size * np.sinh(y), high - size / np.exp(y)
        )
        return np.where(
            np.isinf(low), unbounded, np.where(np.isinf(high), low + size * np.exp(y), between)
        )

    def gap(y: Array, at: Array) -> Array:
        score = law.score(value(y, at), *(p[at] for p in params))
        return np.clip(score, -MAX_SCORE - 2, MAX_SCORE + 2) - z[at]

    everyone = np.arange(z.size)
    b = np.zeros(z.size)
    fb = gap(b, everyone)
    a, fa = b.copy(), fb.copy()
    for step in 2.0 ** np.arange(10):
        at = np.flatnonzero(fa * fb > 0)
        if not at.size:
            break
        a[at], fa[at] = b[at], fb[at]
        b[at] = np.clip(b[at] - step * np.sign(fb[at]), -700, 700)
        fb[at] = gap(b[at], at)
    for iteration in range(200):
        at = np.flatnonzero((np.abs(fb) > 1e-12) & (np.abs(b - a) > 1e-14) & (fa * fb < 0))
        if not at.size:
            break
        # Secants crawl across the flat stretch between distant modes; bisection does not.
        share = 0.5 if iteration > 8 and iteration % 2 else fb[at] / (fb[at] - fa[at])
        y = b[at] + share * (a[at] - b[at])
        fy = gap(y, at)
        crossed = fy * fb[at] < 0
        a[at], fa[at] = np.where(crossed, b[at], a[at]), np.where(crossed, fb[at], fa[at] / 2)
        b[at], fb[at] = y, fy
    return np.where(np.isnan(fb), np.nan, value(b, everyone))


def _search_integers(law: Law, z: Array, params: list[Array]) -> Array:
    """The least integer whose score reaches ``z``, by doubling and then halving."""

    def reached(k: Array, at: Array) -> Array:
        return ~(law.score(k, *(p[at] for p in params)) < z[at])

    start = np.floor(np.broadcast_to(law.guess(*params)[0], z.shape))
    low, high = start - 1, start.copy()
    up, down = np.arange(z.size), np.arange(z.size)
    for step in 2.0 ** np.arange(53):
        up, down = up[~reached(high[up], up)], down[reached(low[down], down)]
        if not up.size + down.size:
            break
        low[up], high[up] = high[up], high[up] + step
        high[down], low[down] = low[down], low[down] - step
    while (at := np.flatnonzero(high - low > 1)).size:
        middle = np.floor((low[at] + high[at]) / 2)
        above = reached(middle, at)
        high[at[above]], low[at[~above]] = middle[above], middle[~above]
    return high
