"""The branches of a limit state, read from its graph."""

from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Argmax, Max, Min

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.limit_state import Branches
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.sizing import dependents
from pymc_reliability.graph.structure import without_views
from pymc_reliability.graph.traversal import downstream_of, is_costly, reading, scalar_op

_COMPARISONS = (ps.LT, ps.LE, ps.GT, ps.GE)
_ROUNDINGS = (ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero)
# Among so few, each operand of a minimum may be a failure mode, whose own zero is worth a visit.
_MOST_MODES = 16
# A larger elementwise operation treats every input alike, and a few elements stand for all.
_MOST_ELEMENTS = 32


class _Margin(NamedTuple):
    """A branch changes where ``value`` changes its sign, or its integer part if ``stepped``."""

    value: Variable
    stepped: bool = False
    # Whether each element is an alternative of its own, as in a maximum.
    all_count: bool = False


def _operands(node: Apply, nested: Container[Apply]) -> list[Variable]:
    """Those of a nest of maxima, or of minima."""
    waiting, found = list(reversed(node.inputs)), []
    while waiting:
        if (inner := without_views(x := waiting.pop()).owner) in nested:
            waiting += reversed(inner.inputs)
        else:
            found.append(x)
    return found


def _truth_margin(node: Apply, earlier: Mapping[Apply, Variable]) -> Variable | None:
    """A margin that is above 0 where comparisons that are joined by and, or and not hold."""
    op = scalar_op(node)
    if isinstance(op, _COMPARISONS):
        a, b = (x.astype("float64") for x in node.inputs)
        return a - b if isinstance(op, ps.GT | ps.GE) else b - a
    members = [without_views(x).owner for x in node.inputs]
    if not isinstance(op, ps.AND | ps.OR | ps.Invert) or not all(x in earlier for x in members):
        return None
    if isinstance(op, ps.Invert):
        return -earlier[members[0]]
    return (pt.minimum if isinstance(op, ps.AND) else pt.maximum)(*(earlier[x] for x in members))


def _margins_at(
    node: Apply, nested: Container[Apply], truths: Mapping[Apply, Variable]
) -> Iterator[_Margin]:
    op, x = scalar_op(node), node.inputs[0]
    if isinstance(op, ps.Maximum | ps.Minimum):
        operands = _operands(node, nested)
        yield from (_Margin(each - node.outputs[0]) for each in operands)
        yield from (_Margin(each) for each in operands if len(operands) <= _MOST_MODES)
    elif isinstance(node.op, Max | Min | Argmax):
        extreme = (pt.min if isinstance(node.op, Min) else pt.max)(x, node.op.axis, keepdims=True)
        yield _Margin(x - extreme, all_count=True)
        yield _Margin(x)
    elif isinstance(op, ps.Clip):
        yield from (_Margin(x - limit) for limit in node.inputs[1:] if limit is not x)
    elif isinstance(op, ps.Abs | ps.Sign):
        yield _Margin(x)
    elif isinstance(op, _ROUNDINGS):
        yield _Margin(x + 0.5 * (not isinstance(op, ps.Floor | ps.Ceil | ps.Trunc)), stepped=True)
    elif isinstance(op, ps.Cast) and "int" in node.outputs[0].dtype and x.dtype == "float64":
        yield _Margin(x, stepped=True)
    elif node in truths:
        yield _Margin(truths[node])


class BranchMargins:
    """The margins of the branches between a function's ``draws`` and its ``value``, side by side.

    Those that rest on a solver are left out, since following them would call it. ``events`` are
    further margins, at which a draw itself jumps.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        value: Variable,
        draws: Sequence[Variable],
        events: Sequence[Variable] = (),
    ) -> None:
        varying, ragged = dependents([value], inputs[:1])
        nodes = list(toposort([value], blockers=draws))
        costly = downstream_of([value, *events], is_costly)
        uses = Counter(x for node in nodes for x in node.inputs)
        # A maximum within a maximum is covered by the outer one, unless it has other uses too.
        nested = {
            without_views(x).owner
            for node in nodes
            if isinstance(op := scalar_op(node), ps.Maximum | ps.Minimum)
            for x in node.inputs
            if type(scalar_op(without_views(x).owner)) is type(op) and uses[x] == 1
        }
        truths: dict[Apply, Variable] = {}
        for node in nodes:
            if (truth := _truth_margin(node, truths)) is not None:
                truths[node] = truth
        self._inputs = inputs
        margins = [
            margin
            for node in nodes
            if node not in nested
            and not varying.isdisjoint(node.inputs)
            and costly.isdisjoint(node.inputs)
            and ragged.isdisjoint(node.inputs)
            and not any(getattr(x, "dtype", "").startswith("complex") for x in node.inputs)
            for margin in _margins_at(node, nested, truths)
        ]
        random = reading([each.value for each in margins], inputs[:1])
        self._margins = [each for each in margins if each.value in random]
        self._margins += [_Margin(x) for x in events if x not in costly]

    def __bool__(self) -> bool:
        return bool(self._margins)

    @cached_property
    def values(self) -> Batched:
        return Batched(
            self._inputs, [each.value.astype("float64").ravel() for each in self._margins]
        )

    @cached_property
    def chosen(self) -> Batched | None:
        """With a last input that numbers one margin for each row: that one, and its gradient."""
        which = pt.lscalar("which")
        joined = pt.concatenate([each.value.astype("float64").ravel() for each in self._margins])
        try:
            return Batched([*self._inputs, which], [joined[which]]).with_gradient()
        except Exception:  # PyTensor raises errors of many kinds
            return None

    def layout(self, sizes: Sequence[int]) -> tuple[Array, Array]:
        """The numbers of the margins to follow, the smaller nodes first; and which are stepped."""
        starts, followed = np.cumsum([0, *sizes]), [np.empty(0, dtype=int)]
        for i in np.argsort(sizes, kind="stable"):
            margin, size = self._margins[i], sizes[i]
            count = size if margin.all_count or size <= _MOST_ELEMENTS else _MOST_ELEMENTS // 8
            followed.append(
                starts[i] + np.linspace(0, size - 1, count * (not margin.stepped)).astype(int)
            )
        return np.concatenate(followed), np.repeat([each.stepped for each in self._margins], sizes)


@dataclass(frozen=True)
class GraphBranches(Branches):
    """``arguments`` gives the function's inputs for rows of u."""

    graph: BranchMargins
    arguments: Callable[[Array], list[Array]]
    dim: int

    def _values(self, u: Array) -> list[Array]:
        return self.graph.values.evaluate(self.arguments(u), "numpy")

    @cached_property
    def _layout(self) -> tuple[Array, Array]:
        return self.graph.layout([each.shape[1] for each in self._values(np.zeros((1, self.dim)))])

    def __len__(self) -> int:
        return 0 if self.graph.chosen is None else len(self._layout[0])

    def _at(self, u: Array, numbers: Array) -> tuple[Array, Array]:
        assert self.graph.chosen is not None
        value, slope = self.graph.chosen.evaluate([*self.arguments(u), numbers], "numpy")
        return value, slope

    def margins(self, u: Array, which: Array) -> tuple[Array, Array]:
        return self._at(u, self._layout[0][which])

    def normal_between(self, a: Array, b: Array) -> Array | None:
        if self.graph.chosen is None:
            return None
        values = np.concatenate(self._values(np.stack([a, b])), axis=1)
        sides = np.where(self._layout[1], np.floor(values), np.sign(values))
        # A margin that is downstream of the jump changes its side too, but leaps to get there.
        changed = np.flatnonzero(np.abs(sides[0] - sides[1]) > 0)[:_MOST_ELEMENTS]
        if not len(changed):
            return None
        slopes = self._at(np.tile(a, (len(changed), 1)), changed)[1]
        with np.errstate(all="ignore"):
            leaps = np.abs(values[0] - values[1])[changed] / np.linalg.norm(slopes, axis=1)
        smooth = np.flatnonzero(leaps <= 2 * np.linalg.norm(a - b))
        return slopes[smooth[0]] if len(smooth) else None
