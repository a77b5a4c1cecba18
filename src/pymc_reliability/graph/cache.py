"""Keep what was built from a model for as long as it holds."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type import TensorType

from pymc_reliability.graph.sizing import sizing_sources


class _Store(dict[Hashable, Any]):
    """It lives on the model, so both are freed together, but is not pickled or copied with it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()


def cached[T](
    model: pm.Model,
    key: Hashable,
    roots: Sequence[Variable],
    build: Callable[[], T],
    owner: object = None,
) -> T:
    """``build()``, kept with the model until it grows or data change a shape under ``roots``.

    What holds only for some shorter-lived ``owner`` is kept with that instead.
    """
    home = vars(model if owner is None else owner)
    if not isinstance(store := home.get("_pymc_reliability_cache"), _Store):
        store = home["_pymc_reliability_cache"] = _Store()
    if key in store:
        watched, state, value = store[key]
        if state == _state(model, *watched):
            return value
    data = data_under(roots)
    sizing = sizing_sources(roots) if data else set()
    watched = data, [x for x in data if x in sizing]
    store[key] = watched, _state(model, *watched), build()
    return store[key][2]


def data_under(roots: Sequence[Variable]) -> list[Variable]:
    """The ``pm.Data`` and lengths of dimensions that ``roots`` depend on."""
    shared = (x for x in ancestors(roots) if isinstance(x, SharedVariable))
    return [x for x in shared if isinstance(x.type, TensorType)]


def _state(model: pm.Model, data: Sequence[Variable], sizing: Sequence[Variable]) -> list[Any]:
    shapes = [x.get_value(borrow=True).shape for x in data]
    return [len(model.named_vars), shapes, [x.get_value(borrow=True).tobytes() for x in sizing]]
