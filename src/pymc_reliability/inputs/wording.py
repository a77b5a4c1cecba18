"""A law in words, as near as possible to how the user wrote it."""

from typing import Any

import numpy as np
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.subtensor import Subtensor
from pytensor.tensor.type import TensorType

from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.traversal import in_order, inputs_of, is_constant, is_random
from pymc_reliability.inputs.parameters import parameter_names

_MOST_VALUES, _MOST_NAMES = 6, 4


def written_as(x: Variable, law: str, level: Any = None) -> Variable:
    """Keep the law of ``x`` where its graph no longer shows it, and any ``level`` that it takes."""
    x.tag.law, x.tag.level = law, None if level is None else text_of(level)
    return x


def call_text(family: str, /, *args: Any, **kwargs: Any) -> str:
    named = (f"{key}={text_of(value)}" for key, value in kwargs.items() if value is not None)
    return f"{family}({', '.join([*map(text_of, args), *named])})"


def law_text(x: Variable) -> str:
    if hasattr(x.tag, "law"):
        return str(x.tag.law)
    op, inputs = x.owner.op, x.owner.inputs
    family = _family(op.base_rv_op if isinstance(op, TruncatedRV) else op)
    family = "Truncated" * isinstance(op, TruncatedRV) + family
    if names := parameter_names(op):
        pairs = ((name, p) for name, p in zip(names, inputs[2:], strict=False) if name)
        return call_text(
            family, **{name.removeprefix("1/"): 1 / p if "/" in name else p for name, p in pairs}
        )
    has_size = len(inputs) > 1 and not isinstance(inputs[0].type, TensorType)
    return call_text(family, *(p for p in inputs[2 * has_size :] if isinstance(p.type, TensorType)))


def _family(op: Any) -> str:
    return str(getattr(op, "_print_name", [type(op).__name__.removesuffix("RV")])[0])


def text_of(value: Any) -> str:
    if isinstance(value, Variable):
        return _expression(value)
    if isinstance(value, list | tuple) and len(value) <= _MOST_VALUES:
        inside = ", ".join(map(text_of, value))
        return f"({inside})" if isinstance(value, tuple) else f"[{inside}]"
    if hasattr(value, "kwds"):  # a frozen SciPy distribution
        return call_text(f"stats.{value.dist.name}", *value.args, **value.kwds)
    if hasattr(value, "cdf") or isinstance(value, str):
        return str(value).split(" object at ")[0]
    if callable(value):
        return str(getattr(value, "__name__", type(value).__name__))
    try:
        return _numbers(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        return type(value).__name__


def _numbers(values: Any) -> str:
    if values.size and np.all(values == values.flat[0]):
        return f"{values.flat[0]:.6g}"
    if values.size <= _MOST_VALUES:
        return text_of(values.tolist())
    return f"{values.size:,} values from {values.min():.4g} to {values.max():.4g}"


def _expression(x: Variable) -> str:
    while not _is_named(x) and x.owner is not None and isinstance(x.owner.op, DimShuffle):
        x = x.owner.inputs[0]
    if is_constant(x):
        return text_of(evaluate([x])[0])
    if _is_named(x) or is_random(x):
        return x.name or law_text(x)
    if x.owner is not None and isinstance(x.owner.op, Subtensor):
        whole, *index = x.owner.inputs
        if _is_named(whole) and not x.ndim and is_constant(*index):
            return f"{whole.name}{[int(each) for each in evaluate(index)]}"
    near = in_order([x], lambda y: () if is_random(y) or _is_named(y) else inputs_of(y))
    names = list(dict.fromkeys(_expression(y) for y in near if is_random(y) or _is_named(y)))
    return f"f({', '.join(names[:_MOST_NAMES] + ['…'] * (len(names) > _MOST_NAMES))})"


def _is_named(x: Variable) -> bool:
    """By the user. PyTensor names some results itself, such as that of a mean."""
    is_node = (
        is_random(x) or isinstance(x, SharedVariable) or isinstance(x.owner and x.owner.op, ViewOp)
    )
    return bool(x.name and is_node and isinstance(x.type, TensorType))
