"""Digests of the code and the values behind a graph's operations, equal in every process.

A solver is not judged by these, but by running it again.
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from functools import partial
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from pymc_reliability.solvers.workers.libraries import is_users

_CODE = "the code of "
# These bound the walk through what a solver holds.
_DEPTH = 8
_MOST_OBJECTS = 5000
_MOST_NAMED = 100
_PLAIN = (Number, str, bytes, PurePath, np.generic, np.dtype, range, slice, type(None))


def digest(*parts: Any) -> str:
    """Of arrays, and of values whose ``repr`` says all."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and not part.dtype.hasobject:
            total.update(f"{part.dtype}{part.shape}".encode())
            total.update(part.tobytes())
        else:
            total.update(f"{part!r};".encode())
    return total.hexdigest()[:24]


def describe(name: str, thing: Any, into_libraries: bool = True) -> dict[str, str]:
    """A digest for each piece of code and each value that ``thing`` holds, under a readable name.

    ``into_libraries`` also opens objects of installed classes, whose state may vary harmlessly.
    """
    return dict(_Walk(into_libraries).entries(name, thing, _DEPTH))


def _code_digest(code: CodeType, doc: str | None = None) -> str:
    constants = [
        _code_digest(c)
        if isinstance(c, CodeType)
        else sorted(map(repr, c))
        if isinstance(c, frozenset)
        else c
        for c in code.co_consts
        if doc is None or c is not doc
    ]
    return digest(code.co_code, code.co_names, constants)


def _names_read(code: CodeType) -> list[str]:
    inner = (name for c in code.co_consts if isinstance(c, CodeType) for name in _names_read(c))
    return list(dict.fromkeys([*code.co_names, *inner]))


class _Walk:
    def __init__(self, into_libraries: bool) -> None:
        self._into_libraries = into_libraries
        self._seen: dict[int, Any] = {}

    def entries(self, name: str, thing: Any, depth: int) -> Iterator[tuple[str, str]]:
        if isinstance(thing, _PLAIN) or (type(thing) is np.ndarray and not thing.dtype.hasobject):
            yield name, digest(thing)
            return
        if id(thing) in self._seen or not depth or len(self._seen) > _MOST_OBJECTS:
            return
        if not isinstance(thing, tuple | frozenset):  # whether equal ones are shared is chance
            self._seen[id(thing)] = thing
        if isinstance(thing, FunctionType):
            yield _CODE + name, _code_digest(thing.__code__, thing.__doc__)
        if isinstance(thing, set | frozenset):
            yield name, digest(sorted(repr(x) for x in thing if isinstance(x, _PLAIN)))
        elif isinstance(thing, Mapping) and not _is_namespace(thing):
            yield name, self._whole(list(thing.items()), depth)
        elif isinstance(thing, list | tuple):
            yield name, self._whole(list(thing), depth)
        elif parts := self._parts(thing):
            for label, part in parts.items():
                yield from self.entries(f"{name}.{label}", part, depth - 1)
        elif not isinstance(thing, FunctionType):
            named = isinstance(thing, type | ModuleType) or callable(thing)
            yield name, digest(getattr(thing, "__name__", "") if named else type(thing).__name__)

    def _whole(self, items: list[Any], depth: int) -> str:
        """One digest for a collection, so that a list which grows stays a single entry."""
        return digest(
            [x if isinstance(x, _PLAIN) else list(self.entries("", x, depth - 1)) for x in items]
        )

    def _parts(self, thing: Any) -> Mapping[str, Any]:
        if isinstance(thing, Mapping):
            return thing
        if isinstance(thing, FunctionType):
            return _read_by(thing)
        if isinstance(thing, partial):
            return {"func": thing.func, "args": thing.args, **thing.keywords}
        if isinstance(thing, MethodType):
            return {"method": thing.__func__, "self": thing.__self__}
        if isinstance(thing, ModuleType):
            return {}
        if isinstance(thing, type):
            return _members(thing)
        if isinstance(thing, property):
            return {"get": thing.fget}
        own = getattr(thing, "__dict__", {})
        if wrapped := own.get("__wrapped__"):  # a cache, a jit or another decorator
            return {"wrapped": wrapped}
        if type(thing).__module__.partition(".")[0] in ("pandas", "xarray", "numpy"):
            return {"values": np.asarray(thing).tolist()} if hasattr(thing, "__array__") else {}
        if is_dataclass(thing) or is_users(type(thing).__module__) or self._into_libraries:
            slots = {x: getattr(thing, x, None) for x in getattr(type(thing), "__slots__", ())}
            return {**_members(type(thing)), **own, **slots}
        return {}


def _is_namespace(mapping: Mapping[Any, Any]) -> bool:
    return len(mapping) <= _MOST_NAMED and all(isinstance(key, str) for key in mapping)


def _members(cls: type) -> dict[str, Any]:
    """What the user's own classes define."""
    return {
        name: value
        for base in reversed(cls.__mro__)
        if is_users(base.__module__)
        for name, value in vars(base).items()
        if name == "__call__" or not name.startswith(("__", "_abc_"))
    }


def _read_by(function: FunctionType) -> dict[str, Any]:
    code, found = function.__code__, dict(function.__kwdefaults__ or {})
    arguments = reversed(code.co_varnames[: code.co_argcount])
    found.update(zip(arguments, reversed(function.__defaults__ or ()), strict=False))
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    if is_users(function.__module__):
        names = _names_read(code)
        found |= {
            name: function.__globals__[name] for name in names if name in function.__globals__
        }
        for label, module in list(found.items()):
            if isinstance(module, ModuleType) and is_users(module.__name__):
                found |= {f"{label}.{x}": vars(module)[x] for x in names if x in vars(module)}
    return found
