"""Weighted points of the failure region, and the errors of sums over them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import hypot

import numpy as np

from pymc_reliability.core.arrays import TINY, Array, resample


@dataclass(frozen=True)
class FailureSample:
    """Weighted points of the failure region: Σ weight·h(u) estimates E[h(u); g ≤ 0].

    So the weights sum to pf. Points of different ``family`` are independent, and there were
    ``n_families`` in all, counting those with no failure. ``run`` numbers the independent runs.
    """

    u: Array
    g: Array
    weight: Array
    family: Array
    run: Array
    n_families: int
    # The variance of pf over what these points suggest. Strata and further, unkept points lower it.
    variance_factor: float = 1.0

    @classmethod
    def empty(cls, dim: int, n_families: int = 1) -> "FailureSample":
        none = np.empty(0, dtype=int)
        return cls(np.empty((0, dim)), np.empty(0), np.empty(0), none, none, n_families)

    @classmethod
    def pooled(cls, parts: Sequence["FailureSample"], shares: Sequence[float]) -> "FailureSample":
        """The weighted mean of independent estimates."""
        offsets = np.cumsum([0, *(part.n_families for part in parts)])
        fractions = np.divide(shares, np.sum(shares))
        errors = np.array([part.pf * part.cov if part.pf else 0.0 for part in parts]) * fractions
        variances = (errors / max(errors.max(), TINY)) ** 2
        independent = sum(
            each / part.variance_factor for each, part in zip(variances, parts, strict=True)
        )
        return cls(
            np.concatenate([part.u for part in parts]),
            np.concatenate([part.g for part in parts]),
            np.concatenate([part.weight * f for part, f in zip(parts, fractions, strict=True)]),
            np.concatenate([part.family + at for part, at in zip(parts, offsets, strict=False)]),
            np.concatenate([part.run for part in parts]),
            int(offsets[-1]),
            float(variances.sum() / independent) if independent > 0 else 1.0,
        )

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def pf(self) -> float:
        return float(self.weight.sum())

    @cached_property
    def cov(self) -> float:
        return float(
            family_cov(self.weight, self.family, self.n_families) * self.variance_factor**0.5
        )

    @property
    def ess(self) -> float:
        return float(1 / np.sum((self.weight / self.pf) ** 2)) if self.pf > 0 else 0.0

    def select(self, rows: Array, weight: Array | None = None) -> "FailureSample":
        weight = self.weight[rows] if weight is None else weight
        return FailureSample(
            self.u[rows], self.g[rows], weight, self.family[rows], self.run[rows], self.n_families
        )

    def thinned(self, rng: np.random.Generator, size: int) -> "FailureSample":
        """At most ``size`` of the points, with the same total weight."""
        if len(self) <= size:
            return self
        rows, copies = np.unique(resample(rng, self.weight, size), return_counts=True)
        return self.select(rows, copies * (self.pf / size))


def pooled_figures(rounds: Sequence[FailureSample]) -> tuple[float, float]:
    """pf and its c.o.v. from rounds of independent draws, without copying their points."""
    size = sum(each.n_families for each in rounds)
    totals = [(each.pf * each.n_families / size, each.cov) for each in rounds if each.pf]
    pf = sum(total for total, _ in totals)
    return pf, hypot(*(total / pf * cov for total, cov in totals))


def family_cov(terms: Array, family: Array, n_families: int) -> Array:
    """The c.o.v. of ``terms.sum(axis=-1)``, for terms that are independent between families."""
    total = terms.sum(axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        error = family_error(terms / total[..., None], family, n_families)
    return np.where(total == 0, np.inf, error)


def family_error(terms: Array, family: Array, n_families: int) -> Array:
    """The standard error of ``terms.sum(axis=-1)``."""
    if not len(family):
        return np.full(terms.shape[:-1], np.nan)
    if terms.ndim == 1 and n_families < 100 * len(family):
        sums = np.bincount(family, terms)
    else:
        order = np.argsort(family, kind="stable")
        first = np.flatnonzero(np.diff(family[order], prepend=-1))
        sums = np.add.reduceat(terms[..., order], first, axis=-1)
    variance = np.sum(sums**2, axis=-1) - sums.sum(axis=-1) ** 2 / n_families
    return np.sqrt(np.maximum(variance, 0.0) * n_families / max(n_families - 1, 1))
