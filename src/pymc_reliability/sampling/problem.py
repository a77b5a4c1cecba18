"""A limit state in standard normal space, with its evaluations counted and capped."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_reliability.errors import EvaluationError, InputError

type Array = NDArray[Any]

# In standard normal units: far above a solver's rounding, far below the curvature of g.
DIFFERENCE_STEP = 1e-4
GRADIENT_COST = 2


class LimitState(Protocol):
    """g as a function of rows of independent standard normals. Failure is g ≤ 0.

    It may also have:

    - ``has_gradient`` and ``value_and_gradient(u)``, or differences are used;
    - ``describe(u)``, which shows one point in an error message;
    - ``spent``, a running total of evaluations, where a row may take other than one;
    - ``cost``, the most that a row can take, which only Monte Carlo plans for;
    - ``starts``, rows of u from which a search for design points should also begin;
    - ``modes``, limit states of the same u, each of whose design points is such a start;
    - ``design_points``, those that are known already;
    - ``system``, its failure modes and their gate (see ``sampling.system``).
    """

    @property
    def dim(self) -> int: ...

    def __call__(self, u: Array) -> Array: ...


@dataclass(frozen=True)
class FunctionLimitState:
    """A plain vectorised function as a :class:`LimitState`."""

    function: Callable[[Array], Array]
    dim: int

    def __call__(self, u: Array) -> Array:
        return self.function(u)


class Wrapper:
    """Base of limit states that are made from another, ``inner``.

    Only the hooks in ``forwarded`` carry over, since most describe the inner function alone.
    """

    inner: Any
    forwarded: ClassVar[tuple[str, ...]] = ("spent",)

    @property
    def dim(self) -> int:
        return self.inner.dim

    def __getattr__(self, name: str) -> Any:
        if name not in self.forwarded:
            raise AttributeError(name)
        return getattr(self.inner, name)


class NanAs(Wrapper):
    """A limit state that has ``value`` where another is NaN. ``met`` tells if that has happened."""

    forwarded = ("spent", "describe")

    def __init__(self, inner: LimitState, value: float) -> None:
        self.inner, self.value, self.met = inner, value, False

    def __call__(self, u: Array) -> Array:
        g = self.inner(u)
        undefined = np.isnan(g)
        self.met |= bool(undefined.any())
        return np.where(undefined, self.value, g)


def _in_turn[T, R](function: Callable[[T], R], tasks: Sequence[T]) -> Iterable[R]:
    return map(function, tasks)


def _quiet(stage: str, evaluations: int) -> None:
    pass


@dataclass(frozen=True)
class Effort:
    """How much work an estimate may take, and where.

    ``fill`` asks for the whole of ``max_evals`` to be spent. ``map`` may run independent tasks in
    other processes and must keep their order. ``report`` hears of new evaluations.
    """

    chains: int = 4
    max_evals: int | None = None
    target_cov: float | None = None
    fill: bool = False
    map: Callable[..., Iterable[Any]] = _in_turn
    report: Callable[[str, int], None] = _quiet


class Problem:
    """Counts the evaluations of a limit state, and never lets them pass the cap."""

    def __init__(
        self,
        limit_state: LimitState,
        max_evals: float | None = None,
        report: Callable[[str, int], None] = _quiet,
    ) -> None:
        self.limit_state = limit_state
        self.dim = limit_state.dim
        self.max_evals = np.inf if max_evals is None else max_evals
        self.n_evals = 0
        self.stage = "sampling"
        self._report = report

    @property
    def remaining(self) -> float:
        """How many more rows can be evaluated for certain."""
        left = self.max_evals - self.n_evals
        return left if np.isinf(left) else left // getattr(self.limit_state, "cost", 1)

    @property
    def gradient_cost(self) -> int:
        return GRADIENT_COST if getattr(self.limit_state, "has_gradient", False) else self.dim

    def view(self, limit_state: LimitState) -> "Problem":
        """Another limit state whose evaluations count against this one's cap."""
        return Problem(limit_state, self.max_evals - self.n_evals, lambda _, n: self.charge(n))

    def charge(self, evaluations: int) -> None:
        self.n_evals += evaluations
        self._report(self.stage, evaluations)

    def _counted[R](self, function: Callable[[Array], R], u: Array, cost: int) -> R:
        if cost * len(u) > self.remaining:
            raise AssertionError("An estimator asked for more evaluations than max_evals allows.")
        before = getattr(self.limit_state, "spent", None)
        result = function(u)
        after = getattr(self.limit_state, "spent", 0)
        self.charge(cost * len(u) if before is None else int(after - before))
        return result

    def tolerant(self, u: Array) -> Array:
        """g at each row, NaN where it is undefined. The caller must decide if that matters."""
        return self._counted(self.limit_state, u, 1) if len(u) else np.empty(0)

    def __call__(self, u: Array) -> Array:
        g = self.tolerant(u)
        if np.isnan(g).any():
            raise self.undefined_at(u[np.isnan(g)][0])
        return g

    def gradient(self, u: Array, g: Array) -> Array:
        """The gradient at each row, where the values are ``g``."""
        if getattr(self.limit_state, "has_gradient", False):
            exact = self.limit_state.value_and_gradient  # type: ignore[attr-defined]
            return self._counted(exact, u, GRADIENT_COST)[1]
        shifted = u[:, None, :] + DIFFERENCE_STEP * np.eye(self.dim)
        values = self.tolerant(shifted.reshape(-1, self.dim)).reshape(u.shape)
        with np.errstate(invalid="ignore", over="ignore"):
            return (values - g[:, None]) / DIFFERENCE_STEP

    def undefined_at(self, u: Array, detail: str = "") -> EvaluationError:
        describe = getattr(self.limit_state, "describe", lambda u: f"u = {u}")
        return EvaluationError(
            f"The limit state is NaN at {describe(u)}. {detail}Define g there, keep the inputs "
            'in range (pm.Truncated, pm.LogNormal), or pass on_error="bound" to pmr.estimate to '
            "count such points both as failed and as safe."
        )


def require_memory(numbers: float, cause: str, remedy: str) -> None:
    """Refuse work that would hold more float64 numbers than the machine has memory for."""
    try:
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows
        available = 2**36
    if 8 * numbers > available:
        raise InputError(
            f"{cause}, which needs about {8 * numbers / 2**30:,.0f} GB of memory; the machine "
            f"has {available / 2**30:.0f} GB. {remedy}"
        )
