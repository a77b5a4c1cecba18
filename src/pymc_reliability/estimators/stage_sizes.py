"""How an estimate's evaluations are shared among the stages before the final sampling."""

from dataclasses import dataclass

import numpy as np

from pymc_reliability.core.budget import DEFAULT_TARGET_COV, Budget
from pymc_reliability.core.problem import Problem

# What it takes to find a few jumps by their sides alone, for each input.
EVALS_PER_INPUT = 35
# What a run to the default target takes, and the size for which the stages' shares were chosen.
_TYPICAL_EVALS = 10_000
# Widened draws where the cap is ample: for a cheap g, and for one that runs a solver or a loop.
_AMPLE_EXPLORING = {True: 4000, False: 2500}
# They hold no more numbers than this, or twice as many where that leaves few.
EXPLORED_NUMBERS = 2**22
# Boxes for interval arithmetic, at most.
_ENCLOSURES = 5000


@dataclass(frozen=True)
class StageSizes:
    """Evaluations for each stage. Those of the search, but for ``exploring``, are seldom reached.

    So they add up to more than the cap, and the search leaves the ``reserve`` for sampling.
    """

    exploring: float
    following: float
    reducing: float
    searching: float
    reserve: float
    enclosing: float = 0.0
    checking: float = 0.0
    round: int = 0
    adapting: float = 0.0

    @classmethod
    def within(cls, problem: Problem, budget: Budget) -> "StageSizes":
        cap, hints = problem.remaining, problem.limit_state.hints
        # With a target to stop at, preparation is sized for a typical run and not for the cap.
        typical = cap
        if budget.target_cov is not None:
            typical = min(cap, _TYPICAL_EVALS * max(1, DEFAULT_TARGET_COV / budget.target_cov))
        typical = min(typical, np.sqrt(_TYPICAL_EVALS * typical))
        ample = min(_AMPLE_EXPLORING[hints.cheap], EXPLORED_NUMBERS / problem.dim, 0.05 * cap)
        exploring = max(min(0.07 * typical, max(2 * EXPLORED_NUMBERS / problem.dim, 150)), ample)
        # A costly g gets what some dozens of searches and a sweep of its states would take.
        frugal = 0.36 * typical + 60 * problem.gradient_cost + 3 * len(hints.states.chance)
        return cls(
            exploring=exploring,
            following=0.2 * cap,
            reducing=min(0.4 * cap, exploring + EVALS_PER_INPUT * problem.dim + 600),
            searching=np.clip(np.inf if hints.cheap else frugal, 0.2 * cap, 0.36 * cap),
            reserve=0.2 * cap,
            enclosing=min(_ENCLOSURES, 0.1 * cap),
            checking=0.12 * typical,
            round=max(int(0.06 * typical), 4),
            adapting=0.19 * typical,
        )
