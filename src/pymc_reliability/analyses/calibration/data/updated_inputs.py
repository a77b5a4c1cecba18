"""The law of all inputs once the data are taken in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_reliability.analyses.calibration.data.conditioning import Posterior
from pymc_reliability.analyses.calibration.data.moves import (
    CountedLikelihood,
    G,
    Preconditioned,
    TemperedTarget,
)
from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.kriging import cholesky
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.levels.driver import Population, run_chains
from pymc_reliability.estimators.levels.kernels import Chains, Kernel


@dataclass(frozen=True)
class UpdatedInputs:
    """The posterior of all ``dim`` columns. Those that the data do not inform stay standard."""

    data: CountedLikelihood
    posterior: Posterior
    dim: int

    @cached_property
    def basis(self) -> Array:
        """The informed columns, as rows."""
        return (self.data.columns[:, None] == np.arange(self.dim)).astype(float)

    @cached_property
    def target(self) -> TemperedTarget:
        return TemperedTarget(
            self.data, self.data.columns, self.posterior.gaussian_mixture.defensive(self.basis)
        )

    @cached_property
    def inner(self) -> TemperedTarget:
        """The posterior of the informed columns alone."""
        columns = np.arange(len(self.data.columns))
        return TemperedTarget(self.data, columns, self.posterior.gaussian_mixture.defensive())

    @property
    def frame(self) -> tuple[Array, Array]:
        """The mean of all columns, and a square root of their covariance."""
        fit, columns = self.posterior.gaussian_mixture, self.data.columns
        root = np.eye(self.dim)
        root[np.ix_(columns, columns)] = cholesky(fit.frame)
        return fit.weights @ fit.means @ self.basis, root

    @property
    def curved(self) -> bool:
        """Whether some mode is far from Gaussian, in enough dimensions for that to slow chains."""
        gaussian_mixture = self.posterior.gaussian_mixture
        bent = len(gaussian_mixture.weights) > len(gaussian_mixture.modes().weights)
        return len(self.data.columns) > 3 and (bent or gaussian_mixture.transported is not None)

    def typical(self, rng: np.random.Generator, size: int) -> Array:
        """Rough draws, from the ends of the tempering runs."""
        runs, u = self.posterior.runs, rng.standard_normal((size, self.dim))
        weights = np.concatenate([run.weights / run.weights.sum() for run in runs])
        points = np.concatenate([run.population.u for run in runs])
        u[:, self.data.columns] = points[resample(rng, weights, size)]
        return u

    def population(
        self, rng: np.random.Generator, problem: Problem, kernel: Kernel, draws: int, run: int
    ) -> Population:
        """Draws with their g, from the end of one of the tempering runs."""
        posterior, inner = self.posterior, self.inner
        tempered = posterior.runs[run % len(posterior.runs)]
        seeds = resample(rng, tempered.weights, draws)
        x = tempered.population.u[seeds]
        chains = Chains(x, inner.rebased(x, tempered.population.values[seeds]))
        # Copies of one seed part ways here, and modes regain their due weights.
        moves, width = Preconditioned(kernel, inner.proposal), np.array([0.6 * kernel.widest])
        for _ in range(posterior.chain_length // 2):
            moved = run_chains(rng, moves, inner, chains, seeds, width, draws)
            chains = Chains(moved.u, moved.values)
            width = width * (0.6 if moved.acceptance < 0.2 else 1.0)
        u = rng.standard_normal((draws, self.dim))
        u[:, self.data.columns] = chains.u
        values = chains.values.copy()
        values[:, G] = problem(u)
        return Population.independent(u, values)
