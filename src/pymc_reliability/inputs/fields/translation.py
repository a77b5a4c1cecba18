"""The correlation of the normal field that gives a field of other marginals its own."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial.polynomial import polyval
from pytensor.graph import Variable
from scipy.interpolate import CubicSpline

from pymc_reliability.core.arrays import Array, blocks
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.traversal import is_constant
from pymc_reliability.inputs.fields.covariance import Covariance
from pymc_reliability.inputs.mehler import SCORES, hermite_coefficients, series_of, standardised

# Few smooth correlations belong to any normal field exactly. The nearest may be off by this much.
SLACK = 0.01
# Marginals whose standardised quantiles agree at these scores differ only in place and scale.
_TELLING_SCORES = np.linspace(-6, 6, 49)
_KNOTS = np.cos(np.linspace(np.pi, 0, 2001))
# Terms of Mehler's series that hold less of a variance are dropped where marginals differ.
_NEGLIGIBLE_TERMS = 1e-9


def underlying(covariance: Covariance, law: Law, params: Sequence[Variable]) -> Covariance:
    """``covariance`` has the correlation of the field itself. The variances stay as they are."""
    if not is_constant(*params):
        raise InputError(
            'correlation_of="field" needs a marginal with fixed parameters. Shift or scale the '
            "field afterwards, which keeps its correlation."
        )
    if not covariance.variance.all():
        raise InputError("cov_func has a variance of 0 at some point, and so no correlation there.")
    kinds, coefficients, shape = _kinds_of_marginal(law, evaluate(params), len(covariance.variance))
    sd = np.sqrt(covariance.variance)
    to_normal = _inverse(series_of(shape, shape, coefficients[0] ** 2))

    def between(rows: Array, columns: Array) -> Array:
        scale = np.outer(sd[rows], sd[columns])
        wanted = covariance.between(rows, columns) / scale
        if len(coefficients) == 1:
            return np.asarray(to_normal(wanted) * scale)
        found = _solved(wanted, coefficients[kinds[rows]], coefficients[kinds[columns]])
        return np.asarray(np.where(rows[:, None] == columns, 1.0, found) * scale)

    def at_lags(lags: Array) -> Array:
        assert covariance.at_lags is not None
        return np.asarray(to_normal(covariance.at_lags(lags) / sd[0] ** 2) * sd[0] ** 2)

    grid = covariance.grid if len(coefficients) == 1 else None
    return replace(covariance, between=between, grid=grid, at_lags=at_lags, slack=SLACK)


def _kinds_of_marginal(law: Law, params: Sequence[Array], size: int) -> tuple[Array, Array, Array]:
    """Each point's kind, each kind's Hermite coefficients, and the first one's quantiles."""
    columns = np.column_stack([np.broadcast_to(each, size) for each in params]).astype(float)
    distinct, which = np.unique(columns, axis=0, return_inverse=True)
    with np.errstate(all="ignore"):
        x = law.quantile(np.tile(_TELLING_SCORES, (len(distinct), 1)), *distinct.T[..., None])
        x = (x - x[:, :1]) / (x[:, -1:] - x[:, :1])
    # Steps may lie anywhere between the scores.
    telling = distinct if law.discrete else x.round(9)
    _, first, kinds = np.unique(telling, axis=0, return_index=True, return_inverse=True)

    def shape_of(row: int) -> Array:
        return standardised(law, distinct[row], "marginal", 'Leave out correlation_of="field".')

    coefficients = [
        hermite_coefficients(np.array([shape_of(row) for row in first[part]]))
        for part in blocks(len(first), len(SCORES))
    ]
    return kinds.ravel()[which.ravel()], np.concatenate(coefficients), shape_of(first[0])


def _unattainable(wanted: float, least: float, most: float) -> InputError:
    return InputError(
        f"with this marginal the field cannot have a correlation of {wanted:.4g}: it must lie "
        f"between {least:.4g} and {most:.4g}."
    )


def _inverse(series: Array) -> Callable[[Array], Array]:
    """The normal correlation as a function of the field's, where all marginals are alike."""
    found = polyval(_KNOTS, series)
    # A law with steps is flat over some of the negative correlations.
    rising = np.append(found[:-1] < np.minimum.accumulate(found[:0:-1])[::-1] - 1e-12, True)
    spline = CubicSpline(found[rising], _KNOTS[rising])

    def to_normal(wanted: Array) -> Array:
        if wanted.min() < found[0] - SLACK:
            raise _unattainable(wanted.min(), found[0], 1.0)
        return np.asarray(spline(wanted.clip(found[rising][0], None)).clip(-1, None))

    return to_normal


def _solved(wanted: Array, ours: Array, theirs: Array) -> Array:
    """By Newton's method within a bracket, for rows and columns with marginals of their own."""
    left_out = 1 - np.cumsum(np.concatenate([ours, theirs]) ** 2, axis=1).min(axis=0)
    terms = 1 + np.count_nonzero(left_out[:-1] > _NEGLIGIBLE_TERMS)

    def value_and_slope(rho: Array) -> tuple[Array, Array]:
        value, slope = np.zeros(wanted.shape), np.zeros(wanted.shape)
        for k in reversed(range(terms)):
            value, slope = value * rho + np.outer(ours[:, k], theirs[:, k]), slope * rho + value
        return value, slope

    low, high = np.full(wanted.shape, -1.0), np.ones(wanted.shape)
    least, most = value_and_slope(low)[0], value_and_slope(high)[0]
    worst = np.argmax(excess := np.maximum(least - wanted, wanted - most))
    if excess.flat[worst] > SLACK:
        raise _unattainable(wanted.flat[worst], least.flat[worst], most.flat[worst])
    wanted = wanted.clip(least, most)
    rho = np.where(wanted == most, 1.0, wanted)
    for _ in range(50):
        value, slope = value_and_slope(rho)
        is_open = np.abs(value - wanted) > 1e-12
        if not is_open.any():
            break
        low, high = np.where(value < wanted, rho, low), np.where(value < wanted, high, rho)
        with np.errstate(all="ignore"):
            step = rho - (value - wanted) / slope
        step = np.where((low <= step) & (step <= high), step, (low + high) / 2)
        rho = np.where(is_open, step, rho)
    return np.asarray(rho)
