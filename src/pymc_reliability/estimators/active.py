"""The settings of active learning. ``analyses.active`` does the learning."""

from dataclasses import dataclass

import numpy as np

from pymc_reliability.core.budget import Budget
from pymc_reliability.core.checks import check_count
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.auto import Auto
from pymc_reliability.estimators.method import Method


@dataclass(frozen=True, kw_only=True)
class ActiveLearning(Method):
    """Learn the black boxes from few calls, and estimate pf on their surrogates.

    ``max_evals`` caps, and ``n_evals`` counts, the points given to the solvers; the default cap
    is 300. The posterior of pf holds the surrogates' error. A graph with no black box is learned
    as a whole.

    Parameters
    ----------
    batch_size : int, optional
        How many distinct points to propose in a round, for ``cores`` or ``executor`` to run side
        by side. By default one, or a tenth of the cap for a hand-off. The result
        does not depend on the number of workers.

    References
    ----------
    .. [1] Echard, Gayton and Lemaire (2011), "AK-MCS: an active learning reliability method
       combining Kriging and Monte Carlo simulation", for learning near the limit state.
    .. [2] Dubourg, Sudret and Deheeger (2013), "Metamodel-based importance sampling for structural
       reliability analysis", for the correction by true calls.
    """

    name = "active"
    default_cap = 300
    min_evals = 10

    batch_size: int | None = None

    def __post_init__(self) -> None:
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size)

    def run(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Estimate:
        """On the surrogates, which ``problem`` evaluates by the time that this is called."""
        return Auto().run(rng, problem, budget)
