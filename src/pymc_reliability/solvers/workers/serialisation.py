"""Send a function to another process, which may know nothing of the user's own code."""

import hashlib
import io
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from types import ModuleType
from typing import Any, NamedTuple

# More than the solvers and gradients of one model.
_KEPT_FUNCTIONS = 8
_CACHED: Any = type(cache(len))
_packing = threading.Lock()
_opened = threading.local()


@cache
def _library_folders() -> tuple[str, ...]:
    paths = (sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
    return (*paths, *site.getsitepackages(), site.getusersitepackages())


def is_users(module_name: str | None) -> bool:
    """Whether a module is a script, a notebook or a local file, and not an installed library."""
    if (module_name or "").partition(".")[0] == __name__.partition(".")[0]:
        return False
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return True
    path = vars(module).get("__file__") or ""
    return path.endswith(".py") and not path.startswith(_library_folders())


class Serialised(NamedTuple):
    """A pickled callable. Each thread unpickles it once, so a solver keeps its warm state."""

    key: bytes
    data: bytes

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Serialised":
        try:
            data = _with_own_modules(function)
        except Exception:  # a module holds something unpicklable, so workers must import it
            data = _pickled(function, own_caches=False)
        return cls(hashlib.sha256(data).digest(), data)

    def open(self) -> Callable[..., Any]:
        kept = vars(_opened).setdefault("functions", {})
        if self.key not in kept:
            kept[self.key] = pickle.loads(self.data)
            if len(kept) > _KEPT_FUNCTIONS:
                del kept[next(iter(kept))]
        return kept[self.key]


def _with_own_modules(function: Callable[..., Any]) -> bytes:
    """Pickle the user's modules by value.

    Workers then need no copy of them, see their globals as they are now, and skip their imports.
    """
    import cloudpickle

    with _packing:
        registered = cloudpickle.list_registry_pickle_by_value()
        own = [
            module
            for name, module in list(sys.modules.items())
            if type(module) is ModuleType and module.__name__ == name
            if name not in registered and is_users(name)
        ]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            return _pickled(function, own_caches=True)
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


def _pickled(function: Callable[..., Any], own_caches: bool) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, thing: Any) -> Any:
            # A cached function, the usual way to build a mesh once, would be pickled by name.
            if own_caches and isinstance(thing, _CACHED) and is_users(thing.__module__):
                return _cached, (thing.__wrapped__, thing.cache_parameters())
            return super().reducer_override(thing)

    file = io.BytesIO()
    Pickler(file).dump(function)
    return file.getvalue()


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return lru_cache(**parameters)(function)
