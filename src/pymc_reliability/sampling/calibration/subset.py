"""Subset simulation that starts from a posterior and keeps to it on the way to failure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_reliability.errors import InputError
from pymc_reliability.sampling.calibration.clusters import fit_clusters
from pymc_reliability.sampling.calibration.moves import (
    Conditioned,
    Data,
    G,
    Preconditioned,
    Strides,
)
from pymc_reliability.sampling.calibration.reference import Reference
from pymc_reliability.sampling.calibration.tempering import Posterior, worth_of
from pymc_reliability.sampling.kernels import Chains, Kernel
from pymc_reliability.sampling.levels import Cut, Level, Population, climb, resample, run_chains
from pymc_reliability.sampling.problem import Array, Effort, Problem, require_memory
from pymc_reliability.sampling.settings import Subset
from pymc_reliability.sampling.subset import DEFAULT_DRAWS, pooled_cov
from pymc_reliability.sampling.subset_run import FallingThresholds, SubsetRun, last_sample

# The levels to allow for before any run has shown how many there are.
_GUESSED_LEVELS = 8


@dataclass(frozen=True)
class Updated:
    """The posterior of all ``dim`` columns. Those that the data do not inform stay standard."""

    data: Data
    posterior: Posterior
    dim: int

    @cached_property
    def basis(self) -> Array:
        """The informed columns, as rows."""
        return (self.data.columns[:, None] == np.arange(self.dim)).astype(float)

    @cached_property
    def target(self) -> Conditioned:
        return Conditioned(
            self.data, self.data.columns, self.posterior.clusters.defensive(self.basis)
        )

    @cached_property
    def inner(self) -> Conditioned:
        """The posterior of the informed columns alone."""
        columns = np.arange(len(self.data.columns))
        return Conditioned(self.data, columns, self.posterior.clusters.defensive())

    @property
    def curved(self) -> bool:
        """Whether some mode is far from Gaussian, in enough dimensions for that to slow chains."""
        clusters = self.posterior.clusters
        bent = len(clusters.weights) > len(clusters.modes().weights)
        return len(self.data.columns) > 3 and (bent or clusters.warped is not None)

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
        moves, width = Preconditioned(kernel, inner.reference), np.array([0.6 * kernel.widest])
        for _ in range(posterior.chain_length // 2):
            moved = run_chains(rng, moves, inner, chains, seeds, width, draws)
            chains = Chains(moved.u, moved.values)
            width = width * (0.6 if moved.acceptance < 0.2 else 1.0)
        u = rng.standard_normal((draws, self.dim))
        u[:, self.data.columns] = chains.u
        values = chains.values.copy()
        values[:, G] = problem(u)
        return Population.independent(u, values)


class _FallingGivenData:
    """Falling thresholds, with moves that keep to the posterior."""

    def __init__(
        self,
        rng: np.random.Generator,
        thresholds: FallingThresholds,
        updated: Updated,
        kernel: Kernel,
    ) -> None:
        self.rng, self.thresholds, self.updated = rng, thresholds, updated
        self.kernel: Kernel = Preconditioned(kernel, updated.target.reference)
        if updated.curved:
            self.kernel = Strides(kernel, updated.inner, thresholds.problem, np.inf)

    def cut(self, population: Population, levels: list[Level]) -> Cut:
        cut = self.thresholds.cut(replace(population, values=population.values[:, G]), levels)
        if not isinstance(strides := self.kernel, Strides):
            problem = self.thresholds.problem
            return cut._replace(
                target=replace(self.updated.target, problem=problem, threshold=cut.threshold)
            )
        strides.threshold = cut.threshold
        if cut.size and levels:
            # The reference follows the ridge. It is fitted to a whole level and not to the seeds
            # alone, which it would flatter.
            inner, frame = self.updated.inner, self.updated.posterior.clusters.frame
            level = replace(population, u=population.u[:, inner.data.columns])
            weights, worth = np.ones(len(level)), 2 * worth_of(level)
            fitted = fit_clusters(self.rng, level.u, weights, frame, inner.data.hierarchy, worth)
            reference = Reference.blend([fitted.defensive(), inner.reference], [0.6, 0.4])
            strides.inner = replace(inner, reference=reference)
        return cut._replace(target=strides)


def subset_run(
    rng: np.random.Generator,
    problem: Problem,
    updated: Updated,
    settings: Subset,
    draws: int,
    allowance: float,
    run: int = 0,
) -> SubsetRun:
    """One run of ``draws`` samples a level, within ``allowance`` rows of g."""
    require_memory(
        6 * draws * problem.dim,
        f"{draws:,} draws of {problem.dim:,} inputs were asked for",
        "Use fewer draws and more chains.",
    )
    spent = problem.n_evals
    thresholds = FallingThresholds(problem, settings, draws, allowance)
    schedule = _FallingGivenData(rng, thresholds, updated, settings.kernel)
    kernel = schedule.kernel
    start = updated.population(rng, problem, settings.kernel, draws, run)
    levels = []
    for population, cut, level in climb(rng, start, schedule, kernel, settings.chain_length):
        levels.append(level)
        if not cut.size:
            sample = last_sample(population, cut, levels, draws, run)
            deepest = population.u[np.argpartition(population.values[:, G], 2)[:3]]
    return SubsetRun(tuple(levels), sample, problem.n_evals - spent, thresholds.ending, deepest)


def subset_runs(
    rng: np.random.Generator,
    problem: Problem,
    updated: Updated,
    settings: Subset,
    effort: Effort,
    earlier: Sequence[SubsetRun] = (),
) -> list[SubsetRun]:
    """``effort.chains`` runs, then more while the target or the cap asks for them."""
    problem.stage = "subset simulation"
    runs = list(earlier)
    while draws := _next_draws(problem.remaining, settings, effort, runs):
        left = problem.remaining
        runs.append(subset_run(rng, problem, updated, settings, draws, left, len(runs)))
    if not runs:
        raise InputError(
            f"max_evals={effort.max_evals} is too few for one run of subset simulation with these "
            "settings. Raise it, or lower draws."
        )
    return runs


def _next_draws(left: float, settings: Subset, effort: Effort, runs: Sequence[SubsetRun]) -> int:
    usual, owed = settings.draws or DEFAULT_DRAWS, effort.chains - len(runs)
    if owed <= 0:
        missed = effort.target_cov is not None and pooled_cov(runs)[0] > effort.target_cov
        if np.isinf(left) or not (effort.fill or missed) or not any(run.pf for run in runs):
            return 0
    if runs and runs[-1].ending == "max_evals" and len(runs) > 1:
        return 0
    # Proposals that the likelihood refuses cost no evaluation of g.
    per_draw = max((run.n_evals / run.size + 1 for run in runs), default=_GUESSED_LEVELS)
    if settings.draws is not None:
        return usual if usual * (per_draw if runs else 1) <= left else 0
    least = 5 * settings.least_draws
    share = left / per_draw / max(min(owed, left / per_draw / least), 1)
    draws = int(share if effort.fill and owed > 0 and runs else min(share, usual))
    if not runs:
        return int(min(max(draws, least), left / 2)) if left > 2 * settings.least_draws else 0
    return min(draws, 100_000) if draws >= least else 0
