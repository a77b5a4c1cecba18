"""The arguments of a node, as numbers or as model variables."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph import Constant, Variable

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError


@contextmanager
def naming_errors(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"'{name}': {error}") from None


def _is_symbolic(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_is_symbolic(each) for each in value)
    return isinstance(value, Variable) and not isinstance(value, Constant)


def known_value(value: Any) -> Array | None:
    """An argument as numbers, or None if it is missing or depends on the model."""
    if value is None or _is_symbolic(value):
        return None
    try:
        numbers = value.data if isinstance(value, Constant) else value
        # What lies under a mask is a filler, and no value.
        if np.ma.isMaskedArray(numbers):
            numbers = np.ma.filled(numbers.astype(float), np.nan)
        return np.asarray(numbers, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"expected numbers or model variables, not {value!r}.") from None


def as_float(value: Any) -> Variable:
    if value is None:
        raise InputError("expected numbers or model variables, not None.")
    if (known := known_value(value)) is not None:
        return pt.as_tensor(known)
    return pt.stack([*map(as_float, value)]) if isinstance(value, list | tuple) else value


def as_level(level: Any) -> Variable:
    """The ``level=`` of a node. NaN stands for a level of its own."""
    if level is None:
        return pt.constant(np.nan, dtype="float64")
    if (known := known_value(level)) is not None and not np.all((known >= 0) & (known <= 1)):
        raise InputError(f"level must lie between 0 and 1, as a copula's elements do, not {known}.")
    return as_float(level)


def at_size(value: Any, size: Any) -> Any:
    """A distribution's support point, with the shape that it was declared with."""
    return value if rv_size_is_none(size) else pt.full(size, value)
