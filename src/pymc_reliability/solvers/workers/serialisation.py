"""Send a function to another process, which may know nothing of the user's own code."""

import io
import os
import pickle
import sys
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import PurePath
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from pymc_reliability.solvers.workers.libraries import is_users

# More than the solvers and gradients of one model.
_KEPT_FUNCTIONS = 8
_CACHED: Any = type(cache(len))
_packing = threading.Lock()
_opened = threading.local()


class Serialised(NamedTuple):
    """A pickled callable. Each thread unpickles it once, so a solver keeps its warm state.

    The ``key`` is new each time, so that no state of a long-lived worker serves a later run. Unless
    it ``is_whole``, workers import some of the user's modules for themselves.
    """

    key: bytes
    data: bytes
    is_whole: bool = True

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Serialised":
        try:
            return cls(os.urandom(16), _with_own_modules(function))
        except Exception:  # a module holds something unpicklable
            imported = _Imported(_pickled(function, own_caches=False), _plain_globals())
            return cls(os.urandom(16), pickle.dumps(imported), is_whole=False)

    def open(self) -> Callable[..., Any]:
        kept = vars(_opened).setdefault("functions", {})
        if self.key not in kept:
            kept[self.key] = pickle.loads(self.data)
            if len(kept) > _KEPT_FUNCTIONS:
                del kept[next(iter(kept))]
        return kept[self.key]


class _Imported(NamedTuple):
    """Unpickles as the function, with its modules' plain values set as the parent has them."""

    data: bytes
    values: dict[str, dict[str, Any]]

    def __reduce__(self) -> tuple[Any, ...]:
        return _with_globals, tuple(self)


def _with_globals(data: bytes, values: dict[str, dict[str, Any]]) -> Any:
    function = pickle.loads(data)
    for name in values.keys() & sys.modules.keys():
        vars(sys.modules[name]).update(values[name])
        for thing in list(vars(sys.modules[name]).values()):
            if isinstance(thing, _CACHED) and is_users(thing.__module__):
                thing.cache_clear()
    return function


def _own_modules() -> list[ModuleType]:
    pairs = list(sys.modules.items())
    return [
        x for name, x in pairs if type(x) is ModuleType and x.__name__ == name and is_users(name)
    ]


def _plain_globals() -> dict[str, dict[str, Any]]:
    return {
        module.__name__: {
            name: x for name, x in vars(module).items() if name[:2] != "__" and _is_plain(x)
        }
        for module in _own_modules()
        if module.__name__ != "__main__"
    }


def _is_plain(thing: Any, depth: int = 6) -> bool:
    if type(thing) in (list, tuple, set, dict):
        parts = [*thing, *thing.values()] if isinstance(thing, dict) else thing
        return depth > 0 and all(_is_plain(part, depth - 1) for part in parts)
    is_array = type(thing) is np.ndarray and not thing.dtype.hasobject
    return (
        is_array
        or type(thing) in (bool, int, float, str, bytes)
        or isinstance(thing, np.number | PurePath)
    )


def _with_own_modules(function: Callable[..., Any]) -> bytes:
    """Pickle the user's modules by value.

    Workers then need no copy of them, see their globals as they are now, and skip their imports.
    """
    import cloudpickle

    with _packing:
        registered = cloudpickle.list_registry_pickle_by_value()
        own = [module for module in _own_modules() if module.__name__ not in registered]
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
