"""What all imprecise nodes share, and the simplest of them: the interval."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_reliability.errors import InputError


class ImpreciseRV(RandomVariable):
    """A node that has a set of values and no distribution.

    It is a random variable only so that PyMC names, shapes and draws it as a node. It has no
    density and no draws, since either would average over the set in silence.
    """

    dtype = "floatX"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *args: Any) -> Any:
        raise InputError(f"An imprecise node ({cls.name}) has no draws. Use pmr.bounds.")


class Imprecise(Continuous):
    """Base of the imprecise nodes. It adds the node's name to errors in its arguments."""

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("observed") is not None:
            raise InputError(f"'{name}' is imprecise and cannot be observed.")
        try:
            return super().__new__(cls, name, *args, **kwargs)
        except InputError as error:
            raise InputError(f"'{name}': {error}") from None


def refuse_density(value: Variable, *params: Variable) -> Any:
    raise InputError(
        f"'{value.name}' is imprecise and has no density. Use pmr.bounds, or give it a prior."
    )


def midpoint(size: Any, lower: Any, upper: Any) -> Any:
    middle = (lower + upper) / 2
    return middle if rv_size_is_none(size) else pt.full(size, middle)


def as_float(value: Any) -> Variable:
    return pt.as_tensor(value if isinstance(value, Variable) else np.asarray(value, dtype=float))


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
        if not isinstance(lower, Variable) and not isinstance(upper, Variable):
            if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
                raise InputError(f"the ends must be finite, not {lower} and {upper}.")
            if np.any(np.greater(lower, upper)):
                raise InputError(f"the ends are reversed: lower {lower} is above upper {upper}.")
        return super().dist([as_float(lower), as_float(upper)], **kwargs)

    def support_point(rv: Any, size: Any, lower: Any, upper: Any) -> Any:
        return midpoint(size, lower, upper)


def imprecise_nodes(model: pm.Model, outputs: list[Variable]) -> list[Variable]:
    """The imprecise nodes that ``outputs`` depend on, in the model's order."""
    upstream = set(ancestors(outputs))
    return [x for x in model.root.free_RVs if x in upstream and isinstance(x.owner.op, ImpreciseRV)]
