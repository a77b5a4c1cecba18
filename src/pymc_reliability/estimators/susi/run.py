"""One run of Subset Simulation Interpolation (Blandfort 2021, Algorithm 2).

The levels are the failure sets of a family at rising y, each inside the one before.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.analyses.curves.tracing.pooling import Task, Trace, averaged
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import LevelStats
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.levels.driver import LevelStep, Population, measure, run_levels
from pymc_reliability.estimators.levels.kernels import Below
from pymc_reliability.estimators.levels.subset_run import (
    SubsetRun,
    SubsetSchedule,
    last_sample,
    run_cov,
)
from pymc_reliability.estimators.method import Subset
from pymc_reliability.estimators.susi.family import Family, thinning_value

_PILOT = 50
_MOST_LEVELS = 200
_SPLITS = 8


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


class RisingInput:
    """The schedule: reach failure at one y, then step to the next, to the end of the span.

    The first y, and any step that leaves too few failures, is reached by falling thresholds.
    """

    def __init__(
        self, problem: Problem, family: Family, settings: Subset, task: Task, p_min: float
    ) -> None:
        self.problem, self.family, self.settings, self.task = problem, family, settings, task
        self.p_min = p_min
        self.y, self.previous = family.span[0], np.nan
        self.nodes: list[tuple[float, float, float]] = []
        self.failures = [np.empty((0, problem.dim))]
        self.sample = FailureSample.empty(problem.dim, task.draws)
        self.ending, self.escapes = "ok", (0.0, np.nan)
        self.bound: tuple[float, float] | None = None
        self._descent: SubsetSchedule | None = self._thresholds(settings)
        self._descent_began = 0
        guides = [each for each in task.earlier if len(each.y) > 1]
        self._guide = averaged(guides)[:2] if guides and settings.prediction != "pilot" else None

    def _thresholds(self, settings: Subset) -> SubsetSchedule:
        return SubsetSchedule(self.problem, settings, self.task.draws)

    def step(self, population: Population, levels: list[LevelStats]) -> LevelStep:
        gain = 1.0
        if self._descent is None:
            gain = self._escape_gain(population)
            self.failures.append(population.u[-4:].copy())
            if gain > 1:
                self.nodes.pop()
                self._record(self.y, population, np.full(len(population), gain), levels)
            if self._arrived(population, levels, gain):
                return LevelStep(np.full(len(population), gain), 0.0)
            population = self._step(population, levels, gain)
        step = self._descend(population, levels, gain)
        return step._replace(weights=step.weights * gain, values=population.values)

    @property
    def _far_enough(self) -> bool:
        return self.y >= self.family.span[1] or self.nodes[-1][1] <= np.log(self.p_min)

    def _arrived(self, population: Population, levels: list[LevelStats], gain: float) -> bool:
        if self.settings.robust and gain > 2:
            self.ending = "stalled"
        elif self._far_enough:
            return True
        elif len(levels) + 1 >= (self.settings.max_levels or _MOST_LEVELS):
            self.ending = "max_levels"
        elif self.problem.remaining < len(population):
            self.ending = "max_evals"
        return self.ending != "ok"

    def _escape_gain(self, population: Population) -> float:
        """P(F) over P(F and the level before), which is 1 if the levels are nested as assumed."""
        size = int(min(_PILOT, len(population) / 20 + 6, population.n_chains))
        if np.isnan(self.previous) or self.problem.remaining < size:
            return 1.0
        before = self.problem.view(self.family.at(self.previous))
        escaped = before.tolerant(population.u[-size:]) > 0
        if not escaped.any():
            return 1.0
        if before.remaining >= 2 * len(population):
            escaped = self._values(population, self.previous) > 0
        share = min(float(escaped.mean()), 1 - 1 / len(escaped))
        self.escapes = max(self.escapes, (share, self.y))
        return 1 / (1 - share)

    def _values(self, population: Population, y: float, rows: Array | None = None) -> Array:
        """g at y for the samples in ``rows``. Where a chain stood still, once is enough."""
        n, lag = len(population), population.n_chains
        moved = np.ones(n + -n % lag, dtype=bool)
        moved[lag:n] = (population.u[lag:] != population.u[:-lag]).any(axis=1)
        source = np.where(moved, np.arange(len(moved)), 0).reshape(-1, lag)
        source = np.maximum.accumulate(source, axis=0).ravel()[:n]
        distinct, copies = np.unique(source if rows is None else source[rows], return_inverse=True)
        return self.problem.view(self.family.at(y))(population.u[distinct])[copies]

    def _step(self, population: Population, levels: list[LevelStats], gain: float) -> Population:
        """Move to the next y, and give the samples their values there."""
        self.previous, self.y = self.y, self._predict(population)
        values = self._values(population, self.y)
        if not self.settings.robust:
            everyone = np.ones(len(values), dtype=bool)
            self._split(population, levels, gain, (self.previous, everyone), (self.y, values <= 0))
        enough = self.settings.p_range[0] / 2
        p0 = min(self.settings.p0, enough if np.mean(values <= 0) >= enough else 1.0)
        self._descent = self._thresholds(replace(self.settings, p0=p0))
        self._descent_began = len(levels)
        return replace(population, values=values)

    def _predict(self, population: Population) -> float:
        """The y at which a share within ``p_range`` of the samples should still fail."""
        end, window = self.family.span[1], self.settings.p_range
        fall = np.log(np.mean(window))
        if self._guide is not None:
            y, log_q = self._guide
            wanted = np.interp(self.y, y, log_q) + fall
            if wanted > log_q[-1] + (0.3 if y[-1] >= end else 0.0):
                found = float(np.interp(-wanted, -log_q, y))
                beyond = int(np.searchsorted(-log_q, -wanted))
                if beyond and log_q[beyond] - log_q[beyond - 1] < 1.5 * fall:
                    found = float(y[beyond])  # a cliff, on which no value in between will do
                if self.family.integer:
                    found = max(round(found), self.y + 1)
                if found > self.y:
                    return found
            elif y[-1] >= end:
                return end
        guess = None
        if len(self.nodes) > 1 and (last := self.nodes[-1][1] - self.nodes[-2][1]) < 0:
            guess = self.y + (self.y - self.nodes[-2][0]) * fall / last
        # The trials leave room to evaluate all samples afterwards.
        spare = self.problem.view(self.problem.limit_state)
        spare.max_evals -= len(population)
        pilot = population.u[-max(min(_PILOT, len(population) // 4), 10) :]
        near, far = thinning_value(spare, self.family, pilot, (self.y, end), window, guess)
        return near.y if far.share < window[0] / 2 and near.share < 0.8 else far.y

    def _split(
        self,
        population: Population,
        levels: list[LevelStats],
        gain: float,
        near: tuple[float, Array],
        far: tuple[float, Array],
        depth: int = 0,
    ) -> None:
        """Add nodes inside a step, where the samples that it lost turn safe.

        One level may span a plateau and a cliff, which no interpolation could guess.
        """
        lost = np.flatnonzero(near[1] & ~far[1])
        count = np.count_nonzero(near[1])
        likely = self.nodes[-1][1] > np.log(0.3)  # log q bends most as it leaves 0
        steep = len(lost) > count * (0.15 if likely or not depth else 0.7)
        y = self.family.between(near[0], far[0])
        if y is None or not steep or depth == _SPLITS or self.problem.remaining < 3 * len(lost):
            return
        failed = far[1].copy()
        failed[lost] = self._values(population, y, lost) <= 0
        self._split(population, levels, gain, near, (y, failed), depth + 1)
        if np.count_nonzero(failed) >= 0.04 * len(population):
            self._record(y, population, failed * gain, levels)
            self._split(population, levels, gain, (y, failed), far, depth + 1)

    def _descend(self, population: Population, levels: list[LevelStats], gain: float) -> LevelStep:
        """A cut toward failure at the present y, or onto it."""
        assert self._descent is not None
        step = self._descent.step(population, levels[self._descent_began :])
        reached = gain * np.prod([level.probability for level in levels])
        size = int(min(self.task.draws, self.problem.remaining / 3))
        failed = population.values <= 0
        # A descent that gave up has no weights either, but that says nothing of q.
        slight = bool(step.size) and reached * step.weights.mean() < self.p_min / 10
        below_p_min = slight and not failed.any()
        if step.size and not below_p_min:
            if np.isnan(self.previous):
                target = Below(self.problem.view(self.family.at(self.y)), step.threshold)
                return step._replace(target=target)
            if size >= self.settings.least_draws:
                bridge = _Bridge(self.problem, self.family, self.previous, self.y, step.threshold)
                return step._replace(target=bridge, size=size)
            self.ending = "max_evals"
        self.ending = self._descent.ending if self.ending == "ok" else self.ending
        self._descent = None
        if not failed.any():
            self.bound = self.y, reached * min(3 / population.n_chains, 1.0)
            self.bound = (self.y, min(self.bound[1], self.p_min)) if below_p_min else self.bound
            return LevelStep(failed, 0.0)
        self._record(self.y, population, failed * gain, levels)
        self.ending = "ok"
        if self._far_enough:
            size = min(size, max(size // 4, 10 * self.settings.chain_length))  # for the check alone
        elif size < self.settings.least_draws:
            self.ending = "max_evals"
        if size < self.settings.least_draws:
            return LevelStep(failed, 0.0)
        return LevelStep(failed, 0.0, Below(self.problem.view(self.family.at(self.y)), 0.0), size)

    def _record(
        self, y: float, population: Population, weights: Array, levels: list[LevelStats]
    ) -> None:
        step = LevelStep(weights, 0.0)
        through = [*levels, measure(population, step)]
        self.sample = last_sample(population, step, through, self.task.draws, self.task.index)
        variance = np.log1p(run_cov(tuple(through), self.sample) ** 2)
        self.nodes.append((y, np.log(self.sample.pf), variance + 0.25 / self.task.draws**2))


def susi_run(family: Family, settings: Subset, p_min: float, task: Task) -> Trace:
    """Trace q from the start of the span, where it is highest, to the end or to ``p_min``."""
    problem = Problem(family.at(family.span[0]), task.eval_budget)
    schedule = RisingInput(problem, family, settings, task, p_min)
    start = task.first_level(problem)
    ladder = run_levels(task.rng, start, schedule, settings.kernel, settings.chain_length)
    levels = [level for _, _, level in ladder]
    if len(levels) > 1 and levels[-1].probability == 1 and schedule.ending == "ok":
        levels.pop()  # it only checked that the last step was nested
    y, log_q, variance = np.array(schedule.nodes).reshape(-1, 3).T
    sample = schedule.sample
    run = SubsetRun(tuple(levels), sample, problem.n_evals, schedule.ending, sample.u[:3])
    failures = np.concatenate([*schedule.failures, sample.u[:2]])
    return Trace(y, log_q, variance, run, failures, schedule.bound, schedule.escapes)
