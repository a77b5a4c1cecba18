"""pf year by year in the parameter state model (Blandfort 2021, ch. 7).

A capacity is drawn once and a load anew each year. Year j fails if ``factor[j] * load`` reaches
the capacity. Everything is a sum of small positive terms, so nothing cancels.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import ndtr

from pymc_reliability.analyses.curves.curve import Curve
from pymc_reliability.analyses.curves.integration.cells import (
    Distribution,
    Versions,
    cells_of,
    masses,
)
from pymc_reliability.core.arrays import Array

MEASURES = ("yearly", "given_survival", "cumulative")
# Normal scores of the quadrature. Beyond them lies less than 1e-18.
_SCORES = np.arange(-9.0, 9.01, 0.1)


def _measures(weights: Array, chances: Iterable[Array]) -> Versions:
    """By (measure, year), from each year's chance of failure at each capacity of ``weights``.

    Either may have a row for each version of the curve.
    """

    def mean(values: Array) -> Array:
        return weights @ values if weights.ndim > 1 else values @ weights

    alive, years = None, []
    for chance in chances:
        alive = np.ones_like(chance) if alive is None else alive
        years.append((mean(chance), mean(chance * alive), mean(alive)))
        alive = alive * (1 - chance)
    yearly, first, survivors = np.moveaxis(np.array(years), 0, -1)
    # Eq. 7.6. Once nothing is left to survive, failure is certain.
    given_survival = np.divide(first, survivors, out=np.ones_like(first), where=survivors > 0)
    return Versions.of(np.stack([yearly, given_survival, np.cumsum(first, axis=-1)], axis=1))


def under_loads(curve: Curve, loads: Sequence[Distribution], factors: Array) -> Versions:
    """For a rising curve, which is the distribution function of the capacity."""
    years = list(zip(loads, factors, strict=True))
    atoms = [k * load.atoms(curve.y[0] / k, curve.y[-1] / k) for load, k in years]
    atoms_ = np.unique(np.concatenate(atoms))
    cells = cells_of(curve, atoms_ if len(atoms_) < 10_000 else atoms_[:0])
    weights = np.diff(np.maximum.accumulate(cells.rows, axis=1), prepend=0.0, append=1.0)
    capacities = np.concatenate([[-np.inf], cells.edges, [np.inf]])
    return _measures(weights, (load.tails(capacities / k)[1] for load, k in years))


def against_capacity(curve: Curve, capacity: Distribution, factors: Array) -> Versions:
    """For a falling curve, which is the chance that one year's load reaches a value."""
    values, weights = quadrature(capacity)
    demands = values / factors[:, None]
    cells = cells_of(curve, demands.ravel() if demands.size < 2000 else np.empty(0))
    rows = cells.rows
    return _measures(weights, (rows[:, np.searchsorted(cells.edges, each)] for each in demands))


def quadrature(law: Distribution) -> tuple[Array, Array]:
    """Values and probabilities that stand in for one law, out to nine standard scores."""
    cuts = np.unique(_quantiles(law, _SCORES))
    atoms = law.atoms(cuts[0] - 1, cuts[-1] + 1)
    if len(atoms) and len(atoms) <= 2000:
        values, cuts = atoms, (atoms[1:] + atoms[:-1]) / 2
    else:
        values, cuts = _quantiles(law, _SCORES[:-1] + 0.05), _quantiles(law, _SCORES[1:-1])
    weights = masses(*law.tails(np.concatenate([[-np.inf], cuts, [np.inf]])))
    return values[weights > 0], weights[weights > 0]


def _quantiles(law: Distribution, scores: Array) -> Array:
    """By bisection on the floating-point numbers themselves, which needs no scale or guess."""
    largest = np.array(1e300).view(np.int64)
    low, high = np.full(len(scores), -largest), np.full(len(scores), largest)

    def number(rank: Array) -> Array:
        return np.sign(rank) * np.abs(rank).view(np.float64)

    for _ in range(42):  # to ten digits
        middle = low // 2 + high // 2
        cdf, sf = law.tails(number(middle))
        reached = np.where(scores < 0, cdf >= ndtr(scores), sf <= ndtr(-scores))
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return number(high)
