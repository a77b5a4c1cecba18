"""Run a batched graph, and its derivative, in interval arithmetic."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import TensorType

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.numpy_backend import NumpyFunction
from pymc_reliability.graph.enclosures.intervals import Intervals
from pymc_reliability.graph.enclosures.rules import (
    NoEnclosure,
    Rule,
    differentiable,
    plain_call,
    rule_for,
)
from pymc_reliability.graph.sizing import value_inputs


class IntervalFunction:
    """``outputs`` for an exact ``u`` and a range of each of ``ranged``, all with a batch axis.

    Raises :class:`NoEnclosure` if a range reaches an operation that has no rule. Whatever no
    range reaches, black boxes included, is evaluated as usual. Jumps and undefined values are
    watched for on the way to the first output.
    """

    def __init__(
        self, u: Variable, ranged: Sequence[Variable], outputs: Sequence[Variable]
    ) -> None:
        self.ranged, self.outputs = list(ranged), list(outputs)
        sources = {x: frozenset([i]) for i, x in enumerate(ranged)}
        inside = set(ranged)
        watched = set(toposort(self.outputs[:1]))
        self._steps: list[tuple[Apply, Any, Sequence[Variable], list[int]]] = []
        for node in toposort(self.outputs):
            if inside.isdisjoint(node.inputs):
                continue
            inside.update(node.outputs)
            feeding = frozenset().union(*(sources.get(x, ()) for x in value_inputs(node)))
            if feeding:
                rule = rule_for(node, sources)
                sources.update(dict.fromkeys(node.outputs, feeding))
                blamed = sorted(feeding) if node in watched else []
                self._steps.append((node, rule, rule.operands or node.inputs, blamed))
            else:
                self._steps.append((node, plain_call(node), node.inputs, []))
        needed = [*(x for _, _, operands, _ in self._steps for x in operands), *self.outputs]
        self._exact = list(dict.fromkeys(x for x in needed if x not in inside))
        self._tensors = [x for x in self._exact if x.owner or isinstance(x.type, TensorType)]
        self._evaluate_exact = NumpyFunction([u], self._tensors)

    def __call__(
        self, u: Array, ranges: Sequence[Intervals]
    ) -> tuple[list[Intervals], Array, Array]:
        """The outputs; where the first may jump, by row and range; and where it may be NaN."""
        values = dict(zip(self.ranged, ranges, strict=True))
        values |= {x: Intervals(x.data, x.data) for x in self._exact if isinstance(x, Constant)}
        for x, value in zip(self._tensors, self._evaluate_exact(u), strict=True):
            value = value if isinstance(x.type, TensorType) else value[()]
            values[x] = Intervals(value, value)
        jumps, undefined = np.zeros((len(u), len(ranges)), bool), np.zeros(len(u), bool)
        with np.errstate(all="ignore"):
            for node, rule, operands, blamed in self._steps:
                intervals = [values[x] for x in operands]
                if not isinstance(rule, Rule):
                    results = [Intervals(y, y) for y in rule(*(x.lo for x in intervals))]
                    values.update(zip(node.outputs, results, strict=True))
                    continue
                intervals = _as_floats(intervals) if hasattr(node.op, "scalar_op") else intervals
                result = rule.apply(*intervals)
                results = result if isinstance(result, list) else [result]
                values.update(zip(node.outputs, results, strict=True))
                for test in (rule.jumps, rule.undefined) if blamed else ():
                    if test is not None and (found := test(result, *intervals)).any():
                        rows = _by_row(found, len(u))
                        jumps[:, blamed] |= rows[:, None]
                        undefined |= rows & (test is rule.undefined)
        return [_bounded(values[x]) for x in self.outputs], jumps, undefined


def _as_floats(intervals: list[Intervals]) -> list[Intervals]:
    return [
        x if x.lo.dtype == float or not x.exact else Intervals(*[x.lo.astype(float)] * 2)
        for x in intervals
    ]


def _by_row(found: Array, rows: int) -> Array:
    if found.ndim and len(found) == rows:
        return np.asarray(found.reshape(rows, -1).any(axis=1))
    return np.ones(rows, bool)


def _bounded(x: Intervals) -> Intervals:
    return Intervals(
        np.where(np.isnan(x.lo), -np.inf, x.lo), np.where(np.isnan(x.hi), np.inf, x.hi)
    )


def with_slopes(u: Variable, ranged: Sequence[Variable], value: Variable) -> IntervalFunction:
    """The enclosure of ``value``, a number for each row, and of its slope in each range."""
    rebuilt = {x: x for x in ranged}
    for node in toposort([value]):
        if any(x in rebuilt for x in node.inputs):
            inputs = [rebuilt.get(x, x) for x in node.inputs]
            outputs = (
                differentiable(node, inputs)
                or node.clone_with_new_inputs(inputs, strict=False).outputs
            )
            rebuilt.update(zip(node.outputs, outputs, strict=True))
    value = rebuilt.get(value, value)
    IntervalFunction(u, ranged, [value])  # so that an error names an operation of g itself
    try:
        slopes = pytensor.grad(value.sum(), list(ranged), disconnected_inputs="ignore")
    except (NullTypeGradError, NotImplementedError):
        raise NoEnclosure("an operation without a derivative") from None
    return IntervalFunction(u, ranged, [value, *slopes])
