"""Subset simulation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.levels.planning import DEFAULT_DRAWS, SubsetRuns, planned_runs
from pymc_reliability.estimators.levels.pooling import SUBSET, pool
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.method import Method
from pymc_reliability.estimators.probe import aim_roughly, probe, probe_budget
from pymc_reliability.estimators.susi.robust import ScalingFails, robust_subset

# A plain run has about this many levels, which decides if compiling g is worth while.
_USUAL_LEVELS = 8


@dataclass(frozen=True, kw_only=True)
class Subset(LevelSettings, Method):
    """Subset simulation: pf as a product of larger conditional probabilities.

    Parameters
    ----------
    draws : int, optional
        Samples per level in each run. By default 1,000, or what fits ``max_evals``.
    p0 : float
        The conditional probability aimed at for each level.
    step : class or str
        The kernel: ``pmr.ConditionalSampling`` or ``pmr.ModifiedMetropolis``, or their names
        ``"conditional_sampling"`` and ``"modified_metropolis"``.
    chain_length : int
        Steps in each Markov chain, whatever ``p0`` is.
    max_levels : int, optional
        By default, enough to reach a probability of 1e-40.
    bias_correction : bool
        Leave the sample that sets a threshold out of the next level, which removes a bias of
        about ``1 / (p0 * draws)`` per level. ``False`` gives the textbook estimator.
    posterior : {"correlated", "beta"}
        ``"beta"`` is the textbook post-processor. It takes all samples as independent, so its
        intervals are too narrow.
    probe : bool
        Spend a few hundred more evaluations on an independent search for regions that every
        chain missed.
    robust : bool
        Reach failure by widening all inputs and narrowing them again level by level, instead of
        by descent on g. It finds regions that descent passes by, at about twice the cost.
    p_range : tuple of float
        The conditional probabilities allowed for a level that changes an input's value, in
        ``pf_curve``, or the inputs' scale, with ``robust``.
    prediction : {"earlier_runs", "pilot"}
        How such a level finds that value: from the runs before it, or by trials on a few of its
        samples. The first run always uses trials.

    References
    ----------
    .. [1] Alvarez, Uribe and Hurtado (2018), "Estimation of the lower and upper bounds on the
       probability of failure using subset simulation and random set theory". Algorithm 1 is the
       level loop of Au and Beck (2001), and section 6.2 has the two kernels.
    .. [2] Blandfort (2021), "Subset Simulation and Interpolation", doctoral thesis. Section 4.1
       frees the chain length from p0, section 4.2 has the Beta posterior, corollary 4.2.28 the bias
       correction, and section 6.2.3 the robust kind.
    """

    name = SUBSET
    default_cap = 1_000_000
    stops_at_nan = True
    mode_scaling = "fine"

    def run(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Estimate:
        aim_roughly(rng, problem, budget)
        probing = probe_budget(problem) if self.probe else 0
        estimate, notes = None, []
        if self.robust:
            try:
                estimate = robust_subset(rng, problem, self, budget, probing)
            except ScalingFails as reason:
                notes = [f"Plain subset simulation replaced the robust kind: {reason}."]
        if estimate is None:
            problem.stage = "subset simulation"
            kind = SubsetRuns(self, problem.limit_state)
            runs = planned_runs(rng, problem, kind, budget, probing)
            estimate = replace(pool(rng, runs, self, budget), notes=tuple(notes))
        return probe(rng, problem, estimate, probing) if self.probe else estimate

    @property
    def fixed_draws(self) -> int | None:
        return self.draws

    @property
    def level_settings(self) -> LevelSettings:
        return self

    @property
    def default_target_cov(self) -> None:
        return None

    def planned_evals(self, chains: int) -> int:
        return _USUAL_LEVELS * super().planned_evals(chains)

    def rows_held(self, budget: Budget) -> float:
        """Two levels of the run under way, and the failures of every run."""
        rows = (self.draws or DEFAULT_DRAWS) * (budget.chains + 2)
        return min(rows, budget.max_evals or rows)

    def with_cap(self, budget: Budget) -> Budget:
        """With no target, ``chains`` runs are made to their end, and need no cap."""
        if budget.max_evals is None and budget.target_cov is None:
            return replace(budget, fill=False)
        return super().with_cap(budget)

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | {"step": self.step_name}
