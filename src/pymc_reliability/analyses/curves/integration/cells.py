"""A curve cut into cells that cover the whole line, and its integral under any law."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pymc_reliability.analyses.curves.curve import Curve, even_shares
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.status import StatusWarning

# The change in log q across a cell. The error is half of it at worst, and far less for a law
# that spans several cells.
_STEP = 0.02
# Bounds the work for a curve that falls over very many decades.
_MOST_CELLS = 4000
# Edges beyond the span, as falls in log q, which widen as they go.
_OUTSIDE_STEPS = 0.1 * np.arange(1, 100) * np.linspace(1, 4, 99)
# Bounds the memory for a large array of laws.
_CHUNK_NUMBERS = 2**21
# What the curve leaves open may be this share of pf before it is worth a warning.
TOLERATED_GAP = 0.05


class Distribution(Protocol):
    """An array of univariate laws. Each method adds a last axis to ``shape``."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def tails(self, x: Array) -> tuple[Array, Array]:
        """P(X ≤ x) and P(X > x), each accurate where it is small."""
        ...

    def atoms(self, low: float, high: float) -> Array:
        """The values in a range that may have a probability of their own, in one flat array."""
        ...


def masses(cdf: Array, sf: Array) -> Array:
    """The probability between each two cuts on the last axis, from the nearer tail."""
    return np.maximum(np.where(cdf[..., :-1] < 0.5, np.diff(cdf), -np.diff(sf)), 0.0)


@dataclass(frozen=True)
class Cells:
    """q on the cells between ``edges``, with one more cell at either end that never ends.

    ``lower`` and ``upper`` are the staircases. Outside the span they are all that monotonicity
    allows, and ``q`` goes on as a straight line in log q. Only ``known`` cells were estimated.
    """

    edges: Array
    q: Array
    lower: Array
    upper: Array
    known: Array
    draws: Array

    @property
    def rows(self) -> Array:
        """Versions of q to carry through a calculation together: see :class:`Versions`."""
        least, most = (np.where(self.known, self.q, end) for end in (self.lower, self.upper))
        return np.vstack([self.q, self.lower, self.upper, least, most, self.draws])


class Versions(NamedTuple):
    """A result for each of :attr:`Cells.rows`.

    ``least`` and ``most`` take the extremes only where the curve was not estimated.
    """

    pf: Array
    lower: Array
    upper: Array
    least: Array
    most: Array
    draws: Array

    @classmethod
    def of(cls, rows: Array) -> "Versions":
        rows = np.clip(rows, 0.0, 1.0)
        return cls(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5:])

    @property
    def cov(self) -> Array:
        with np.errstate(all="ignore"):
            cov = np.sqrt(np.mean((self.draws / self.pf - 1) ** 2, axis=0))
        return np.where(self.pf > 0, cov, np.inf)

    @property
    def doubtful(self) -> Array:
        """Where the stretches that were not estimated could change pf materially."""
        return self.most - self.least > TOLERATED_GAP * self.pf


def cells_of(curve: Curve, atoms: Array, with_draws: bool = True) -> Cells:
    """Fine cells for the curve. Each of ``atoms`` gets a tiny one, so that it is read exactly."""
    low, high = curve.y[0], curve.y[-1]
    inner = _inner_edges(curve)
    slopes = _end_slopes(curve)
    before = inner[0] - _OUTSIDE_STEPS / abs(slopes[0]) if slopes[0] else []
    after = inner[-1] + _OUTSIDE_STEPS / abs(slopes[1]) if slopes[1] else []
    atoms = np.append(atoms, [low, high])
    hair = 1e-13 * (np.abs(atoms) + 1e-3 * (high - low))
    edges = np.unique(np.concatenate([before, inner, after, atoms - hair, atoms + hair]))
    at = np.concatenate([edges[:1] - (high - low), (edges[1:] + edges[:-1]) / 2])
    at = np.append(at, edges[-1] + (high - low))
    at = at.round() if curve.integer else at
    # Rounding must not carry a value that sits on an end of the span out of it.
    under, over = at < low - hair[-2], at > high + hair[-1]

    beyond = np.where(under, (at - low) * slopes[0], np.where(over, (at - high) * slopes[1], 0.0))
    q = np.exp(np.minimum(curve(at) + beyond, 0.0))
    lower, upper = curve.staircases(at)
    riskier = {1: over, -1: under, 0: under | over}[curve.direction]
    safer = {1: under, -1: over, 0: under | over}[curve.direction]
    lower, upper = np.where(safer, 0.0, lower), np.where(riskier, 1.0, upper)
    draws = np.empty((0, len(at)))
    if with_draws:
        draws = np.exp(np.minimum(curve.posterior(at) + beyond, 0.0))
        # Outside, half the draws trust the straight line and half lie anywhere that is allowed.
        outside, shares = under | over, even_shares(len(draws[::2]))[:, None]
        ends = np.exp(curve.posterior(at[outside]))[::2]
        least, most = np.where(safer[outside], 0.0, ends), np.where(riskier[outside], 1.0, ends)
        draws[::2, outside] = least + shares * (most - least)
    return Cells(edges, q, lower, upper, curve.resolved(at) & ~under & ~over, draws)


def _inner_edges(curve: Curve) -> Array:
    y = curve.y
    if curve.integer and y[-1] - y[0] <= _MOST_CELLS:
        return np.arange(y[0] - 0.5, y[-1] + 1)
    heights = np.abs(np.diff(np.maximum(curve.log_q, -100.0)))
    counts = 2 + np.ceil(heights / max(_STEP, heights.sum() / _MOST_CELLS)).astype(int)
    pieces = [np.linspace(a, b, n + 1) for a, b, n in zip(y, y[1:], counts, strict=False)]
    edges = np.concatenate(pieces)
    return np.unique(np.append(edges.round() + 0.5, y[0] - 0.5) if curve.integer else edges)


def _end_slopes(curve: Curve) -> tuple[float, float]:
    """The slope of log q at either end, over a stretch long enough to rise above the noise."""
    slopes = []
    for order in (1, -1):
        y, log_q = curve.y[::order], curve.log_q[::order]
        far = np.abs(log_q - log_q[0]) > 1
        k = int(np.argmax(far)) if far.any() else -1
        usable = curve.direction and curve.found[::order][0]
        slopes.append(float((log_q[k] - log_q[0]) / (y[k] - y[0])) if usable else 0.0)
    return slopes[0], slopes[1]


def integral(curve: Curve, law: Distribution, with_draws: bool = True) -> Versions:
    """The mean of q under each law."""
    cells = cells_of(curve, law.atoms(curve.y[0], curve.y[-1]), with_draws)
    rows, cuts = cells.rows, np.concatenate([[-np.inf], cells.edges, [np.inf]])
    step = max(_CHUNK_NUMBERS // int(np.prod(law.shape)), 8)
    total = np.zeros((*law.shape, len(rows)))
    for start in range(0, len(cuts) - 1, step):
        total += (
            masses(*law.tails(cuts[start : start + step + 1])) @ rows[:, start : start + step].T
        )
    return Versions.of(np.moveaxis(total, -1, 0))


def outside_span(result: Versions, curve: Curve, name: str, remedy: str) -> list[StatusWarning]:
    """A warning if what was not estimated matters to any of the results."""
    if not result.doubtful.any():
        return []
    with np.errstate(all="ignore"):
        worst = np.argmax(np.where(result.doubtful, (result.most - result.least) / result.pf, 0))
    known = curve.y[curve.found]
    reach = f"only for {name} from {known[0]:.4g} to {known[-1]:.4g}" if len(known) else "nowhere"
    size = result.pf.size
    cases = (
        f" in {np.count_nonzero(result.doubtful)} of {size} cases; at worst" if size > 1 else ":"
    )
    message = (
        f"The curve is estimated {reach}, and the mass outside that span matters{cases} pf could "
        f"lie anywhere from {result.least.flat[worst]:.2g} to {result.most.flat[worst]:.2g}. "
        f"{remedy}"
    )
    return [StatusWarning("outside_span", message)]
