"""The law of u, as a method sees it: standard normal, or a posterior given data.

All that depends on the law is behind these two classes, so each method is written once.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.levels.planning import RunKind, RunTask
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.levels.subset_run import SubsetRun
from pymc_reliability.estimators.weighting.sampler import AdaptiveProposal


class CheckDesign(NamedTuple):
    """The size of the small subset run that checks an importance estimate."""

    settings: LevelSettings
    draws: int
    eval_budget: float


class Survey(ABC):
    """What a first search has found of the failure set, and how importance sampling may start."""

    @property
    @abstractmethod
    def found_failure(self) -> bool: ...

    @property
    def failure_rate(self) -> float:
        """The share of plain draws that failed; 0 if none were made."""
        return 0.0

    @property
    def needs_guide(self) -> bool:
        """Whether a proposal needs the failures of a subset run to start from."""
        return True

    @property
    def design_points(self) -> tuple[DesignPoint, ...]:
        return ()

    @property
    @abstractmethod
    def confirmation(self) -> str | None:
        """What shows, apart from any subset run, that no likely region is missing, if anything."""

    def narrowing(self, limit_state: LimitState, settings: LevelSettings) -> RunKind[Any] | None:
        """Runs that follow the widened draws inward, if design points leave their failures out."""
        return None

    def accounts_for(self, pf: float) -> bool:
        """Whether its regions can hold so large a pf. If not, what it saw confirms nothing."""
        return True

    def excludes_others(self, pf: float) -> bool:
        """Whether it would have met an unbounded region of this probability, and met none."""
        return False

    @property
    def cut_short(self) -> bool:
        """Whether it saw a failure that it could not afford to follow up."""
        return False

    def look_further(self, evaluations: float) -> None:
        """Search on, with about so many evaluations at most, if that can help."""
        return

    @abstractmethod
    def check_design(self) -> CheckDesign: ...

    @abstractmethod
    def learn_from(self, check: SubsetRun, defined: FailureSample) -> None:
        """Take in the subset run. Its sample holds points where g is NaN; ``defined`` has none."""

    @abstractmethod
    def proposal(
        self, guide: FailureSample | None, rival_variance: float = np.inf
    ) -> AdaptiveProposal[Any]:
        """``rival_variance`` is what another method would give for each evaluation."""

    def checked(self, estimate: Estimate) -> Estimate:
        """An estimate by other means, with a warning if the survey itself saw far more."""
        return estimate


class InputLaw(ABC):
    # Whether u can be drawn directly. If not, it is reached by weights or by Markov chains.
    is_standard_normal: ClassVar[bool]

    @property
    def chains_lag(self) -> bool:
        """Whether subset simulation may be far too low on this law, with no sign of it."""
        return False

    @abstractmethod
    def survey(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Survey: ...

    @abstractmethod
    def subset_run(
        self,
        rng: np.random.Generator,
        problem: Problem,
        settings: LevelSettings,
        draws: int,
        eval_budget: float,
        index: int = 0,
    ) -> SubsetRun: ...

    @abstractmethod
    def probe_budget(self, problem: Problem) -> float:
        """The evaluations to keep back for :meth:`probe`; 0 if too few can be spared."""

    @abstractmethod
    def probe(
        self, rng: np.random.Generator, problem: Problem, estimate: Estimate, eval_budget: float
    ) -> Estimate:
        """A subset estimate, with a warning if an independent search finds far more."""

    def stand_in(self) -> AdaptiveProposal[Any] | None:
        """A fixed density close to the law, for one that cannot be drawn directly."""
        return None


@dataclass(frozen=True)
class SubsetRuns(RunKind[SubsetRun]):
    """Plain runs of subset simulation under ``law``."""

    law: InputLaw
    limit_state: LimitState

    def __call__(self, task: RunTask[SubsetRun]) -> SubsetRun:
        problem = Problem(self.limit_state, task.eval_budget)
        return self.law.subset_run(task.rng, problem, self.settings, task.draws, np.inf, task.index)
