"""A variable with a given distribution, at a level that a copula supplies."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import _vectorize_node

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.from_logcdf import NoUsableCdf
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.laws.level_scores import score_of
from pymc_reliability.graph.laws.of_expression import law_of_expression
from pymc_reliability.graph.laws.of_variable import BoundLaw
from pymc_reliability.graph.laws.ops import LawOp, Stated, quantile
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.traversal import draws_anew, is_constant, is_random
from pymc_reliability.inputs.arguments import as_level, naming_errors
from pymc_reliability.inputs.scipy_law import from_scipy, is_scipy_distribution
from pymc_reliability.inputs.wording import text_of, written_as


def as_distribution(dist: Any, role: str) -> Variable:
    """A ``.dist()``, an expression of one, or a SciPy distribution, that was given as ``role``."""
    if is_scipy_distribution(dist):
        return from_scipy(None, dist)
    model = pm.Model.get_context(error_if_none=False)
    if isinstance(dist, Variable) and model is not None and dist in model.root.basic_RVs:
        raise InputError(
            f"{role} is the model variable '{dist.name}'. Pass a .dist() in its place."
        )
    if not isinstance(dist, Variable) or not (is_random(dist) or draws_anew(dist)):
        raise InputError(
            f"{role} must be a distribution such as pm.Normal.dist(0, 1), not {dist!r}."
        )
    return dist


def univariate_law(dist: Any, role: str) -> BoundLaw:
    """The law and parameters of a distribution that the user gave as ``role``."""
    try:
        found = law_of_expression(as_distribution(dist, role))
    except NoUsableCdf as error:
        raise InputError(f"{role} {error}") from error.__cause__
    if found is None:
        raise InputError(
            f"{role} must be a univariate distribution that has a CDF, or a shift, a multiple or "
            "the exponential of one. For another function, apply it to the result."
        )
    law, params = found[0], [p.astype("float64") for p in found[1]]
    if is_constant(*params) and not np.all(law.valid(*evaluate(params))):
        raise InputError(f"{role} has invalid parameters: {law.name} needs {law.requirement}.")
    return law, params


class MarginalOp(LawOp):
    """A quantile that keeps its law in view, and is NaN where the parameters are invalid."""

    def compute(self, *inputs: Array) -> Array:
        return np.where(self.law.valid(*inputs[1:]), super().compute(*inputs), np.nan)


@_vectorize_node.register(MarginalOp)
def _vectorize_marginal(
    op: MarginalOp, node: Apply, z: Variable, *params: Variable
) -> list[Variable]:
    x = quantile(op.law, z, params)
    return [x if is_constant(*params) else pt.switch(op.law.valid(*params), x, np.nan)]


def Marginal(name: str, dist: Any, level: Any, *, dims: Any = None, **kwargs: Any) -> Variable:
    """A variable that has the distribution ``dist``, and depends on others through ``level``.

    It is the quantile of ``dist`` at that level, recorded as a deterministic of the model.

    Parameters
    ----------
    name : str
        The variable's name.
    dist : TensorVariable or SciPy distribution
        A univariate ``.dist()``, which may be shifted or scaled, as in ``20 + pm.Weibull.dist(2,
        10)``. Its parameters may be other nodes.
    level : tensor_like
        One or more elements of a copula. ``1 - c[0]`` reverses the dependence.
    dims : str or tuple of str, optional
        As for any PyMC variable.
    **kwargs
        ``shape``, to which the level and the parameters are broadcast.
    """
    with naming_errors(name):
        shape = kwargs.pop("shape", None)
        if "observed" in kwargs:
            raise InputError(
                "a Marginal cannot be observed. Observe the copula at the data's levels, and the "
                "plain distribution at the data."
            )
        if kwargs:
            raise InputError(f"Marginal takes no argument {', '.join(kwargs)}.")
        if level is None:
            raise InputError("level must be an element of a copula, such as c[0].")
        dist = as_distribution(dist, "dist")
        law, params = univariate_law(dist, "dist")
        z = score_of(as_level(level))
        stated = dist.type.shape if shape is None else tuple(np.atleast_1d(shape))
        try:
            if None in stated:
                stated = shape_of(dist)
            full = np.broadcast_shapes(stated, tuple(n or 1 for n in z.type.shape))
        except ValueError:
            raise InputError(
                f"dist has shape {stated} and level has shape {z.type.shape}; they must broadcast."
            ) from None
        if stated and full != z.type.shape:
            z = z + np.zeros(stated)
    op = MarginalOp(law, "quantile")
    x = op(z, *params)
    op.stated = Stated(name, dist, x.owner.inputs[1:])
    return written_as(pm.Deterministic(name, x, dims=dims), text_of(dist), level)


def marginal_parts(variable: Variable) -> tuple[Law, list[Variable], Variable] | None:
    """The law, the parameters and the level's normal score, if ``variable`` is a Marginal."""
    node = variable.owner
    if node is not None and isinstance(node.op, ViewOp):
        node = node.inputs[0].owner
    if node is None or not isinstance(node.op, MarginalOp):
        return None
    return node.op.law, list(node.inputs[1:]), node.inputs[0]
