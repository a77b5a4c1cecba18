"""A record of values as a distribution."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import Distribution
from pymc.distributions.dist_math import check_icdf_value
from pymc.distributions.transforms import _default_transform
from pytensor.graph import Variable

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.discrete_inputs import AtomicRV
from pymc_reliability.graph.laws.derived import below_atom
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.laws.of_variable import BoundLaw, law_at
from pymc_reliability.inputs.arguments import at_size, known_value
from pymc_reliability.inputs.score_transform import atoms_of, by_score


def empirical_law(values: Array, masses: Array) -> Law:
    """For distinct ``values`` in rising order. Its one parameter is a dummy."""
    up_to = np.append(0, np.cumsum(masses))
    beyond = np.append(np.cumsum(masses[::-1])[::-1], 0)
    last = len(values) - 1
    return Law(
        "Empirical",
        "weights ≥ 0",
        lambda dummy: dummy >= 0,
        lambda x, _: up_to[np.searchsorted(values, x, "right")],
        lambda x, _: beyond[np.searchsorted(values, x, "right")],
        lambda level, _: _unless_nan(
            level, values[np.minimum(np.searchsorted(up_to[1:], level), last)]
        ),
        lambda level, _: _unless_nan(
            level, values[np.minimum(np.searchsorted(-beyond[1:], -level), last)]
        ),
        lambda _: (below_atom(values[0]), values[-1]),
    )


def _unless_nan(level: Array, x: Array) -> Array:
    return np.where(np.isnan(level), np.nan, x)


class EmpiricalRV(AtomicRV):
    name = "empirical"
    signature = "(n),(n)->()"
    dtype = "floatX"
    _print_name: ClassVar = ("Empirical", "\\operatorname{Empirical}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, values: Array, masses: Array, size: Any) -> Any:
        return np.asarray(rng.choice(values.ravel(), size, p=masses.ravel()))


@law_at.register
def _law(op: EmpiricalRV, dist: Variable) -> BoundLaw:
    values, masses = (x.ravel() for x in evaluate(dist.owner.inputs[2:]))
    return empirical_law(values, masses), [pt.constant(0.0, dtype="float64")]


@atoms_of.register
def _atoms(op: EmpiricalRV, dist: Variable) -> Array:
    return evaluate([dist.owner.inputs[2]])[0].ravel()


_default_transform.register(EmpiricalRV, by_score)


def _record(values: Any, weights: Any) -> tuple[Array, Array]:
    """The distinct values in rising order, and their probabilities."""
    x, w = known_value(values), known_value(weights)
    if x is None or (w is None and weights is not None):
        raise InputError(
            "Empirical takes numbers. To draw from model variables, index them: "
            'pt.stack(values)[pm.Categorical("row", p)].'
        )
    if x.ndim != 1 or not x.size:
        raise InputError(
            f"values must be a list of one or more numbers, but they have shape {x.shape}. To draw "
            'whole rows of a table, index it: pt.as_tensor(table)[pm.Categorical("row", p)].'
        )
    if len(gaps := np.flatnonzero(~np.isfinite(x))):
        raise InputError(f"values[{gaps[0]}] is {x[gaps[0]]}. Drop the gaps in the record first.")
    w = np.ones(len(x)) if w is None else w
    if w.shape != x.shape or not (np.all(np.isfinite(w) & (w >= 0)) and w.any()):
        raise InputError(
            f"weights must be {len(x)} numbers ≥ 0, one for each value, and not all 0."
        )
    distinct, which = np.unique(x[w > 0], return_inverse=True)
    masses = np.bincount(which, w[w > 0] / w.max())
    return distinct, masses / masses.sum()


class Empirical(Distribution):
    """A record, resampled: each draw is one of ``values``.

    It never exceeds the record, so a pf that rests on rarer values than the record holds comes
    out too low. Fit a :class:`GEV` or a :class:`GeneralizedPareto` for those.

    Parameters
    ----------
    values : array_like
        The record, in any order.
    weights : array_like, optional
        How likely each value is, on any scale. By default all are alike.
    """

    rv_op = EmpiricalRV()

    @classmethod
    def dist(cls, values: Any, weights: Any = None, **kwargs: Any) -> Any:
        return super().dist([pt.as_tensor(x) for x in _record(values, weights)], **kwargs)

    def support_point(rv: Any, size: Any, values: Any, masses: Any) -> Any:
        return at_size(values.ravel()[pt.searchsorted(pt.cumsum(masses), 0.5)], size)

    def logp(value: Any, values: Any, masses: Any) -> Any:
        return pt.log(pt.sum(masses * pt.eq(value[..., None], values), axis=-1))

    def logcdf(value: Any, values: Any, masses: Any) -> Any:
        return pt.minimum(pt.log(pt.sum(masses * (values <= value[..., None]), axis=-1)), 0.0)

    def logccdf(value: Any, values: Any, masses: Any) -> Any:
        return pt.minimum(pt.log(pt.sum(masses * (values > value[..., None]), axis=-1)), 0.0)

    def icdf(value: Any, values: Any, masses: Any) -> Any:
        below = pt.sum(pt.cumsum(masses)[:-1] < value[..., None], axis=-1)
        return check_icdf_value(values.ravel()[below], value)
