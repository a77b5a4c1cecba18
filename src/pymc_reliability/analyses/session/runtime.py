"""The means by which a session evaluates g: its workers, its checkpoint and its failed calls."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pymc as pm
from pytensor.graph import Variable

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.limit_state import LimitState, Wrapper
from pymc_reliability.core.problem import UndefinedLimitState, rounded_values
from pymc_reliability.errors import EvaluationError
from pymc_reliability.graph.model_function import GraphLimitState
from pymc_reliability.solvers.checkpoints.graph_digest import (
    batched_digest,
    model_digests,
    roots_of,
)
from pymc_reliability.solvers.checkpoints.recording import Recorder, recorded_task, recording
from pymc_reliability.solvers.checkpoints.saved_run import SavedRun
from pymc_reliability.solvers.evaluator import REMEDY, Evaluator, SolverFailed
from pymc_reliability.solvers.graph_nodes import may_ignore_solver, solver_ops
from pymc_reliability.solvers.solver import ManagedFunction, Solver
from pymc_reliability.solvers.workers.pool import Pool, check_executor

# Where failures are expected, this many in a row are needed to show that a solver never works.
_LONG_PATIENCE = 30

type Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


class Runtime:
    """``tolerant`` says that the user expects some evaluations to fail."""

    def __init__(
        self,
        model: pm.Model,
        g: Variable,
        executor: Any,
        cores: int,
        checkpoint: Path | None,
        tolerant: bool,
    ) -> None:
        check_executor(executor)
        self._model, self._g, self._checkpoint, self._tolerant = model, g, checkpoint, tolerant
        self._evaluator = Evaluator(Pool(executor, cores))
        self._recorder: Recorder | None = None

    @cached_property
    def solvers(self) -> list[Solver]:
        ops = solver_ops(roots_of(self._model, self._g))
        return list(dict.fromkeys(x for op in ops for x in (op.solver, op.gradient) if x))

    @cached_property
    def _expects_failures(self) -> bool:
        return self._tolerant or may_ignore_solver(self._g)

    @contextmanager
    def running(self, identity: Callable[[], dict[str, Any]]) -> Iterator[None]:
        """``identity`` gives the ``kind``, ``seed`` and ``settings`` a checkpoint must have."""
        evaluator = self._evaluator
        if self.solvers and self._expects_failures:
            evaluator.patience = _LONG_PATIENCE
        functions: list[object] = [solver.function for solver in self.solvers]
        managed = [each for each in functions if isinstance(each, ManagedFunction)]
        for function in managed:
            function.begin_run()
        with ExitStack() as stack:
            stack.enter_context(rounded_values(any(each.is_rounded for each in managed)))
            stack.enter_context(evaluator)
            for function in managed:
                stack.callback(function.end_run)
            if self._checkpoint is not None:
                stack.enter_context(self._saving(self._checkpoint, identity()))
            try:
                yield
            except UndefinedLimitState as error:
                self._explain(error)
                raise

    @contextmanager
    def _saving(self, path: Path, identity: dict[str, Any]) -> Iterator[None]:
        evaluator, stopped = self._evaluator, False
        identity = json.loads(json.dumps(identity | {"model": model_digests(self._model, self._g)}))
        evaluator.saved = saved = SavedRun(path, identity, self.solvers)
        evaluator.memories.clear()
        self._recorder = Recorder(batched_digest, saved.batches, saved.write)
        try:
            saved.confirm(evaluator.afresh)
            with recording(self._recorder):
                yield
        except EvaluationError:
            stopped = True
            raise
        finally:
            saved.close(stopped)

    def _explain(self, error: UndefinedLimitState) -> None:
        """Add the solver's side to an estimator's finding that g is NaN."""
        if (incident := self._evaluator.incident) is not None:
            error.args = (f"{error.finding} The solver failed: {incident}. {REMEDY}",)
            error.__cause__ = incident.failure.error

    def traced(self, limit_state: LimitState) -> LimitState:
        """The same limit state, whose errors tie a solver's failure to the model's variables."""
        if self.solvers and isinstance(limit_state, GraphLimitState):
            return _Traced(limit_state, self._evaluator)
        return limit_state

    def chain_map(self, limit_state: LimitState | None, stops_at_nan: bool) -> Map:
        """How to run chains. With a solver they stay here, and its calls are spread instead."""
        if self.solvers:
            plain = isinstance(limit_state, _Traced) and not self._expects_failures
            return self._strictly if stops_at_nan and plain else map
        if not self._evaluator.pool.parallel or (limit_state and limit_state.in_process):
            return map
        return self._evaluator.pool.map if self._recorder is None else self._spread_and_save

    def _strictly(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
        """For chains that one failure will stop anyway, so the rest of its batch is not run."""
        for task in tasks:
            self._evaluator.strict = True
            try:
                result = function(task)
            finally:
                self._evaluator.strict = False
            yield result

    def _spread_and_save(
        self, function: Callable[[Any], Any], tasks: Sequence[Any]
    ) -> Iterator[Any]:
        recorder = self._recorder
        assert recorder is not None and recorder.write is not None
        if len(tasks) == 1:
            yield function(tasks[0])
            return
        task = partial(recorded_task, recorder.detached(), function)
        for result, records in self._evaluator.pool.map(task, tasks):
            for record in records:
                recorder.write(record)
            yield result

    def report(self) -> tuple[dict[str, int], list[str]]:
        """Attributes and notes for the result, so that no failed call goes unmentioned."""
        if not (count := self._evaluator.n_failed):
            return {}, []
        note = f"A solver failed at {count:,} point{'s' * (count != 1)}, such as "
        note += f"{self._evaluator.incident}."
        if not self._tolerant:
            note += " g does not rest on such points, or they are too unlikely to matter."
        return {"n_failed": count}, [note]


class _Traced(Wrapper):
    def __init__(self, inner: LimitState, evaluator: Evaluator) -> None:
        self.inner, self._evaluator = inner, evaluator

    def __call__(self, u: Array) -> Array:
        try:
            return self.inner(u)
        except SolverFailed as error:
            if (incident := error.incident).batch == len(u):
                where = f" where {self.inner.describe(u[incident.row])}"
                error.args = SolverFailed.at(incident, where).args
            raise

    def describe(self, u: Array) -> str:
        """Also looks the point up, which makes its failure the latest, if it has one."""
        self._evaluator.incident = None
        with suppress(SolverFailed):
            self.inner(u[None])
        return self.inner.describe(u)
