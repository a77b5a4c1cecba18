"""How a checkpoint keeps the evaluations of a slow graph that has no solver."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.solvers.checkpoints.code_digest import digest
from pymc_reliability.solvers.checkpoints.journal import Record, array_as_text, array_from_text
from pymc_reliability.solvers.points import take

# A batch that is computed faster than this is hardly dearer to repeat than to store.
_LEAST_SECONDS = 1e-3
_SECONDS_PER_NUMBER = 4e-6

recorder: ContextVar["Recorder | None"] = ContextVar("recorder", default=None)


@dataclass
class Recorder:
    """Replays the batches in ``saved``, and hands new ones to ``write``.

    ``name_of`` gives a digest of a graph, or None for one that is not to be recorded.
    """

    name_of: Callable[[Any], str | None]
    saved: dict[str, list[Any]]
    write: Callable[[Record], None] | None
    _names: dict[Any, str | None] = field(default_factory=dict)
    _confirmed: set[Any] = field(default_factory=set)

    def __call__(
        self, graph: Any, inputs: Sequence[Array], compute: Callable[[], list[Array]]
    ) -> list[Array]:
        if self.saved and (found := self.saved.get(self._key(graph, inputs) or "")):
            outputs = [array_from_text(each) for each in found]
            self._confirm(graph, inputs, outputs)
            return outputs
        start = perf_counter()
        outputs = compute()
        least = _LEAST_SECONDS + _SECONDS_PER_NUMBER * sum(x.size for x in outputs)
        if self.write and perf_counter() - start > least and (key := self._key(graph, inputs)):
            self.write({"batch": key, "outputs": [array_as_text(x) for x in outputs]})
        return outputs

    def _key(self, graph: Any, inputs: Sequence[Array]) -> str | None:
        if graph not in self._names:
            self._names[graph] = self.name_of(graph)
        return self._names[graph] and digest(self._names[graph], *map(np.asarray, inputs))

    def _confirm(self, graph: Any, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        """Compute one row of each graph anew, as an operation may read what no digest sees.

        It is the row of the batch that lies nearest to failure.
        """
        if graph in self._confirmed:
            return
        first_output = outputs[0].reshape(len(outputs[0]), -1)[:, 0].astype(float)
        row = int(np.argmin(np.nan_to_num(np.abs(first_output), nan=np.inf)))
        point = take(inputs, [row])
        with recording(None):
            again = graph(*point)
        for new, old in zip(again, outputs, strict=True):
            scale = np.abs(old[np.isfinite(old)].astype(float)).max(initial=0.0)
            if not np.allclose(new, take([old], [row])[0], 1e-7, 1e-9 * scale, equal_nan=True):
                raise InputError(
                    "The checkpoint is from another model: g has a different value at a saved "
                    "point. Restore the model, or choose another path."
                )
        if point[0].any():  # a change of scale does not show at the origin
            self._confirmed.add(graph)

    def detached(self) -> "Recorder":
        return replace(self, write=None, _names={}, _confirmed=set())


@contextmanager
def recording(value: Recorder | None) -> Iterator[None]:
    token = recorder.set(value)
    try:
        yield
    finally:
        recorder.reset(token)


def recorded_task(
    detached: Recorder, function: Callable[[Any], Any], task: Any
) -> tuple[Any, list[Record]]:
    """A task in any process, with the records that it made."""
    records: list[Record] = []
    with recording(replace(detached, write=records.append)):
        return function(task), records
