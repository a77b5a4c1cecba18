"""Turn a batch of points into solver calls, and see each point to a value or a failure."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass
from queue import SimpleQueue
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import ReliabilityError
from pymc_reliability.solvers.points import as_call, take
from pymc_reliability.solvers.solver import Answer, Failure, Solver
from pymc_reliability.solvers.workers.pool import Pool

# SIMD and BLAS kernels round alike in blocks that start on such a boundary.
_ALIGNMENT = 8

type Settle = Callable[[Sequence[int], Array, dict[int, Failure]], None]


@dataclass
class Pace:
    """How fast a solver has been."""

    points: int = 0
    seconds: float = 0.0

    def points_in(self, seconds: float) -> int:
        return min(int(seconds * self.points / (self.seconds + 1e-9)), self.points)


class Piece(NamedTuple):
    rows: Sequence[int]
    attempt: int = 0


class Dispatch:
    """Calls ``settle(rows, values, failures)`` as answers come in, once for each of ``rows``.

    Without a ``pace``, each point of a scalar solver is a task of its own.
    """

    def __init__(
        self,
        pool: Pool,
        solver: Solver,
        arguments: Sequence[Array],
        rows: Sequence[int],
        settle: Settle,
        pace: Pace | None,
    ) -> None:
        self._pool, self._solver, self._arguments = pool, solver, arguments
        self._rows, self._settle, self._pace = rows, settle, pace
        self._width = solver.width([x.shape[1:] for x in arguments])
        self._capacity = pool.capacity()
        self._started = 0
        self._again: deque[Piece] = deque()

    def run(self) -> None:
        if self._pool.parallel:
            self._spread()
            return
        while piece := self._next():
            points = take(self._arguments, piece.rows)
            self._receive(piece, self._pool.call(self._solver, points, len(piece.rows)))

    def _next(self) -> Piece | None:
        if self._again:
            return self._again.popleft()
        left = len(self._rows) - self._started
        if not left:
            return None
        start = self._started
        self._started += min(self._size(left), left)
        return Piece(self._rows[start : self._started])

    def _size(self, left: int) -> int:
        solver = self._solver
        if solver.vectorized:
            even = _ALIGNMENT * -(-len(self._rows) // (_ALIGNMENT * self._capacity.workers))
            return solver.batch_size or (left if left == even + 1 else even)
        if self._pace is None or solver.timeout is not None:
            return 1
        # Tasks shrink toward the end of a batch, so that the workers finish together.
        share = -(-left // self._capacity.workers)
        return max(min(self._pace.points_in(self._capacity.task_seconds), share), 1)

    def _spread(self) -> None:
        running: dict[Future[Answer], Piece] = {}
        finished: SimpleQueue[Future[Answer]] = SimpleQueue()
        window = self._capacity.window
        try:
            while True:
                while len(running) < window and finished.empty() and (piece := self._next()):
                    points = take(self._arguments, piece.rows)
                    future = self._pool.submit(self._solver, points, len(piece.rows))
                    running[future] = piece
                    future.add_done_callback(finished.put)
                if not running:
                    return
                future = finished.get()
                piece = running.pop(future)
                self._receive(piece, self._answer(future, piece))
        except BaseException:
            self._salvage(running)
            raise

    def _salvage(self, running: dict[Future[Answer], Piece]) -> None:
        """Keep the values that came in while the run was stopping."""
        for future, piece in [each for each in running.items() if not each[0].cancel()]:
            if future.done() and future.exception() is None:
                answer = future.result()
                if answer.blame is None and not answer.failures:
                    self._receive(piece, answer)

    def _answer(self, future: Future[Answer], piece: Piece) -> Answer:
        try:
            return future.result()
        except ReliabilityError:
            raise
        except (Exception, CancelledError) as error:
            call = f"{self._solver.name}({as_call(take(self._arguments, piece.rows[:1]))})"
            raise ReliabilityError(
                f"The executor failed while {call} was pending: {type(error).__name__}: {error}. "
                "If the solver can crash its process, give pmr.blackbox a timeout, which runs it "
                "in a process of its own."
            ) from error

    def _receive(self, piece: Piece, answer: Answer) -> None:
        rows, values, failures = piece.rows, answer.values, answer.failures
        if answer.blame is not None:
            if len(rows) > 1:  # halve the call until the points to blame stand alone
                half = len(rows) // 2
                self._again.extendleft(Piece(x, piece.attempt) for x in (rows[half:], rows[:half]))
                return
            values, failures = np.full((1, self._width), np.nan), {0: answer.blame}
        elif self._pace is not None and not failures:  # failing is often quick
            self._pace.points += len(rows)
            self._pace.seconds += answer.seconds
        if failures and piece.attempt < self._solver.retries:
            self._again.appendleft(Piece([rows[i] for i in sorted(failures)], piece.attempt + 1))
            good = [i for i in range(len(rows)) if i not in failures]
            rows, values, failures = [rows[i] for i in good], values[good], {}
        if len(rows):
            self._settle(rows, values, {rows[i]: failure for i, failure in failures.items()})
