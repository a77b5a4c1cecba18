"""Mehler's series: the Pearson correlation of two variables, in powers of that of their scores."""

from collections.abc import Iterable

import numpy as np
from numpy.polynomial.polynomial import polyval

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.laws.law import Law

# A grid of normal scores that holds the variance of any usual law, and the terms of the series
# that it resolves.
SCORES = np.linspace(-20, 20, 16001)
_HERMITE_TERMS = 300


def _root_weights() -> Array:
    weights = np.exp(-(SCORES**2) / 2)
    return np.sqrt(weights / weights.sum())


def standardised(law: Law, params: Iterable[Array], role: str, remedy: str) -> Array:
    """The quantiles at ``SCORES``, centred and weighted so that a dot product is a correlation."""
    x, root = law.quantile(SCORES, *params), _root_weights()
    with np.errstate(all="ignore"):
        weighted = (x - x @ root**2) * root
        weighted /= np.linalg.norm(weighted)
    if not np.sum(weighted[np.abs(SCORES) > 18] ** 2) < 1e-6:
        raise InputError(
            f"{role} ({law.name}) has no finite variance above 0, so it has no Pearson "
            f"correlation. {remedy}"
        )
    return weighted


def hermite_coefficients(shapes: Array) -> Array:
    """For each row of standardised quantiles."""
    before, present = np.zeros_like(SCORES), _root_weights()
    columns = []
    for k in range(_HERMITE_TERMS):
        columns.append(shapes @ present)
        before, present = present, (SCORES * present - np.sqrt(k) * before) / np.sqrt(k + 1)
    return np.column_stack(columns)


def attainable(first: Array, second: Array) -> tuple[float, float]:
    """The least and the greatest correlation of two rows of standardised quantiles."""
    return float(first @ second[::-1]), float(first @ second)


def series_of(first: Array, second: Array, products: Array) -> Array:
    """The ``products`` of their coefficients, and two more terms that make both ends exact.

    What the series leaves out, as it does for steps, tells only near ±1.
    """
    least, most = attainable(first, second)
    up, down = most - products.sum(), least - polyval(-1, products)
    return np.append(products, [(up + down) / 2, (up - down) / 2])
