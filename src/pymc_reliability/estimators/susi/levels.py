"""The levels of one SuSI run, with a method for each step of the algorithm."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.levels.driver import LevelStep, Population
from pymc_reliability.estimators.levels.kernels import Below
from pymc_reliability.estimators.levels.planning import RunTask
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.levels.subset_run import Ending, SubsetSchedule, first_level
from pymc_reliability.estimators.susi.family import Family
from pymc_reliability.estimators.susi.prediction import PILOT_SAMPLES
from pymc_reliability.estimators.susi.trace import Node, Trace, node_at

# Enough for a q of 1e-40 at the largest share that is usual, with bridges.
_MOST_LEVELS = 200
# A step is halved at most this often to place nodes inside it, and each needs this share of the
# level to fail there.
_MOST_SPLITS, _LEAST_NODE_SHARE = 8, 0.04


@dataclass(frozen=True)
class _Bridge:
    """The standard normal law given g ≤ threshold at the new y, and failure at the old."""

    problem: Problem
    family: Family
    old: float
    new: float
    threshold: float

    def admit(self, rng: np.random.Generator, u: Array, current: Array) -> tuple[Array, Array]:
        g = self.problem.view(self.family.at(self.new))(u)
        accepted = g <= self.threshold
        doubtful = np.flatnonzero(accepted & (g > 0))
        accepted[doubtful] = self.problem.view(self.family.at(self.old))(u[doubtful]) <= 0
        return accepted, g


class SusiLevels:
    """The sampler of one run, at the value ``y``, and the ``nodes`` that it has passed."""

    def __init__(
        self, family: Family, settings: LevelSettings, p_min: float, task: RunTask[Trace]
    ) -> None:
        self.family, self.settings, self.p_min, self.task = family, settings, p_min, task
        self.y, self._previous = family.span[0], np.nan
        self.problem = Problem(family.at(self.y), task.eval_budget)
        self._sampler = first_level(task.rng, self.problem, settings, task.draws)
        self.nodes: list[Node] = []
        self._ending: Ending = "ok"
        # Corrects the present level's weights where the failure sets turn out not to be nested.
        self._gain = 1.0
        # What the trace reports besides.
        self._sample = FailureSample.empty(self.problem.dim, task.draws)
        self._failures = [np.empty((0, self.problem.dim))]
        self._bound: tuple[float, float] | None = None
        self._escapes = 0.0, np.nan

    @property
    def population(self) -> Population:
        return self._sampler.population

    def descend_to_failure(self) -> None:
        """Lower a threshold on g at the present y until enough samples fail, and add its node."""
        settings, began = self.settings, len(self._sampler.levels)
        # After a step, a share that falls a little short of p_range needs no bridge.
        enough = settings.p_range[0] / 2
        if self.nodes and np.mean(self.population.g <= 0) >= enough:
            settings = replace(settings, p0=min(settings.p0, enough))
        schedule = SubsetSchedule(self.problem, settings, self.task.draws)
        while True:
            step = schedule.step(self.population, self._sampler.levels[began:])
            reached, failed = self._gain * self._sampler.probability, self.population.g <= 0
            slight = bool(step.size) and reached * step.weights.mean() < self.p_min / 10
            below_p_min = slight and not failed.any()
            if not step.size or below_p_min:
                self._ending = schedule.ending
                break
            if not self._descend(step):
                self._ending = "max_evals"
                break
        if failed.any():
            self._add_node(self.y, failed)
            self._ending = "ok"
        else:  # the rule of three bounds what the chains would have missed
            bound = reached * min(3 / self.population.n_chains, 1.0)
            self._bound = self.y, min(bound, self.p_min) if below_p_min else bound

    def _descend(self, step: LevelStep) -> bool:
        """Take one step to a threshold above 0. False if the evaluations do not last."""
        if not self.nodes:
            self._take(step._replace(target=Below(self._at(self.y), step.threshold)))
        elif (size := self._affordable_draws) >= self.settings.least_draws:
            bridge = _Bridge(self.problem, self.family, self._previous, self.y, step.threshold)
            self._take(step._replace(target=bridge, size=size))
        else:
            return False
        return True

    def sample_failure_set(self) -> bool:
        """Draw a new level from the failures at the present y. False if the run ends here."""
        failed, size = self.population.g <= 0, self._affordable_draws
        if failed.any() and self._far_enough:  # the level serves the check of nesting alone
            size = min(size, max(size // 4, 10 * self.settings.chain_length))
        elif failed.any() and size < self.settings.least_draws:
            self._ending = "max_evals"
        if not failed.any() or size < self.settings.least_draws:
            self._take(LevelStep(failed, 0.0))
            return False
        self._take(LevelStep(failed, 0.0, Below(self._at(self.y), 0.0), size))
        return True

    def check_nesting(self) -> None:
        """Correct q by P(F) over P(F and the level before), which is 1 if the sets are nested."""
        population = self.population
        self._failures.append(population.u[-4:].copy())
        size = int(min(PILOT_SAMPLES, len(population) / 20 + 6, population.n_chains))
        if np.isnan(self._previous) or self.problem.remaining < size:
            return
        escaped = self._at(self._previous).tolerant(population.u[-size:]) > 0
        if not escaped.any():
            return
        if self.problem.remaining >= 2 * len(population):
            escaped = self._values(self._previous) > 0
        share = min(float(escaped.mean()), 1 - 1 / len(escaped))
        self._escapes, self._gain = max(self._escapes, (share, self.y)), 1 / (1 - share)
        self.nodes.pop()
        self._add_node(self.y, np.ones(len(population), dtype=bool))

    def arrive(self) -> bool:
        """End the run if it has gone far enough or cannot go on, and say whether it has ended."""
        if self.settings.robust and self._gain > 2:
            self._ending = "stalled"
        elif self._far_enough:
            self._ending = "ok"
        elif len(self._sampler.levels) + 1 >= (self.settings.max_levels or _MOST_LEVELS):
            self._ending = "max_levels"
        elif self.problem.remaining < len(self.population):
            self._ending = "max_evals"
        else:
            return False
        self._take(LevelStep(np.ones(len(self.population)), 0.0))
        return True

    def evaluate_at(self, y: float) -> None:
        """Move to the next y, and give the samples their values there."""
        self._previous, self.y = self.y, y
        values = self._values(y)
        if not self.settings.robust:
            self._split((self._previous, np.ones(len(values), dtype=bool)), (y, values <= 0))
        self._sampler.population = replace(self.population, values=values)

    def trace(self) -> Trace:
        levels, sample = self._sampler.levels, self._sample
        if len(levels) > 1 and levels[-1].probability == 1 and self._ending == "ok":
            levels = levels[:-1]  # it only checked that the last step was nested
        y, log_q, variance = np.array(self.nodes).reshape(-1, 3).T
        failures = np.concatenate([*self._failures, sample.u[:2]])
        run = tuple(levels), sample, self.problem.n_evals, self._ending, sample.u[:3]
        return Trace(*run, y, log_q, variance, failures, self._bound, self._escapes)

    def _split(self, near: tuple[float, Array], far: tuple[float, Array], depth: int = 0) -> None:
        """Add nodes inside a step, where the samples that it lost turn safe.

        One level may span a plateau and a cliff, which no interpolation could guess. Each end is
        a y, with the samples that fail there.
        """
        lost = np.flatnonzero(near[1] & ~far[1])
        likely = self.nodes[-1].log_q > np.log(0.3)  # log q bends most as it leaves 0
        steep = len(lost) > np.count_nonzero(near[1]) * (0.15 if likely or not depth else 0.7)
        y = self.family.between(near[0], far[0])
        affordable = depth < _MOST_SPLITS and self.problem.remaining >= 3 * len(lost)
        if y is None or not steep or not affordable:
            return
        failed = far[1].copy()
        failed[lost] = self._values(y, lost) <= 0
        self._split(near, (y, failed), depth + 1)
        if np.count_nonzero(failed) >= _LEAST_NODE_SHARE * len(failed):
            self._add_node(y, failed)
            self._split((y, failed), far, depth + 1)

    def _values(self, y: float, rows: Array | None = None) -> Array:
        """g at y for the samples in ``rows``. Where a chain stood still, once is enough."""
        u, lag = self.population.u, self.population.n_chains
        moved = np.ones(len(u) + -len(u) % lag, dtype=bool)
        moved[lag : len(u)] = (u[lag:] != u[:-lag]).any(axis=1)
        source = np.where(moved, np.arange(len(moved)), 0).reshape(-1, lag)
        source = np.maximum.accumulate(source, axis=0).ravel()[: len(u)]
        distinct, copies = np.unique(source if rows is None else source[rows], return_inverse=True)
        return self._at(y)(u[distinct])[copies]

    def _at(self, y: float) -> Problem:
        return self.problem.view(self.family.at(y))

    def _take(self, step: LevelStep) -> None:
        self._sampler.take(step._replace(weights=step.weights * self._gain))
        self._gain = 1.0

    def _add_node(self, y: float, failed: Array) -> None:
        weights = failed * self._gain
        node, self._sample = node_at(y, self.population, weights, self._sampler, self.task.index)
        self.nodes.append(node)

    @property
    def _affordable_draws(self) -> int:
        """A level's samples are evaluated about three times: to move, to check and to step."""
        return int(min(self.task.draws, self.problem.remaining / 3))

    @property
    def _far_enough(self) -> bool:
        return self.y >= self.family.span[1] or self.nodes[-1].log_q <= np.log(self.p_min)
