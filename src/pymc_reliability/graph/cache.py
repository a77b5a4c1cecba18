"""Keep what was built from a model for as long as it holds."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type import TensorType

_CACHE: WeakKeyDictionary[Any, dict[Hashable, Any]] = WeakKeyDictionary()


def cached[T](
    model: pm.Model, key: Hashable, roots: Sequence[Variable], build: Callable[[], T]
) -> T:
    """``build()``, kept with the model until it grows or data under ``roots`` change size."""
    store = _CACHE.setdefault(model, {})
    if key in store:
        shared, sizes, value = store[key]
        if sizes == _sizes(model, shared):
            return value
    shared = [
        x
        for x in ancestors(roots)
        if isinstance(x, SharedVariable) and isinstance(x.type, TensorType)
    ]
    store[key] = shared, _sizes(model, shared), build()
    return store[key][2]


def _sizes(model: pm.Model, shared: Sequence[Variable]) -> list[Any]:
    values = [x.get_value(borrow=True) for x in shared]
    # An integer may be a length.
    sizes = [v.tolist() if v.dtype.kind == "i" and v.size < 4 else v.shape for v in values]
    return [len(model.named_vars), *sizes]
