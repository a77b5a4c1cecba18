"""When the comparison is made: before a run's first evaluation, and at failures that it found."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Backend, Batched
from pymc_reliability.graph.backends.numpy_backend import distrusted_rules
from pymc_reliability.graph.cache import data_under
from pymc_reliability.graph.check.comparison import Comparison, Lowered

# The sizes of the scores at which every input is tried, each with both signs.
_TAIL_SCORES = (2.0, 4.5)

_current: ContextVar["Watch | None"] = ContextVar("watch", default=None)


class CheckedFunction(Batched):
    """A limit state that reports its evaluations to the run that is being watched."""

    def __init__(self, inputs: Sequence[Variable], output: Variable, lowered: Lowered) -> None:
        super().__init__(inputs, [output])
        self._lowered = lowered
        self._passed: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {"_passed": []}
        state.pop("comparison", None)
        return state

    def __call__(self, *inputs: Array, backend: Backend | None = None) -> list[Array]:
        if (watch := _current.get()) is None or not len(inputs[0]):
            return super().__call__(*inputs, backend=backend)
        watch.before_use(self, [x[0] for x in inputs[1:]], backend)
        outputs = super().__call__(*inputs, backend=backend)
        if len(failed := np.flatnonzero(outputs[0] <= 0)):
            watch.saw_failure(self, [x[failed[-1]] for x in inputs], backend)
        return outputs

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison(self._lowered, self)

    @cached_property
    def _data(self) -> list[Variable]:
        return data_under(self.outputs)

    def check_everywhere(self, given: Sequence[Array], backend: Backend | None) -> int:
        """At the medians and in the tails, unless that was done with the present data."""
        data = [x.container.storage[0] for x in self._data]
        if self._passed:
            points, backends, earlier = self._passed
            if backend in backends and all(a is b for a, b in zip(data, earlier, strict=True)):
                return int(points)
        rng, dim = np.random.default_rng(0), self._lowered.lowering.dim
        tails = [
            size * rng.uniform(0.8, 1.2, dim) * rng.choice([-1, 1], dim) for size in _TAIL_SCORES
        ]
        u = np.array([np.zeros(dim), *tails, *np.negative(tails)])
        rows = [u, *(np.repeat(np.asarray(x)[None], len(u), axis=0) for x in given)]
        self._passed = [self.comparison.run(rows, backend), [backend], data]
        return int(self._passed[0])


class Watch:
    """The checks of one run. ``points`` counts those at which PyMC was found to agree."""

    def __init__(self) -> None:
        self.points = 0
        self._begun: set[CheckedFunction] = set()
        # The first failure and the latest.
        self._failures: dict[tuple[CheckedFunction, Backend | None], list[list[Array]]] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def before_use(
        self, function: CheckedFunction, given: Sequence[Array], backend: Backend | None
    ) -> None:
        if function not in self._begun:
            self._begun.add(function)
            self.points += function.check_everywhere(given, backend)

    def saw_failure(
        self, function: CheckedFunction, row: Sequence[Array], backend: Backend | None
    ) -> None:
        self._failures.setdefault((function, backend), [])[1:] = [[np.array(x) for x in row]]

    def check_failures(self) -> None:
        trusted_before = len(distrusted_rules)
        for (function, backend), rows in self._failures.items():
            inputs = [np.stack(column) for column in zip(*rows, strict=True)]
            self.points += function.comparison.run(inputs, backend)
        self._failures.clear()
        if len(distrusted_rules) > trusted_before:
            names = ", ".join(sorted((inner or op).__name__ for op, inner in distrusted_rules))
            raise InputError(
                f"At the failures that were found, the NumPy backend's {names} differs from "
                'PyTensor\'s, so no pf is given. Run it again with backend="numba".'
            )
