"""Observations that are inequalities, such as a survived proof load."""

from numbers import Real

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf
from pytensor.graph import Variable
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_reliability.errors import InputError


def margins_of(condition: Variable, holds: bool = True) -> list[Variable] | None:
    """Expressions that are all ≥ 0 where a comparison, or a conjunction of them, is ``holds``.

    None if the condition is of any other form.
    """
    margins, waiting, seen = [], [(condition, holds)], set[tuple[Variable, bool]]()
    while waiting:
        if (pair := waiting.pop()) in seen:
            continue
        seen.add(pair)
        node, holds = pair[0].owner, pair[1]
        if node is None or not isinstance(node.op, DimShuffle | Elemwise | CAReduce):
            return None
        op = getattr(node.op, "scalar_op", None)
        if isinstance(op, ps.GT | ps.GE | ps.LT | ps.LE):
            left, right = (x.astype("float64") for x in node.inputs)
            margins.append(left - right if isinstance(op, ps.GT | ps.GE) == holds else right - left)
        elif isinstance(op, ps.Invert):
            waiting.append((node.inputs[0], not holds))
        elif op is None or isinstance(op, ps.AND if holds else ps.OR):
            waiting += [(x, holds) for x in reversed(node.inputs)]
        else:
            return None
    return margins


def observe_inequality(
    name: str, condition: Variable, *, sigma: float | Variable | None = None
) -> Variable:
    """Record that an inequality was seen to hold, for instance ``resistance > proof_load``.

    Parameters
    ----------
    name : str
        The name of the potential that is added to the open model.
    condition : TensorVariable
        A comparison of model variables, or several joined by ``&``. If it is an array, every
        element held.
    sigma : float or TensorVariable, optional
        The standard deviation of a normal error in each comparison, such as that of the load
        really applied. It makes the likelihood smooth, which NUTS needs.

    Returns
    -------
    TensorVariable
        The potential: 0 where the condition holds and -inf elsewhere or, with ``sigma``, the log
        probability that it was seen to hold.
    """
    if not isinstance(condition, Variable) or getattr(condition, "dtype", None) != "bool":
        raise InputError(
            f"'{name}': the condition must be a comparison of model variables, such as "
            f"resistance > 120, not {condition!r}."
        )
    if sigma is None:
        return pm.Potential(name, pt.switch(condition, np.float64(0), -np.inf))
    if not isinstance(sigma, Variable) and not (
        isinstance(sigma, Real) and 0 < float(sigma) < np.inf
    ):
        raise InputError(f"'{name}': sigma must be above 0, not {sigma!r}.")
    if (margins := margins_of(condition)) is None:
        raise InputError(
            f"'{name}': with sigma, the condition must be made of <, <=, > or >=, joined by &."
        )
    return pm.Potential(name, pt.add(*(normal_lcdf(0, sigma, x).sum() for x in margins), 0.0))
