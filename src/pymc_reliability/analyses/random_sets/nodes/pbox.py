"""Distribution-free probability boxes."""

import inspect
from collections.abc import Iterator, Sequence
from itertools import product
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_reliability.analyses.imprecise.nodes import (
    Imprecise,
    ImpreciseRV,
    as_masses,
    check_ends,
    refuse_density,
)
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.traversal import is_constant
from pymc_reliability.inputs.arguments import as_float, as_level, known_value
from pymc_reliability.inputs.marginal import univariate_law

# Envelopes are compared at these scores. Further out, a crossing holds too little probability
# to be the user's mistake, and the focal interval simply spans both.
_SCORES = np.linspace(-6, 6, 97)
# Points for each ranged parameter, by their number, where the corners are not the envelope.
_GRID = {1: 65, 2: 17, 3: 7}
_NODE_ARGUMENTS = ("shape", "size", "rng", "return_next_rng")


class PBoxRV(ImpreciseRV):
    """The envelope of several distributions.

    ``laws`` pairs each law with its number of parameters, whose last axis runs over the members
    of that family. Then come the masses (none if it is not discretised) and the level.
    """

    __props__ = (*RandomVariable.__props__, "laws")
    name = "pbox"
    _print_name: ClassVar = ("PBox", "\\operatorname{PBox}")

    def __init__(self, laws: tuple[tuple[Law, int], ...], **kwargs: Any) -> None:
        self.laws = laws
        members = "".join(f"(m{i})," for i in range(sum(count for _, count in laws)))
        super().__init__(**kwargs | {"signature": f"{members}(n),()->()"})

    def families[T](self, params: Sequence[T]) -> Iterator[tuple[Law, Sequence[T]]]:
        start = 0
        for law, count in self.laws:
            yield law, params[start : start + count]
            start += count

    def member(self, *params: Array) -> Array:
        law, own = next(self.families(params))
        return law.quantile(np.zeros(1), *own)[..., 0]


class PBox(Imprecise):
    """Every distribution whose CDF lies between two bounds, of whatever family.

    For an unknown member of one family, give that family an :class:`Interval` parameter.

    Parameters
    ----------
    family : type, optional
        A PyMC family. The bounds are the envelope of its members within ``params``.
    left, right : TensorVariable, optional
        In place of a family, the two bounds as ``.dist()``. ``left`` has the lower quantiles.
    masses : int or array_like, optional
        Replace the p-box by its outer discretisation: this many focal intervals of equal mass,
        or intervals with these masses from low to high. It widens the bounds on pf.
    level : tensor_like, optional
        An element of a copula. By default the level is independent of all else.
    **params
        The family's parameters, each a value or a range ``(low, high)``. A tuple or list of two
        is a range, so give a fixed vector as an array.
    """

    rv_type = PBoxRV
    logp = refuse_density

    @classmethod
    def rv_op(cls, laws: tuple[tuple[Law, int], ...], *params: Variable, **kwargs: Any) -> Any:
        rng = kwargs.pop("rng", None) or pt.random.shared_rng(seed=None)
        return PBoxRV(laws)(*params, rng=rng, return_next_rng=True, **kwargs)[1]

    @classmethod
    def dist(
        cls,
        family: Any = None,
        *,
        left: Any = None,
        right: Any = None,
        masses: Any = None,
        level: Any = None,
        **params: Any,
    ) -> Any:
        kwargs = {key: params.pop(key) for key in _NODE_ARGUMENTS if key in params}
        if family is not None and left is None and right is None:
            families = [_members(family, params)]
        elif family is None and left is not None and right is not None and not params:
            families = _two_bounds(left, right)
        else:
            raise InputError("give either a family and its parameters, or both left= and right=.")
        if isinstance(masses, Integral):
            if isinstance(masses, bool) or masses < 1:
                raise InputError(f"masses must be at least 1, or a list of masses, not {masses}.")
            masses = np.full(masses, 1 / int(masses))
        laws = tuple((law, len(own)) for law, own in families)
        flat = [p for _, own in families for p in own]
        weights = as_float([]) if masses is None else as_masses(masses)
        return super().dist([laws, *flat, weights, as_level(level)], **kwargs)

    def support_point(rv: Any, size: Any, *params: Any) -> Any:
        return pt.zeros(rv.shape)


def _quantiles(law: Law, params: Sequence[Variable]) -> Array:
    """By element of the node, then by score, then by member."""
    return law.quantile(_SCORES[:, None], *(p[..., None, :] for p in evaluate(params)))


def _two_bounds(left: Any, right: Any) -> list[tuple[Law, list[Variable]]]:
    laws = [univariate_law(left, "left"), univariate_law(right, "right")]
    families = [(law, [p[..., None] for p in params]) for law, params in laws]
    if is_constant(*families[0][1], *families[1][1]):
        low, high = np.broadcast_arrays(*(_quantiles(*family) for family in families))
        crossed = low - high > 1e-9 * (np.abs(low) + np.abs(high))
        if crossed.any():
            at = tuple(np.argwhere(crossed)[crossed.sum() // 2])
            raise InputError(
                f"the envelopes cross: at the same probability, left is {low[at]:.6g} and right "
                f"is {high[at]:.6g}. No quantile of left may lie above that of right."
            )
    return families


def _members(family: Any, params: dict[str, Any]) -> tuple[Law, list[Variable]]:
    """The members that make up the envelope: the corners of the ranges, or else a grid."""
    if not isinstance(family, type) or not hasattr(family, "dist"):
        raise InputError(f"the family must be a class such as pm.Normal, not {family!r}.")
    # PyMC's families pass over a keyword that they do not know.
    known = [x for x in inspect.signature(family.dist).parameters if x not in ("args", "kwargs")]
    if unknown := sorted(set(params) - set(known)):
        raise InputError(
            f"{family.__name__} has no {', '.join(unknown)}. Its parameters are {', '.join(known)}."
        )
    ranges = {k: v for k, v in params.items() if isinstance(v, tuple | list)}
    for key, ends in ranges.items():
        if len(ends) != 2:
            raise InputError(f"{key} must be a value or a range (low, high), not {ends}.")
        try:
            check_ends(*map(known_value, ends))
        except InputError as error:
            raise InputError(f"in {key}, {error}") from None

    def on_grid(points: int) -> tuple[Law, list[Variable]]:
        shares = np.array(list(product(np.linspace(0, 1, points), repeat=len(ranges))))
        values = {k: as_float(v)[..., None] for k, v in params.items() if k not in ranges}
        for (key, ends), share in zip(ranges.items(), shares.T, strict=True):
            low, high = (as_float(end)[..., None] for end in ends)
            values[key] = low * (1 - share) + high * share
        try:
            dist = family.dist(**values)
        except TypeError as error:
            raise InputError(f"{family.__name__} needs more parameters: {error}") from None
        law, own = univariate_law(dist, "the family")
        return law, [pt.atleast_1d(p) for p in own]

    law, corners = on_grid(2)
    if law.name in ("Normal", "Gumbel", "GumbelMin", "Logistic"):
        return law, corners  # monotone in each parameter, whatever its value
    _, grid = on_grid(_GRID.get(len(ranges), 5))
    if is_constant(*corners):
        few, many = _quantiles(law, corners), _quantiles(law, grid)
        if all(np.allclose(f(few, -1), f(many, -1), rtol=1e-9, atol=0) for f in (np.min, np.max)):
            return law, corners
    return law, grid
