"""The first search for failure, and what it tells the stages that follow."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_reliability.core.budget import Allowance, Budget
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.design_points.exploration import Batch
from pymc_reliability.estimators.design_points.finder import (
    FailureFinder,
)
from pymc_reliability.estimators.design_points.regions import RegionSearch
from pymc_reliability.estimators.levels.planning import RunKind
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.levels.subset_run import SubsetRun
from pymc_reliability.estimators.probe import against_exploration
from pymc_reliability.estimators.stage_sizes import EXPLORED_NUMBERS, StageSizes
from pymc_reliability.estimators.susi.robust import narrowing_runs
from pymc_reliability.estimators.weighting.region_proposal import RegionProposal

# If so many widened draws fail, all in known regions, another as large has a chance of 1 in 250.
_CONVINCING_FAILURES = 8
# A pf of this many times the design points' own lies where the search never went.
_BEYOND_FIRST_ORDER = 30.0
# Where a design point lies beyond all of a posterior's draws, they may fail only deep behind it.
_DEPTHS = (0.0, 0.7, 1.5, 3.0)


class CheckDesign(NamedTuple):
    """The size of the small subset run that checks an importance estimate."""

    settings: LevelSettings
    draws: int
    eval_budget: float


class Survey:
    """Exploration by widened draws, then a search for the design point of each region."""

    def __init__(
        self, rng: np.random.Generator, problem: Problem, budget: Budget, use_states: bool = True
    ) -> None:
        self.rng, self.stages = rng, StageSizes.within(problem, budget)
        self.finder = FailureFinder(rng, problem, self.stages, use_states)
        self._before_sampling = self.search.first_order_pf
        self._problem, self._budget = problem, budget
        self.aim_law()

    def aim_law(self) -> None:
        if self._problem.law.has_draws:
            self._problem.take_law(self._problem.law.aimed(self.rng, self.finder.aim, self._budget))

    @property
    def search(self) -> RegionSearch:
        return self.finder.search

    @property
    def found_failure(self) -> bool:
        return bool(self.search.points or len(self.search.exploration.failures))

    @property
    def failure_rate(self) -> float:
        """The share of plain draws that failed."""
        return self.finder.exploration.plain_rate

    @property
    def needs_guide(self) -> bool:
        """Whether a proposal needs the failures of a subset run to start from."""
        return not any(point.converged for point in self.search.points)

    @property
    def design_points(self) -> tuple[DesignPoint, ...]:
        return self.finder.reported

    @property
    def _is_proved(self) -> bool:
        return self.finder.undecided <= 0.05 * self.search.first_order_pf

    @property
    def confirmation(self) -> str | None:
        """What shows, apart from any subset run, that no likely region is missing, if anything."""
        if self._is_proved:
            undecided = self.finder.undecided
            return f"By interval arithmetic, at most {undecided:.1g} lies beyond the known regions."
        count = len(self.search.exploration.failed_draws)
        if count < _CONVINCING_FAILURES or not self.search.explains_draws:
            return None
        return f"Of the widened draws {count:,} failed, and all belong to the known regions."

    def narrowing(self, limit_state: LimitState, settings: LevelSettings) -> RunKind[Any] | None:
        """Runs that follow the widened draws inward, if design points leave their failures out."""
        exploration = self.search.exploration
        # In few inputs, the draws' own weights show what such failures are worth.
        if exploration.in_few_inputs or self.search.strays < 3:
            return None
        if not limit_state.law.is_standard_normal:
            return None
        return narrowing_runs(limit_state, settings, exploration.scale)

    def excludes_others(self, pf: float) -> bool:
        """Whether it would have met an unbounded region of this probability, and met none."""
        beta = -ndtri(min(pf, 0.5))
        drawn = (each for each in self.search.exploration.batches if each.scale)
        expected = sum(len(each.g) * ndtr(-beta / each.scale) for each in drawn)
        return bool(expected >= _CONVINCING_FAILURES and self.search.explains_draws)

    def accounts_for(self, pf: float) -> bool:
        """Whether its regions can hold so large a pf. If not, what it saw confirms nothing."""
        # Among many inputs, curvature alone can put pf that far above the first-order sum.
        few = self.search.exploration.in_few_inputs
        # A proof needs no such support, and design points that are too many are only a sample.
        if self._is_proved or self.search.too_many_regions:
            return True
        return not few or pf < _BEYOND_FIRST_ORDER * self._before_sampling

    @property
    def cut_short(self) -> bool:
        """Whether it saw a failure that it could not afford to follow up."""
        return self.search.cut_short and not self.search.too_many_regions

    def look_further(self, evaluations: float) -> None:
        """Search on, with about so many evaluations at most."""
        exploration, allowance = self.finder.exploration, Allowance(self._problem, evaluations)
        # A short ladder of scales is rough, and a design point tells where failures are common.
        nearest = min((p.beta for p in self.search.points if p.wedge is None), default=0.0)
        exploration.scale = max(exploration.scale, nearest / 1.2)
        # More draws settle nothing where many have failed already.
        while len(exploration.failed_draws) < _CONVINCING_FAILURES:
            room = 4 * EXPLORED_NUMBERS / exploration.problem.dim - len(exploration.g)
            size = min(len(exploration.g), allowance.left, room)
            if size < len(exploration.g) / 4:
                break
            exploration.spread(size)
            self.finder.learn(fair=True)

    def check_design(self, settings: LevelSettings) -> CheckDesign:
        search, evals = self.search, self.stages.checking
        pf = max(search.first_order_pf, 1e-20)
        levels = np.clip(0.8 - np.log10(pf), 3, 20) if search.points else 7
        draws = int(max(evals / levels, min(150, evals / 6), settings.least_draws))
        eval_budget = min(2.2 * evals, search.problem.remaining / 2)
        # Short chains keep a small run wide enough to feed parallel solvers.
        chain_length = int(np.clip(draws // 15, 3, settings.chain_length))
        settings = replace(settings, chain_length=chain_length)
        return CheckDesign(settings, min(draws, int(eval_budget)), eval_budget)

    def learn_from(self, check: SubsetRun, defined: FailureSample) -> None:
        """Take in the subset run. Its sample holds points where g is NaN; ``defined`` has none."""
        if len(defined):
            few = defined.thinned(self.rng, 30)
            self.finder.exploration.absorb(Batch(self._problem.law.placed(few.u), few.g, None))
            self.finder.learn(fair=False)
        elif not self.search.points and self.search.g_origin > 0:
            self.search.descend_from(self.finder.space.coordinates(check.deepest[:2]))

    def proposal(
        self, guide: FailureSample | None, rival_variance: float = np.inf
    ) -> RegionProposal:
        """``rival_variance`` is what another method would give for each evaluation."""
        # Where another method is cheap already, one round must show that weighting is better.
        doubtful = self.search.too_many_regions and rival_variance < 400
        problem, self._before_sampling = self.search.problem, self.search.first_order_pf
        ample = min(self.stages.adapting + 30 * problem.dim, 0.19 * problem.max_evals)
        adapting = self.stages.round if doubtful else ample
        self.aim_law()
        guides = [each for each in (guide, self._behind_planes()) if each is not None]
        return RegionProposal(self.finder, self._problem.law, guides, self.stages.round, adapting)

    def _behind_planes(self) -> FailureSample | None:
        """Draws far out in a posterior may fail deep behind a plane, where no Gaussian goes."""
        problem = self._problem
        for depth in _DEPTHS:
            size = int(min(self.stages.round / 2, problem.remaining / 10))
            planes = [replace(p, beta=p.beta + depth) for p in self.design_points]
            u, weights = problem.law.behind(self.rng, planes, size, problem.dim)
            g, rows = problem.tolerant(u), np.arange(len(u))
            found = FailureSample(u, g, weights, rows, 0 * rows, size).select(g <= 0)
            if len(found) >= len(u) / 10:
                break
        if not len(found):
            return None
        few = found.thinned(self.rng, 30)
        self.search.exploration.absorb(Batch(self.finder.space.coordinates(few.u), few.g, None))
        return found

    def checked(self, estimate: Estimate) -> Estimate:
        """An estimate by other means, with a doubt if the survey itself saw far more."""
        return against_exploration(self.rng, estimate, self.search)
