"""Ends all that a call has started, even after the process that made the call is gone.

Each child gets a mark in its environment, which its own children inherit. So they are found even if
they have left its process group or lost their parent. This file also runs by itself, as the
watcher, and so imports nothing of the package.
"""

import atexit
import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

import psutil

_MARKS = "PYMC_RELIABILITY_CALLS"
_WATCH_SECONDS = 0.1
# A process may start another while it is being killed.
_SWEEPS = 10

_numbers, _lock = itertools.count(), threading.Lock()
# By the process that started it, since a forked child must have its own.
_watchers: dict[int, subprocess.Popen[bytes]] = {}
_in_use: set[str] = set()


def _own_mark() -> str:
    return f"<{os.getpid()}-{psutil.Process().create_time():.0f}-"


def marked() -> tuple[str, dict[str, str]]:
    """A new mark, and what it adds to a child's environment. It starts the watcher if need be."""
    own = _own_mark()
    with _lock:
        if (watcher := _watchers.get(os.getpid())) is None or watcher.poll() is not None:
            _watchers[os.getpid()] = subprocess.Popen(
                [sys.executable, "-P", __file__, str(os.getpid()), own],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {_MARKS: "", "PYTHONPATH": os.path.dirname(psutil.__path__[0])},
                start_new_session=True,
            )
        mark = f"{own}{next(_numbers)}>"
        _in_use.add(mark)
    return mark, {_MARKS: os.environ.get(_MARKS, "") + mark}


def release(mark: str) -> None:
    _in_use.discard(mark)


@atexit.register
def stop_watching() -> None:
    """Once nothing that this process has started is still running."""
    with _lock:
        is_idle = not any(mark.startswith(_own_mark()) for mark in list(_in_use))
        if is_idle and (watcher := _watchers.pop(os.getpid(), None)) is not None:
            watcher.kill()
            watcher.wait()


def end(mark: str, leader: int | None = None) -> None:
    """Kill every process with this mark, their descendants, and the group of ``leader``."""
    for _ in range(_SWEEPS):
        found = {each for each in psutil.process_iter() if each.pid == leader or _has(each, mark)}
        for each in list(found):
            with suppress(psutil.Error):
                found.update(each.children(recursive=True))
        if leader is not None and hasattr(os, "killpg"):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(leader, signal.SIGKILL)
        leader = None
        if not [each for each in found if _killed(each)]:
            return
        time.sleep(0.005)


def _has(process: psutil.Process, mark: str) -> bool:
    try:
        return mark in process.environ().get(_MARKS, "")
    except (psutil.Error, OSError):
        return False


def _killed(process: psutil.Process) -> bool:
    try:
        is_running = bool(process.status() != psutil.STATUS_ZOMBIE)
        process.kill()
    except psutil.Error:
        return False
    return is_running


def _watch(parent: int, mark: str) -> None:
    with suppress(psutil.Error):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    end(mark)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2])
