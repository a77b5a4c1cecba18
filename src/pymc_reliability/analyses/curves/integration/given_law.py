"""A PyMC or SciPy distribution, or a fixed value, behind one interface for integration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from scipy import stats

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import NumpyFunction, evaluate
from pymc_reliability.graph.laws.of_variable import law_of
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.traversal import is_random

type Tails = Callable[[Array], tuple[Array, Array]]

# An integer law with more values than this in range is as good as continuous.
_MOST_ATOMS = 4000
_SCIPY_FAMILIES = {"norm": "Normal", "lognorm": "LogNormal", "gumbel_r": "Gumbel"}


@dataclass(frozen=True)
class GivenLaw:
    """Laws in an array of this ``shape``. ``formula`` takes values on a leading axis.

    ``points`` are the values of a law that has only those, and ``family`` is PyMC's name for it.
    ``element`` is a quick way to the formula of one law of a vector.
    """

    shape: tuple[int, ...]
    formula: Tails
    integer: bool = False
    points: Array | None = None
    family: str = ""
    element: Callable[[int], Tails] | None = None

    def tails(self, x: Array) -> tuple[Array, Array]:
        finite = np.where(np.isfinite(x), x, 0.0)
        with np.errstate(all="ignore"):
            both = self.formula(finite.reshape(-1, *[1] * len(self.shape)))
        cdf, sf = (np.moveaxis(np.broadcast_to(p, (len(x), *self.shape)), 0, -1) for p in both)
        return np.where(np.isinf(x), x > 0, cdf), np.where(np.isinf(x), x < 0, sf)

    def atoms(self, low: float, high: float) -> Array:
        if self.points is not None:
            return np.unique(self.points)
        few = self.integer and high - low <= _MOST_ATOMS
        return np.arange(np.ceil(low), high + 1e-9) if few else np.empty(0)

    def __getitem__(self, index: int) -> "GivenLaw":
        """One law of a vector."""

        def formula(x: Array) -> tuple[Array, Array]:
            cdf, sf = self.tails(x)
            return cdf[index], sf[index]

        own = self.points is not None and self.points.shape == self.shape
        points = self.points[index] if own and self.points is not None else self.points
        quickest = self.element(index) if self.element else formula
        return GivenLaw((), quickest, self.integer, points, self.family)


def given_law(dist: Any, label: str) -> GivenLaw:
    """``label`` names the argument in errors."""
    if isinstance(dist, Variable) and any(is_random(x) for x in ancestors([dist])):
        law = _from_pymc(dist, label)
    elif isinstance(dist, stats.rv_continuous | stats.rv_discrete) and not hasattr(dist, "xk"):
        raise InputError(f"{label} needs its parameters: freeze it, as in stats.norm(10, 2).")
    elif hasattr(dist, "cdf") and (hasattr(dist, "sf") or hasattr(dist, "ccdf")):
        law = _from_scipy(dist)
    else:
        law = _fixed(evaluate([dist])[0] if isinstance(dist, Variable) else dist, label)
    if not all(law.shape):
        raise InputError(f"{label} is empty.")
    if np.isnan(law.tails(np.array([0.5, 1.0]))).any():
        raise InputError(f"{label} has invalid parameters.")
    return law


def _fixed(value: Any, label: str) -> GivenLaw:
    try:
        points = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        points = np.array(np.nan)
    if not np.isfinite(points).all():
        raise InputError(
            f"{label} must be a PyMC distribution such as pm.Normal.dist(10, 2), a frozen SciPy "
            f"distribution, or finite numbers, not {value!r}."
        )
    return GivenLaw(
        points.shape, lambda x: (1.0 * (points <= x), 1.0 * (points > x)), points=points
    )


def _from_scipy(dist: Any) -> GivenLaw:
    sf = dist.sf if hasattr(dist, "sf") else dist.ccdf
    kind = getattr(dist, "dist", dist)
    points = None
    if hasattr(kind, "xk"):
        points = kind.xk + (dist.support()[0] - kind.xk.min())
    integer = isinstance(kind, stats.rv_discrete) or "Discrete" in str(type(dist).__mro__)
    family = _SCIPY_FAMILIES.get(getattr(kind, "name", ""), "")
    shape = np.shape(dist.cdf(0.0))

    def element(index: int) -> Tails:
        args = [np.broadcast_to(p, shape)[index] for p in dist.args]
        kwds = {key: np.broadcast_to(p, shape)[index] for key, p in dist.kwds.items()}
        return lambda x: (kind.cdf(x, *args, **kwds), kind.sf(x, *args, **kwds))

    quick = element if hasattr(dist, "kwds") else None
    return GivenLaw(shape, lambda x: (dist.cdf(x), sf(x)), integer, points, family, quick)


def _from_pymc(dist: Variable, label: str) -> GivenLaw:
    inputs = [x for x in ancestors([dist]) if x is not dist and is_random(x)]
    if named := [x.name for x in inputs if x.name]:
        raise InputError(
            f"{label} depends on the random variable '{named[0]}'. Give it fixed parameters; "
            "arrays of them give one pf each."
        )
    found = law_of(dist) if is_random(dist) else None
    if found is None:
        return _from_logcdf(dist, label)
    law, nodes = found
    if any(is_random(x) for x in ancestors(nodes)):
        raise InputError(f"{label} has random parameters. Give it fixed ones.")
    params = [np.asarray(p, dtype=float) for p in evaluate(nodes)]
    if not np.all(law.valid(*params)):
        raise InputError(f"{label} has invalid parameters: {law.name} needs {law.requirement}.")
    shape = np.broadcast_shapes(shape_of(dist), *(p.shape for p in params))

    def element(index: int) -> Tails:
        own = [np.broadcast_to(p, shape)[index] for p in params]
        return lambda x: law.tails(x, *own)

    return GivenLaw(shape, lambda x: law.tails(x, *params), law.discrete, None, law.name, element)


def _from_logcdf(dist: Variable, label: str) -> GivenLaw:
    """For what PyMC can derive, such as censored and transformed variables."""
    shape = shape_of(dist)
    value = pt.tensor(dtype="float64", shape=(None, *[1] * len(shape)))
    try:
        if is_random(dist) and dist.owner.op.ndim_supp:
            raise NotImplementedError
        logs = [formula(dist, value, warn_rvs=False) for formula in (pm.logcdf, pm.logccdf)]
        if any(is_random(x) for x in ancestors(logs)):
            raise NotImplementedError
    except (NotImplementedError, RuntimeError, ValueError, TypeError):
        raise InputError(
            f"{label} must be a univariate distribution with a CDF, and PyMC has none for it. "
            "Use a standard family, or a SciPy distribution."
        ) from None
    function, integer = NumpyFunction([value], logs), not dist.dtype.startswith("float")

    def formula(x: Array) -> tuple[Array, Array]:
        log_cdf, log_sf = function(np.floor(x) if integer else x)
        return np.exp(log_cdf), np.exp(log_sf)

    return GivenLaw(shape, formula, integer)
