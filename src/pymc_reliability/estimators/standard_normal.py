"""Independent standard normal inputs: the law of u in every model without data."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import DesignPoint, Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.cross_check import (
    CHECK_SETTINGS,
    PROBE_RATIO,
    against_probe,
    probe_floor,
)
from pymc_reliability.estimators.design_points.regions import RegionSearch, find_regions
from pymc_reliability.estimators.input_law import CheckDesign, InputLaw, Survey
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.levels.subset_run import SubsetRun, subset_run
from pymc_reliability.estimators.weighting.region_mixture import RegionMixture
from pymc_reliability.estimators.weighting.region_proposal import RegionProposal

# What the probe behind subset simulation takes, and the least with which it is worth making.
PROBE_EVALS, _LEAST_PROBE_EVALS = 600, 100


@dataclass(frozen=True)
class StageBudgets:
    """Rows of g allowed for each stage before the final sampling."""

    exploring: float
    searching: float
    checking: float
    round: int
    adapting: float

    @classmethod
    def within(cls, problem: Problem, budget: Budget) -> "StageBudgets":
        cap = problem.remaining
        # With a target to stop at, preparation is sized for a typical run and not for the cap.
        unit = (
            cap
            if budget.target_cov is None
            else min(cap, 10_000 * max(1, 0.05 / budget.target_cov))
        )
        unit = min(unit, np.sqrt(10_000 * unit))
        return cls(
            0.07 * unit,
            min(0.36 * cap, 0.36 * unit + 60 * problem.gradient_cost),
            0.15 * unit,
            max(int(0.06 * unit), 4),
            min(0.19 * cap, 0.19 * unit + 30 * problem.dim),
        )


class RegionSurvey(Survey):
    """Exploration by widened draws, then a search for the design point of each region."""

    def __init__(self, rng: np.random.Generator, problem: Problem, budget: Budget) -> None:
        self.rng, self.stages = rng, StageBudgets.within(problem, budget)
        self.search = find_regions(rng, problem, self.stages.exploring, self.stages.searching)

    @property
    def found_failure(self) -> bool:
        return bool(self.search.points or len(self.search.exploration.failures))

    @property
    def failure_rate(self) -> float:
        return self.search.exploration.plain_rate

    @property
    def needs_guide(self) -> bool:
        return not any(point.converged for point in self.search.points)

    @property
    def design_points(self) -> tuple[DesignPoint, ...]:
        return self.search.reported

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
            self.search.explain(defined.thinned(self.rng, 30).u, judge=False)
        elif not self.search.points and self.search.g_origin > 0:
            self.search.descend_from(check.deepest[:2])

    def proposal(
        self, guide: FailureSample | None, rival_variance: float = np.inf
    ) -> RegionProposal:
        # Where another method is cheap already, one round must show that weighting is better.
        doubtful = self.search.too_many_regions and rival_variance < 400
        adapting = self.stages.round if doubtful else self.stages.adapting
        return RegionProposal(self.search, guide, self.stages.round, adapting)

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
        eval_budget = min(PROBE_EVALS + 2 * problem.gradient_cost, problem.remaining / 12)
        return eval_budget if eval_budget >= _LEAST_PROBE_EVALS else 0

    def probe(
        self, rng: np.random.Generator, problem: Problem, estimate: Estimate, eval_budget: float
    ) -> Estimate:
        """The first steps of ``auto``, and a few draws around what they find."""
        # Where a single level sufficed the estimate is plain Monte Carlo, which misses nothing.
        plain = all(len(run.levels) == 1 for run in estimate.runs)
        if plain or (evals := min(eval_budget, problem.remaining)) < _LEAST_PROBE_EVALS:
            return estimate
        search = find_regions(rng, problem, 0.45 * evals, 0.35 * evals, patience=3)
        return against_exploration(rng, estimate, search, 0.2 * evals)


STANDARD_NORMAL = StandardNormal()


def against_exploration(
    rng: np.random.Generator, estimate: Estimate, search: RegionSearch, draws: float = 0
) -> Estimate:
    """Compare with the exploration's own estimate, and with ``draws`` around its design points."""
    exploration, problem = search.exploration, search.problem
    exploration.refuse_undefined(estimate.pf)
    weights = exploration.weights(np.flatnonzero(exploration.g <= 0))
    floor = probe_floor(weights)
    if search.points and not search.too_many_regions:
        floor /= 3  # exploration is the rougher, and the design points should bear it out
    draws = int(min(draws, problem.remaining))
    suspect = not estimate.found_failure or search.first_order_pf > PROBE_RATIO * estimate.pf
    if search.points and draws > 10 and suspect:
        mixture = RegionMixture.around(search.points, ()).mixture
        u = mixture.draw(rng, draws)
        near = mixture.importance_weights(u[problem.tolerant(u) <= 0]) / draws
        if probe_floor(near) > floor:
            weights, floor = near, probe_floor(near)
    return against_probe(rng, estimate, weights, floor)
