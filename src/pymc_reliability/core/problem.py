"""A limit state in standard normal space, with its evaluations counted and capped."""

from collections.abc import Callable

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import report_nothing
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.errors import EvaluationError

# In standard normal units: far above a solver's rounding, far below the curvature of g.
DIFFERENCE_STEP = 1e-4
GRADIENT_COST = 2


class Problem:
    """Counts the evaluations of a limit state, and never lets them pass the cap."""

    def __init__(
        self,
        limit_state: LimitState,
        max_evals: float | None = None,
        report: Callable[[str, int], None] = report_nothing,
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
