"""Condition on data by raising the power of the likelihood, level by level."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.analyses.calibration.data.moves import (
    LOG_LIKELIHOOD,
    VIOLATION,
    Preconditioned,
    TemperedTarget,
)
from pymc_reliability.analyses.calibration.proposals.gaussian_mixture import (
    GaussianMixture,
    fit_gaussian_mixture,
)
from pymc_reliability.core.arrays import Array, effective_size
from pymc_reliability.core.estimate import LevelStats
from pymc_reliability.estimators.levels.driver import LevelSampler, LevelStep, Population
from pymc_reliability.estimators.levels.kernels import Kernel
from pymc_reliability.estimators.levels.subset_run import next_threshold

# Each rise in power keeps this share of the effective sample size.
_KEPT = 0.45
# Inequalities that fewer draws than this satisfy are approached as a failure region is.
FEASIBLE = 0.15
# A run that needs more is not converging.
_MOST_LEVELS = 300


class TemperingSchedule:
    """The schedule from ``target`` at power 0 to power 1, with the proposal refitted each time."""

    def __init__(
        self,
        rng: np.random.Generator,
        target: TemperedTarget,
        kernel: Preconditioned,
        draws: int,
    ) -> None:
        self.rng, self.target, self.kernel = rng, target, kernel
        self.draws = draws
        self.gaussian_mixture = GaussianMixture.standard(target.data.size)
        self.log_scale = 0.0
        self.arrived = False

    def step(self, population: Population, levels: list[LevelStats]) -> LevelStep:
        target, values = self.target, population.values
        violation, log = values[:, VIOLATION], values[:, LOG_LIKELIHOOD]
        if not target.power and np.mean(violation <= 0) < FEASIBLE:
            slack, weights = next_threshold(violation, population.u, FEASIBLE, True)
            target = replace(target, slack=slack)
            stuck = len(levels) > 40 or (weights.all() and bool(levels))
        elif stuck := not np.isfinite(log).any():
            weights = np.zeros(len(log))
        else:
            power = _next_power(log - log.max(), target.power)
            self.log_scale += (power - target.power) * log.max()
            weights = np.exp((power - target.power) * (log - log.max()))
            target = replace(target, power=power, slack=np.inf)
        self.arrived = target.power == 1
        if stuck or self.arrived or len(levels) >= _MOST_LEVELS:
            return LevelStep(weights, target.power)

        effective_samples = population_ess(population) * effective_size(weights) / len(population)
        frame, hierarchy = self.gaussian_mixture.frame, target.data.hierarchy
        self.gaussian_mixture = fit_gaussian_mixture(
            self.rng, population.u, weights, frame, hierarchy, effective_samples
        )
        self.kernel.proposal = self.gaussian_mixture.defensive()
        self.target = target = replace(target, proposal=self.kernel.proposal)
        return LevelStep(
            weights, target.power, target, self.draws, target.rebased(population.u, values)
        )


def population_ess(population: Population) -> float:
    """Roughly how many independent samples the states of a population's chains amount to."""
    n = population.n_chains
    if n >= len(population):
        return len(population)
    u = population.u
    like = np.clip(1 - np.mean((u[n:] - u[:-n]) ** 2, axis=0) / (2 * u.var(axis=0) + 1e-300), 0, 1)
    return max(len(u) * float(np.mean((1 - like) / (1 + like))), n / 2)


def _next_power(log: Array, power: float) -> float:
    log = log[np.isfinite(log)]
    wanted = _KEPT * len(log)
    if effective_size(np.exp((1 - power) * log)) >= 0.8 * wanted:
        return 1.0
    # The rise may be of any magnitude, so its logarithm is bisected.
    low, high = np.log(max(1e-3 * power, 1e-300)), np.log(1 - power)
    while high - low > 0.02:
        middle = (low + high) / 2
        enough = effective_size(np.exp(np.exp(middle) * log)) > wanted
        low, high = (middle, high) if enough else (low, middle)
    return min(power + float(np.exp(low)), 1.0)


@dataclass(frozen=True)
class Tempered:
    """The last population of a run, with the ``weights`` that bring it to the posterior."""

    population: Population
    weights: Array
    log_evidence: float
    levels: tuple[LevelStats, ...]
    frame: Array

    @property
    def effective_samples(self) -> float:
        return population_ess(self.population) * effective_size(self.weights) / len(self.weights)


def temper(
    rng: np.random.Generator,
    start: Population,
    target: TemperedTarget,
    kernel: Kernel,
    draws: int,
    chain_length: int,
) -> Tempered | None:
    """One run from draws of ``target`` at power 0; None if it does not arrive."""
    moves = Preconditioned(kernel, target.proposal)
    schedule = TemperingSchedule(rng, target, moves, draws)
    sampler = LevelSampler(rng, start, moves, chain_length)
    last = sampler.follow(schedule)
    if not schedule.arrived:
        return None
    levels, frame = tuple(sampler.levels), schedule.gaussian_mixture.frame
    log_evidence = schedule.log_scale + sum(np.log(level.probability) for level in levels)
    return Tempered(sampler.population, last.weights, log_evidence, levels, frame)
