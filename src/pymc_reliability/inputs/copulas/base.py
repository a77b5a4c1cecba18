"""What all copulas share. Each is a vector of dependent levels that are uniform on (0, 1)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import LogOddsTransform
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.inputs.arguments import known_value, naming_errors


class CopulaRV(RandomVariable):
    dtype = "floatX"


class _LogOddsOfVector(LogOddsTransform):
    ndim_supp = 1

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -(pt.softplus(value) + pt.softplus(-value)).sum(axis=-1)


@_default_transform.register(CopulaRV)
def _copula_transform(op: CopulaRV, variable: Variable) -> Any:
    return _LogOddsOfVector()


class Copula(Continuous):
    """Base of the copulas. It names the node in errors, and checks its stated length."""

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Any:
        with naming_errors(name):
            levels = known_value(kwargs.get("observed"))
            if levels is not None and np.any((levels <= 0) | (levels >= 1)):
                raise InputError(
                    "observed levels must lie strictly between 0 and 1. Pass each value's CDF, "
                    "or its rank divided by n + 1."
                )
            return super().__new__(cls, name, *args, **kwargs)


def check_length(dim: int | None, shape: Any) -> None:
    if shape is None or dim is None:
        return
    last = shape[-1] if isinstance(shape, Sequence) else shape
    length = last.get_value() if isinstance(last, SharedVariable) else known_value(last)
    if length is not None and length.ndim == 0 and length != dim:
        raise InputError(f"the copula has {dim} levels, but its last axis has length {length:g}.")


def within_cube(value: Any, logp: Any) -> Any:
    return pt.switch(pt.all((value > 0) & (value < 1), axis=-1), logp, -np.inf)


def centre(variable: Any) -> Any:
    return pt.full(variable.shape, 0.5)


def open_unit(levels: Array) -> Array:
    return np.clip(levels, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)
