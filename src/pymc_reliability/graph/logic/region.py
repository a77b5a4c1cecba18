"""The part of a graph that is read as logic, found for whole variables before any element is."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import pytensor.scalar as ps
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import (
    Alloc,
    ExtractDiag,
    Join,
    MakeVector,
    ScalarFromTensor,
    TensorFromScalar,
)
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import (
    AdvancedIncSubtensor,
    AdvancedSubtensor,
    IncSubtensor,
    Subtensor,
)

from pymc_reliability.graph.lowering import Lowering, Scored
from pymc_reliability.graph.sizing import dependents
from pymc_reliability.graph.traversal import core_op, in_order, scalar_op

COMPARISONS = ps.LT | ps.LE | ps.GT | ps.GE | ps.EQ | ps.NEQ
EXTREMES = ps.Maximum | ps.Minimum
# These pass their first input on as it is, and those only move its elements.
IDENTITIES = TypeCastingOp | SpecifyShape | ScalarFromTensor | TensorFromScalar
INDEXING = Subtensor | AdvancedSubtensor
UPDATES = IncSubtensor | AdvancedIncSubtensor
_MOVES = DimShuffle | Reshape | Alloc | ExtractDiag


@dataclass
class Region:
    """``traced`` variables are followed element by element, down to those of the other kinds.

    ``draws`` are those that may be summed out, since nothing ``opaque`` reads them.
    """

    draws: dict[Variable, Scored] = field(default_factory=dict)
    traced: set[Variable] = field(default_factory=set)
    opaque: list[Variable] = field(default_factory=list)
    constants: list[Variable] = field(default_factory=list)
    # Whether g jumps with a discrete draw or a comparison, and is no mere system of margins.
    has_steps: bool = False

    @property
    def may_have_events(self) -> bool:
        has_extreme = any(isinstance(_reduction(x.owner), EXTREMES) for x in self.traced)
        return bool(self.draws) and (self.has_steps or has_extreme)


def _reduction(node: Apply) -> Any:
    return getattr(node.op, "scalar_op", None)


def region_of(value: Variable, lowering: Lowering, varying_inputs: Sequence[Variable]) -> Region:
    varying, ragged = dependents([value], varying_inputs)
    every_draw = {lowering.lowered(draw.variable) for draw in lowering.draws}
    candidates = {
        lowering.lowered(x): scored
        for x, scored in lowering.scored.items()
        if x not in lowering.moved
    }
    parents = set(ancestors([p for scored in candidates.values() for p in scored.params]))
    # Only a parent of few values can be taken case by case.
    candidates = {
        x: scored for x, scored in candidates.items() if scored.is_finite or x not in parents
    }
    while not ragged:
        region = _Walk(candidates, every_draw, varying).region(value)
        if not (read := candidates.keys() & set(ancestors(region.opaque))):
            return region
        candidates = {x: scored for x, scored in candidates.items() if x not in read}
    return Region()


class _Walk:
    def __init__(
        self,
        candidates: dict[Variable, Scored],
        draws: Collection[Variable | None],
        varying: set[Variable],
    ) -> None:
        self._candidates, self._draws, self._varying = candidates, draws, varying
        self._stepped: set[Variable] = set()

    def _operands(self, x: Variable) -> Sequence[Variable]:
        if x in self._candidates:
            return self._candidates[x].params
        is_end = x in self._draws or x not in self._varying or x.owner is None
        return () if is_end else x.owner.inputs

    def region(self, value: Variable) -> Region:
        for x in in_order([value], self._operands):
            if x in self._candidates:
                is_step = self._candidates[x].is_finite
            else:
                is_step = bool(self._operands(x)) and isinstance(scalar_op(x.owner), COMPARISONS)
            if is_step or not self._stepped.isdisjoint(self._operands(x)):
                self._stepped.add(x)

        region = Region(has_steps=value in self._stepped)
        for x in in_order([value], self._followed):
            if x not in self._varying:
                region.constants.append(x)
            elif x in self._candidates:
                region.draws[x] = self._candidates[x]
            elif self._followed(x):
                region.traced.add(x)
            else:
                region.opaque.append(x)
        return region

    def _followed(self, x: Variable) -> Sequence[Variable]:
        operands = self._operands(x)
        return operands if x in self._candidates or (operands and self._can_trace(x)) else ()

    def _can_trace(self, x: Variable) -> bool:
        node, op = x.owner, x.owner.op
        varies = [each in self._varying for each in node.inputs]
        is_stepped = x in self._stepped
        if x.dtype.startswith("complex") if hasattr(x, "dtype") else True:
            return False
        if isinstance(op, IDENTITIES | MakeVector | Join):
            return True
        if isinstance(op, _MOVES):
            return not any(varies[1:])
        if isinstance(op, INDEXING):
            indices = [each for each in node.inputs[1:] if each in self._varying]
            return not indices or (len(node.inputs) == 2 and indices[0] in self._stepped)
        if isinstance(op, UPDATES):
            return not any(varies[2:])
        if isinstance(op, CAReduce):
            return is_stepped or isinstance(op.scalar_op, EXTREMES)
        if isinstance(op, CumOp) or isinstance(core_op(node), Dot):
            return is_stepped
        if isinstance(inner := scalar_op(node), ps.Mul):
            return is_stepped or sum(varies) == 1
        if isinstance(inner, ps.TrueDiv):
            return is_stepped or not varies[1]
        if isinstance(inner, ps.Cast):
            return is_stepped or x.dtype == "float64"
        if isinstance(inner, ps.Add | ps.Sub | ps.Neg | ps.Identity | ps.Second | EXTREMES):
            return True
        return is_stepped and inner is not None and len(node.outputs) == 1
