"""Judge the value that we give an input against PyMC's ``logcdf``, and then its ``logp``.

PyMC's formulas lose accuracy in places, so a value is wrong only if one of the two says so and
neither says otherwise.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.basic import BernoulliRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneConst
from scipy import special

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.numpy_backend import NumpyFunction
from pymc_reliability.graph.check.reference import Point, Reference
from pymc_reliability.graph.laws.of_variable import LAWS

# Takes scores with a leading axis, and gives our values there, all else being held.
type Quantile = Callable[[Array], Array]

RIGHT, UNKNOWN, WRONG = 1, 0, -1

# Relative to the smaller tail. An error below this cannot show in pf.
_LEVEL_TOLERANCE = 1e-3
# What rounding leaves of a tail that is computed as 1 less the other.
_LEVEL_ROUNDING = 1e-12
_LOG_DENSITY_TOLERANCE = 0.02
_SCORE_STEP = 1e-4
# A joint density needs a Jacobian, and beyond these limits that is too slow or too rough.
_MOST_JOINT_ELEMENTS = 100
_WORST_CONDITION = 1e4
_SCORE_GRID = np.linspace(-8, 8, 1601)


class InputCheck:
    """For one input, whose distribution in PyMC is ``dist`` and whose value is like ``like``."""

    def __init__(self, reference: Reference, dist: Variable, like: Variable) -> None:
        self._reference, self._dist, self._like = reference, dist, like
        # PyMC gives some truncated counts as floats.
        base = getattr(dist.owner.op, "base_rv_op", None)
        self._discrete = "int" in dist.dtype or "int" in getattr(base, "dtype", "")
        self._joint = bool(getattr(dist.owner.op, "ndim_supp", 0))

    def is_wrong(self, point: Point, z: Array, x: Array, quantile: Quantile) -> bool:
        """``x`` is our value at the normal score ``z``."""
        with np.errstate(all="ignore"):
            if self._joint:
                return self._by_joint_density(point, z, x, quantile) == WRONG
            first = self._by_cdf(point, z, x)
            if np.all(first == RIGHT):
                return False
            by_logp = self._by_mass if self._discrete else self._by_density
            return bool(np.any(first + by_logp(point, z, x, quantile) < 0))

    def _formula(self, kind: Callable[..., Variable]) -> Callable[[Point, Array], Any]:
        value = self._like.astype(self._dist.dtype).type()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                formula = kind(self._dist, value, warn_rvs=False)
        except Exception:  # a family need not have it, and a user's may fail in any way
            return lambda point, x: np.nan
        function = self._reference.function(formula, value)

        def call(point: Point, x: Array) -> Any:
            found = function(point, np.asarray(x, value.dtype))
            return np.nan if found is None else found

        return call

    @cached_property
    def _logcdf(self) -> Callable[[Point, Array], Any]:
        return self._formula(pm.logcdf)

    @cached_property
    def _logp(self) -> Callable[[Point, Array], Any]:
        return self._formula(pm.logp)

    def _by_cdf(self, point: Point, z: Array, x: Array) -> Array:
        """Φ(z) must lie between the CDF's values on the two sides of x."""

        def excess(value: Array) -> Array:
            return _excess(self._logcdf(point, value), z)

        if self._discrete:
            below, above = excess(x - 1), excess(x)
        elif np.all(np.abs(excess(x)) <= 1):
            return np.full(z.shape, RIGHT)
        else:
            step = 1e3 * np.spacing(np.abs(x).astype(self._dist.dtype))
            below, above = excess(x - step), excess(x + step)
        known = np.isfinite(x) & ~np.isnan(below + above)
        return np.where(known, np.where((below <= 1) & (above >= -1), RIGHT, WRONG), UNKNOWN)

    def _by_density(self, point: Point, z: Array, x: Array, quantile: Quantile) -> Array:
        """f(x) dx/dz must be φ(z)."""
        steps = _SCORE_STEP * np.array([-4, -1, 1, 4]).reshape(-1, *[1] * z.ndim)
        far_below, below, above, far_above = quantile(z + steps)
        slope, coarse = (above - below) / 2, (far_above - far_below) / 8
        error = self._logp(point, x) + np.log(slope / _SCORE_STEP) - _log_normal_density(z)
        known = (np.abs(coarse / slope - 1) < 1e-3) & _is_resolved(slope, x) & ~np.isnan(error)
        return np.where(
            known, np.where(np.abs(error) < _LOG_DENSITY_TOLERANCE, RIGHT, WRONG), UNKNOWN
        )

    def _by_mass(self, point: Point, z: Array, x: Array, quantile: Quantile) -> Array:
        """The scores that lead to x must have its probability, in whatever order values come."""
        grid = _SCORE_GRID.reshape(-1, *[1] * z.ndim)
        hits = quantile(grid + np.zeros(z.shape)) == x
        cells = np.exp(_log_normal_density(grid)) * (_SCORE_GRID[1] - _SCORE_GRID[0])
        edges = np.sum(np.diff(hits, axis=0) * cells[1:], axis=0)
        mass = np.sum(hits * cells, axis=0)
        error = np.exp(self._logp(point, x)) - mass
        close = np.abs(error) <= edges + _LEVEL_TOLERANCE * mass + _LEVEL_ROUNDING
        known = hits.any(axis=0) & ~np.isnan(error)
        return np.where(known, np.where(close, RIGHT, WRONG), UNKNOWN)

    def _by_joint_density(self, point: Point, z: Array, x: Array, quantile: Quantile) -> int:
        """f(x) |det(dx/dz)| must be φ(z)."""
        if z.size > _MOST_JOINT_ELEMENTS or self._discrete:
            return UNKNOWN
        steps = _SCORE_STEP * np.multiply.outer([-4, -1, 1, 4], np.eye(z.size))
        values = quantile(z + steps.reshape(-1, *z.shape)).reshape(4, z.size, z.size)
        jacobian, coarse = (values[2] - values[1]) / 2, (values[3] - values[0]) / 8
        sizes = np.abs(jacobian).max(axis=0)
        scaled = jacobian / sizes
        if not np.all((np.abs(coarse / sizes - scaled) < 1e-6) & _is_resolved(sizes, x.ravel())):
            return UNKNOWN
        volume = np.linalg.slogdet(jacobian / _SCORE_STEP)[1]
        error = np.sum(self._logp(point, x)) + volume - np.sum(_log_normal_density(z))
        if not np.isfinite(error) or np.linalg.cond(scaled) > _WORST_CONDITION:
            return UNKNOWN
        return RIGHT if abs(error) < _LOG_DENSITY_TOLERANCE else WRONG


def _is_resolved(change: Array, x: Array) -> Array:
    """A change of a few last digits, as of a level near 1, can look smooth by chance."""
    return np.asarray(np.abs(change) > 1e3 * np.spacing(np.abs(x)))


def _excess(logcdf: Array, z: Array) -> Array:
    """By how many tolerances a CDF lies above Φ(z)."""
    tail = special.ndtr(-np.abs(z))
    gap = np.where(z <= 0, np.exp(logcdf) - tail, np.expm1(logcdf) + tail)
    return np.asarray(gap / (_LEVEL_TOLERANCE * tail + _LEVEL_ROUNDING))


class FamilyScreen:
    """The usual case made quick: many values of one plain family, in one call of its ``logcdf``."""

    def __init__(self, dist: Variable) -> None:
        value, *params = (pt.dvector() for _ in dist.owner.inputs[1:])
        template = dist.owner.op.make_node(dist.owner.inputs[0], NoneConst, *params).outputs[1]
        self._is_discrete = dist.dtype != "float64"
        self._logcdf = NumpyFunction([value, *params], [pm.logcdf(template, value)], rules=False)

    @staticmethod
    def suits(dist: Variable) -> bool:
        op = dist.owner.op
        is_plain = type(op) in LAWS and isinstance(op, RandomVariable) and dist.dtype == "float64"
        return is_plain or type(op) is BernoulliRV

    def passes(self, cases: Sequence[Sequence[Array]]) -> bool:
        """Each case is scores, our values at them, and the parameters."""
        columns = zip(*(np.broadcast_arrays(*case) for case in cases), strict=True)
        z, *arguments = (np.concatenate([x.ravel() for x in each], dtype=float) for each in columns)
        with np.errstate(all="ignore"):
            above = below = _excess(self._logcdf(*arguments)[0], z)
            if self._is_discrete:  # the level lies within the value's own step
                below = _excess(self._logcdf(arguments[0] - 1, *arguments[1:])[0], z)
            return bool(np.all((above >= -1) & (below <= 1)))


def _log_normal_density(z: Array) -> Array:
    return -(z**2 + np.log(2 * np.pi)) / 2
