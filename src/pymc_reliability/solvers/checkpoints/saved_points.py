"""The points that active learning asked for, which a later run can learn from in any order."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.solvers.checkpoints.journal import Record, array_as_text, array_from_text
from pymc_reliability.solvers.points import keys_of, take
from pymc_reliability.solvers.solver import Solver


class SavedPoints:
    """With no ``write``, there is no checkpoint and nothing is kept."""

    def __init__(
        self, solvers: Sequence[Solver] = (), write: Callable[[Record], None] | None = None
    ) -> None:
        self._solvers, self._write = list(solvers), write
        self._known: set[tuple[Solver, bytes]] = set()
        self._unreached: dict[tuple[Solver, bytes], list[Array]] = {}

    def enter(self, record: Record) -> None:
        solver = self._solvers[record["asked"]]
        arguments = [array_from_text(x) for x in record["points"]]
        for row, key in enumerate(keys_of(arguments, len(arguments[0]))):
            self._known.add((solver, key))
            self._unreached[solver, key] = take(arguments, [row])

    def answered(self, solver: Solver, keys: Iterable[bytes]) -> None:
        """Points with a saved value are not new, even if the record of asking was damaged."""
        if self._unreached:
            self._known.update((solver, key) for key in keys)

    def note(self, solver: Solver, arguments: Sequence[Array]) -> bool:
        """Save points before they are run, unless they are new while saved ones lie unused."""
        if self._write is None:
            return True
        keys = [(solver, key) for key in keys_of(arguments, len(arguments[0]))]
        if not self._known.issuperset(keys):
            if self._unreached:
                return False
            points = [array_as_text(x) for x in arguments]
            self._write({"asked": self._solvers.index(solver), "points": points})
            self._known.update(keys)
        for key in keys:
            self._unreached.pop(key, None)
        return True

    def rest(self) -> list[tuple[Solver, list[Array]]]:
        """For each solver, the saved points that were not asked for again. They count as used."""
        by_solver: dict[Solver, list[list[Array]]] = {}
        for (solver, _), point in self._unreached.items():
            by_solver.setdefault(solver, []).append(point)
        self._unreached = {}
        return [
            (solver, [np.concatenate(column) for column in zip(*points, strict=True)])
            for solver, points in by_solver.items()
        ]
