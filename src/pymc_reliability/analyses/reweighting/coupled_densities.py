"""Densities of Marginal nodes whose parameters follow θ.

Such a node is a function of its copula level, so to hold its value as θ changes is to move that
level. The joint density is the copula's at the moved levels, times each node's own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy.special import ndtri

from pymc_reliability.analyses.imprecise.nodes import ImpreciseRV
from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.laws.level_scores import Level
from pymc_reliability.graph.laws.ops import LawOp, score
from pymc_reliability.graph.lowering import Lowering, shape_of
from pymc_reliability.inputs.marginal import marginal_parts


@dataclass(frozen=True)
class Coupling:
    """A Marginal's normal scores are ``signs`` times those of these flat ``elements``."""

    law: Law
    params: list[Variable]
    copula: Variable
    elements: Array
    signs: Array

    def terms(
        self, x: Variable, stand_ins: Mapping[Variable, Variable]
    ) -> tuple[Variable, Variable]:
        """The node's own log density at ``x``, and the copula levels that give ``x``."""
        params = [
            stand_ins.get(p) if p in stand_ins else graph_replace(p, stand_ins, strict=False)
            for p in self.params
        ]
        z = score(self.law, x, params)
        slope = LawOp(self.law, "score", 0)(x, *params)
        log_density = pt.log(slope) - (z**2 + np.log(2 * np.pi)) / 2
        inside = pt.isfinite(z) & pt.isfinite(slope)
        levels = Level()(pt.switch(inside, z, 0.0).ravel() * self.signs)
        return pt.switch(inside, log_density, -np.inf), levels


def couplings(
    model: pm.Model, roots: Sequence[Variable], parameters: Sequence[Variable]
) -> dict[Variable, Coupling]:
    """The Marginals that follow θ and that alone make use of their levels."""
    upstream = set(ancestors(roots, blockers=parameters)) - set(parameters)
    marginals = {
        x: p for x in model.root.deterministics if x in upstream and (p := marginal_parts(x))
    }
    nodes = [*model.root.free_RVs, *parameters]
    found = {x: _coupling(nodes, parameters, x, *parts) for x, parts in marginals.items()}
    scores = [parts[2] for parts in marginals.values()]
    otherwise_used = set(ancestors(roots, blockers=[*scores, *parameters]))
    unclear = set(ancestors([marginals[x][2] for x, each in found.items() if each is None]))
    result = {}
    for x, own in found.items():
        if own is None or set(ancestors(own.params, nodes)).isdisjoint(parameters):
            continue
        taken = np.concatenate([c.elements for c in found.values() if c and c.copula is own.copula])
        alone = (np.bincount(taken)[own.elements] == 1).all()
        if alone and own.copula not in otherwise_used | unclear:
            result[x] = own
    return result


def _coupling(
    nodes: Sequence[Variable],
    parameters: Sequence[Variable],
    x: Variable,
    law: Law,
    params: list[Variable],
    z: Variable,
) -> Coupling | None:
    """Found by giving each level of the copula a value of its own, and seeing which come out."""
    sources = set(ancestors([z], blockers=nodes)) & set(nodes)
    if law.discrete or len(sources) != 1 or not sources.isdisjoint(parameters):
        return None
    [copula] = sources
    if isinstance(copula.owner.op, ImpreciseRV):
        return None
    blanks = {p: pt.constant(np.ones(shape_of(p), p.dtype)) for p in parameters}
    shape = shape_of(copula, blanks)
    levels = np.linspace(0.6, 0.9, prod(shape))
    scratch = Lowering({copula: pt.constant(levels.reshape(shape)), **blanks})
    scores = evaluate([scratch.lower(z)])[0].ravel()
    elements = np.minimum(np.searchsorted(ndtri(levels), np.abs(scores) - 1e-9), len(levels) - 1)
    if len(scores) != prod(scratch.shape_of(x)) or not np.allclose(
        ndtri(levels[elements]), np.abs(scores), 0, 1e-9
    ):
        return None
    return Coupling(law, params, copula, elements, np.sign(scores))
