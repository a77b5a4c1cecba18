"""Compare one function of u with the model that it was made from, at given points."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import TensorType

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Backend, Batched
from pymc_reliability.graph.backends.numpy_backend import (
    NumpyFunction,
    OperationFailed,
    distrusted_rules,
)
from pymc_reliability.graph.backends.stabilising import needs_stabilising
from pymc_reliability.graph.check.inputs import InputChecks, Sample
from pymc_reliability.graph.check.reference import (
    NoStandIn,
    Point,
    PointFunction,
    Reference,
    without_users_code,
)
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

    reference: Reference
    _input_checks: InputChecks | None = None

    def __init__(self, lowered: Lowered, batched: Batched) -> None:
        self._lowered, self._batched = lowered, batched
        self._inputs = [lowered.lowering.u, *lowered.placeholders]
        self._draws = list(lowered.lowering.draws)
        calls_users_code = any(runs_users_code(op) for op in operations([lowered.value]))
        self._of_g = self._ours([lowered.value]) if calls_users_code else batched
        self._of_draw: dict[int, Batched | None] = {}

    def _ours(self, outputs: Sequence[Variable]) -> Batched | None:
        with suppress(NoStandIn):
            return Batched(self._inputs, without_users_code(outputs))
        return None

    @cached_property
    def _draws_at_one_point(self) -> NumpyFunction | None:
        """The draws, and then each requirement on their parameters."""
        lowering = self._lowered.lowering
        outputs = [lowering.lowered(draw.variable) for draw in self._draws]
        outputs += [each.holds for each in lowering.requirements]
        with suppress(NoStandIn):
            return NumpyFunction(self._inputs, without_users_code(outputs), rules=False)
        return None

    def run(self, inputs: Sequence[Array], backend: Backend | None) -> int:
        """The number of rows compared. It sets aside rules that are wrong, or else it raises."""
        if not (samples := self._samples(inputs)):
            return 0
        if name := next(self._checks_of_inputs(samples[0].point).wrong(samples), None):
            raise _refusal(
                f"The values computed for '{name}' do not follow its logcdf or logp in PyMC."
            )
        inputs = [np.stack(column) for column in zip(*(each.row for each in samples), strict=True)]
        backend = backend if self._of_g is self._batched else "numpy"
        while self._of_g and (
            odd := self._odd_one(samples, self._of_g.evaluate(inputs, backend)[0])
        ):
            wrong = self._of_g.wrong_rules(*inputs)
            if wrong <= distrusted_rules:
                raise _refusal(f"The value computed for {self._culprit(*odd)} differs from PyMC's.")
            distrusted_rules.update(wrong)
        return len(samples)

    def _samples(self, inputs: Sequence[Array]) -> list[Sample]:
        """For the rows at which every parameter is valid."""
        samples, count = [], len(self._draws)
        if (function := self._draws_at_one_point) is None:
            return []
        for row in zip(*inputs, strict=True):
            with suppress(OperationFailed):
                values = function(*row)
                if all(values[count:]):
                    samples.append(Sample(row, [*row[1:], *values[:count]]))
        return samples

    def _checks_of_inputs(self, example: Point) -> InputChecks:
        if self._input_checks is None:
            g, given, _, lowering, _ = self._lowered
            sources = [*given, *(draw.variable for draw in self._draws)]
            self.reference = Reference(lowering, sources, example)
            nodes = list(toposort([g], blockers=[*given, *lowering.moved]))
            self._input_checks = InputChecks(
                self.reference, self._draws, nodes, self._draw_at, lowering.moved
            )
        return self._input_checks

    def _draw_at(self, index: int, row: Sequence[Array], z: Array) -> Array:
        """One draw's values at other scores of its own."""
        draw, parts = self._draws[index], []
        if index not in self._of_draw:
            self._of_draw[index] = self._ours([self._lowered.lowering.lowered(draw.variable)])
        function = self._of_draw[index]
        assert function is not None
        for own in np.array_split(z, 1 + len(z) * row[0].size // 2**22):
            u, *given = (np.repeat(x[None], len(own), axis=0) for x in row)
            u[:, draw.blocks[0].columns] = own.reshape(len(own), -1)
            parts += function.evaluate([u, *given], "numpy")
        return np.concatenate(parts)

    def _odd_one(self, samples: Sequence[Sample], g: Array) -> Sample | None:
        pairs = zip(samples, g, strict=True)
        return next(
            (s for s, own in pairs if not self._agrees(own, self._g_by_pymc, s.point)), None
        )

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


def _refusal(fault: str) -> InputError:
    return InputError(
        f"{fault} No pf is given, since it might not be that of your model. Write that part in "
        "another way, or compute it in a pmr.blackbox."
    )


def _nudged(rng: np.random.Generator, x: Array, size: float) -> Array:
    if x.dtype.kind != "f":
        return x
    return np.asarray(x * (1 + size * rng.choice([-1, 1], x.shape)), x.dtype)
