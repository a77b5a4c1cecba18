"""Local processes that take one call at a time, and can be killed in the middle of it.

In the usual process pools one crash fails every pending call and no single call can be stopped,
and Dask's workers may not start them at all. These also end when their parent does.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from queue import SimpleQueue
from typing import IO, Any

from pymc_reliability.errors import ReliabilityError
from pymc_reliability.solvers.workers import reaper
from pymc_reliability.solvers.workers.serialisation import Serialised

type Arguments = tuple[Any, ...] | None

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class ProcessLost(ReliabilityError):
    """A call took its process down, or ran out of time. The message completes "It ..."."""


class Processes:
    """As many processes as there are simultaneous calls, which share ``cores`` between them."""

    def __init__(self, cores: int = 1) -> None:
        share = str(max((os.cpu_count() or 1) // cores, 1))
        limited = cores > 1 and not any(name in os.environ for name in _THREAD_LIMITS)
        self._limits = dict.fromkeys(_THREAD_LIMITS, share) if limited else {}
        self._idle: list[_Process] = []
        self._all: set[_Process] = set()
        self._lock = threading.Lock()
        self._closed = False

    def call(
        self, serialised: Serialised, arguments: Arguments, timeout: float | None = None
    ) -> Any:
        """The serialised function at ``arguments``. With None for them, it is only loaded."""
        process = self._borrow()
        try:
            result = process.call(serialised, arguments, timeout)
        except BaseException:
            process.kill()
            self._discard(process)
            raise
        with self._lock:
            if process.alive:
                self._idle.append(process)
                return result
        self._discard(process)
        return result

    def _borrow(self) -> "_Process":
        with self._lock:
            if self._closed:
                raise ReliabilityError("The run has ended.")
            while self._idle:
                if (process := self._idle.pop()).alive:
                    return process
                self._all.discard(process)
                process.release()
            self._all.add(process := _Process(self._limits))
            return process

    def _discard(self, process: "_Process") -> None:
        process.release()
        with self._lock:
            self._all.discard(process)

    def close(self) -> None:
        """Kill every process, with whatever programs it started."""
        with self._lock:
            self._closed = True
            for process in self._all:
                process.kill()
            idle, self._idle = self._idle, []
        for process in idle:
            self._discard(process)


class _Process:
    def __init__(self, environment: Mapping[str, str]) -> None:
        self._mark, marks = reaper.marked()
        self._popen = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **environment, **marks},
            start_new_session=True,
        )
        self._loaded: bytes | None = None
        self._killed = False

    @property
    def alive(self) -> bool:
        return not self._killed and self._popen.poll() is None

    def call(self, serialised: Serialised, arguments: Arguments, timeout: float | None) -> Any:
        if self._loaded != serialised.key:  # starting and importing are not timed
            try:
                self._ask((serialised, os.getcwd()))
            except Exception as error:
                raise ReliabilityError(
                    f"A worker process could not load its task ({error}). Make sure that a fresh "
                    "Python can import what the solver uses, or use a ThreadPoolExecutor."
                ) from error
            self._loaded = serialised.key
        if arguments is None:
            return None
        if timeout is None:
            return self._ask((None, arguments))
        timer = threading.Timer(timeout, self.kill)
        timer.start()
        try:
            return self._ask((None, arguments))
        except ProcessLost:
            if self._killed:
                raise ProcessLost(f"ran past its time limit of {timeout:g} s") from None
            raise
        finally:
            timer.cancel()
            timer.join()

    def _ask(self, message: Any) -> Any:
        assert self._popen.stdin is not None and self._popen.stdout is not None
        try:
            # Pickled twice, so that a message which cannot be loaded leaves the stream in step.
            pickle.dump(pickle.dumps(message), self._popen.stdin)
            self._popen.stdin.flush()
            reply = pickle.load(self._popen.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            code = self._popen.wait()
            how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            raise ProcessLost(f"took its process down ({how})") from None
        raised, result = pickle.loads(reply)
        if raised:
            raise result
        return result

    def kill(self) -> None:
        if not self._killed:
            self._killed = True
            reaper.end(self._mark, self._popen.pid if self._popen.poll() is None else None)

    def release(self) -> None:
        with suppress(OSError), self._popen:  # closes the pipes and waits
            pass
        reaper.release(self._mark)


def serve() -> None:
    """The life of a worker process."""
    import cloudpickle

    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Whatever the solver reads or prints must stay out of the two pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: SimpleQueue[Any] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    while True:
        serialised, detail = pickle.loads(inbox.get())
        try:
            if serialised is not None:
                os.chdir(detail)
                function = serialised.open()
            reply = cloudpickle.dumps((False, function(*detail) if serialised is None else None))
        except BaseException as error:
            reply = cloudpickle.dumps((True, error))
        sys.stdout.flush()
        pickle.dump(reply, replies)
        replies.flush()


def _listen(requests: IO[bytes], inbox: SimpleQueue[Any]) -> None:
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:  # the parent is gone, and its watcher ends whatever this process started
        os._exit(1)
