"""An append-only file of JSON records, each on one line behind its checksum."""

import base64
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError, ReliabilityError

type Record = dict[str, Any]

MAGIC = b"pymc-reliability checkpoint 1\n"
# A written record outlives its process at once; only a power cut needs the slower fsync.
_SYNC_SECONDS = 1.0


def as_text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def from_text(text: str) -> bytes:
    return base64.b64decode(text)


def array_as_text(array: Array) -> list[Any]:
    return [array.dtype.str, array.shape, as_text(array.tobytes())]


def array_from_text(fields: list[Any]) -> Array:
    dtype, shape, text = fields
    return np.frombuffer(from_text(text), dtype).reshape(shape).copy()


def _line(record: Record) -> bytes:
    body = json.dumps(record, separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(body), body)


def read(path: Path) -> Iterator[Record]:
    """Every sound record. A torn or damaged one is passed over, and its work done again."""
    try:
        with path.open("rb") as file:
            start = file.read(len(MAGIC))
            if not MAGIC.startswith(start):
                raise InputError(
                    f"{path} is not a checkpoint that this version can read, and was left as it "
                    "is. Choose another path."
                )
            for line in file:
                body = line[9:-1]
                if line.endswith(b"\n") and line[:9] == b"%08x " % zlib.crc32(body):
                    yield json.loads(body)
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"The checkpoint {path} cannot be read: {error.strerror}.") from error


class Journal:
    """The file, locked against other runs until it is closed or this process ends."""

    def __init__(self, path: Path) -> None:
        from filelock import FileLock, Timeout  # slow to import

        self.path = path
        if not path.parent.is_dir():
            raise InputError(f"The folder of the checkpoint {path} does not exist. Create it.")
        self._lock = FileLock(f"{path.resolve()}.lock", timeout=0, thread_local=False)
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"The checkpoint {path} is in use by a live run. Wait for that run, or choose "
                "another path."
            ) from None
        except OSError as error:
            raise InputError(f"The checkpoint {path} cannot be locked: {error}.") from error
        self._file: Any = None
        self._synced = -_SYNC_SECONDS

    def append(self, record: Record) -> None:
        """Write one record in full, or raise and leave the file as it was."""
        size = None
        try:
            data = (self._open() if self._file is None else b"") + _line(record)
            size = self._file.seek(0, os.SEEK_END)
            while data:
                data = data[self._file.write(data) :]
            if monotonic() - self._synced >= _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = monotonic()
        except BaseException as error:
            if self._file is not None:
                with suppress(OSError), self._file:
                    self._file.truncate(size)
                self._file = None
            if not isinstance(error, OSError):
                raise
            raise ReliabilityError(
                f"The checkpoint {self.path} cannot be written: {error.strerror}. All that was "
                "saved before is intact. Mend that, and make the same call again."
            ) from error

    def _open(self) -> bytes:
        """Open for appending, and return what must come before the next record."""
        self._file = self.path.open("a+b", buffering=0)
        size = self._file.seek(0, os.SEEK_END)
        if size <= len(MAGIC):
            return MAGIC[size:]
        self._file.seek(size - 1)
        return b"" if self._file.read(1) == b"\n" else b"!\n"  # seals a torn record

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError), self._file:
                os.fsync(self._file.fileno())
        self._lock.release()
