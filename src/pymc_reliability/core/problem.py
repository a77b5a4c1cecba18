"""A limit state with its evaluations counted and capped."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Report, report_uncharged
from pymc_reliability.core.input_law import InputLaw
from pymc_reliability.core.limit_state import LimitState, UnderLaw
from pymc_reliability.errors import EvaluationError

# In standard normal units: far above a solver's rounding, far below the curvature of g.
_DIFFERENCE_STEP = 1e-4
# The same where values may have only five digits.
_COARSE_STEP = 0.05
# An exact gradient counts as this many evaluations.
GRADIENT_COST = 2
# g may be undefined on a set this small beside pf; the bias is then below the noise.
UNDEFINED_SHARE = 0.02

_ADVICE = (
    "Define g there, keep the inputs in range (pm.Truncated, pm.LogNormal), or pass "
    'on_error="bound" to pmr.estimate, with a sampling method, to count such points '
    "both as failed and as safe."
)


_is_rounded: ContextVar[bool] = ContextVar("is_rounded", default=False)


@contextmanager
def rounded_values(is_rounded: bool) -> Iterator[None]:
    """Say whether g rests on rounded numbers, for every limit state that a run derives from it."""
    token = _is_rounded.set(is_rounded)
    try:
        yield
    finally:
        _is_rounded.reset(token)


def difference_step() -> float:
    return _COARSE_STEP if _is_rounded.get() else _DIFFERENCE_STEP


class UndefinedLimitState(EvaluationError):
    """g is NaN where it matters. The ``finding`` says where, with no advice."""

    def __init__(self, finding: str, advice: str = _ADVICE) -> None:
        super().__init__(f"{finding} {advice}")
        self.finding = finding

    def __reduce__(self) -> tuple[Any, ...]:
        return EvaluationError, self.args


class Problem:
    """Counts the evaluations of a limit state, and never lets them pass the cap."""

    def __init__(
        self,
        limit_state: LimitState,
        max_evals: float | None = None,
        report: Report = report_uncharged,
    ) -> None:
        self.limit_state = limit_state
        self.dim = limit_state.dim
        self.max_evals = np.inf if max_evals is None else max_evals
        self.n_evals = 0
        self.stage = "sampling"
        self._report = report

    @property
    def law(self) -> InputLaw:
        return self.limit_state.law

    def take_law(self, law: InputLaw) -> None:
        """From now on, place the rows by another form of the same law."""
        if law is not self.law:
            self.limit_state = UnderLaw(self.limit_state, law)

    @property
    def remaining(self) -> float:
        """How many more rows can be evaluated for certain."""
        left = self.max_evals - self.n_evals
        return left if np.isinf(left) else left // self.limit_state.most_evals_per_row

    @property
    def gradient_cost(self) -> int:
        return (
            GRADIENT_COST if self.limit_state.has_gradient else self.dim * (1 + _is_rounded.get())
        )

    def view(self, limit_state: LimitState, max_evals: float = np.inf) -> "Problem":
        """Another limit state whose evaluations count against this one's cap, and ``max_evals``."""
        left = min(self.max_evals - self.n_evals, max_evals)
        return Problem(limit_state, left, lambda _, evaluations: self.charge(evaluations))

    def following(self, limit_state: LimitState) -> "Problem":
        """Another limit state that shares this one's count, cap and stage from now on."""
        return _Follower(self, limit_state)

    def charge(self, evaluations: int) -> None:
        self.n_evals += evaluations
        self._report(self.stage, evaluations)

    def report(self, stage: str, evaluations: int) -> None:
        """Charge the evaluations of a run that is made within this one."""
        self.stage = stage
        self.charge(evaluations)

    def _counted[R](self, function: Callable[[Array], R], u: Array, cost: int) -> R:
        if cost * len(u) > self.remaining:
            raise AssertionError("An estimator asked for more evaluations than max_evals allows.")
        before = self.limit_state.spent
        result = function(self.law.placed(u))
        after = self.limit_state.spent
        self.charge(cost * len(u) if before is None or after is None else int(after - before))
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
        if self.limit_state.has_gradient:
            return self._counted(self.limit_state.value_and_gradient, u, GRADIENT_COST)[1]
        steps = difference_step() * np.eye(self.dim)

        def at(moves: Array) -> Array:
            return self.tolerant((u[:, None, :] + moves).reshape(-1, self.dim)).reshape(u.shape)

        # Over a coarse step, curvature would bias a one-sided difference.
        ahead, (behind, length) = (
            at(steps),
            (at(-steps), 2) if _is_rounded.get() else (g[:, None], 1),
        )
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray((ahead - behind) / (length * difference_step()))

    def undefined_at(self, u: Array, detail: str = "") -> UndefinedLimitState:
        place = self.limit_state.describe(self.law.placed(u[None])[0])
        finding = f"The limit state is NaN at {place}. {detail}"
        return UndefinedLimitState(finding.rstrip())


class _Follower(Problem):
    def __init__(self, leader: Problem, limit_state: LimitState) -> None:
        self._leader, self.limit_state = leader, limit_state
        self.dim, self.max_evals = limit_state.dim, leader.max_evals

    @property
    def n_evals(self) -> int:  # type: ignore[override]
        return self._leader.n_evals

    @property
    def stage(self) -> str:
        return self._leader.stage

    @stage.setter
    def stage(self, stage: str) -> None:
        self._leader.stage = stage

    def charge(self, evaluations: int) -> None:
        self._leader.charge(evaluations)
