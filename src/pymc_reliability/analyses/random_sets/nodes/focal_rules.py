"""Imprecise nodes as random intervals.

Each node becomes ``Between(lower, upper, position)``. The ends follow from standard normals, and
the position, from 0 to 1, is a further argument of the limit state. So every focal box is the
unit cube, even where the ends of one node depend on another.
"""

from collections.abc import Sequence
from functools import partial, singledispatch
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs
from scipy import special

from pymc_reliability.analyses.imprecise.fuzzy import FuzzyRV
from pymc_reliability.analyses.imprecise.interval import IntervalRV
from pymc_reliability.analyses.imprecise.nodes import ImpreciseRV
from pymc_reliability.analyses.random_sets.nodes.dempster_shafer import DempsterShaferRV
from pymc_reliability.analyses.random_sets.nodes.joint_sets import cut_scores
from pymc_reliability.analyses.random_sets.nodes.pbox import PBoxRV
from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.array_op import ArrayOp, ElementwiseOp, summed_to
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.enclosures.intervals import at_corners
from pymc_reliability.graph.enclosures.rules import Rule, registered_rule
from pymc_reliability.graph.laws.law import MAX_SCORE, Law
from pymc_reliability.graph.laws.level_scores import Level, NormalScore, score_of
from pymc_reliability.graph.laws.ops import categorical, quantile
from pymc_reliability.graph.lowering import Lowering, lower_random
from pymc_reliability.graph.traversal import is_constant

type Ends = tuple[Variable, Variable]


class Between(ElementwiseOp):
    """The point at ``position`` from ``lower`` to ``upper``, with no rounding at either end."""

    __props__ = ()

    def compute(self, lower: Array, upper: Array, position: Array) -> Array:
        return np.where(position == 1, upper, lower + position * (upper - lower))

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        lower, upper, position = inputs
        slopes = 1 - position, position, upper - lower
        return [
            summed_to(x, cotangents[0] * slope) for x, slope in zip(inputs, slopes, strict=True)
        ]


@registered_rule.register
def _enclose_between(op: Between) -> Rule:
    return Rule(partial(at_corners, op.compute))


class Lookup(ArrayOp):
    """The entry of a fixed ``table`` for the mass in which the score ``z`` falls."""

    __props__ = ()

    def make_node(self, z: Variable, masses: Variable, table: Variable) -> Apply:
        return Apply(self, [z, masses, table], [z.type()])

    def compute(self, z: Array, masses: Array, table: Array) -> Array:
        return table[np.searchsorted(cut_scores(masses), np.clip(z, -MAX_SCORE, MAX_SCORE))]

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Any) -> list[Any]:
        return [x.zeros_like() for x in inputs]


def position_of(node: Variable, shape: tuple[int, ...]) -> Variable:
    """The variable to pass as ``given`` so that ``node`` is lowered as a random interval."""
    position = getattr(node.tag, "position", None)
    if position is None or position.type.shape != shape:
        name = f"position in {node.name or 'an imprecise node'}"
        position = node.tag.position = pt.tensor(name, dtype="float64", shape=shape)
    return position


def _lower_focal(op: ImpreciseRV, variable: Variable, lowering: Lowering) -> Variable:
    position = lowering.lowered(getattr(variable.tag, "position", None))
    if position is None:
        return lower_random.dispatch(ImpreciseRV)(op, variable, lowering)
    params = [lowering.lower(p).astype("float64") for p in variable.owner.inputs[2:]]
    z = None
    if not isinstance(op, IntervalRV):
        shape = position.type.shape
        z = lowering.normals(shape) if has_own_level(variable) else score_of(params[-1])
        if masses_of(variable) is not None and not has_own_level(variable):
            lowering.require("its level must lie between 0 and 1", ~pt.isnan(z))
    return Between()(*focal_ends(op, params, z, lowering), position)


for _kind in (IntervalRV, FuzzyRV, DempsterShaferRV, PBoxRV):
    lower_random.register(_kind, _lower_focal)


def has_own_level(node: Variable) -> bool:
    level = node.owner.inputs[-1]
    return is_constant(level) and bool(np.isnan(evaluate([level])[0]).all())


def masses_of(node: Variable) -> Variable | None:
    """The masses of a node that has finitely many focal intervals."""
    masses = node.owner.inputs[-2]
    finite = isinstance(node.owner.op, DempsterShaferRV | PBoxRV) and masses.type.shape[-1] != 0
    return masses if finite else None


@singledispatch
def focal_ends(op: ImpreciseRV, params: list[Variable], z: Variable, lowering: Lowering) -> Ends:
    """The focal interval at the normal score ``z`` of the node's level."""
    lower, upper = params
    lowering.require("its ends are reversed", lower <= upper)
    return lower, upper


@focal_ends.register
def _fuzzy_ends(op: FuzzyRV, params: list[Variable], z: Variable, lowering: Lowering) -> Ends:
    a, b, c, d, _ = params
    lowering.require("its points must be in rising order", (a <= b) & (b <= c) & (c <= d))
    alpha = Level()(z)
    return Between()(a, b, alpha), Between()(d, c, alpha)


def _pick(ends: Ends, masses: Variable, z: Variable, lowering: Lowering) -> Ends:
    lowering.require(
        "its masses must be ≥ 0 and sum to 1",
        pt.all(masses >= 0) & (abs(masses.sum(axis=-1) - 1) <= 1e-6),
    )
    tables = (masses, *ends)
    fixed = all(isinstance(x, Constant | SharedVariable) for x in graph_inputs(tables))
    if fixed and all(all(x.broadcastable[:-1]) for x in tables):
        lower, upper = (Lookup()(z, masses.ravel(), end.ravel()) for end in ends)
        return lower, upper
    chosen = pt.eq(categorical(z, masses)[..., None], pt.arange(masses.shape[-1]))
    lower, upper = (pt.switch(chosen, end, 0.0).sum(axis=-1) for end in ends)
    return lower, upper


@focal_ends.register
def _finite_ends(
    op: DempsterShaferRV, params: list[Variable], z: Variable, lowering: Lowering
) -> Ends:
    lower, upper, masses, _ = params
    lowering.require("the ends of an interval are reversed", lower <= upper)
    return _pick((lower, upper), masses, z, lowering)


def _envelope(families: Sequence[tuple[Law, Sequence[Variable]]], z: Variable) -> Ends:
    members = [quantile(law, z[..., None], own) for law, own in families]
    lower, upper = members[0].min(axis=-1), members[0].max(axis=-1)
    for other in members[1:]:
        lower, upper = pt.minimum(lower, other.min(axis=-1)), pt.maximum(upper, other.max(axis=-1))
    return lower, upper


@focal_ends.register
def _pbox_ends(op: PBoxRV, params: list[Variable], z: Variable, lowering: Lowering) -> Ends:
    families, masses = list(op.families(params)), params[-2]
    for law, own in families:
        lowering.require(f"{law.name} needs {law.requirement}", law.valid(*own))
    if len(families) == 2 and not is_constant(*params[:-2]):
        probes = pt.constant(special.ndtri([1e-9, 1e-3, 0.1, 0.5, 0.9, 1 - 1e-3, 1 - 1e-9]))
        left, right = (quantile(law, probes, own) for law, own in families)
        lowering.require("its envelopes cross", left - right <= 1e-9 * (abs(left) + abs(right)))
    if masses.type.shape[-1] == 0:
        return _envelope(families, z)
    # An unbounded tail ends where its probability underflows.
    edge = pt.full_like(masses[..., :1], MAX_SCORE)
    inner = NormalScore()(pt.clip(pt.cumsum(masses, axis=-1)[..., :-1], 0, 1))
    cuts = pt.concatenate([-edge, pt.clip(inner, -MAX_SCORE, MAX_SCORE), edge], axis=-1)
    by_cut = [(law, [p[..., None, :] for p in own]) for law, own in families]
    lower, upper = _envelope(by_cut, cuts)
    return _pick((lower[..., :-1], upper[..., 1:]), masses, z, lowering)
