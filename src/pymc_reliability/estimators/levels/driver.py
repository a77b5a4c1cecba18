"""The level driver, a sequential Monte Carlo loop: reweight, resample, move, and repeat.

What a level means is up to a :class:`Schedule`: a falling threshold on g, a changing input, or
a rising power of the likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.estimate import LevelStats
from pymc_reliability.estimators.levels import kernels
from pymc_reliability.estimators.levels.kernels import Chains, Kernel, Target

# The step width that gives about the target acceptance in the second level of a plain run.
_FIRST_SCALE = 0.8
# In a normal tail the room to move shrinks about as this power of -log(probability).
_NARROWING = 0.4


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

    @property
    def g(self) -> Array:
        """A target that needs several values for each sample puts g first."""
        return self.values if self.values.ndim == 1 else self.values[:, 0]


class LevelStep(NamedTuple):
    """The way from one level to the next.

    ``weights`` is the next target's density over this one's at each sample, so its mean is the
    conditional probability. ``size`` samples of ``target`` follow; 0 ends the run. ``values``
    replaces the samples' values if the next target defines them anew.
    """

    weights: Array
    threshold: float
    target: Target | None = None
    size: int = 0
    values: Array | None = None


class Schedule(Protocol):
    def step(self, population: Population, levels: list[LevelStats]) -> LevelStep: ...


class LevelSampler:
    """The present level's ``population``, and what the ``levels`` before it measured.

    Step widths adapt between levels, never within a chain.
    """

    def __init__(
        self, rng: np.random.Generator, population: Population, kernel: Kernel, chain_length: int
    ) -> None:
        self.rng, self.kernel, self.chain_length = rng, kernel, chain_length
        self.population, self.n_ancestors = population, len(population)
        self.levels: list[LevelStats] = []
        self._scale, self._depth = _FIRST_SCALE, 0.0

    @property
    def probability(self) -> float:
        """The product of the conditional probabilities so far."""
        return float(np.prod([level.probability for level in self.levels]))

    def follow(self, schedule: Schedule) -> LevelStep:
        """Take the schedule's steps, and return the last."""
        while True:
            step = schedule.step(self.population, self.levels)
            self.take(step)
            if not step.size:
                return step

    def take(self, step: LevelStep) -> None:
        """Measure the present level. Unless it is the last, resample it and move to the next."""
        self.levels.append(measure(self.population, step))
        if not step.size or step.target is None:
            return
        n_chains = -(-step.size // min(self.chain_length, step.size))
        seeds = resample(self.rng, step.weights, n_chains)
        values = self.population.values if step.values is None else step.values
        chains = Chains(self.population.u[seeds], values[seeds])
        ancestors = self.population.ancestor[seeds]
        del self.population  # only one level is held at a time
        self.population = run_chains(
            self.rng, self.kernel, step.target, chains, ancestors, self._width(), step.size
        )
        self._scale = kernels.rescaled(self._scale, self.population.acceptance)

    def _width(self) -> Array:
        """One for all coordinates. Fitting each to few seeds biases pf by up to a factor of two."""
        deeper = self._depth - np.log(self.levels[-1].probability)
        if len(self.levels) > 1:
            self._scale *= ((1 + self._depth) / (1 + max(deeper, 0.0))) ** _NARROWING
        self._depth = max(deeper, 0.0)
        self._scale = min(self._scale, self.kernel.widest)
        return np.array([self._scale])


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
