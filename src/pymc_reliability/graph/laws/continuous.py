"""The laws of PyMC's continuous families, with the parameters of their Op."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
from scipy import special as sp

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.laws.derived import truncated
from pymc_reliability.graph.laws.law import Formula, Law

ROOT2 = np.sqrt(2.0)


def _positive(*_: Array) -> tuple[float, float]:
    return 0.0, np.inf


def _unit(*_: Array) -> tuple[float, float]:
    return 0.0, 1.0


def location_scale(name: str, cdf: Formula, sf: Formula, ppf: Formula, isf: Formula) -> Law:
    return Law(
        name,
        "scale > 0",
        lambda loc, scale: scale > 0,
        lambda x, loc, scale: cdf((x - loc) / scale),
        lambda x, loc, scale: sf((x - loc) / scale),
        lambda p, loc, scale: loc + scale * ppf(p),
        lambda q, loc, scale: loc + scale * isf(q),
    )


def _symmetric(name: str, cdf: Formula, ppf: Formula) -> Law:
    return location_scale(name, cdf, lambda t: cdf(-t), ppf, lambda q: -ppf(q))


def _two_shapes(name: str, *formulas: Formula, support: Formula = _positive) -> Law:
    cdf, sf, ppf, isf = formulas
    requirement = "both parameters > 0"
    return Law(name, requirement, lambda a, b: (a > 0) & (b > 0), cdf, sf, ppf, isf, support)


def _laplace_cdf(t: Array) -> Array:
    return np.where(t < 0, 0.5 * np.exp(t), 1 - 0.5 * np.exp(-t))


def _skew_laplace_cdf(t: Array, kappa: Array) -> Array:
    left = kappa**2 / (1 + kappa**2)
    return np.where(t < 0, left * np.exp(t / kappa), 1 - (1 - left) * np.exp(-t * kappa))


def _skew_laplace_ppf(p: Array, kappa: Array) -> Array:
    left = kappa**2 / (1 + kappa**2)
    return np.where(p < left, kappa * np.log(p / left), -np.log((1 - p) / (1 - left)) / kappa)


def _triangle_cdf(x: Array, a: Array, c: Array, b: Array) -> Array:
    falling = ((c - a) + (x - c) * (2 * b - x - c) / (b - c)) / (b - a)
    return np.where(x < c, (x - a) ** 2 / ((b - a) * (c - a)), falling)


def _triangle_ppf(p: Array, a: Array, c: Array, b: Array) -> Array:
    past = p * (b - a) - (c - a)
    falling = c + past / (1 + np.sqrt(1 - past / (b - c)))
    return np.where(past <= 0, a + np.sqrt(p * (b - a) * (c - a)), falling)


def _skew_t_cdf(t: Array, a: Array, b: Array) -> Array:
    root = np.sqrt(a + b + t**2)
    near_end = (a + b) / (2 * root * (root + np.abs(t)))
    return np.where(t < 0, sp.betainc(a, b, near_end), sp.betaincc(b, a, near_end))


def _skew_t_ppf(p: Array, a: Array, b: Array) -> Array:
    y, rest = sp.betaincinv(a, b, p), sp.betainccinv(b, a, p)
    return np.sqrt(a + b) * (y - rest) / (2 * np.sqrt(y * rest))


def _wald(side: int) -> Formula:
    def tail(x: Array, mu: Array, lam: Array, shift: Array) -> Array:
        root, ratio = np.sqrt(lam / (x - shift)), (x - shift) / mu
        mirror = np.exp(2 * lam / mu + sp.log_ndtr(-root * (ratio + 1)))
        return sp.ndtr(side * root * (ratio - 1)) + side * mirror

    return tail


def _ex_gaussian(side: int) -> Formula:
    def tail(x: Array, mu: Array, sigma: Array, nu: Array) -> Array:
        t, k = (x - mu) / sigma, sigma / nu
        lagged = np.where(
            t < k,
            0.5 * np.exp(-(t**2) / 2) * sp.erfcx((k - t) / ROOT2),
            np.exp(k * (k / 2 - t)) * sp.ndtr(t - k),
        )
        return sp.ndtr(side * t) - side * lagged

    return tail


def _integral(density: Callable[[Array], Array], a: Array, b: Array) -> Array:
    """Tanh-sinh quadrature, whose nodes crowd at the ends, where these densities peak."""
    t = np.linspace(-3, 3, 121).reshape(-1, *[1] * np.broadcast(a, b).ndim)
    share = sp.expit(np.pi * np.sinh(t))
    weights = 0.05 * np.pi * np.cosh(t) * share * (1 - share)
    return (b - a) * np.sum(weights * density(a + (b - a) * share), axis=0)


def _skew_normal_cdf(t: Array, alpha: Array) -> Array:
    t, alpha = np.broadcast_arrays(t, alpha)
    cdf = np.array(sp.ndtr(t) - 2 * sp.owens_t(t, alpha))
    thin = cdf < 1e-4 * sp.ndtr(t)  # the difference has cancelled
    if thin.any():
        end, a = t[thin], alpha[thin]
        reach = 9 / np.sqrt(1 + a**2)
        mass = _integral(lambda s: np.exp(-(s**2) / 2) * sp.ndtr(a * s), end - reach, end)
        cdf[thin] = mass * np.sqrt(2 / np.pi)
    return cdf


def _von_mises_cdf(x: Array, mu: Array, kappa: Array) -> Array:
    x, mu, kappa = np.broadcast_arrays(x, mu, kappa)
    turn = np.mod(mu, np.pi)
    cuts = [np.minimum(cut, x) for cut in (-np.pi, turn - np.pi, turn, np.pi)]
    mass = sum(
        _integral(lambda s: np.exp(kappa * (np.cos(s - mu) - 1)), a, b) for a, b in pairwise(cuts)
    )
    return mass / (2 * np.pi * sp.i0e(kappa))


def _rice_sf(x: Array, b: Array, sigma: Array) -> Array:
    from scipy import stats  # slow to import

    return stats.ncx2.sf((x / sigma) ** 2, 2, b**2)


def interpolated(x: Array, density: Array) -> Law:
    """The law whose density is linear between points. Its one parameter is a dummy."""

    def from_left(x: Array, density: Array) -> tuple[Formula, Formula]:
        slope = np.diff(density) / np.diff(x)
        mass = np.append(0, np.cumsum(np.diff(x) * (density[1:] + density[:-1]) / 2))

        def cdf(value: Array) -> Array:
            i = np.clip(np.searchsorted(x, value) - 1, 0, len(slope) - 1)
            return mass[i] + (value - x[i]) * (density[i] + slope[i] * (value - x[i]) / 2)

        def ppf(p: Array) -> Array:
            i = np.clip(np.searchsorted(mass, p) - 1, 0, len(slope) - 1)
            root = np.sqrt(np.maximum(density[i] ** 2 + 2 * slope[i] * (p - mass[i]), 0))
            return x[i] + 2 * (p - mass[i]) / (density[i] + root)

        return cdf, ppf

    (cdf, ppf), (sf, isf) = from_left(x, density), from_left(-x[::-1], density[::-1])
    return Law(
        "Interpolated",
        "a density ≥ 0",
        lambda least: least >= 0,
        lambda value, _: cdf(value),
        lambda value, _: sf(-value),
        lambda p, _: ppf(p),
        lambda q, _: -isf(q),
        lambda _: (x[0], x[-1]),
    )


NORMAL = _symmetric("Normal", sp.ndtr, sp.ndtri)
LOGNORMAL = Law(
    "LogNormal",
    "sigma > 0",
    NORMAL.valid,
    lambda x, mu, sigma: sp.ndtr((np.log(x) - mu) / sigma),
    lambda x, mu, sigma: sp.ndtr((mu - np.log(x)) / sigma),
    lambda p, mu, sigma: np.exp(mu + sigma * sp.ndtri(p)),
    lambda q, mu, sigma: np.exp(mu - sigma * sp.ndtri(q)),
    _positive,
)

CONTINUOUS: dict[Any, Law] = {
    pm.Normal: NORMAL,
    pm.LogNormal: LOGNORMAL,
    pm.TruncatedNormal: truncated(NORMAL),
    pm.Logistic: _symmetric("Logistic", sp.expit, sp.logit),
    pm.Laplace: _symmetric("Laplace", _laplace_cdf, lambda p: np.log(2 * p)),
    pm.Cauchy: _symmetric(
        "Cauchy", lambda t: np.arctan2(1, -t) / np.pi, lambda p: -1 / np.tan(np.pi * p)
    ),
    pm.Gumbel: location_scale(
        "Gumbel",
        lambda t: np.exp(-np.exp(-t)),
        lambda t: -np.expm1(-np.exp(-t)),
        lambda p: -np.log(-np.log(p)),
        lambda q: -np.log(-np.log1p(-q)),
    ),
    pm.Moyal: location_scale(
        "Moyal",
        lambda t: sp.erfc(np.exp(-t / 2) / ROOT2),
        lambda t: sp.erf(np.exp(-t / 2) / ROOT2),
        lambda p: -2 * np.log(ROOT2 * sp.erfcinv(p)),
        lambda q: -2 * np.log(ROOT2 * sp.erfinv(q)),
    ),
    pm.Uniform: Law(
        "Uniform",
        "lower < upper",
        lambda a, b: a < b,
        lambda x, a, b: (x - a) / (b - a),
        lambda x, a, b: (b - x) / (b - a),
        lambda p, a, b: a + p * (b - a),
        lambda q, a, b: b - q * (b - a),
        lambda a, b: (a, b),
    ),
    pm.Triangular: Law(
        "Triangular",
        "lower ≤ c ≤ upper",
        lambda a, c, b: (a <= c) & (c <= b) & (a < b),
        _triangle_cdf,
        lambda x, a, c, b: _triangle_cdf(-x, -b, -c, -a),
        _triangle_ppf,
        lambda q, a, c, b: -_triangle_ppf(q, -b, -c, -a),
        lambda a, c, b: (a, b),
    ),
    pm.Exponential: Law(
        "Exponential",
        "lam > 0",
        lambda scale: (scale > 0) & (scale < np.inf),
        lambda x, scale: -np.expm1(-x / scale),
        lambda x, scale: np.exp(-x / scale),
        lambda p, scale: -scale * np.log1p(-p),
        lambda q, scale: -scale * np.log(q),
        _positive,
    ),
    pm.Gamma: _two_shapes(
        "Gamma",
        lambda x, a, scale: sp.gammainc(a, x / scale),
        lambda x, a, scale: sp.gammaincc(a, x / scale),
        lambda p, a, scale: scale * sp.gammaincinv(a, p),
        lambda q, a, scale: scale * sp.gammainccinv(a, q),
    ),
    pm.InverseGamma: _two_shapes(
        "InverseGamma",
        lambda x, a, scale: sp.gammaincc(a, scale / x),
        lambda x, a, scale: sp.gammainc(a, scale / x),
        lambda p, a, scale: scale / sp.gammainccinv(a, p),
        lambda q, a, scale: scale / sp.gammaincinv(a, q),
    ),
    pm.Weibull: _two_shapes(
        "Weibull",
        lambda x, k, scale: -np.expm1(-((x / scale) ** k)),
        lambda x, k, scale: np.exp(-((x / scale) ** k)),
        lambda p, k, scale: scale * (-np.log1p(-p)) ** (1 / k),
        lambda q, k, scale: scale * (-np.log(q)) ** (1 / k),
    ),
    pm.Pareto: _two_shapes(
        "Pareto",
        lambda x, a, m: -np.expm1(-a * np.log(x / m)),
        lambda x, a, m: (m / x) ** a,
        lambda p, a, m: m * np.exp(-np.log1p(-p) / a),
        lambda q, a, m: m * q ** (-1 / a),
        support=lambda a, m: (m, np.inf),
    ),
    pm.Beta: _two_shapes(
        "Beta",
        lambda x, a, b: sp.betainc(a, b, x),
        lambda x, a, b: sp.betaincc(a, b, x),
        lambda p, a, b: sp.betaincinv(a, b, p),
        lambda q, a, b: sp.betainccinv(a, b, q),
        support=_unit,
    ),
    pm.Kumaraswamy: _two_shapes(
        "Kumaraswamy",
        lambda x, a, b: -np.expm1(b * np.log1p(-(x**a))),
        lambda x, a, b: (-np.expm1(a * np.log(x))) ** b,
        lambda p, a, b: (-np.expm1(np.log1p(-p) / b)) ** (1 / a),
        lambda q, a, b: np.exp(np.log1p(-(q ** (1 / b))) / a),
        support=_unit,
    ),
    pm.HalfNormal: Law(
        "HalfNormal",
        "sigma > 0",
        NORMAL.valid,
        lambda x, loc, sigma: sp.erf((x - loc) / (sigma * ROOT2)),
        lambda x, loc, sigma: sp.erfc((x - loc) / (sigma * ROOT2)),
        lambda p, loc, sigma: loc + sigma * ROOT2 * sp.erfinv(p),
        lambda q, loc, sigma: loc + sigma * ROOT2 * sp.erfcinv(q),
        lambda loc, sigma: (loc, np.inf),
    ),
    pm.HalfCauchy: Law(
        "HalfCauchy",
        "beta > 0",
        lambda beta: beta > 0,
        lambda x, beta: np.arctan2(x, beta) * 2 / np.pi,
        lambda x, beta: np.arctan2(beta, x) * 2 / np.pi,
        lambda p, beta: beta * np.tan(p * np.pi / 2),
        lambda q, beta: beta / np.tan(q * np.pi / 2),
        _positive,
    ),
    pm.HalfStudentT: _two_shapes(
        "HalfStudentT",
        lambda x, nu, sigma: sp.betainc(0.5, nu / 2, 1 / (1 + nu * (sigma / x) ** 2)),
        lambda x, nu, sigma: 2 * sp.stdtr(nu, -x / sigma),
        lambda p, nu, sigma: sigma * np.sqrt(nu / (1 / sp.betaincinv(0.5, nu / 2, p) - 1)),
        lambda q, nu, sigma: -sigma * _skew_t_ppf(q / 2, nu / 2, nu / 2),
    ),
    pm.StudentT: Law(
        "StudentT",
        "nu > 0, sigma > 0",
        lambda nu, mu, sigma: (nu > 0) & (sigma > 0),
        lambda x, nu, mu, sigma: sp.stdtr(nu, (x - mu) / sigma),
        lambda x, nu, mu, sigma: sp.stdtr(nu, (mu - x) / sigma),
        lambda p, nu, mu, sigma: mu + sigma * _skew_t_ppf(p, nu / 2, nu / 2),
        lambda q, nu, mu, sigma: mu - sigma * _skew_t_ppf(q, nu / 2, nu / 2),
    ),
    pm.SkewStudentT: Law(
        "SkewStudentT",
        "a > 0, b > 0, sigma > 0",
        lambda a, b, mu, sigma: (a > 0) & (b > 0) & (sigma > 0),
        lambda x, a, b, mu, sigma: _skew_t_cdf((x - mu) / sigma, a, b),
        lambda x, a, b, mu, sigma: _skew_t_cdf((mu - x) / sigma, b, a),
        lambda p, a, b, mu, sigma: mu + sigma * _skew_t_ppf(p, a, b),
        lambda q, a, b, mu, sigma: mu - sigma * _skew_t_ppf(q, b, a),
    ),
    pm.AsymmetricLaplace: Law(
        "AsymmetricLaplace",
        "b > 0, kappa > 0",
        lambda b, kappa, mu: (b > 0) & (kappa > 0),
        lambda x, b, kappa, mu: _skew_laplace_cdf(b * (x - mu), kappa),
        lambda x, b, kappa, mu: _skew_laplace_cdf(b * (mu - x), 1 / kappa),
        lambda p, b, kappa, mu: mu + _skew_laplace_ppf(p, kappa) / b,
        lambda q, b, kappa, mu: mu - _skew_laplace_ppf(q, 1 / kappa) / b,
    ),
    pm.Wald: Law(
        "Wald",
        "mu > 0, lam > 0",
        lambda mu, lam, shift: (mu > 0) & (lam > 0),
        _wald(1),
        _wald(-1),
        support=lambda mu, lam, shift: (shift, np.inf),
        guess=lambda mu, lam, shift: (shift + mu, mu),
    ),
    pm.ExGaussian: Law(
        "ExGaussian",
        "sigma > 0, nu > 0",
        lambda mu, sigma, nu: (sigma > 0) & (nu > 0),
        _ex_gaussian(1),
        _ex_gaussian(-1),
        guess=lambda mu, sigma, nu: (mu + nu, sigma + nu),
    ),
    pm.SkewNormal: Law(
        "SkewNormal",
        "sigma > 0",
        lambda mu, sigma, alpha: sigma > 0,
        lambda x, mu, sigma, alpha: _skew_normal_cdf((x - mu) / sigma, alpha),
        lambda x, mu, sigma, alpha: _skew_normal_cdf((mu - x) / sigma, -alpha),
        guess=lambda mu, sigma, alpha: (mu, sigma),
    ),
    pm.Rice: Law(
        "Rice",
        "nu ≥ 0, sigma > 0",
        lambda b, sigma: (b >= 0) & (sigma > 0),
        lambda x, b, sigma: sp.chndtr((x / sigma) ** 2, 2, b**2),
        _rice_sf,
        support=_positive,
        guess=lambda b, sigma: (sigma * (1 + b), sigma * (1 + b)),
    ),
    pm.VonMises: Law(
        "VonMises",
        "kappa ≥ 0",
        lambda mu, kappa: kappa >= 0,
        _von_mises_cdf,
        lambda x, mu, kappa: _von_mises_cdf(-x, -mu, kappa),
        support=lambda *_: (-np.pi, np.pi),
    ),
}

# PyTensor's own, which PyMC does not offer.
GENERALIZED_GAMMA = Law(
    "GeneralizedGamma",
    "all parameters > 0",
    lambda a, power, scale: (a > 0) & (power > 0) & (scale > 0),
    lambda x, a, power, scale: sp.gammainc(a / power, (x / scale) ** power),
    lambda x, a, power, scale: sp.gammaincc(a / power, (x / scale) ** power),
    lambda p, a, power, scale: scale * sp.gammaincinv(a / power, p) ** (1 / power),
    lambda q, a, power, scale: scale * sp.gammainccinv(a / power, q) ** (1 / power),
    _positive,
)


def _log_gamma_quantile(x: Array, log_level: Array, a: Array) -> Array:
    """Where x underflows, the CDF is x^a / Γ(a + 1)."""
    return np.where(x > 1e-100, np.log(x), (log_level + sp.gammaln(a + 1)) / a)


LOG_GAMMA = Law(
    "LogGamma",
    "alpha > 0",
    lambda a: a > 0,
    lambda y, a: sp.gammainc(a, np.exp(y)),
    lambda y, a: sp.gammaincc(a, np.exp(y)),
    lambda p, a: _log_gamma_quantile(sp.gammaincinv(a, p), np.log(p), a),
    lambda q, a: _log_gamma_quantile(sp.gammainccinv(a, q), np.log1p(-q), a),
)
