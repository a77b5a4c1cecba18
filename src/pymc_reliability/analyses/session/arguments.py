"""The arguments that every sampling verb takes, checked and put in one form."""

import copy
from collections.abc import Sequence
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pymc_reliability.core.checks import check_count
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.method import Method
from pymc_reliability.graph.backends.batched import Backend

# Numba takes seconds to compile, which only this many evaluations can pay back.
_NUMBA_EVALS = 20_000_000

type Seed = int | Sequence[int] | np.random.Generator | None
type TargetCov = float | Literal["auto"] | None
type Checkpoint = str | PathLike[str] | None


def as_count(name: str, value: Any) -> int | None:
    if value is None:
        return None
    if isinstance(value, float) and value.is_integer():  # 1e5
        value = int(value)
    check_count(name, value)
    return int(value)


def as_seed(random_seed: Any) -> int:
    """One integer, which the tree records and which repeats the result."""
    if isinstance(random_seed, Integral) and 0 <= int(random_seed) < 2**63:
        return int(random_seed)
    try:
        if isinstance(random_seed, np.random.RandomState):
            raise TypeError
        # A generator is copied, as pm.sample does, so the caller's own is left as it was.
        return int(np.random.default_rng(copy.deepcopy(random_seed)).integers(2**63))
    except (TypeError, ValueError):
        raise InputError(
            "random_seed must be a whole number ≥ 0, a sequence of them or a numpy Generator, "
            f"not {random_seed!r}."
        ) from None


def as_target(target_cov: Any, method: Method) -> float | None:
    if target_cov is None:
        return None
    if isinstance(target_cov, str) and target_cov == "auto":
        return method.default_target_cov
    if not isinstance(target_cov, Real) or not 0 < float(target_cov) < np.inf:
        raise InputError(f'target_cov must be above 0, None or "auto", not {target_cov!r}.')
    return float(target_cov)


def as_backend(backend: Any, planned_evals: int) -> Backend | None:
    """The choice follows from the arguments alone, so that a seed always gives one result."""
    if backend not in (None, "numba", "numpy"):
        raise InputError(f'backend must be "numba", "numpy" or None, not {backend!r}.')
    return backend or ("numba" if planned_evals >= _NUMBA_EVALS else None)


def as_path(checkpoint: Any) -> Path | None:
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | PathLike):
        raise InputError(f"checkpoint must be the path of a file, not {checkpoint!r}.")
    return Path(checkpoint).expanduser().absolute()  # a solver may change the working folder
