"""pf at other parameter values, from failures already drawn: Σ weight · f(x | θ) / h(x)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pymc_reliability.analyses.reweighting.parameter_box import Box, slopes_by_differences
from pymc_reliability.core.arrays import Array, blocks
from pymc_reliability.core.estimate import Estimate

# Below this effective size, neither an estimate nor its error bar can be believed.
FEW_SAMPLES = 25.0
# Bounds the memory of a table of samples by values of θ.
_TABLE_NUMBERS = 2**21


class ConditionalDensity(Protocol):
    """f(x | θ), for samples and parameter values that are rows of numbers."""

    def log_density(self, x: Array, thetas: Array) -> Array:
        """By row of ``thetas``, then by row of ``x``."""

    def score(self, x: Array, theta: Array) -> tuple[Array, Array] | None:
        """log f and its gradient in θ, by row of ``x``."""


class PfValues(NamedTuple):
    """For each θ. ``ess`` is the effective number of failures; with none, ``cov`` is infinite."""

    pf: Array
    cov: Array
    ess: Array

    @property
    def unsupported(self) -> Array:
        """Where too few samples carry the estimate. A large c.o.v. shows it for Markov chains."""
        return (self.ess < FEW_SAMPLES) | (self.cov > 0.5)


@dataclass(frozen=True)
class Reweighted:
    """Failures ``x`` with ``log_base`` = log(weight / h(x)), h being the law that they came from.

    ``family`` and ``n_families`` are as in ``FailureSample``. ``shared_variance`` is the run's
    relative variance that the spread between families does not show.
    """

    density: ConditionalDensity
    x: Array
    log_base: Array
    family: Array
    n_families: int
    shared_variance: float = 0.0

    @classmethod
    def of(
        cls, density: ConditionalDensity, estimate: Estimate, x: Array, log_source: Array
    ) -> "Reweighted":
        """``x`` and ``log_source``, which is log h(x), have a row for each failure of the run."""
        sample = estimate.sample
        # Where x has rounded onto the edge of its support, the ratio of densities is lost.
        rows = np.isfinite(log_source) & (sample.weight > 0)
        shared = max(estimate.cov**2 - sample.cov**2, 0.0) if sample.pf > 0 else 0.0
        log_base = np.log(sample.weight[rows]) - log_source[rows]
        return cls(density, x[rows], log_base, sample.family[rows], sample.n_families, shared)

    @classmethod
    def pooled(cls, parts: Sequence["Reweighted"], shares: Sequence[float]) -> "Reweighted":
        """The weighted mean of independent estimates."""
        fractions = np.divide(shares, np.sum(shares))
        offsets = np.cumsum([0, *(part.n_families for part in parts)])
        return cls(
            parts[0].density,
            np.concatenate([part.x for part in parts]),
            np.concatenate([p.log_base + np.log(f) for p, f in zip(parts, fractions, strict=True)]),
            np.concatenate([p.family + at for p, at in zip(parts, offsets, strict=False)]),
            int(offsets[-1]),
            float(fractions**2 @ [part.shared_variance for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.x)

    def shares(self, thetas: Array) -> tuple[Array, Array]:
        """log pf at each θ, and each sample's part of it."""
        return _normalised(self.log_base + self.density.log_density(self.x, thetas))

    def _pieces(self, thetas: Array) -> list[Array]:
        return [thetas[rows] for rows in blocks(max(len(thetas), 1), len(self), _TABLE_NUMBERS)]

    def log_pf(self, thetas: Array) -> Array:
        return np.concatenate([self.shares(piece)[0] for piece in self._pieces(thetas)])

    def at(self, thetas: Array) -> PfValues:
        columns = []
        for piece in self._pieces(thetas):
            log_pf, shares = self.shares(piece)
            found = log_pf > -np.inf
            cov = np.sqrt(self.error(shares) ** 2 + self.shared_variance)
            ess = 1 / np.where(found, np.einsum("ij,ij->i", shares, shares), np.inf)
            columns.append((np.exp(np.minimum(log_pf, 0.0)), np.where(found, cov, np.inf), ess))
        return PfValues(*(np.concatenate(column) for column in zip(*columns, strict=True)))

    def by_family(self, terms: Array) -> Array:
        """The rows of ``terms``, summed within each family that has a failure."""
        labels, index = np.unique(self.family, return_inverse=True)
        if len(labels) == len(self):
            return terms
        members = (np.ones(len(self)), (index, np.arange(len(self))))
        return (sparse.csr_array(members, (len(labels), len(self))) @ terms.T).T

    def error(self, terms: Array) -> Array:
        """The standard error of the sum of each row of ``terms``."""
        sums, n = self.by_family(terms), self.n_families
        variance = np.einsum("ij,ij->i", sums, sums) - sums.sum(axis=1) ** 2 / n
        return np.sqrt(np.maximum(variance, 0.0) * n / max(n - 1, 1))

    def difference(self, new: Array, old: Array) -> tuple[float, float]:
        """log pf at ``new`` less that at ``old``, and its error: small, as they share samples."""
        log_pf, shares = self.shares(np.array([new, old]))
        if log_pf[0] == log_pf[1]:
            return 0.0, 0.0
        return float(log_pf[0] - log_pf[1]), float(self.error(shares[:1] - shares[1:])[0])

    def slopes(self, theta: Array, box: Box) -> tuple[Array, Array]:
        """Each sample's share of pf, and its gradient of log f along the free axes of ``box``."""
        if found := self.density.score(self.x, theta):
            log_f, scores = found[0], found[1] * (box.width > 0)
        else:
            with np.errstate(invalid="ignore"):
                log_f, by_axis = slopes_by_differences(
                    lambda thetas: self.density.log_density(self.x, thetas), box, theta
                )
            scores = by_axis.T
        return _normalised((self.log_base + log_f)[None])[1][0], _finite(scores)

    def gradient(self, theta: Array) -> tuple[float, Array]:
        """log pf and its gradient in θ, for a density that has a score."""
        found = self.density.score(self.x, theta)
        assert found is not None
        log_pf, shares = _normalised((self.log_base + found[0])[None])
        return float(log_pf[0]), shares[0] @ _finite(found[1])

    def thinned(self, rng: np.random.Generator, size: int, thetas: Array) -> "Reweighted":
        """About ``size`` samples at most, kept by how much they matter at any of ``thetas``."""
        if len(self) <= size:
            return self
        relevance = np.sqrt(
            sum((self.shares(piece)[1] ** 2).sum(0) for piece in self._pieces(thetas))
        )
        relevance = relevance + 0.1 * relevance.mean() + 1e-300
        chance = np.minimum(size * relevance / relevance.sum(), 1.0)
        rows = rng.random(len(self)) < chance
        log_base = self.log_base[rows] - np.log(chance[rows])
        return replace(self, x=self.x[rows], log_base=log_base, family=self.family[rows])


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _normalised(log_terms: Array) -> tuple[Array, Array]:
    top = log_terms.max(axis=1, keepdims=True, initial=-np.inf)
    terms = np.exp(log_terms - np.where(np.isfinite(top), top, 0.0))
    total = terms.sum(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        return (top + np.log(total))[:, 0], terms / np.where(total > 0, total, 1.0)
