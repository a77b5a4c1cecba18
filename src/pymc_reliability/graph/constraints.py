"""Transforms that narrow a variable. They change what ``pm.sample`` draws, but not our map."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered, SumTo1, _default_transform
from pytensor.graph import Variable

from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.laws.of_variable import law_of
from pymc_reliability.graph.lowering import Lowering

# A transform that cuts off no more than lies beyond this score changes nothing that matters.
_OUTERMOST_SCORE = 8.0


def own_transform(model: pm.Model, x: Variable) -> Any:
    """The variable's transform if the user chose it, and None if it is its family's."""
    transform = model.root.rvs_to_transforms.get(x)
    if transform is None:
        return None
    with warnings.catch_warnings(action="ignore"):  # PyMC gave any warning at the declaration
        usual = _default_transform(x.owner.op, x)
    # An interval's ends are given by a function, and each family has its own.
    ends = [
        getattr(getattr(each, "args_fn", None), "__code__", None) for each in (transform, usual)
    ]
    return None if type(transform) is type(usual) and ends[0] is ends[1] else transform


def outside_transform(transform: Any, x: Variable) -> Variable:
    return pt.isnan(transform.forward(x, *x.owner.inputs)).any()


def refuse_constraints(model: pm.Model, used: set[Variable], weighed: bool = False) -> None:
    """They are ``weighed`` if a likelihood has a term that rules out what they cut off."""
    for x in (x for x in model.root.free_RVs if x in used):
        if (transform := own_transform(model, x)) is not None and _narrows(transform, x, weighed):
            raise InputError(
                f"'{x.name}' has a transform ({transform.name}) that changes its prior. State the "
                "constraint in the distribution itself, with pm.Truncated or pt.sort."
            )


def _narrows(transform: Any, x: Variable, weighed: bool) -> bool:
    parts = getattr(transform, "transform_list", [transform])
    found = law_of(x)
    unbounded = found is not None and found[0].support is Law.support
    if unbounded or any(isinstance(part, Ordered | SumTo1) for part in parts):
        return True
    if weighed:
        return False
    lowering = Lowering()
    outside = lowering.lower(outside_transform(transform, x))
    corners = np.multiply.outer([-_OUTERMOST_SCORE, _OUTERMOST_SCORE], np.ones(lowering.dim))
    own = np.isin(np.arange(lowering.dim), np.r_[lowering.blocks[-1].columns])
    return any(evaluate([outside], {lowering.u: u})[0] for u in (*corners, *corners * own))
