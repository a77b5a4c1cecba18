"""What focal boxes cost, and how the evaluations for one pair of bounds are shared among them."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_reliability.analyses.random_sets.images.box_search import BoxSearch
from pymc_reliability.analyses.random_sets.images.limit_state import ImageLimitState
from pymc_reliability.analyses.random_sets.images.options import calls_solver
from pymc_reliability.analyses.random_sets.images.range_bounding import (
    GREATEST,
    LEAST,
    RangeBounder,
)
from pymc_reliability.analyses.random_sets.images.trials import contradicted, try_out
from pymc_reliability.analyses.random_sets.nodes.focal_function import FocalFunction
from pymc_reliability.analyses.random_sets.nodes.joint_sets import JointSets
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.budget import Allowance, TooFewEvaluations
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.errors import InputError

# Enough boxes to tell their mean cost, within so many evaluations.
TRIAL_BOXES, _MOST_TRIAL_EVALS = 24, 20_000
# Of a cap, the shares for the trials and for boxes that turn out dear.
_TRIAL_SHARE, _RESERVED_SHARE = 0.06, 0.12
# A proof is worth up to this many times the least that a search would cost.
_DEAREST_PROOF = 4
# With no cap, finite structures are enumerated up to this many evaluations of a graph or a solver.
_ENUMERATED_EVALS, _ENUMERATED_CALLS = 30_000_000, 20_000


class BoxCosts:
    """``cost`` has the evaluations that ``bounder`` takes for one end of an image, by side."""

    def __init__(
        self,
        session: Session,
        function: FocalFunction,
        bounder: RangeBounder,
        max_evals: int | None,
    ) -> None:
        self.session, self.function, self.bounder = session, function, bounder
        self.rng = session.rng.spawn(1)[0]
        self.capped, self.allowance = max_evals is not None, Allowance(session, max_evals)
        self.cost = dict.fromkeys((GREATEST, LEAST), bounder.least_cost)

    @property
    def cost_of_both(self) -> int:
        return sum(self.cost.values())

    def check_declarations(self) -> None:
        """Refuse a direction in ``monotone=`` that a few boxes contradict."""
        declared = np.count_nonzero(self.bounder.directions)
        rows = int(min(4, _TRIAL_SHARE * self.allowance.size / (declared + 1)))
        # A surrogate's slope is too rough to contradict the user.
        if declared and rows and not self.session.is_learning:
            wrong, evaluations = contradicted(self.rng, self.bounder, rows)
            self.session.charge("checking directions", evaluations)
            if len(wrong):
                raise InputError(
                    f"'{self.function.function.name}' does not move with "
                    f"'{self.function.node_at(wrong[0])}' as monotone= declares. Give 1 if g "
                    "rises with it and -1 if g falls, or leave it out."
                )

    def measure_cost(self, may_search: bool) -> None:
        """Try a few boxes. If ``may_search``, a proof that is too dear gives way to a search."""
        bounder = self.bounder
        if not (bounder.cost_varies and (bounder.proves or self.capped)):
            return
        eval_budget = min(_TRIAL_SHARE * self.allowance.size, _MOST_TRIAL_EVALS)
        rows = int(min(TRIAL_BOXES, eval_budget / (12 * bounder.least_cost)))
        trial = try_out(self.rng, bounder, rows, eval_budget)
        self.session.charge("trying boxes", trial.evaluations)
        self.cost = trial.cost
        dearest = max(trial.cost.values())
        if bounder.proves and may_search and dearest > 4 * bounder.least_cost:
            search = BoxSearch(bounder.function, bounder.directions)
            if dearest > search.least_cost * (1 if trial.unresolved > 0.1 else _DEAREST_PROOF):
                self.bounder = search
                self.measure_cost(may_search=False)

    def can_enumerate(self, sets: JointSets) -> bool:
        usual = _ENUMERATED_CALLS if calls_solver(self.function) else _ENUMERATED_EVALS
        needed = sets.count * self.cost_of_both
        if not self.function.dim and needed > self.allowance.left:
            raise TooFewEvaluations(
                f"max_evals is too small: one box takes at least {needed}. Raise it."
            )
        return not self.function.dim or needed <= (self.allowance.left if self.capped else usual)

    def limit_state(
        self, side: int, evals: float, evals_per_box: int | None = None
    ) -> tuple[ImageLimitState, int | None]:
        """One end of the images, and the boxes that ``evals`` pay for; None if there is no cap."""
        each, method = evals_per_box or self.cost[side], self.session.method
        reserved_evals = _RESERVED_SHARE * evals if self.bounder.cost_varies else 0
        report = partial(self.session.charge, "bounding boxes")
        limit_state = ImageLimitState(self.bounder, side, each, reserved_evals, report)
        if not self.capped:
            return limit_state, None
        boxes = int((evals - reserved_evals) / each)
        if boxes < method.min_evals:
            enough = 3 * method.min_evals * max(self.cost.values())
            raise TooFewEvaluations(
                f'max_evals is too small for method="{method.name}", which needs '
                f"{method.min_evals} focal boxes for each bound, at about {each} evaluations each. "
                f"Raise it to {enough:,} or more. Declaring monotone= may lower that."
            )
        return limit_state, boxes

    def solve(
        self, limit_state: LimitState, boxes: int | None, rng: np.random.Generator
    ) -> Estimate:
        """An estimate, with its counts of work turned from boxes into evaluations."""
        before = self.allowance.used
        estimate = self.session.solve(limit_state, boxes, rng=rng, unit="boxes")
        each = (self.allowance.used - before) / max(estimate.n_evals, 1)
        runs = tuple(replace(run, n_evals=int(run.n_evals * each)) for run in estimate.runs)
        return replace(estimate, n_evals=self.allowance.used - before, runs=runs)
