"""How many runs over levels to make, and how large, within a budget."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_reliability.core.budget import Budget, TooFewEvaluations, more_samples
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.progress import progress
from pymc_reliability.estimators.levels.pooling import pooled_cov
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.levels.subset_run import SubsetRun, subset_run

# Samples in a level, where the user gives no number: the usual choice since Au and Beck.
DEFAULT_DRAWS = 1000
# The levels of p0 = 0.1 to allow for before any run has shown how many there are.
_GUESSED_LEVELS = 8
# A run is worth making with this many times the fewest draws that a level can have.
_SMALLEST_RUN = 5
# More draws than this are split into several runs, which bounds the memory.
_LARGEST_RUN = 100_000
# Now and then a run needs a level more than those before it.
_SPARE_LEVELS = 0.3
# The c.o.v. of a few runs is rough, so a wave is at most this many times all before it.
_MOST_GROWTH = 8.0


@dataclass(frozen=True)
class RunTask[R]:
    """What one run is given. ``guides`` are runs that had ended before it began."""

    rng: np.random.Generator
    index: int
    draws: int
    eval_budget: float
    guides: tuple[R, ...]


@dataclass(frozen=True)
class RunKind[R: SubsetRun](ABC):
    """One kind of run. It is sent to workers, so it holds no :class:`Problem`."""

    settings: LevelSettings

    # How many earlier runs it can learn from.
    most_guides: ClassVar[int] = 0
    # The first run may take this many times what was guessed for it.
    first_overrun: ClassVar[float] = 1.5

    @abstractmethod
    def __call__(self, task: RunTask[R]) -> R: ...

    @property
    def guessed_evals_per_draw(self) -> float:
        return float(_GUESSED_LEVELS * np.log(0.1) / np.log(self.settings.p0))

    def cov(self, runs: Sequence[R]) -> float:
        """The c.o.v. that the target is set against."""
        return pooled_cov(runs)[0]

    def gives_up(self, first: R) -> bool:
        return False


@dataclass(frozen=True)
class SubsetRuns(RunKind[SubsetRun]):
    """Plain runs of subset simulation."""

    limit_state: LimitState

    def __call__(self, task: RunTask[SubsetRun]) -> SubsetRun:
        problem = Problem(self.limit_state, task.eval_budget)
        return subset_run(task.rng, problem, self.settings, task.draws, np.inf, task.index)


class _Wave(NamedTuple):
    """Runs that start together, with the draws and the evaluations for each."""

    runs: int
    draws: int
    eval_budget: float


def planned_runs[R: SubsetRun](
    rng: np.random.Generator,
    problem: Problem,
    kind: RunKind[R],
    budget: Budget,
    reserved_evals: float = 0,
    earlier: Sequence[R] = (),
) -> list[R]:
    """The runs that ``budget`` asks for, leaving ``reserved_evals`` of the cap unspent."""
    runs = list(earlier)
    while wave := _next_wave(problem.remaining - reserved_evals, kind, budget, runs):
        guides = tuple(runs[: kind.most_guides])
        tasks = [
            RunTask(own, index, wave.draws, wave.eval_budget, guides)
            for index, own in enumerate(rng.spawn(wave.runs), len(runs))
        ]
        for run in budget.map(kind, tasks):
            problem.charge(run.n_evals)
            runs.append(run)
            progress().estimated(sum(each.pf for each in runs) / len(runs), pooled_cov(runs)[0])
        if kind.gives_up(runs[0]):
            break
    if not runs:
        raise TooFewEvaluations(
            f"max_evals={budget.max_evals} is too few for one run of subset simulation with these "
            "settings. Raise it, or lower draws."
        )
    return runs


def _next_wave[R: SubsetRun](
    left: float, kind: RunKind[R], budget: Budget, runs: Sequence[R]
) -> _Wave | None:
    usual, owed = kind.settings.draws or DEFAULT_DRAWS, budget.chains - len(runs)
    if np.isinf(left):
        count = 1 if kind.most_guides and not runs else owed
        return _Wave(count, usual, left) if count > 0 else None
    if not runs:
        return _first_run(left, kind, budget.chains)
    if not any(run.pf for run in runs) and (owed <= 0 or runs[-1].ending == "max_evals"):
        return None

    costs = [run.evals_per_draw for run in runs]
    cost = max(sum(costs) / len(costs), costs[-1]) + _SPARE_LEVELS
    wanted: float = left if budget.fill else max(owed, 0) * usual * cost
    if budget.target_cov is not None and owed <= 0:
        done = sum(run.size for run in runs) * cost
        wanted = more_samples(done, kind.cov(runs), budget.target_cov, _MOST_GROWTH)
    wanted = min(wanted, left)

    if kind.settings.draws is not None:
        count, draws = int(wanted / (usual * cost) + 0.05), usual
        count = max(count, int(wanted > 0 and left > usual * cost))
    else:
        count = owed
        if owed <= 0:  # runs far smaller than the earlier ones would add little
            count = min(budget.chains, int(wanted / cost / max(run.size for run in runs) + 0.5))
        count = min(count, int(wanted / cost / _smallest_useful(kind.settings, runs)))
        count = max(count, int(wanted / cost / _LARGEST_RUN)) if count else 0
        draws = int(wanted / cost / max(count, 1) + 0.5)
    return _Wave(count, draws, left // count) if count > 0 else None


def _first_run[R: SubsetRun](left: float, kind: RunKind[R], chains: int) -> _Wave | None:
    """One run alone, which shows what the others will cost."""
    least, cost = kind.settings.least_draws, kind.guessed_evals_per_draw
    share = left / min(chains, max(left // (_SMALLEST_RUN * least * cost), 1))
    draws = kind.settings.draws or int(max(min(DEFAULT_DRAWS, share / cost), 2 * least))
    eval_budget = min(left, max(2 * share, kind.first_overrun * cost * draws))
    return _Wave(1, draws, eval_budget) if draws <= left else None


def _smallest_useful(settings: LevelSettings, runs: Sequence[SubsetRun]) -> float:
    """The draws of a run worth making. Under a tight cap, a third of the largest so far will do."""
    beside_others = max(max(run.size for run in runs) / 3, 2 * settings.least_draws)
    return min(_SMALLEST_RUN * settings.least_draws, beside_others)
