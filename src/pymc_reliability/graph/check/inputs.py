"""Check every input of one function of u, at given points."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Apply, Variable

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.numpy_backend import OperationFailed
from pymc_reliability.graph.check.quantiles import FamilyScreen, InputCheck
from pymc_reliability.graph.check.reference import Point, PointFunction, Reference
from pymc_reliability.graph.laws.ops import LawOp
from pymc_reliability.graph.lowering import Draw

# Takes the number of a draw, a row of the function's inputs, and other scores for that draw.
type DrawAt = Callable[[int, Sequence[Array], Array], Array]


class Sample(NamedTuple):
    """A ``row`` of u and the given values, and the ``point`` of the model that we make of it."""

    row: Sequence[Array]
    point: Point


class InputChecks:
    """For ``draws`` that were not ``moved``, and for the quantiles at a level among ``nodes``."""

    def __init__(
        self,
        reference: Reference,
        draws: Sequence[Draw],
        nodes: Sequence[Apply],
        draw_at: DrawAt,
        moved: Container[Variable],
    ) -> None:
        self._reference, self._draws, self._nodes, self._draw_at = reference, draws, nodes, draw_at
        self._check_of = cache(lambda x: InputCheck(reference, x, x))
        self._parameters_of = cache(lambda x: [reference.function(p) for p in x.owner.inputs[2:]])
        self._screens: dict[type, FamilyScreen] = {}
        self._by_family: dict[type | None, list[int]] = defaultdict(list)
        for i, draw in enumerate(draws):
            if len(draw.blocks) == 1 and draw.variable not in moved:
                x = draw.variable
                self._by_family[type(x.owner.op) if FamilyScreen.suits(x) else None].append(i)

    def wrong(self, samples: Sequence[Sample]) -> Iterator[str]:
        """The names of the inputs that do not follow their distributions."""
        for family, members in self._by_family.items():
            if family is None or not self._passes_screen(family, members, samples):
                yield from (
                    self._draws[i].name
                    for i in members
                    for each in samples
                    if self._is_wrong(i, each)
                )
        for name, op, check, operands in self._marginals:
            for _, point in samples:
                values = [value for operand in operands if (value := operand(point)) is not None]
                if len(values) == len(operands):
                    quantile = partial(_quantile, op, values[1:])
                    x = quantile(values[0])
                    if check.is_wrong(point, np.broadcast_to(values[0], x.shape), x, quantile):
                        yield name

    def _score_and_value(self, index: int, sample: Sample) -> tuple[Array, Array]:
        [block] = self._draws[index].blocks
        z = sample.row[0][block.columns].reshape(block.shape)
        return z, sample.point[len(sample.row) - 1 + index]

    def _is_wrong(self, index: int, sample: Sample) -> bool:
        z, x = self._score_and_value(index, sample)
        quantile = partial(self._draw_at, index, sample.row)
        check = self._check_of(self._draws[index].variable)
        return z.shape == x.shape and bool(check.is_wrong(sample.point, z, x, quantile))

    def _passes_screen(
        self, family: type, members: Sequence[int], samples: Sequence[Sample]
    ) -> bool:
        cases: list[list[Any]] = []
        for i in members:
            parameters = self._parameters_of(self._draws[i].variable)
            for sample in samples:
                cases.append(
                    [*self._score_and_value(i, sample), *(p(sample.point) for p in parameters)]
                )
        with suppress(NotImplementedError, OperationFailed):
            if family not in self._screens:
                self._screens[family] = FamilyScreen(self._draws[members[0]].variable)
            known = not any(value is None for case in cases for value in case)
            return known and self._screens[family].passes(cases)
        return False

    @cached_property
    def _marginals(self) -> list[tuple[str, LawOp, InputCheck, list[PointFunction]]]:
        """For each quantile at a level, with the functions that give its operands."""
        checks = []
        for node in self._nodes:
            stated = node.op.stated if isinstance(node.op, LawOp) else None
            if stated is not None and stated.holds_for(node.inputs[1:]):
                check = InputCheck(self._reference, stated.dist, node.outputs[0])
                operands = [self._reference.function(x) for x in node.inputs]
                checks.append((stated.name, node.op, check, operands))
        return checks


def _quantile(op: LawOp, params: Sequence[Array], z: Array) -> Array:
    with np.errstate(all="ignore"):
        return op.compute(z, *params)
