"""Tell the user's own modules from libraries, wherever those are installed."""

import csv
import site
import sys
import sysconfig
from functools import cache
from importlib.metadata import distributions
from pathlib import Path

# Graphs are built of these, so they are libraries even when run from a checkout.
_ALWAYS_LIBRARIES = {"pymc_reliability", "pymc", "pytensor", "numpy", "scipy", "numba"}
_LIBRARY_FOLDER_NAMES = {"site-packages", "dist-packages"}


def is_users(module_name: str | None) -> bool:
    """Whether a module is a script, a notebook or a local file, and not an installed library."""
    if (module_name or "").partition(".")[0] in _ALWAYS_LIBRARIES:
        return False
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return True
    path = vars(module).get("__file__") or ""
    return path.endswith(".py") and not _is_installed(path)


@cache
def _is_installed(file: str) -> bool:
    path = Path(file).absolute()
    if any(path.is_relative_to(folder) for folder in _library_folders()):
        return True
    if not _LIBRARY_FOLDER_NAMES.isdisjoint(path.parts):
        return True
    # Such as a folder that "pip install --target" filled, where the user's files may lie too.
    return any(path.relative_to(x).as_posix() in _installed_files(x) for x in path.parents)


@cache
def _library_folders() -> tuple[str, ...]:
    paths = (sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
    return (*paths, *site.getsitepackages(), site.getusersitepackages())


@cache
def _installed_files(folder: Path) -> frozenset[str]:
    """Those that an installer put there. A checkout's own metadata has no such record."""
    records = (each.read_text("RECORD") or "" for each in distributions(path=[str(folder)]))
    return frozenset(row[0] for text in records for row in csv.reader(text.splitlines()) if row)
