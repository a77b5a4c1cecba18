"""What stands between a black box in a graph and its solver: memory, workers and a checkpoint."""

from collections.abc import Iterable, Sequence
from contextvars import ContextVar, Token
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.progress import progress
from pymc_reliability.errors import EvaluationError, InputError
from pymc_reliability.solvers.checkpoints.saved_points import SavedPoints
from pymc_reliability.solvers.dispatch import Dispatch, Pace
from pymc_reliability.solvers.handoff.sheet import Handoff, Sheet
from pymc_reliability.solvers.points import (
    as_call,
    keys_of,
    rows_as_bytes,
    same_as_printed,
    side_by_side,
    take,
)
from pymc_reliability.solvers.solver import Failure, Solver
from pymc_reliability.solvers.workers import reaper
from pymc_reliability.solvers.workers.pool import Pool, as_in_this_process

if TYPE_CHECKING:
    from pymc_reliability.solvers.checkpoints.saved_run import SavedRun

# A run with no checkpoint forgets its older points beyond this many, some 300 MB.
_REMEMBERED = 2**21
# Outside a run, memory only spans a few sampler steps: a notebook may change the solver's globals.
_RECENT = 256
REMEDY = (
    "Mend the solver, keep its inputs in range (pm.Truncated, pm.LogNormal), give pmr.blackbox "
    'retries=, or pass on_error="bound" to pmr.estimate, with a sampling method and no data, to '
    "count such points both as failed and as safe."
)
_MEND_IT = (
    "Mend the solver, keep its inputs in range (pm.Truncated, pm.LogNormal), or give pmr.blackbox "
    "retries=."
)

_CHANGED = "Restore the solver, or give another checkpoint to start afresh."

_active: ContextVar["Evaluator | None"] = ContextVar("evaluator", default=None)


class Incident(NamedTuple):
    """A failure, with the call that met it and its row in that batch."""

    solver: Solver
    point: Sequence[Array]
    failure: Failure
    row: int
    batch: int

    def __str__(self) -> str:
        return f"{self.solver.name}({as_call(self.point)}) {self.failure.reason}".rstrip(". ")


class SolverFailed(EvaluationError):
    """A solver's failure that stops the run there and then."""

    incident: Incident

    @classmethod
    def at(cls, incident: Incident, where: str = "", remedy: str = REMEDY) -> "SolverFailed":
        error = cls(f"The solver failed{where}: {incident}. {remedy}")
        error.incident, error.__cause__ = incident, incident.failure.error
        return error

    def __reduce__(self) -> tuple[Any, ...]:
        return EvaluationError, self.args


@dataclass
class Memory:
    """One solver's answers by point. A failed point has a row with NaN, and its failure."""

    values: dict[bytes, bytes] = field(default_factory=dict)
    failures: dict[bytes, Failure] = field(default_factory=dict)
    opening: list[bytes] = field(default_factory=list)
    met: set[bytes] = field(default_factory=set)
    pace: Pace = field(default_factory=Pace)
    # Whether a worker has been seen to agree with this process.
    is_compared: bool = False
    # For a hand-off: its file, and the checkpoint's answers, which serve where rows are gone.
    sheet: Sheet | None = None
    earlier: dict[bytes, bytes] = field(default_factory=dict)


def _earlier(memory: Memory, keys: Iterable[bytes]) -> dict[int, Array]:
    return {
        i: np.frombuffer(memory.earlier[key]) for i, key in enumerate(keys) if key in memory.earlier
    }


class Evaluator:
    """Serves every black box that is evaluated inside its ``with`` block.

    A failed point gives NaN, for the estimator to weigh, unless ``strict`` is set. A solver whose
    first ``patience`` points all fail stops the run in any case.
    """

    def __init__(self, pool: Pool | None = None, patience: int = 3) -> None:
        self.pool = pool or Pool()
        self.patience = patience
        self.strict = False
        self.saved: SavedRun | None = None
        self.incident: Incident | None = None
        self.memories: dict[Solver, Memory] = {}
        self._tokens: list[Token[Evaluator | None]] = []

    def __enter__(self) -> Self:
        self._tokens.append(_active.set(self))
        return self

    def __exit__(self, *error: Any) -> None:
        _active.reset(self._tokens.pop())
        if not self._tokens:
            self.pool.close()
            reaper.stop_watching()

    @property
    def n_failed(self) -> int:
        return sum(len(memory.met) for memory in self.memories.values())

    def __call__(self, solver: Solver, arguments: Sequence[Array], n: int) -> Array:
        """A row of the solver's answer for each of ``n`` points."""
        if (memory := self.memories.get(solver)) is None:
            memory = self.memories[solver] = Memory()
            saved = ({}, {}) if self.saved is None else self.saved.answers(solver)
            if isinstance(solver.function, Handoff):  # the user may have corrected an answer
                memory.sheet, memory.earlier = Sheet(solver.function), saved[0]
            else:
                memory.values, memory.failures = saved
        keys, known = keys_of(arguments, n), memory.values
        if len(memory.opening) < self.patience:
            memory.opening = list(islice(dict.fromkeys(memory.opening + keys), self.patience))

        def meet(row: int) -> None:
            memory.met.add(keys[row])
            failure = memory.failures[keys[row]]
            self.incident = Incident(solver, take(arguments, [row]), failure, row, n)
            if self.strict:
                raise SolverFailed.at(self.incident)
            if sum(key in memory.failures for key in memory.opening) == self.patience:
                where = f" at each of its first {self.patience} points"
                raise SolverFailed.at(self.incident._replace(batch=0), where, _MEND_IT)

        def settle(rows: Sequence[int], values: Array, failures: dict[int, Failure]) -> None:
            own = [keys[row] for row in rows]
            failed = {keys[row]: failure for row, failure in failures.items()}
            if self.saved is not None:
                self.saved.save(solver, own, values, failed, lambda i: take(arguments, [rows[i]]))
            known.update(zip(own, rows_as_bytes(values), strict=True))
            memory.failures.update(failed)
            progress().solver_answered(len(rows))
            for row in sorted(failures):
                meet(row)

        new = {key: row for row, key in enumerate(keys) if key not in known}
        if new and memory.sheet is not None:
            rows = list(new.values())
            values = memory.sheet.answers(side_by_side(arguments, n)[rows], _earlier(memory, new))
            failed = np.compress(np.isnan(values).any(axis=1), rows).tolist()
            settle(rows, values, dict.fromkeys(failed, Failure("was marked as failed")))
        elif new:
            if not memory.is_compared and self.pool.may_differ(solver):
                memory.is_compared = self._compare_workers(
                    solver, take(arguments, [next(iter(new.values()))])
                )
            pace = memory.pace if self.saved is None else None
            Dispatch(self.pool, solver, arguments, list(new.values()), settle, pace).run()
        if memory.failures:  # in the order of the rows, whichever worker was first
            for row in [row for row, key in enumerate(keys) if key in memory.failures]:
                meet(row)
        answers = np.frombuffer(bytearray().join(map(known.__getitem__, keys))).reshape(n, -1)
        if self.saved is None and len(known) > _REMEMBERED:
            memory.values = dict(islice(known.items(), len(known) - _REMEMBERED // 2, None))
        return answers

    def _compare_workers(self, solver: Solver, point: Sequence[Array]) -> bool:
        """Stop if a worker's answer differs from this process's. Returns whether there was one."""
        if (ours := as_in_this_process(solver, point)) is None or ours.failures or ours.blame:
            return False
        try:
            [theirs] = self.afresh(solver, point)
            if same_as_printed(theirs, ours.values[0], ours.values):
                return True
            found = f"gives {as_call([theirs[None]])}"
        except SolverFailed as error:
            found = error.incident.failure.reason
        raise InputError(
            f"In a worker {solver.name}({as_call(point)}) {found}, but here it gives "
            f"{as_call([ours.values])}. Its module holds something that cannot be sent, so workers "
            "import it afresh and miss what was changed since. Set that up in the module itself, "
            "or use a ThreadPoolExecutor and no timeout."
        )

    def afresh(self, solver: Solver, arguments: Sequence[Array]) -> list[Array]:
        """The answer at each point, from the solver itself and kept nowhere."""
        found: dict[int, Array] = {}

        def settle(rows: Sequence[int], values: Array, failures: dict[int, Failure]) -> None:
            for row, failure in failures.items():
                where = " at a saved point, where it had worked"
                raise SolverFailed.at(
                    Incident(solver, take(arguments, [row]), failure, 0, 0), where, _CHANGED
                )
            found.update(zip(rows, values, strict=True))

        rows = range(len(arguments[0]))
        Dispatch(self.pool, solver, arguments, rows, settle, None).run()
        return [found[row] for row in rows]


def saved_points() -> SavedPoints:
    """Those of the run in progress."""
    evaluator = _active.get()
    return SavedPoints() if evaluator is None or evaluator.saved is None else evaluator.saved.points


def call_solver(solver: Solver, arguments: Sequence[Array], n: int) -> Array:
    """The solver's answers, through the evaluator in force. With none, a failure is an error."""
    if (evaluator := _active.get()) is not None:
        return evaluator(solver, arguments, n)
    evaluator = Evaluator(Pool(shared=True), patience=0)
    evaluator.strict = True
    recent = solver.recent
    if not isinstance(solver.function, Handoff):
        evaluator.memories[solver] = Memory(recent.copy())
    answers = evaluator(solver, arguments, n)
    for key, row in zip(keys_of(arguments, n)[-_RECENT:], answers[-_RECENT:], strict=True):
        recent.pop(key, None)
        recent[key] = row.tobytes()
    for key in list(recent)[:-_RECENT]:
        recent.pop(key, None)
    return answers
