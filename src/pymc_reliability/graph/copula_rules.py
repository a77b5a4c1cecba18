"""Copulas in standard normals, by the inverse Rosenblatt transform."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.replace import _vectorize_node

from pymc_reliability.graph.law_ops import LAWS, quantile, score
from pymc_reliability.graph.laws import MAX_SCORE
from pymc_reliability.graph.level_scores import Level
from pymc_reliability.graph.lowering import Lowering, lower_random
from pymc_reliability.inputs.copulas import (
    ArchimedeanRV,
    GaussianCopulaRV,
    StudentTCopulaRV,
    has_correlation_form,
)
from pymc_reliability.sampling.problem import Array

_STEP = 1e-5


class Rosenblatt(Op):
    """Dependent scores from independent ones, given theta with a last axis of length 1.

    With ``jacobian``, their slopes along one more axis: in each score and then in theta. These
    are central differences of the transform, so they cost no evaluation of g.
    """

    __props__ = ("transform", "jacobian")

    def __init__(self, transform: Callable[[Array, Array], Array], jacobian: bool = False) -> None:
        self.transform, self.jacobian = transform, jacobian

    def make_node(self, z: Variable, theta: Variable) -> Apply:
        ndim = max(z.ndim, theta.ndim)
        z, theta = (pt.shape_padleft(x, ndim - x.ndim) for x in (z, theta))
        shape = (z + theta).type.shape + (None,) * self.jacobian
        return Apply(self, [z, theta], [pt.tensor(dtype="float64", shape=shape)])

    def compute(self, z: Array, theta: Array) -> Array:
        z, theta = np.broadcast_arrays(z, theta)
        with np.errstate(all="ignore"):
            if not self.jacobian:
                return self.transform(z, theta[..., 0])
            point = np.concatenate([z, theta[..., :1]], axis=-1)[..., None, :]
            shifts = _STEP * np.eye(point.shape[-1])
            both = np.stack([point + shifts, point - shifts])
            after, before = self.transform(both[..., :-1], both[..., -1])
            return (after - before).mT / (2 * _STEP)

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.ascontiguousarray(self.compute(*inputs))

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        if self.jacobian:
            return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]
        slopes = (Rosenblatt(self.transform, True)(*inputs) * cotangents[0][..., None]).sum(axis=-2)
        terms = []
        for x, term in zip(inputs, (slopes[..., :-1], slopes[..., -1:]), strict=True):
            spread = [axis for axis, flat in enumerate(x.broadcastable) if flat]
            terms.append(term.sum(axis=spread, keepdims=True) if spread else term)
        return terms


@_vectorize_node.register(Rosenblatt)
def _vectorize_rosenblatt(op: Rosenblatt, node: Apply, *inputs: Variable) -> Apply:
    return op.make_node(*inputs)


@lower_random.register
def _lower_archimedean(op: ArchimedeanRV, variable: Variable, lowering: Lowering) -> Variable:
    theta = lowering.lower(variable.owner.inputs[2]).astype("float64")
    shape = lowering.shape_of(variable)
    least = op.theta_floor(shape[-1])
    lowering.require(f"theta must be at least {least:g}", theta >= least)
    return Level()(Rosenblatt(op.scores)(lowering.normals(shape), theta[..., None]))


def _correlator(variable: Variable, lowering: Lowering) -> Callable[[Variable], Variable]:
    corr = lowering.lower(variable.owner.inputs[2]).astype("float64")
    factor = pt.linalg.cholesky(corr)
    lowering.require(
        "corr must be a correlation matrix: symmetric and positive definite, with a unit diagonal",
        pt.all(~pt.isnan(factor)) & has_correlation_form(corr),
    )
    if all(factor.broadcastable[:-2]):
        return lambda z: z @ factor.squeeze(tuple(range(factor.ndim - 2))).T
    return lambda z: (factor * z[..., None, :]).sum(axis=-1)


@lower_random.register
def _lower_gaussian(op: GaussianCopulaRV, variable: Variable, lowering: Lowering) -> Variable:
    correlate = _correlator(variable, lowering)
    shape = lowering.shape_of(variable)
    return Level()(pt.specify_shape(correlate(lowering.normals(shape)), shape))


@lower_random.register
def _lower_student(op: StudentTCopulaRV, variable: Variable, lowering: Lowering) -> Variable:
    correlate = _correlator(variable, lowering)
    nu = lowering.lower(variable.owner.inputs[3]).astype("float64")[..., None]
    lowering.require("nu must be above 0", nu > 0)
    shape = lowering.shape_of(variable)
    law, standard = LAWS["StudentTRV"], [pt.constant(x, dtype="float64") for x in (0, 1)]
    # Given j earlier values x, the next is Student with nu + j degrees of freedom, scaled by
    # √((nu + Σx²)/(nu + j)). Each value multiplies nu + Σx² by its own factor.
    freedom = nu + np.arange(shape[-1])
    t = quantile(law, lowering.normals(shape), [freedom, *standard]) / pt.sqrt(freedom)
    t = pt.clip(t, -1e150, 1e150)
    growth = pt.log1p(t**2)
    before = pt.minimum(pt.cumsum(growth, axis=-1) - growth, 600.0)
    x = correlate(t * pt.sqrt(nu) * pt.exp(before / 2))
    z = pt.clip(score(law, x, [nu, *standard]), -MAX_SCORE, MAX_SCORE)
    return Level()(pt.specify_shape(z, shape))
