"""Compare one function of u with the model that it was made from, at given points."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import TensorType

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Backend, Batched
from pymc_reliability.graph.backends.numpy_backend import distrusted_rules
from pymc_reliability.graph.backends.stabilising import needs_stabilising
from pymc_reliability.graph.check.quantiles import InputCheck
from pymc_reliability.graph.check.reference import (
    NoStandIn,
    Point,
    PointFunction,
    Reference,
    without_users_code,
)
from pymc_reliability.graph.laws.ops import LawOp
from pymc_reliability.graph.lowering import Lowering
from pymc_reliability.graph.sizing import dependents
from pymc_reliability.graph.traversal import operations, runs_users_code

# Two values of g agree if a relative change of this size in the inputs could explain their gap.
_DOUBLE_PRECISION_NUDGE = 1e-6
_SINGLE_PRECISION_NUDGE = 1e-3


class Lowered(NamedTuple):
    """``value`` is what ``lowering`` made of ``g``, with ``placeholders`` for the ``given``."""

    g: Variable
    given: Sequence[Variable]
    placeholders: Sequence[Variable]
    lowering: Lowering
    value: Variable


class Comparison:
    """``batched`` is the very function that the estimators call."""

    def __init__(self, lowered: Lowered, batched: Batched) -> None:
        self._lowered, self._batched = lowered, batched
        lowering = lowered.lowering
        self._inputs = [lowering.u, *lowered.placeholders]
        self._draws = list(lowering.draws)
        valid = pt.all([np.True_, *(each.holds for each in lowering.requirements)])
        self._of_draws = self._ours([valid, *(lowering.lowered(d.variable) for d in self._draws)])
        calls_users_code = any(runs_users_code(op) for op in operations([lowered.value]))
        self._of_g = self._ours([lowered.value]) if calls_users_code else batched
        self._reference: Reference | None = None

    def _ours(self, outputs: Sequence[Variable]) -> Batched | None:
        with suppress(NoStandIn):
            return Batched(self._inputs, without_users_code(outputs))
        return None

    def run(self, inputs: Sequence[Array], backend: Backend | None) -> int:
        """The number of rows compared. It sets aside rules that are wrong, or else it raises."""
        if self._of_draws is None:
            return 0
        backend = backend if self._of_g is self._batched else "numpy"
        while fault := self._fault(inputs, backend):
            functions = [each for each in (self._of_draws, self._of_g) if each is not None]
            wrong = set().union(*(each.wrong_rules(*inputs) for each in functions))
            if wrong <= distrusted_rules:
                raise InputError(
                    f"{fault} No pf is given, since it might not be that of your model. Write that "
                    "part in another way, or compute it in a pmr.blackbox."
                )
            distrusted_rules.update(wrong)
        return len(inputs[0])

    def _fault(self, inputs: Sequence[Array], backend: Backend | None) -> str | None:
        assert self._of_draws is not None
        valid, *draws = self._of_draws.evaluate(inputs, "numpy")
        g = None if self._of_g is None else self._of_g.evaluate(inputs, backend)[0]
        for i in np.flatnonzero(valid == 1):
            row = [x[i] for x in inputs]
            pairs = zip(draws, self._draws, strict=True)
            point = [*row[1:], *(x[i].astype(draw.variable.dtype) for x, draw in pairs)]
            if self._reference is None:
                sources = [*self._lowered.given, *(draw.variable for draw in self._draws)]
                self._reference = Reference(self._lowered.lowering, sources, point)
            if name := next(self._wrong_inputs(row, point), None):
                return f"The values computed for '{name}' do not follow its logcdf or logp in PyMC."
            if g is not None and not self._agrees(g[i], self._g_by_pymc, point):
                return f"The value computed for {self._culprit(row, point)} differs from PyMC's."
        return None

    @property
    def reference(self) -> Reference:
        assert self._reference is not None
        return self._reference

    @cached_property
    def _own_checks(self) -> list[tuple[int, InputCheck]]:
        """For each draw that takes one normal for each of its elements."""
        return [
            (i, InputCheck(self.reference, draw.variable, draw.variable))
            for i, draw in enumerate(self._draws)
            if len(draw.blocks) == 1
        ]

    @cached_property
    def _marginal_checks(self) -> list[tuple[str, LawOp, InputCheck, list[PointFunction]]]:
        """For each quantile at a level, with the functions that give its operands."""
        checks = []
        for node in toposort([self._lowered.g], blockers=self._lowered.given):
            stated = node.op.stated if isinstance(node.op, LawOp) else None
            if stated is not None and stated.holds_for(node.inputs[1:]):
                check = InputCheck(self.reference, stated.dist, node.outputs[0])
                operands = [self.reference.function(x) for x in node.inputs]
                checks.append((stated.name, node.op, check, operands))
        return checks

    def _wrong_inputs(self, row: Sequence[Array], point: Point) -> Iterator[str]:
        for i, check in self._own_checks:
            draw, x = self._draws[i], point[len(row) - 1 + i]
            z = row[0][draw.blocks[0].columns].reshape(draw.blocks[0].shape)
            if z.shape == x.shape and check.is_wrong(point, z, x, partial(self._at, i, row)):
                yield draw.name
        for name, op, check, operands in self._marginal_checks:
            values = [value for operand in operands if (value := operand(point)) is not None]
            if len(values) == len(operands):
                z, *params = values
                quantile = partial(_quantile, op, params)
                x = quantile(z)
                if check.is_wrong(point, np.broadcast_to(z, x.shape), x, quantile):
                    yield name

    def _at(self, index: int, row: Sequence[Array], z: Array) -> Array:
        """One draw's values at other scores of its own."""
        assert self._of_draws is not None
        parts = []
        for own in np.array_split(z, 1 + len(z) * row[0].size // 2**22):
            u, *given = (np.repeat(x[None], len(own), axis=0) for x in row)
            u[:, self._draws[index].blocks[0].columns] = own.reshape(len(own), -1)
            parts.append(self._of_draws.evaluate([u, *given], "numpy")[1 + index])
        return np.concatenate(parts)

    @cached_property
    def _g_by_pymc(self) -> PointFunction:
        delicate = needs_stabilising(self._inputs, [self._lowered.value])
        return self.reference.function(self._lowered.g, stable=delicate)

    def _agrees(self, ours: Array, theirs: PointFunction, point: Point) -> bool:
        if (expected := theirs(point)) is None:
            return True
        ours, expected = np.ravel(ours), np.ravel(expected)
        if ours.shape != expected.shape:
            return False
        with np.errstate(all="ignore"):
            close = np.isclose(ours, expected, self._nudge, 0, equal_nan=True)
            rng = np.random.default_rng(0)
            for _ in range(0 if close.all() else 8):
                if (moved := theirs([_nudged(rng, x, self._nudge) for x in point])) is None:
                    return True
                change = np.abs(np.ravel(moved) - 1.0 * expected)
                close |= np.isfinite(expected) & (np.abs(ours - 1.0 * expected) <= change)
                # A level that has rounded to 1 gives PyMC nothing to work with, while we keep it.
                close |= np.isfinite(expected) != np.isfinite(np.ravel(moved))
        return bool(close.all())

    @cached_property
    def _nudge(self) -> float:
        varying = dependents([self._lowered.value], self._inputs).varying
        single = any(getattr(x, "dtype", None) in ("float32", "complex64") for x in varying)
        return _SINGLE_PRECISION_NUDGE if single else _DOUBLE_PRECISION_NUDGE

    def _culprit(self, row: Sequence[Array], point: Point) -> str:
        """The first step on the way to g at which the two part."""
        g, lowering = self._lowered.g, self._lowered.lowering
        varying, ragged = dependents([self._lowered.value], self._inputs)
        for node in toposort([g], blockers=self._lowered.given):
            x = node.outputs[-1]
            own = lowering.lowered(x)
            comparable = own in varying - ragged and isinstance(x.type, TensorType)
            if comparable and (ours := self._ours([own])):
                [found] = ours.evaluate([each[None] for each in row], "numpy")
                if not self._agrees(found, self.reference.function(x, stable=True), point):
                    return f"'{x.name}'" if x.name else f"the operation {node.op}"
        return f"'{g.name or 'g'}'"


def _nudged(rng: np.random.Generator, x: Array, size: float) -> Array:
    if x.dtype.kind != "f":
        return x
    return np.asarray(x * (1 + size * rng.choice([-1, 1], x.shape)), x.dtype)


def _quantile(op: LawOp, params: Sequence[Any], z: Array) -> Array:
    with np.errstate(all="ignore"):
        return op.compute(z, *params)
