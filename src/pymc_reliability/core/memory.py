"""Refuse work that cannot fit, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil

from pymc_reliability.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Anything smaller fits, and asking the system takes longer than a small estimate should wait.
_SURELY_FITS = 2**26


def available_bytes() -> int:
    """The least of the machine's memory, its container's and what the process's limits leave."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text(encoding="ascii")))
    with suppress(AttributeError):  # only some systems have these limits
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(limit - taken)
    return int(min(limits))


def require_memory(numbers: float, cause: str, remedy: str) -> None:
    """Refuse work that would hold more float64 numbers than there is memory for."""
    if 8 * numbers > _SURELY_FITS and 8 * numbers > (available := available_bytes()):
        raise InputError(
            f"{cause}, which needs about {8 * numbers / 2**30:,.1f} GB of memory; this process "
            f"may have {available / 2**30:,.1f} GB. {remedy}"
        )
