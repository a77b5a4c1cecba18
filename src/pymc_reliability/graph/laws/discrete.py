"""The laws of PyMC's discrete families, with the parameters of their Op."""

from typing import Any

import numpy as np
import pymc as pm
from scipy import special as sp

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.laws.law import Formula, Law


def _counts(*_: Array) -> tuple[float, float]:
    return 0.0, np.inf


def _summed(log_pmf: Formula, support: Formula) -> tuple[Formula, Formula]:
    """Both tails of a finite law, tabulated once for each distinct set of parameters."""

    def tail(upper: bool) -> Formula:
        def probability(k: Array, *params: Array) -> Array:
            k, *params_ = np.broadcast_arrays(k, *params)
            rows = np.stack([p.ravel() for p in params_], axis=1)
            distinct, row = np.unique(rows, axis=0, return_inverse=True)
            own = [column[:, None] for column in distinct.T]
            low, high = support(*own)
            values = np.arange(np.max(high, initial=0) + 2)
            pmf = np.where((values >= low) & (values <= high), np.exp(log_pmf(values, *own)), 0)
            table = np.cumsum(pmf[:, ::-1], axis=1)[:, ::-1] if upper else np.cumsum(pmf, axis=1)
            return table[row.reshape(k.shape), k.astype(int) + upper]

        return probability

    return tail(False), tail(True)


def _log_choose(n: Array, k: Array) -> Array:
    return -np.log1p(n) - sp.betaln(n - k + 1, k + 1)


def _beta_binomial_support(n: Array, a: Array, b: Array) -> tuple[float, Array]:
    return 0.0, n


def _urn_support(good: Array, bad: Array, n: Array) -> tuple[Array, Array]:
    return np.maximum(0, n - bad), np.minimum(n, good)


_BETA_BINOMIAL = _summed(
    lambda k, n, a, b: _log_choose(n, k) + sp.betaln(k + a, n - k + b) - sp.betaln(a, b),
    _beta_binomial_support,
)
_URN = _summed(
    lambda k, good, bad, n: (
        _log_choose(good, k) + _log_choose(bad, n - k) - _log_choose(good + bad, n)
    ),
    _urn_support,
)

DISCRETE: dict[Any, Law] = {
    pm.Bernoulli: Law(
        "Bernoulli",
        "0 ≤ p ≤ 1",
        lambda p: (p >= 0) & (p <= 1),
        lambda k, p: 1 - p,
        lambda k, p: p,
        lambda level, p: 1.0 * (level > 1 - p),
        lambda level, p: 1.0 * (level < p),
        lambda p: (0.0, 1.0),
        discrete=True,
    ),
    pm.Binomial: Law(
        "Binomial",
        "n ≥ 0, 0 ≤ p ≤ 1",
        lambda n, p: (n >= 0) & (p >= 0) & (p <= 1),
        lambda k, n, p: sp.betaincc(k + 1, n - k, p),
        lambda k, n, p: sp.betainc(k + 1, n - k, p),
        support=lambda n, p: (0.0, n),
        guess=lambda n, p: (n * p, 1.0),
        discrete=True,
    ),
    pm.Poisson: Law(
        "Poisson",
        "mu ≥ 0",
        lambda mu: mu >= 0,
        sp.pdtr,
        sp.pdtrc,
        support=_counts,
        guess=lambda mu: (mu, 1.0),
        discrete=True,
    ),
    pm.NegativeBinomial: Law(
        "NegativeBinomial",
        "n > 0, 0 < p ≤ 1",
        lambda n, p: (n > 0) & (p > 0) & (p <= 1),
        lambda k, n, p: sp.betainc(n, k + 1, p),
        lambda k, n, p: sp.betaincc(n, k + 1, p),
        support=_counts,
        guess=lambda n, p: (n * (1 - p) / p, 1.0),
        discrete=True,
    ),
    pm.Geometric: Law(
        "Geometric",
        "0 < p ≤ 1",
        lambda p: (p > 0) & (p <= 1),
        lambda k, p: -np.expm1(k * np.log1p(-p)),
        lambda k, p: np.exp(k * np.log1p(-p)),
        support=lambda p: (1.0, np.inf),
        guess=lambda p: (1 / p, 1.0),
        discrete=True,
    ),
    pm.DiscreteUniform: Law(
        "DiscreteUniform",
        "lower ≤ upper",
        lambda a, b: a <= b,
        lambda k, a, b: (k - a + 1) / (b - a + 1),
        lambda k, a, b: (b - k) / (b - a + 1),
        lambda p, a, b: a + np.floor(p * (b - a + 1)),
        lambda q, a, b: b - np.floor(q * (b - a + 1)),
        lambda a, b: (a, b),
        discrete=True,
    ),
    pm.DiscreteWeibull: Law(
        "DiscreteWeibull",
        "0 < q < 1, beta > 0",
        lambda q, beta: (q > 0) & (q < 1) & (beta > 0),
        lambda k, q, beta: -np.expm1((k + 1) ** beta * np.log(q)),
        lambda k, q, beta: q ** ((k + 1) ** beta),
        support=_counts,
        discrete=True,
    ),
    pm.BetaBinomial: Law(
        "BetaBinomial",
        "n ≥ 0, alpha > 0, beta > 0",
        lambda n, a, b: (n >= 0) & (a > 0) & (b > 0),
        *_BETA_BINOMIAL,
        support=_beta_binomial_support,
        guess=lambda n, a, b: (n * a / (a + b), 1.0),
        discrete=True,
    ),
    pm.HyperGeometric: Law(
        "HyperGeometric",
        "0 ≤ k ≤ N, 0 ≤ n ≤ N",
        lambda good, bad, n: (good >= 0) & (bad >= 0) & (n >= 0) & (n <= good + bad),
        *_URN,
        support=_urn_support,
        guess=lambda good, bad, n: (n * good / (good + bad), 1.0),
        discrete=True,
    ),
}
