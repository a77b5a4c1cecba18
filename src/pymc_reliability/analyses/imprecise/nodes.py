"""What all imprecise nodes share."""

from typing import Any, NoReturn

import numpy as np
import pymc as pm
from pymc.distributions import Continuous
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape
from pytensor.tensor.type import TensorType

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.laws.of_variable import law_at
from pymc_reliability.graph.lowering import Lowering, lower_random
from pymc_reliability.inputs.arguments import as_float, at_size, known_value, naming_errors
from pymc_reliability.inputs.wording import call_text, written_as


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
            node = super().__new__(cls, name, *args, **kwargs)
        own = {key: x for key, x in kwargs.items() if key not in ("dims", "shape", "size", "level")}
        return written_as(node, call_text(cls.__name__, *args, **own), kwargs.get("level"))


def refuse_density(value: Variable, *params: Variable) -> Any:
    raise InputError(
        f"'{value.name}' is imprecise and has no density. Use pmr.bounds, or give it a prior."
    )


def midpoint(size: Any, lower: Any, upper: Any) -> Any:
    return at_size((lower + upper) / 2, size)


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


def imprecise_nodes(model: pm.Model, outputs: list[Variable]) -> list[Variable]:
    """The imprecise nodes that ``outputs`` depend on, in the model's order."""
    upstream = set(ancestors(outputs))
    return [x for x in model.root.free_RVs if x in upstream and isinstance(x.owner.op, ImpreciseRV)]


@lower_random.register
def _lower_imprecise(op: ImpreciseRV, variable: Variable, lowering: Lowering) -> Variable:
    raise InputError(
        f"'{lowering.name}' is imprecise, so pf is a range and not one number. Use pmr.bounds, "
        "or give it a distribution."
    )


@law_at.register
def _law_of_imprecise(op: ImpreciseRV, dist: Variable) -> NoReturn:
    raise InputError(
        f"an imprecise node ({op.name}) has no one distribution. To make it depend on others, give "
        "it a level= of its own."
    )
