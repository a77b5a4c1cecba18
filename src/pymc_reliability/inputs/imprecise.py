"""What all imprecise nodes share, and the simplest of them: the interval."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape
from pytensor.tensor.type import TensorType

from pymc_reliability.errors import InputError
from pymc_reliability.sampling.problem import Array


class ImpreciseRV(RandomVariable):
    """A node that has a set of values and no distribution.

    It is a random variable only so that PyMC names, shapes and draws it as a node. It has no
    density and no draws, since either would average over the set in silence.
    """

    dtype = "floatX"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *args: Any) -> Any:
        raise InputError(f"An imprecise node ({cls.name}) has no draws. Use pmr.bounds.")

    def member(self, *params: Array) -> Array:
        """Some value that the node can take."""
        return params[0][..., 0] if self.ndims_params[0] else params[0]

    def make_thunk(
        self, node: Apply, storage_map: Any, compute_map: Any, *args: Any, **kwargs: Any
    ) -> Any:
        # PyMC learns a shape, for its model graph, by drawing. Any value will do for that.
        read = {x for y in storage_map if y.owner for x in y.owner.inputs}
        results = [y for y in storage_map if y not in read and isinstance(y.type, TensorType)]
        if not (results and all(y.owner and isinstance(y.owner.op, Shape) for y in results)):
            return super().make_thunk(node, storage_map, compute_map, *args, **kwargs)

        def thunk() -> None:
            rng, size, *params = (storage_map[x][0] for x in node.inputs)
            pairs = zip(params, self.ndims_params, strict=True)
            shape = np.broadcast_shapes(*(p.shape[: p.ndim - core] for p, core in pairs))
            value = np.full(shape if size is None else size, self.member(*params), self.dtype)
            for x, result in zip(node.outputs, (rng, value), strict=True):
                storage_map[x][0] = result

        return thunk


class Imprecise(Continuous):
    """Base of the imprecise nodes. It adds the node's name to errors in its arguments."""

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("observed") is not None:
            raise InputError(f"'{name}' is imprecise and cannot be observed.")
        with naming_errors(name):
            return super().__new__(cls, name, *args, **kwargs)


@contextmanager
def naming_errors(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"'{name}': {error}") from None


def refuse_density(value: Variable, *params: Variable) -> Any:
    raise InputError(
        f"'{value.name}' is imprecise and has no density. Use pmr.bounds, or give it a prior."
    )


def midpoint(size: Any, lower: Any, upper: Any) -> Any:
    middle = (lower + upper) / 2
    return middle if rv_size_is_none(size) else pt.full(size, middle)


def _is_symbolic(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_is_symbolic(each) for each in value)
    return isinstance(value, Variable) and not isinstance(value, Constant)


def known_value(value: Any) -> Array | None:
    """An argument as numbers, or None if it is missing or depends on the model."""
    if value is None or _is_symbolic(value):
        return None
    try:
        return np.asarray(value.data if isinstance(value, Constant) else value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"expected numbers or model variables, not {value!r}.") from None


def as_float(value: Any) -> Variable:
    if value is None:
        raise InputError("expected numbers or model variables, not None.")
    if (known := known_value(value)) is not None:
        return pt.as_tensor(known)
    return pt.stack([*map(as_float, value)]) if isinstance(value, list | tuple) else value


def as_level(level: Any) -> Variable:
    """The ``level=`` of a node. NaN stands for a level of its own."""
    if level is None:
        return pt.constant(np.nan, dtype="float64")
    if (known := known_value(level)) is not None and not np.all((known >= 0) & (known <= 1)):
        raise InputError(f"level must lie between 0 and 1, as a copula's elements do, not {known}.")
    return as_float(level)


def as_masses(masses: Any) -> Variable:
    known = known_value(masses)
    if known is not None:
        if known.ndim != 1 or not np.all(known >= 0):
            raise InputError(f"masses must be a list of numbers ≥ 0, not {known}.")
        if abs(known.sum() - 1) > 1e-6:
            raise InputError(f"the masses must sum to 1, but they sum to {known.sum():.8g}.")
    return as_float(masses)


def check_ends(lower: Array | None, upper: Array | None) -> None:
    if any(end is not None and not np.isfinite(end).all() for end in (lower, upper)):
        raise InputError("the ends must be finite.")
    if lower is None or upper is None:
        return
    try:
        reversed_ = np.any(lower > upper)
    except ValueError:
        raise InputError(f"the ends have shapes {lower.shape} and {upper.shape}.") from None
    if reversed_:
        raise InputError(f"the ends are reversed: lower {lower} is above upper {upper}.")


class IntervalRV(ImpreciseRV):
    name = "interval"
    signature = "(),()->()"
    _print_name: ClassVar = ("Interval", "\\operatorname{Interval}")


class Interval(Imprecise):
    """An unknown that lies between ``lower`` and ``upper``, with no distribution over the range.

    As a parameter of a distribution it makes a parametric p-box.

    Parameters
    ----------
    lower, upper : tensor_like
        The ends, which may be equal.
    """

    rv_op = IntervalRV()
    logp = refuse_density

    @classmethod
    def dist(cls, lower: Any, upper: Any, **kwargs: Any) -> Any:
        check_ends(known_value(lower), known_value(upper))
        return super().dist([as_float(lower), as_float(upper)], **kwargs)

    def support_point(rv: Any, size: Any, lower: Any, upper: Any) -> Any:
        return midpoint(size, lower, upper)


def imprecise_nodes(model: pm.Model, outputs: list[Variable]) -> list[Variable]:
    """The imprecise nodes that ``outputs`` depend on, in the model's order."""
    upstream = set(ancestors(outputs))
    return [x for x in model.root.free_RVs if x in upstream and isinstance(x.owner.op, ImpreciseRV)]
