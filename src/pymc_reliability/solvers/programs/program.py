"""One call of an external program, in a folder of its own."""

import hashlib
import os
import shutil
import signal
import subprocess
import tempfile
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pymc_reliability.errors import InputError
from pymc_reliability.solvers.programs.template import Template
from pymc_reliability.solvers.solver import CallFailed, ManagedFunction
from pymc_reliability.solvers.workers import reaper

STREAMS = ("stdout.txt", "stderr.txt")
_SHOWN_LINES, _SHOWN_BYTES = 8, 1200


@dataclass(eq=False)
class Program(ManagedFunction):
    """It takes its arguments in the order of ``names``. ``declared`` is the command as given."""

    command: list[str]
    declared: list[str]
    template_paths: list[Path]
    files: list[Path]
    read: Callable[[Path], Any]
    keep: Callable[[Any], Any]
    timeout: float | None
    workdir: Path | None
    templates: list[Template] = field(init=False)
    names: list[str] = field(init=False)
    # The calls under way, by their marks.
    _running: dict[str, int] = field(default_factory=dict)

    is_rounded = True

    def __post_init__(self) -> None:
        self.templates, self.names = self._read_templates()

    def _read_templates(self) -> tuple[list[Template], list[str]]:
        for path in (path for path in self.files if not path.exists()):
            raise InputError(f"There is no file {path} to copy for each call.")
        templates = [Template.read(path) for path in self.template_paths]
        return templates, sorted({x.name for each in templates for x in each.placeholders})

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_running": {}}

    def begin_run(self) -> None:
        templates, names = self._read_templates()
        if names != self.names:
            raise InputError(
                f"The templates now take {', '.join(names)}, and the model was built for "
                f"{', '.join(self.names)}. Build it again."
            )
        self.templates = templates

    def end_run(self) -> None:
        for mark, leader in list(self._running.items()):
            reaper.end(mark, leader)

    def identity(self) -> dict[str, str]:
        parts = {"its command": hashlib.sha256(repr(self.declared).encode())}
        parts |= {f"the template {x.name}": hashlib.sha256(x.content) for x in self.templates}
        for top in self.files:
            for path in sorted(x for x in [top, *top.rglob("*")] if x.is_file()):
                with path.open("rb") as file:
                    name = path.relative_to(top.parent).as_posix()
                    parts[f"the file {name}"] = hashlib.file_digest(file, "sha256")
        return {name: each.hexdigest()[:24] for name, each in parts.items()}

    def __call__(self, *arguments: Any) -> Any:
        values = dict(zip(self.names, arguments, strict=True))
        try:
            decks = {template.name: template.filled(values) for template in self.templates}
        except (ValueError, IndexError, OverflowError) as error:
            raise CallFailed(f"could not fill its template: {error}") from None
        folder = Path(tempfile.mkdtemp(prefix=f"{Path(self.command[0]).stem}-", dir=self.workdir))
        try:
            for path in self.files:
                (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
            for name, deck in decks.items():
                (folder / name).write_bytes(deck)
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
                process = subprocess.Popen(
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
