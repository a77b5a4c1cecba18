"""Univariate laws as maps between a value and its normal score.

Each tail is computed from its own side, because Φ(z) rounds to 1 from z = 8.3.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.laws.inversion import least_integer, rising_root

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
                usable = np.flatnonzero(self.valid(*flat) & ~np.isnan(z.ravel()))
                x = np.full(z.size, np.nan)
                x[usable] = self._inverted(z.ravel()[usable], [p[usable] for p in flat])
                return x.reshape(z.shape)
            tail = special.ndtr(-np.abs(z))
            return np.asarray(np.where(z <= 0, self.ppf(tail, *params), self.isf(tail, *params)))

    def _inverted(self, z: Array, params: list[Array]) -> Array:
        def gap(x: Array, at: Array) -> Array:
            score = self.score(x, *(p[at] for p in params))
            return np.clip(score, -MAX_SCORE - 2, MAX_SCORE + 2) - z[at]

        *frame, _ = np.broadcast_arrays(*self.support(*params), *self.guess(*params), z)
        return least_integer(gap, frame[2]) if self.discrete else rising_root(gap, *frame)


def score_of_tails(cdf: Array, sf: Array) -> Array:
    score = special.ndtri(np.maximum(np.minimum(cdf, sf), 0.0))
    return np.where(cdf <= sf, score, -score)
