"""Which families to use for some failures, judged by the likelihood of rows that were held out."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import logsumexp

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.limit_state import SearchHints
from pymc_reliability.estimators.learned.families import (
    Correlated,
    Failures,
    Family,
    Fitted,
    Histograms,
    InOrder,
    Shifts,
)
from pymc_reliability.estimators.learned.tilts import Tilts, TiltTable

_FOLDS, _STACKING_STEPS = 3, 30
# A family with a smaller share is left out.
_LEAST_SHARE = 0.04
# Among more inputs a few hundred failures show no correlation, and looking for it is slow.
_MOST_CORRELATED = 300
# Shorter arrays gain nothing from being sorted.
_LEAST_SORTED = 5
# The share of draws that have one input, chosen at random, drawn anew with the second spread.
_OUTLIER_SHARE, _OUTLIER_SD = 0.12, 3.0


def families_for(dim: int, hints: SearchHints) -> list[Family]:
    shaped: Family = Correlated if dim <= _MOST_CORRELATED else Shifts
    families: list[Family] = [
        shaped,
        partial(Shifts, count=4),
        partial(Histograms, count=4),
    ]
    if hints.values is not None:
        table = TiltTable(hints.values, dim)
        families += [partial(Tilts, table=table, count=count) for count in (1, 5)]
    if arrays := [each for each in hints.arrays if each.stop - each.start >= _LEAST_SORTED]:
        families += [partial(InOrder, family=shaped, arrays=arrays, sign=sign) for sign in (1, -1)]
    return families


class Stack:
    """The mixture of the fitted ``families`` that predicts held-out failures best."""

    def __init__(self, failures: Failures, families: Sequence[Family]) -> None:
        logs, fold = np.empty((len(failures.u), len(families))), np.arange(len(failures.u)) % _FOLDS
        for held_out in (fold == each for each in range(_FOLDS)):
            for i, family in enumerate(families):
                logs[held_out, i] = family(failures.select(~held_out)).log_ratios(
                    failures.u[held_out]
                )
        ratios, shares = np.exp(logs - logs.max(axis=1, keepdims=True)), np.ones(len(families))
        for _ in range(_STACKING_STEPS):
            shares *= failures.weights / np.maximum(ratios @ shares, TINY) @ ratios
            shares /= shares.sum()
        chosen = np.flatnonzero(shares > _LEAST_SHARE)
        self._parts: list[Fitted] = [families[i](failures) for i in chosen.tolist()]
        self._parts.append(_WithOutlier(Shifts(failures)))
        own = (1 - _OUTLIER_SHARE) * shares[chosen] / shares[chosen].sum()
        self.weights = np.append(own, _OUTLIER_SHARE)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        sizes = rng.multinomial(size, self.weights)
        return np.vstack([part.draw(rng, n) for part, n in zip(self._parts, sizes, strict=True)])

    def importance_weights(self, u: Array) -> Array:
        logs = np.column_stack([part.log_ratios(u) for part in self._parts]) + np.log(self.weights)
        return np.exp(np.minimum(-logsumexp(logs, axis=1), 300.0))


class _WithOutlier:
    """Covers failures that one extreme input brings about, which are too few to be fitted."""

    def __init__(self, usual: Shifts) -> None:
        self._usual = usual

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        u = self._usual.draw(rng, size)
        u[np.arange(size), rng.integers(u.shape[1], size=size)] = rng.normal(0, _OUTLIER_SD, size)
        return u

    def log_ratios(self, u: Array) -> Array:
        [mean], [sd] = self._usual.means, self._usual.sds
        gains = (((u - mean) / sd) ** 2 - (u / _OUTLIER_SD) ** 2) / 2 + np.log(sd / _OUTLIER_SD)
        return np.asarray(self._usual.log_ratios(u) + logsumexp(gains, axis=1) - np.log(u.shape[1]))
