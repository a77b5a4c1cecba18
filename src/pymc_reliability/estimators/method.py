"""The estimator interface. docs/architecture.md has the steps for adding one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from pymc_reliability.core.budget import DEFAULT_TARGET_COV, Budget
from pymc_reliability.core.checks import check_count
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.system import ModeScaling
from pymc_reliability.estimators.levels.settings import LevelSettings

# Below this, exploration, a subset check and adaptation cannot each have a useful share.
LEAST_ADAPTIVE_EVALS = 200
# Design points that only centre a proposal need no more than this, in standard normal units.
SAMPLING_TOLERANCE = 0.1
# The points behind an estimate to 5%, and the copies of them that pooling and the tree make.
_USUAL_SAMPLE, _COPIES = 2000, 3


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """An estimator is its settings, which are the fields, and :meth:`run`.

    Settings are frozen, so one object can serve any number of runs. They are saved with a result
    and are part of a checkpoint's identity. The class variables declare what the method needs
    and supports, and are all that other code may ask of it.
    """

    name: ClassVar[str]
    # The cap on evaluations where the user sets none, and the least cap that it can work with.
    default_cap: ClassVar[int] = 100_000
    min_evals: ClassVar[int] = 2
    # What a default cap adds for each of the draws that the user has fixed.
    most_evals_per_draw: ClassVar[int] = 30
    # Whether it gives weighted failures and measures its own error, or is an approximation.
    draws_samples: ClassVar[bool] = True
    # Whether it can work where the law of u is not standard normal.
    supports_calibration: ClassVar[bool] = True
    # Whether the first NaN is an error, as opposed to being weighed against pf.
    stops_at_nan: ClassVar[bool] = False
    # Whether it draws from the inputs' own law and reads only the sign of g.
    reads_signs_only: ClassVar[bool] = False
    # Whether the user has left the choice to the library, so that a verb may make one too.
    leaves_choice: ClassVar[bool] = False
    # How closely it wants a system's modes on one scale, and design points; None if it uses none.
    mode_scaling: ClassVar[ModeScaling] = "rough"
    design_point_tolerance: ClassVar[float | None] = None

    @abstractmethod
    def run(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Estimate:
        """P(g ≤ 0) where u has the problem's law. g is evaluated through ``problem`` alone."""

    @property
    def fixed_draws(self) -> int | None:
        """The draws in each run, if the user has fixed them."""
        return None

    @property
    def level_settings(self) -> LevelSettings | None:
        """For a method that is runs over levels, and so can trace a whole curve."""
        return None

    @property
    def default_target_cov(self) -> float | None:
        return DEFAULT_TARGET_COV if self.fixed_draws is None else None

    def planned_evals(self, chains: int) -> int:
        """About how many evaluations the settings ask for; 0 if they leave that open."""
        return (self.fixed_draws or 0) * chains

    def rows_held(self, budget: Budget) -> float:
        """About how many points it keeps in memory at once, counting working copies."""
        asked = self.planned_evals(budget.chains) or _USUAL_SAMPLE
        return _COPIES * min(asked, budget.max_evals or asked)

    def with_cap(self, budget: Budget) -> Budget:
        """``budget``, with the default cap if it has none."""
        if budget.max_evals is not None:
            return budget
        asked = (self.fixed_draws or 0) * budget.chains * self.most_evals_per_draw
        return replace(budget, max_evals=self.default_cap + asked)

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, kw_only=True)
class DrawingMethod(Method):
    """Base of the methods whose one setting is the number of draws in each run."""

    draws: int | None = None

    def __post_init__(self) -> None:
        if self.draws is not None:
            check_count("draws", self.draws, 2)

    @property
    def fixed_draws(self) -> int | None:
        return self.draws
