"""Refuse work that cannot fit, before it starts."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from pymc_reliability.errors import InputError

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# Anything smaller fits, and asking the system takes longer than a small estimate should wait.
_SURELY_FITS = 2**26


def _group_limits() -> Iterator[int]:
    """Those of the process's control group and of all above it, as a container or a job has."""
    places = ["/"]
    with suppress(OSError):
        places += [line.split(":", 2)[-1] for line in _OWN_GROUPS.read_text("utf-8").splitlines()]
    for group in {each for place in map(Path, places) for each in (place, *place.parents)}:
        within = str(group).lstrip("/")
        for path in (Path(within, "memory.max"), Path("memory", within, "memory.limit_in_bytes")):
            with suppress(OSError, ValueError):
                yield int((_GROUPS / path).read_text(encoding="ascii"))


def available_bytes() -> int:
    """What is left of the machine's memory, its container's or the process's limits, if less."""
    process = psutil.Process()
    used = process.memory_info()
    limits = [limit - used.rss for limit in (psutil.virtual_memory().total, *_group_limits())]
    with suppress(AttributeError):  # only some systems have these limits
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(limit - taken)
    return int(min(limits))


def fits(numbers: float) -> bool:
    """Whether there is memory for so many more float64 numbers."""
    return 8 * numbers <= _SURELY_FITS or 8 * numbers <= available_bytes()


def require_memory(numbers: float, cause: str, remedy: str) -> None:
    """Refuse work that would hold more float64 numbers than there is memory for."""
    if not fits(numbers):
        raise InputError(
            f"{cause}, which needs about {8 * numbers / 2**30:,.1f} GB of memory; this process "
            f"may have {available_bytes() / 2**30:,.1f} GB. {remedy}"
        )


@contextmanager
def refusing_excess(subject: str, remedy: str) -> Iterator[None]:
    """For work whose size cannot all be foreseen, since the user's own code takes part."""
    try:
        yield
    except MemoryError as error:
        raise InputError(f"{subject} does not fit in memory. {error}. {remedy}") from None
