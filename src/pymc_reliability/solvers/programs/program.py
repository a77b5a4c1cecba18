"""One call of an external program, in a folder of its own."""

import errno
import hashlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_reliability.errors import InputError
from pymc_reliability.solvers.programs.call_folder import CallFolder
from pymc_reliability.solvers.programs.command import as_run, names_an_original
from pymc_reliability.solvers.programs.template import Template
from pymc_reliability.solvers.solver import COMMAND, LINKED_FILES, CallFailed, ManagedFunction
from pymc_reliability.solvers.workers import reaper

STREAMS = ("stdout.txt", "stderr.txt")
_SHOWN_LINES, _SHOWN_BYTES = 8, 1200
_DIGITS = 24
_BUSY_PAUSES = (0.001, 0.01, 0.1, 1.0)


@dataclass(eq=False)
class Program(ManagedFunction):
    """It takes its arguments in the order of ``names``. ``declared`` is the command as given."""

    declared: list[str]
    layout: CallFolder
    read: Callable[[Path], Any]
    keep: Callable[[Any], Any]
    timeout: float | None
    workdir: Path | None
    command: list[str] = field(init=False)
    templates: list[Template] = field(init=False)
    names: list[str] = field(init=False)
    # As the model passes them, which is known at its first use.
    keywords: list[str] = field(default_factory=list)
    # The calls under way, by their marks.
    _running: dict[str, int] = field(default_factory=dict)

    is_rounded = True

    def __post_init__(self) -> None:
        self.templates, self.names = self.read_templates(())
        self.command = as_run(self.declared, self.layout)

    def read_templates(self, keywords: Collection[str]) -> tuple[list[Template], list[str]]:
        """The templates as they now are, and the names in them."""
        for path in (path for path in self.layout.files if not path.exists()):
            raise InputError(f"There is no file {path} to copy for each call.")
        templates = [Template.read(path, keywords) for path in self.layout.templates]
        return templates, sorted({x.name for each in templates for x in each.placeholders})

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_running": {}}

    def begin_run(self) -> None:
        templates, names = self.read_templates(self.keywords)
        if names != self.names:
            raise InputError(
                f"The templates now take {', '.join(names)}, and the model was built for "
                f"{', '.join(self.names)}. Build it again."
            )
        self.templates = templates
        self.layout = replace(self.layout)  # links in the copied folders may have changed

    def end_run(self) -> None:
        for mark, leader in list(self._running.items()):
            reaper.end(mark, leader)

    def identity(self) -> dict[str, str]:
        # The command is the same wherever the Python that runs it is installed.
        anywhere = ["<this Python>" if x == sys.executable else x for x in self.declared]
        commands = dict.fromkeys(_digest(repr(x).encode()) for x in (self.declared, anywhere))
        parts = {COMMAND: " ".join(commands)}
        parts |= {f"the template {x.name}": _digest(x.content) for x in self.templates}
        if names_an_original(self.declared, self.command, self.layout):
            # Version 0.2 ran such a command unfilled, so its answers must not serve.
            parts["whether its command meets the filled template"] = "yes"
        linked: dict[str, str] = {}
        for path, place in self.layout.copied():
            is_linked = any(x.is_symlink() for x in path.parents[: max(len(place.parts) - 2, 0)])
            (linked if is_linked else parts)[f"the file {place.as_posix()}"] = _file_digest(path)
        return parts | {LINKED_FILES: _digest(repr(sorted(linked.items())).encode())}

    def __call__(self, *arguments: Any) -> Any:
        values = dict(zip(self.names, arguments, strict=True))
        try:
            decks = {template.name: template.filled(values) for template in self.templates}
        except (ValueError, IndexError, OverflowError) as error:
            raise CallFailed(f"could not fill its template: {error}") from None
        folder = Path(tempfile.mkdtemp(prefix=f"{Path(self.declared[0]).stem}-", dir=self.workdir))
        try:
            self.layout.lay_out(folder, decks, self.command[0])
            trouble = self._run(folder)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        if trouble:
            raise _failure(trouble, folder)
        try:
            outputs = self.read(folder)
        except Exception as error:
            trouble = f"ended with exit code 0, but read raised {type(error).__name__}: {error}"
            raise _failure(trouble, folder) from error
        if _has_nan(outputs):
            raise _failure("ended with exit code 0, but read gave NaN", folder)
        if not self.keep(outputs):
            shutil.rmtree(folder, ignore_errors=True)
        return outputs

    def _run(self, folder: Path) -> str | None:
        """What went wrong, if anything."""
        mark, environment = reaper.marked()
        try:
            with (folder / STREAMS[0]).open("wb") as out, (folder / STREAMS[1]).open("wb") as err:
                process = _started(
                    self.command,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                    env=os.environ | environment | {"PWD": str(folder)},
                    start_new_session=True,
                )
            return self._awaited(process, mark)
        except OSError as error:
            return f"could not be started ({error.strerror})"
        finally:
            self._running.pop(mark, None)
            reaper.release(mark)

    def _awaited(self, process: subprocess.Popen[bytes], mark: str) -> str | None:
        self._running[mark], late = process.pid, threading.Event()

        def stop() -> None:
            late.set()
            reaper.end(mark, process.pid)

        # Waiting with a limit would poll, and so add to the time of every call.
        timer = threading.Timer(self.timeout or 0, stop)
        try:
            if self.timeout is not None:
                timer.start()
            code = process.wait()
        except BaseException:
            reaper.end(mark, process.pid)
            process.wait()
            raise
        finally:
            timer.cancel()
        if late.is_set():
            timer.join()
            return f"ran past its time limit of {self.timeout:g} s"
        if code < 0:
            return f"was ended by a signal ({signal.strsignal(-code)}, exit code {code})"
        return f"ended with exit code {code}" if code else None


def _started(command: list[str], **options: Any) -> subprocess.Popen[bytes]:
    """A script that was just written is busy while another thread's new child still holds it."""
    for pause in _BUSY_PAUSES:
        try:
            return subprocess.Popen(command, **options)
        except OSError as error:
            if error.errno != errno.ETXTBSY:
                raise
        time.sleep(pause)
    return subprocess.Popen(command, **options)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGITS]


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:_DIGITS]


def _has_nan(outputs: Any) -> bool:
    parts: Sequence[Any] = outputs if isinstance(outputs, tuple | list) else [outputs]
    arrays = (np.asarray(part) for part in parts)
    return any(x.dtype.kind == "f" and np.isnan(x).any() for x in arrays)


def _failure(trouble: str, folder: Path) -> CallFailed:
    ends = []
    for path in (path for name in STREAMS if (path := folder / name).is_file()):
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - _SHOWN_BYTES, 0))
            lines = file.read().decode(errors="replace").splitlines()
        ends += [line for line in lines if line.strip()][-_SHOWN_LINES:]
    output = "Its output ended:\n" + "\n".join(ends) + "\n" if ends else "It printed nothing. "
    return CallFailed(f"{trouble}. {output}Its folder is kept at {folder}")
