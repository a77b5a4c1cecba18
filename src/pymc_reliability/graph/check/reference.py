"""The model's own graph, as PyTensor computes it from given values of the random variables."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor.type import TensorType

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import NumpyFunction, OperationFailed
from pymc_reliability.graph.backends.stabilising import stabilised
from pymc_reliability.graph.lowering import Lowering
from pymc_reliability.graph.traversal import rebuilt, runs_users_code

# The values of the given variables and then of the draws, at one point.
type Point = Sequence[Array]
type PointFunction = Callable[..., Array | None]


class NoStandIn(Exception):
    """A user's operation has a result whose shape only a call would show."""


def without_users_code(outputs: Sequence[Variable]) -> list[Variable]:
    """A cheap function of the same arguments stands in for each solver, so none is called."""

    def stand_in(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not runs_users_code(node.op):
            return None
        if not all(
            isinstance(x.type, TensorType) and None not in x.type.shape for x in node.outputs
        ):
            raise NoStandIn
        arguments = [x.astype("float64") for x in inputs if isinstance(x.type, TensorType)]
        mix = sum(pt.arcsinh(x).mean() / i for i, x in enumerate(arguments, 1))
        phases = [np.indices(x.type.shape).sum(axis=0) + x.index for x in node.outputs]
        pairs = zip(node.outputs, phases, strict=True)
        return [(1 + pt.sin(mix + phase) / 3).astype(x.dtype) for x, phase in pairs]

    return rebuilt(outputs, stand_in)


class Reference:
    """It works on one point at a time, with no batching and none of our rules."""

    def __init__(self, lowering: Lowering, sources: Sequence[Variable], example: Point) -> None:
        self.inputs = [x.type() for x in sources]
        self._stand_ins = dict(zip(sources, self.inputs, strict=True))
        self._examples = dict(zip(self.inputs, example, strict=True))
        self._inlined = lowering.inlined

    def _graph(self, output: Variable) -> Variable | None:
        """In terms of ``inputs``. None if that cannot be, as when it needs a further draw."""
        walk = Lowering(self._stand_ins, self._examples)
        walk.inlined.update(self._inlined)
        with suppress(NoStandIn, InputError):
            [own] = without_users_code([walk.lower(output)])
            return None if walk.dim else own
        return None

    def function(
        self, output: Variable, *arguments: Variable, stable: bool = False
    ) -> PointFunction:
        """Takes a point and then ``arguments``, and gives None where PyTensor has no value.

        ``stable`` asks for the rewrites that PyMC makes before it computes anything.
        """
        if (graph := self._graph(output)) is None:
            return lambda *_: None
        outputs = stabilised([graph]) if stable else [graph]
        function = NumpyFunction([*self.inputs, *arguments], outputs, rules=False)

        def call(point: Point, *values: Array) -> Array | None:
            with suppress(OperationFailed):
                return function(*point, *values)[0]
            return None

        return call
