"""One face for ``cores=``, any ``concurrent.futures.Executor`` and a Dask client."""

import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError, ReliabilityError
from pymc_reliability.solvers.solver import Answer, Failure, ManagedFunction, Solver
from pymc_reliability.solvers.workers import reaper
from pymc_reliability.solvers.workers.processes import Processes, ProcessLost
from pymc_reliability.solvers.workers.serialisation import Serialised


class Capacity(NamedTuple):
    """How to feed an executor. The defaults suit a cluster, which grows with its backlog.

    ``window`` tasks are handed over at a time, and quick points travel together in tasks of about
    ``task_seconds``, which is long beside the cost of sending one.
    """

    workers: int = 32
    window: int = 2048
    task_seconds: float = 0.25


def _is_dask_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def check_executor(executor: Any) -> None:
    if not (executor is None or isinstance(executor, Executor) or _is_dask_client(executor)):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}. "
            "For a Dask cluster or its address, pass distributed.Client(cluster)."
        )


@contextmanager
def connect(address: str, timeout: float = 10.0) -> Iterator[Any]:
    """A client of the Dask scheduler at ``address``."""
    if not address.strip():  # Dask would start a cluster, or take an address from its settings
        raise InputError("The scheduler's address is empty. Give one such as tcp://host:8786.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError('A scheduler needs Dask: pip install "pymc-reliability[dask]".') from None
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        yield client


class Pool:
    """Where tasks run. It starts nothing until the first, and never closes a user's executor.

    A ``shared`` pool borrows the processes that outlive it.
    """

    def __init__(self, executor: Any = None, cores: int = 1, shared: bool = False) -> None:
        self._given, self._cores, self._shared = executor, cores, shared
        self._executor: Executor | None = None
        self._processes: Processes | None = None
        self._serialised: dict[Solver, Serialised] = {}

    @property
    def parallel(self) -> bool:
        return self._given is not None or self._cores > 1

    def capacity(self) -> Capacity:
        if _is_dask_client(self._given):
            return Capacity(max(sum(self._given.nthreads().values()), 1))
        workers = self._cores if self._given is None else getattr(self._given, "_max_workers", 0)
        return Capacity(workers, 2 * workers, task_seconds=0.02) if workers else Capacity()

    @property
    def processes(self) -> Processes:
        if self._processes is None:
            self._processes = processes_of(os.getpid()) if self._shared else Processes(self._cores)
        return self._processes

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if self._executor is None:
            if self._given is None:
                self._executor = ThreadPoolExecutor(self._cores)
            elif _is_dask_client(self._given):
                self._executor = self._given.get_executor(pure=False)
            else:
                self._executor = self._given
        try:
            return self._executor.submit(function, *arguments)
        except Exception as error:
            raise ReliabilityError(
                f"The executor takes no tasks ({error}). Make the call again with a working one."
            ) from error

    def _serialise(self, solver: Solver) -> Serialised:
        if solver not in self._serialised:
            try:
                self._serialised[solver] = Serialised.of(solver)
            except Exception as error:
                raise InputError(
                    f"The solver '{solver.name}' cannot be sent to another process ({error}). Let "
                    "it open its files, locks and connections itself, or use a ThreadPoolExecutor "
                    "and no timeout."
                ) from error
        return self._serialised[solver]

    def may_differ(self, solver: Solver) -> bool:
        """Whether workers import some of the solver afresh, and so may miss what was done to it."""
        in_threads = isinstance(self._given, ThreadPoolExecutor) or not self.parallel
        if isinstance(solver.function, ManagedFunction) or (in_threads and solver.timeout is None):
            return False
        return not self._serialise(solver).is_whole

    def call(self, solver: Solver, arguments: Sequence[Array], n: int) -> Answer:
        """One call, awaited."""
        if solver.timeout is None:
            return solver(arguments, n)
        return _isolated(self.processes, self._serialise(solver), solver.timeout, arguments, n)

    def submit(self, solver: Solver, arguments: Sequence[Array], n: int) -> Future[Answer]:
        in_threads = isinstance(self._given, ThreadPoolExecutor)
        if in_threads and solver.timeout is None:
            return self._submit(solver, arguments, n)
        call = self._serialise(solver), solver.timeout, arguments, n
        if in_threads or self._given is None:
            return self._submit(_isolated, self.processes, *call)
        return self._submit(run_solver, *call)

    def map(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
        """``map(function, tasks)``, spread over the workers."""
        try:
            serialised = Serialised.of(function) if self.parallel and len(tasks) > 1 else None
        except Exception:  # a graph too deep to pickle gives the same result here
            serialised = None
        if serialised is None:
            yield from map(function, tasks)
        elif self._given is None:
            yield from self._map_with_help(function, serialised, tasks)
        else:
            futures = [self._submit(run_task, serialised, task) for task in tasks]
            try:
                yield from map(_result, futures)
            finally:
                for future in futures:
                    future.cancel()

    def _map_with_help(
        self, function: Callable[[Any], Any], serialised: Serialised, tasks: Sequence[Any]
    ) -> Iterator[Any]:
        """Workers need seconds to import PyMC, so this process takes the tasks still queued."""
        if self._executor is None:
            self._executor = ThreadPoolExecutor(self._cores - 1)
            for _ in range(self._cores - 1):
                self._submit(self.processes.call, serialised, None)
        futures = [self._submit(self.processes.call, serialised, (task,)) for task in tasks[1:]]
        yield function(tasks[0])
        own, turn = {}, 0
        for i, future in enumerate(futures):
            if future.cancel():
                own[i] = function(tasks[i + 1])
            while turn <= i and futures[turn].done():
                yield own.pop(turn) if turn in own else _result(futures[turn])
                turn += 1
        for i in range(turn, len(futures)):
            yield own.pop(i) if i in own else _result(futures[i])

    def close(self) -> None:
        executor, processes = self._executor, self._processes
        self._executor = self._processes = None
        if processes is not None and not self._shared:
            processes.close()
        if executor is not None and self._given is None:
            executor.shutdown(cancel_futures=True)


def _result(future: Future[Any]) -> Any:
    try:
        return future.result()
    except ProcessLost as lost:
        raise ReliabilityError(f"A chain {lost}. Try fewer cores or draws.") from None


def _isolated(
    processes: Processes,
    serialised: Serialised,
    timeout: float | None,
    arguments: Sequence[Array],
    n: int,
) -> Answer:
    try:
        return processes.call(serialised, (arguments, n), timeout)
    except ProcessLost as lost:
        return Answer.spoiled(Failure(str(lost)))


@cache
def processes_of(pid: int) -> Processes:
    """For calls with a time limit that no run owns. A forked process must not share them."""
    return Processes()


def run_solver(
    serialised: Serialised, timeout: float | None, arguments: Sequence[Array], n: int
) -> Answer:
    if timeout is None:
        return serialised.open()(arguments, n)
    return _isolated(processes_of(os.getpid()), serialised, timeout, arguments, n)


def run_task(serialised: Serialised, task: Any) -> Any:
    return serialised.open()(task)


def as_in_this_process(solver: Solver, point: Sequence[Array]) -> Answer | None:
    """With a time limit, by a copy of this process that can be killed, or None if none answers."""
    if solver.timeout is None:
        return solver(point, 1)
    if "fork" not in multiprocessing.get_all_start_methods():
        return None
    context, (mark, marks) = multiprocessing.get_context("fork"), reaper.marked()
    receiving, sending = context.Pipe(duplex=False)

    def answer() -> None:
        os.environ.update(marks)
        sending.send(solver(point, 1))

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of other threads
        (child := context.Process(target=answer, daemon=True)).start()
    sending.close()
    try:
        return receiving.recv() if receiving.poll(solver.timeout) else None
    except EOFError:
        return None
    finally:
        reaper.end(mark, child.pid)
        child.join()
        reaper.release(mark)
