"""Independent standard normal inputs: the law of u in every model without data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_reliability.core.budget import DEFAULT_TARGET_COV, Budget
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.cross_check import (
    CHECK_SETTINGS,
    PROBE_RATIO,
    against_probe,
    probe_floor,
)
from pymc_reliability.estimators.design_points.exploration import Batch
from pymc_reliability.estimators.design_points.finder import FailureFinder, SearchBudgets
from pymc_reliability.estimators.design_points.regions import RegionSearch
from pymc_reliability.estimators.input_law import CheckDesign, InputLaw, Survey
from pymc_reliability.estimators.levels.planning import RunKind
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.levels.subset_run import SubsetRun, subset_run
from pymc_reliability.estimators.susi.robust import narrowing_runs
from pymc_reliability.estimators.weighting.region_mixture import RegionMixture
from pymc_reliability.estimators.weighting.region_proposal import RegionProposal

# What the probe behind subset simulation takes, and the least with which it is worth making.
PROBE_EVALS, _LEAST_PROBE_EVALS = 600, 100
# What a run to the default target takes, and the size for which the stages' shares were chosen.
_TYPICAL_EVALS = 10_000
# Widened draws where the cap is ample: for a cheap g, and for one that runs a solver or a loop.
_AMPLE_EXPLORING = {True: 4000, False: 2500}
# They hold no more numbers than this, or twice as many where that leaves few.
_EXPLORED_NUMBERS = 2**22
# Boxes for interval arithmetic, at most.
_ENCLOSURES = 5000
# What it takes to find a few jumps by their sides alone, for each input.
_EVALS_PER_INPUT = 35
# If so many widened draws fail, all in known regions, another as large has a chance of 1 in 250.
_CONVINCING_FAILURES = 8
# A pf of this many times the design points' own lies where the search never went.
_BEYOND_FIRST_ORDER = 30.0


@dataclass(frozen=True)
class StageBudgets:
    """Rows of g allowed for each stage before the final sampling."""

    search: SearchBudgets
    checking: float
    round: int
    adapting: float

    @classmethod
    def within(cls, problem: Problem, budget: Budget) -> "StageBudgets":
        """The search's limits add up to more than the cap, since few problems reach several."""
        cap, hints = problem.remaining, problem.limit_state.hints
        # With a target to stop at, preparation is sized for a typical run and not for the cap.
        typical = cap
        if budget.target_cov is not None:
            typical = min(cap, _TYPICAL_EVALS * max(1, DEFAULT_TARGET_COV / budget.target_cov))
        typical = min(typical, np.sqrt(_TYPICAL_EVALS * typical))
        ample = min(_AMPLE_EXPLORING[hints.cheap], _EXPLORED_NUMBERS / problem.dim, 0.05 * cap)
        exploring = max(min(0.07 * typical, max(2 * _EXPLORED_NUMBERS / problem.dim, 150)), ample)
        # A costly g gets what some dozens of searches and a sweep of its states would take.
        frugal = 0.36 * typical + 60 * problem.gradient_cost + 3 * len(hints.states.chance)
        search = SearchBudgets(
            exploring=exploring,
            following=0.2 * cap,
            reducing=min(0.4 * cap, exploring + _EVALS_PER_INPUT * problem.dim + 600),
            searching=np.clip(np.inf if hints.cheap else frugal, 0.2 * cap, 0.36 * cap),
            enclosing=min(_ENCLOSURES, 0.1 * cap),
            reserve=0.2 * cap,
        )
        return cls(
            search,
            checking=0.12 * typical,
            round=max(int(0.06 * typical), 4),
            adapting=0.19 * typical,
        )


class RegionSurvey(Survey):
    """Exploration by widened draws, then a search for the design point of each region."""

    def __init__(
        self, rng: np.random.Generator, problem: Problem, budget: Budget, use_states: bool = True
    ) -> None:
        self.rng, self.stages = rng, StageBudgets.within(problem, budget)
        self.finder = FailureFinder(rng, problem, self.stages.search, use_states)
        self._before_sampling = self.search.first_order_pf

    @property
    def search(self) -> RegionSearch:
        return self.finder.search

    @property
    def found_failure(self) -> bool:
        return bool(self.search.points or len(self.search.exploration.failures))

    @property
    def failure_rate(self) -> float:
        return self.finder.exploration.plain_rate

    @property
    def needs_guide(self) -> bool:
        return not any(point.converged for point in self.search.points)

    @property
    def design_points(self) -> tuple[DesignPoint, ...]:
        return self.finder.reported

    @property
    def _is_proved(self) -> bool:
        return self.finder.undecided <= 0.05 * self.search.first_order_pf

    @property
    def confirmation(self) -> str | None:
        if self._is_proved:
            undecided = self.finder.undecided
            return f"By interval arithmetic, at most {undecided:.1g} lies beyond the known regions."
        count = len(self.search.exploration.failed_draws)
        if count < _CONVINCING_FAILURES or not self.search.explains_draws:
            return None
        return f"Of the widened draws {count:,} failed, and all belong to the known regions."

    def narrowing(self, limit_state: LimitState, settings: LevelSettings) -> RunKind[Any] | None:
        exploration = self.search.exploration
        # In few inputs, the draws' own weights show what such failures are worth.
        if exploration.in_few_inputs or self.search.strays < 3:
            return None
        return narrowing_runs(limit_state, settings, exploration.scale)

    def excludes_others(self, pf: float) -> bool:
        beta = -ndtri(min(pf, 0.5))
        drawn = (each for each in self.search.exploration.batches if each.scale)
        expected = sum(len(each.g) * ndtr(-beta / each.scale) for each in drawn)
        return bool(expected >= _CONVINCING_FAILURES and self.search.explains_draws)

    def accounts_for(self, pf: float) -> bool:
        # Among many inputs, curvature alone can put pf that far above the first-order sum.
        few = self.search.exploration.in_few_inputs
        # A proof needs no such support, and design points that are too many are only a sample.
        if self._is_proved or self.search.too_many_regions:
            return True
        return not few or pf < _BEYOND_FIRST_ORDER * self._before_sampling

    @property
    def cut_short(self) -> bool:
        return self.search.cut_short and not self.search.too_many_regions

    def look_further(self, evaluations: float) -> None:
        exploration, last_eval = self.finder.exploration, self.finder.problem.n_evals + evaluations
        # A short ladder of scales is rough, and a design point tells where failures are common.
        nearest = min((p.beta for p in self.search.points if p.wedge is None), default=0.0)
        exploration.scale = max(exploration.scale, nearest / 1.2)
        # More draws settle nothing where many have failed already.
        while len(exploration.failed_draws) < _CONVINCING_FAILURES:
            room = 4 * _EXPLORED_NUMBERS / exploration.problem.dim - len(exploration.g)
            size = min(len(exploration.g), last_eval - self.finder.problem.n_evals, room)
            if size < len(exploration.g) / 4:
                break
            exploration.spread(size)
            self.finder.learn(fair=True)

    def check_design(self) -> CheckDesign:
        search, evals = self.search, self.stages.checking
        pf = max(search.first_order_pf, 1e-20)
        levels = np.clip(0.8 - np.log10(pf), 3, 20) if search.points else 7
        draws = int(max(evals / levels, min(150, evals / 6), CHECK_SETTINGS.least_draws))
        eval_budget = min(2.2 * evals, search.problem.remaining / 2)
        # Short chains keep a small run wide enough to feed parallel solvers.
        chain_length = int(np.clip(draws // 15, 3, CHECK_SETTINGS.chain_length))
        settings = replace(CHECK_SETTINGS, chain_length=chain_length)
        return CheckDesign(settings, min(draws, int(eval_budget)), eval_budget)

    def learn_from(self, check: SubsetRun, defined: FailureSample) -> None:
        if len(defined):
            few = defined.thinned(self.rng, 30)
            self.finder.exploration.absorb(Batch(few.u, few.g, None))
            self.finder.learn(fair=False)
        elif not self.search.points and self.search.g_origin > 0:
            self.search.descend_from(self.finder.space.coordinates(check.deepest[:2]))

    def proposal(
        self, guide: FailureSample | None, rival_variance: float = np.inf
    ) -> RegionProposal:
        # Where another method is cheap already, one round must show that weighting is better.
        doubtful = self.search.too_many_regions and rival_variance < 400
        problem, self._before_sampling = self.search.problem, self.search.first_order_pf
        ample = min(self.stages.adapting + 30 * problem.dim, 0.19 * problem.max_evals)
        adapting = self.stages.round if doubtful else ample
        return RegionProposal(self.finder, guide, self.stages.round, adapting)

    def checked(self, estimate: Estimate) -> Estimate:
        return against_exploration(self.rng, estimate, self.search)


class StandardNormal(InputLaw):
    is_standard_normal = True

    def survey(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> Survey:
        return RegionSurvey(rng, problem, budget)

    def subset_run(
        self,
        rng: np.random.Generator,
        problem: Problem,
        settings: LevelSettings,
        draws: int,
        eval_budget: float,
        index: int = 0,
    ) -> SubsetRun:
        return subset_run(rng, problem, settings, draws, eval_budget, index)

    def probe_budget(self, problem: Problem) -> float:
        wanted = PROBE_EVALS + 2 * problem.gradient_cost + _EVALS_PER_INPUT * problem.dim
        eval_budget = min(wanted, problem.remaining / 12)
        return eval_budget if eval_budget >= _LEAST_PROBE_EVALS else 0

    def probe(
        self, rng: np.random.Generator, problem: Problem, estimate: Estimate, eval_budget: float
    ) -> Estimate:
        """The first steps of ``auto``, and a few draws around what they find."""
        # Where a single level sufficed the estimate is plain Monte Carlo, which misses nothing.
        plain = all(len(run.levels) == 1 for run in estimate.runs)
        if plain or (evals := min(eval_budget, problem.remaining)) < _LEAST_PROBE_EVALS:
            return estimate
        usual = min(evals, PROBE_EVALS)
        draws = 0.15 * usual
        budgets = SearchBudgets(
            0.4 * usual, 0.15 * evals, evals - 0.75 * usual, 0.35 * evals, reserve=draws
        )
        finder = FailureFinder(rng, problem.view(problem.limit_state, evals), budgets)
        return against_exploration(rng, estimate, finder.search, draws)


STANDARD_NORMAL = StandardNormal()


def against_exploration(
    rng: np.random.Generator, estimate: Estimate, search: RegionSearch, draws: float = 0
) -> Estimate:
    """Compare with the exploration's own estimate, and with ``draws`` around its design points."""
    exploration, problem = search.exploration, search.problem
    exploration.refuse_undefined(estimate.pf)
    weights = exploration.weighted(exploration.g <= 0)[1]
    floor = probe_floor(weights)
    if search.points and not search.too_many_regions:
        floor /= 3  # exploration is the rougher, and the design points should bear it out
    draws = int(min(draws, problem.remaining))
    suspect = not estimate.found_failure or search.first_order_pf > PROBE_RATIO * estimate.pf
    if search.points and draws > 10 and suspect:
        mixture = RegionMixture.around(search.points, (), search.states).mixture
        u = mixture.draw(rng, draws)
        near = mixture.importance_weights(u[problem.tolerant(u) <= 0]) / draws
        if probe_floor(near) > floor:
            weights, floor = near, probe_floor(near)
    return against_probe(rng, estimate, weights, floor)
