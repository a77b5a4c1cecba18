"""Copula parameters from the measures of dependence that engineers have."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from scipy import optimize, special

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.of_expression import law_of_expression
from pymc_reliability.graph.traversal import draws_anew, is_random
from pymc_reliability.inputs.copulas.archimedean import ClaytonCopula, FrankCopula, GumbelCopula
from pymc_reliability.inputs.copulas.elliptical import (
    GaussianCopula,
    StudentTCopula,
    correlation_matrix,
    require_positive_definite,
)
from pymc_reliability.inputs.marginal import marginal_parts
from pymc_reliability.inputs.mehler import attainable, hermite_coefficients, series_of, standardised
from pymc_reliability.inputs.scipy_law import from_scipy, is_scipy_distribution


def from_kendall_tau(family: type, tau: Any) -> Any:
    """The parameter that gives a copula this Kendall's tau, whatever the marginals are.

    Parameters
    ----------
    family : type
        One of the five copula classes.
    tau : float or array_like
        Strictly between -1 and 1. The Gaussian and Student copulas also take a matrix.

    Returns
    -------
    float or ndarray
        ``corr`` for the Gaussian and Student copulas, and ``theta`` for the others.
    """
    tau = np.asarray(tau, dtype=float)
    elliptical = family in (GaussianCopula, StudentTCopula)
    if elliptical and tau.ndim > 1:
        corr = np.sin(np.pi / 2 * correlation_matrix(tau))
        return require_positive_definite(corr)
    if not np.all(np.abs(tau) < 1):
        raise InputError(f"tau must lie strictly between -1 and 1, not {tau}.")
    if elliptical:
        return np.sin(np.pi / 2 * tau)[()]
    if family is FrankCopula:
        return np.vectorize(_frank_theta, otypes=[float])(tau)[()]
    if family not in (ClaytonCopula, GumbelCopula):
        raise InputError(f"family must be a copula such as pmr.FrankCopula, not {family!r}.")
    if np.any(tau < 0):
        raise InputError(
            f"{family.__name__} has no negative tau. Use {-tau} and reverse one level, as in "
            "level=1 - c[0]."
        )
    return (2 * tau / (1 - tau) if family is ClaytonCopula else 1 / (1 - tau))[()]


def _frank_tau(theta: float) -> float:
    if theta < 0.1:  # the closed form cancels
        return theta / 9 - theta**3 / 900 + theta**5 / 52920
    rest = -np.expm1(-theta)
    debye = (np.pi**2 / 6 + theta * np.log(rest) - special.spence(rest)) / theta
    return 1 - 4 * (1 - debye) / theta


def _frank_theta(tau: float) -> float:
    size = abs(tau)
    return np.sign(tau) * optimize.brentq(lambda t: _frank_tau(t) - size, 0, 5 / (1 - size))


def from_pearson(corr: Any, marginals: Sequence[Variable]) -> Any:
    """The ``corr`` of the Gaussian copula that gives these Pearson correlations (Nataf's model).

    Parameters
    ----------
    corr : float or array_like
        The correlation matrix of the variables themselves, or one number for a pair.
    marginals : sequence of TensorVariable
        A scalar ``.dist()`` for each variable, with fixed parameters and a finite variance.

    Returns
    -------
    float or ndarray
        In the form in which ``corr`` was given.

    Raises
    ------
    ReliabilityError
        If the marginals cannot have these correlations. The message gives the attainable range.
    """
    wanted = correlation_matrix(corr)
    if not isinstance(marginals, Sequence) or wanted.shape != (len(marginals),) * 2:
        raise InputError(f"corr has shape {wanted.shape}, so give {len(wanted)} marginals.")
    shapes = [_standardised(dist, i) for i, dist in enumerate(marginals)]
    terms = hermite_coefficients(np.array(shapes))
    result = np.eye(len(wanted))
    for i, j in combinations(range(len(wanted)), 2):
        least, most = attainable(shapes[i], shapes[j])
        if not least < wanted[i, j] < most:
            raise InputError(
                f"Marginals {i} and {j} cannot have a Pearson correlation of {wanted[i, j]:g}: it "
                f"must lie strictly between {least:.4g} and {most:.4g}."
            )
        series = series_of(shapes[i], shapes[j], terms[i] * terms[j])
        series[0] -= wanted[i, j]
        result[i, j] = result[j, i] = optimize.brentq(polyval, -1, 1, (series,), xtol=1e-14)
    if np.linalg.eigvalsh(result).min() < 1e-14:
        raise InputError(
            "No Gaussian copula gives these marginals all of these correlations: each pair is "
            "possible, but the matrix they need is not positive definite. Weaken the strongest."
        )
    return result if np.ndim(corr) else float(result[0, 1])


def _standardised(dist: Any, index: int) -> Array:
    found = None
    dist = from_scipy(None, dist) if is_scipy_distribution(dist) else dist
    if isinstance(dist, Variable):
        drawn = is_random(dist) or draws_anew(dist)
        found = law_of_expression(dist) if drawn else marginal_parts(dist)
    if found is None or dist.ndim or any(is_random(x) for x in ancestors(found[1])):
        raise InputError(
            f"Marginal {index} must be a scalar distribution with fixed parameters, such as "
            "pm.LogNormal.dist(0, 1)."
        )
    law, params = found[0], [p.astype(float) for p in evaluate(found[1])]
    if not law.valid(*params):
        raise InputError(f"Marginal {index} is invalid: {law.name} needs {law.requirement}.")
    return standardised(law, params, f"Marginal {index}", "Use pmr.from_kendall_tau.")
