"""Rules that lower categories and PyMC's joint distributions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import LKJCorrRV, StickBreakingWeightsRV, _LKJCholeskyCovRV
from pytensor.graph import Variable
from pytensor.tensor.random import basic as rv
from pytensor.tensor.type_other import NoneTypeT

from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.backends.stabilising import known_to_be_stable
from pymc_reliability.graph.laws.continuous import CONTINUOUS, LOG_GAMMA
from pymc_reliability.graph.laws.discrete import DISCRETE
from pymc_reliability.graph.laws.ops import categorical, quantile
from pymc_reliability.graph.lowering import Lowering, Scored, lower_random
from pymc_reliability.graph.traversal import is_constant

# The share of each variance that is added to a covariance which rounding has made singular.
JITTER = 1e-10


@lower_random.register
def _lower_categorical(op: rv.CategoricalRV, variable: Variable, lowering: Lowering) -> Variable:
    p = lowering.lower(variable.owner.inputs[2]).astype("float64")
    lowering.require("p must be ≥ 0 and sum to 1", pt.all(p >= 0) & (abs(p.sum(-1) - 1) < 1e-6))
    shape = lowering.shape_of(variable)
    start, z = lowering.dim, lowering.normals(shape)
    # A rare category between common ones would be a slab too thin to find; move it to the tail.
    typical = lowering.value_of(variable.owner.inputs[2])
    typical = typical.reshape(-1, typical.shape[-1]).min(axis=0)
    outer = np.minimum(np.cumsum(typical), np.cumsum(typical[::-1])[::-1])
    has_slab = np.any((typical > 0) & (typical < 0.02 * outer))
    order = np.argsort(-typical, kind="stable") if has_slab else np.arange(len(typical))
    lowering.scored[variable] = Scored(None, [p], start, lowering.dim, order.tolist())
    return pt.constant(order)[categorical(z, p[..., order])] if has_slab else categorical(z, p)


@lower_random.register
def _lower_mv_normal(op: rv.MvNormalRV, variable: Variable, lowering: Lowering) -> Variable:
    mean, cov = (lowering.lower(x).astype("float64") for x in variable.owner.inputs[2:])
    factor = cholesky_factor(cov)
    symmetric = abs(cov - cov.mT) <= 1e-8 * abs(cov).max()
    lowering.require("cov must be symmetric and positive definite", ~pt.isnan(factor) & symmetric)
    return mean + correlated(factor, lowering.normals(lowering.shape_of(variable)))


def correlated(factor: Variable, z: Variable) -> Variable:
    """``factor`` times each vector of ``z``, as one matrix product if there is only one factor."""
    if all(factor.broadcastable[:-2]):
        return z @ factor.squeeze(tuple(range(factor.ndim - 2))).T
    return (factor * z[..., None, :]).sum(axis=-1)


@lower_random.register
def _lower_dirichlet(op: rv.DirichletRV, variable: Variable, lowering: Lowering) -> Variable:
    a, z = variable.owner.inputs[2], lowering.normals(lowering.shape_of(variable))
    parts = lowering.at_score(CONTINUOUS[pm.Gamma], [a, pt.constant(1.0)], z)
    total = parts.sum(axis=-1, keepdims=True)
    if is_constant(a) and np.all(lowering.value_of(a) >= 0.5):
        return parts / total
    # With small concentrations every part may underflow.
    logs = lowering.at_score(LOG_GAMMA, [a], z)
    scaled = known_to_be_stable(pt.exp(logs - logs.max(axis=-1, keepdims=True)))
    parts = pt.switch(total > 1e-290, parts, scaled)
    return parts / parts.sum(axis=-1, keepdims=True)


def cholesky_factor(cov: Variable) -> Variable:
    """The lower factor. A matrix that is singular by rounding gets a little on its diagonal."""
    factor = pt.linalg.cholesky(cov)
    if is_constant(cov) and not np.isnan(evaluate([factor])[0]).any():
        return factor
    failed = pt.isnan(factor).any(axis=(-2, -1), keepdims=True)
    jitter = JITTER * abs(cov) + np.finfo(float).tiny
    return pt.linalg.cholesky(cov + failed * pt.eye(cov.shape[-1]) * jitter)


@lower_random.register
def _lower_sticks(op: StickBreakingWeightsRV, variable: Variable, lowering: Lowering) -> Variable:
    *batch, count = lowering.shape_of(variable)
    alpha, z = variable.owner.inputs[2][..., None], lowering.normals((*batch, count - 1))
    broken = lowering.at_score(CONTINUOUS[pm.Beta], [pt.constant(1.0), alpha], z)
    ones = pt.ones((*batch, 1))
    left = pt.concatenate([ones, pt.cumprod(1 - broken, axis=-1)], axis=-1)
    return left * pt.concatenate([broken, ones], axis=-1)


@lower_random.register
def _lower_multinomial(op: rv.MultinomialRV, variable: Variable, lowering: Lowering) -> Variable:
    """Each count is binomial, given those before it."""
    left, p = (lowering.lower(x).astype("float64") for x in variable.owner.inputs[2:])
    lowering.require("p must be ≥ 0 and sum to 1", pt.all(p >= 0) & (abs(p.sum(-1) - 1) < 1e-6))
    *batch, count = lowering.shape_of(variable)
    z, counts = lowering.normals((*batch, count - 1)), []
    shares = p / pt.maximum(pt.cumsum(p[..., ::-1], axis=-1)[..., ::-1], np.finfo(float).tiny)
    for i in range(count - 1):
        counts.append(quantile(DISCRETE[pm.Binomial], z[..., i], [left, shares[..., i]]))
        left = left - counts[-1]
    return pt.stack([*counts, pt.broadcast_to(left, batch)], axis=-1)


def _lkj_factor(n: Variable, eta: Variable, batch: tuple[int, ...], lowering: Lowering) -> Variable:
    """The lower Cholesky factor, from the partial correlations of a C-vine.

    References
    ----------
    .. [1] Lewandowski, Kurowicka and Joe (2009), "Generating random correlation matrices based on
       vines and extended onion method", section 2.4.
    """
    [size] = lowering.lengths(n)
    rows, columns = np.tril_indices(size, -1)
    shape = eta.ravel()[0] + (size - 2 - columns) / 2
    z = lowering.normals((*batch, len(rows)))
    partial = 2 * lowering.at_score(CONTINUOUS[pm.Beta], [shape, shape], z) - 1
    vine = pt.zeros((*batch, size, size))[..., rows, columns].set(partial)
    left = pt.sqrt(pt.cumprod(1 - vine[..., :-1] ** 2, axis=-1))
    return (vine + np.eye(size)) * pt.concatenate([pt.ones((*batch, size, 1)), left], axis=-1)


@lower_random.register
def _lower_lkj(op: LKJCorrRV, variable: Variable, lowering: Lowering) -> Variable:
    _, size, n, eta = variable.owner.inputs
    batch = () if isinstance(size.type, NoneTypeT) else lowering.lengths(size)
    return _lkj_factor(n, eta, batch, lowering)


@lower_random.register
def _lower_lkj_cov(op: _LKJCholeskyCovRV, variable: Variable, lowering: Lowering) -> Variable:
    _, n, eta, sd = variable.owner.inputs
    *batch, size = lowering.shape_of(sd)
    factor = lowering.lower(sd)[..., None] * _lkj_factor(n, eta, tuple(batch), lowering)
    packed = factor[(..., *np.tril_indices(size))]
    return packed if packed.ndim == variable.ndim else packed[0]
