"""The law of a distribution that is written as an expression, such as a shifted Weibull.

An input like that is simply computed from its draws. A law is needed where a level is given, as in
``Marginal``, and for truncation.
"""

from math import prod

import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Variable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_reliability.graph.laws.derived import affine, censored, exponentiated
from pymc_reliability.graph.laws.from_logcdf import law_from_logcdf
from pymc_reliability.graph.laws.of_variable import BoundLaw, law_of, mixture_law, truncated_law
from pymc_reliability.graph.traversal import draws_anew, inner_outputs, is_random


def law_of_expression(x: Variable) -> BoundLaw | None:
    """The law of one draw or of a function of one, in closed form where that is known."""
    if not is_random(x):
        return _of_function(x) or law_from_logcdf(x)
    op, inputs = x.owner.op, x.owner.inputs
    if isinstance(op, TruncatedRV):
        return truncated_law(x, law_of_expression)
    if isinstance(op, MixtureRV):
        return mixture_law(x, law_of_expression)
    if isinstance(op, CensoredRV):
        base = law_of_expression(inputs[0])
        return base and (censored(base[0]), [*base[1], *inputs[1:3]])
    if (found := law_of(x)) or not isinstance(op, OpFromGraph) or op.ndim_supp != 0:
        return found
    return _of_part(inner_outputs(x.owner)[x.index]) or law_from_logcdf(x)


def _of_part(x: Variable) -> BoundLaw | None:
    return law_of_expression(x) if is_random(x) else _of_function(x)


def _of_function(x: Variable) -> BoundLaw | None:
    """For a shift, a factor or an exponential."""
    node = x.owner
    drawn = [each for each in node.inputs if draws_anew(each)] if node else []
    if len(drawn) != 1 or not isinstance(node.op, Elemwise | DimShuffle):
        return None
    if not (base := _of_part(drawn[0])):
        return None
    if isinstance(node.op, DimShuffle):
        return base if node.op.is_left_expand_dims else None
    law, params = base
    others = [each.astype("float64") for each in node.inputs if each is not drawn[0]]
    first, kind = node.inputs[0] is drawn[0], type(node.op.scalar_op)
    if kind is ps.Exp and not law.discrete:
        return exponentiated(law), params
    if kind is ps.Identity or (kind is ps.Cast and x.dtype.startswith("float")):
        return base
    if kind is ps.Add:
        shift, factor = sum(others[1:], others[0]), 1.0
    elif kind is ps.Sub:
        shift, factor = (-others[0], 1.0) if first else (others[0], -1.0)
    elif kind is ps.Mul:
        shift, factor = 0.0, prod(others[1:], start=others[0])
    elif kind is ps.TrueDiv and first:
        shift, factor = 0.0, 1 / others[0]
    elif kind is ps.Neg:
        shift, factor = 0.0, -1.0
    else:
        return None
    whole = not x.dtype.startswith("float")
    return affine(law, whole), [*params, pt.as_tensor(shift), pt.as_tensor(factor)]
