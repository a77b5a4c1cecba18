"""The level driver: reweight a population, resample it, move it, and repeat.

What a level means is up to a :class:`Schedule`: a falling threshold on g, a changing input, or
a rising power of the likelihood.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.estimate import LevelStats
from pymc_reliability.estimators.levels import kernels
from pymc_reliability.estimators.levels.kernels import Chains, Kernel, Target


@dataclass(frozen=True)
class Population:
    """The samples of one level. Row i belongs to Markov chain ``i % n_chains``.

    ``values`` has a row for each sample; ``ancestor`` is the first-level sample it descends from.
    """

    u: Array
    values: Array
    ancestor: Array
    n_chains: int
    acceptance: float = np.nan

    @classmethod
    def independent(cls, u: Array, values: Array) -> "Population":
        return cls(u, values, np.arange(len(u)), len(u))

    def __len__(self) -> int:
        return len(self.u)


class LevelStep(NamedTuple):
    """The way from one level to the next.

    ``weights`` is the next target's density over this one's at each sample, so its mean is the
    conditional probability. ``size`` samples of ``target`` follow; 0 ends the climb. ``values``
    replaces the samples' values if the next target defines them anew.
    """

    weights: Array
    threshold: float
    target: Target | None = None
    size: int = 0
    values: Array | None = None


class Schedule(Protocol):
    def step(self, population: Population, levels: list[LevelStats]) -> LevelStep: ...


def run_levels(
    rng: np.random.Generator,
    population: Population,
    schedule: Schedule,
    kernel: Kernel,
    chain_length: int,
) -> Iterator[tuple[Population, LevelStep, LevelStats]]:
    """Yield each level in turn. Step widths adapt between levels, never within a chain."""
    levels: list[LevelStats] = []
    scale, depth = 0.8, 0.0
    while True:
        step = schedule.step(population, levels)
        levels.append(measure(population, step))
        yield population, step, levels[-1]
        if not step.size or step.target is None:
            return
        seeds = resample(rng, step.weights, -(-step.size // min(chain_length, step.size)))
        values = population.values if step.values is None else step.values
        chains = Chains(population.u[seeds], values[seeds])
        ancestors = population.ancestor[seeds]

        # In a normal tail the room to move shrinks as one over the distance from the origin.
        deeper = depth - np.log(levels[-1].probability)
        if len(levels) > 1:
            scale *= ((1 + depth) / (1 + max(deeper, 0.0))) ** 0.4
        depth = max(deeper, 0.0)
        # One width for all coordinates: fitting each to the seeds biases pf, by up to a factor
        # of two when the seeds are few.
        scale = min(scale, kernel.widest)
        width = np.array([scale])

        del population  # the driver holds one level at a time
        population = run_chains(rng, kernel, step.target, chains, ancestors, width, step.size)
        scale = kernels.rescaled(scale, population.acceptance)


def run_chains(
    rng: np.random.Generator,
    kernel: Kernel,
    target: Target,
    chains: Chains,
    ancestors: Array,
    width: Array,
    size: int,
) -> Population:
    """``size`` new states. The seeds are left out, which loosens the tie between levels."""
    n_chains = len(chains.u)
    u = np.empty((size, chains.u.shape[1]))
    values = np.empty((size, *chains.values.shape[1:]))
    moved = 0
    for start in range(0, size, n_chains):
        rows = slice(start, min(start + n_chains, size))
        active = Chains(*(part[: rows.stop - start] for part in chains))
        chains, accepted = kernels.step(rng, kernel, target, active, width, out=u[rows])
        values[rows] = chains.values
        moved += int(np.count_nonzero(accepted))
    return Population(u, values, np.resize(ancestors, size), n_chains, moved / size)


def measure(population: Population, step: LevelStep) -> LevelStats:
    """The conditional probability, with its variance from the spread between Markov chains."""
    n, n_chains = len(population), population.n_chains
    alive = np.flatnonzero(step.weights)
    weights = step.weights[alive].astype(float)
    if not len(alive):
        return LevelStats(step.threshold, 0.0, np.inf, n, n_chains, population.acceptance, 0)
    total = weights.sum()
    independent = max(np.sum((weights / total) ** 2) - 1 / n, 0.0)
    by_chain = np.bincount(alive % n_chains, weights / total)
    variance = max(independent, by_chain @ by_chain - 1 / n_chains)
    ess = n * independent / variance if independent > 1e-12 else float(n)
    ancestors = int(np.count_nonzero(np.bincount(population.ancestor[alive])))
    return LevelStats(step.threshold, total / n, variance, n, ess, population.acceptance, ancestors)
