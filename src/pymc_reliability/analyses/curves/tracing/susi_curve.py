"""A curve by Subset Simulation Interpolation, with checks of what it assumes."""

from dataclasses import replace

import numpy as np

from pymc_reliability.analyses.curves.curve import CurveEstimate
from pymc_reliability.analyses.curves.tracing.aiming import aimed_roughly
from pymc_reliability.analyses.curves.tracing.pooling import pooled_curve
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.doubt import anywhere_above
from pymc_reliability.core.problem import Problem
from pymc_reliability.estimators.levels.planning import planned_runs
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.probe import probe_budget
from pymc_reliability.estimators.susi.family import (
    Family,
    falls_with_y,
    not_monotone,
    scan_budget,
    turns,
)
from pymc_reliability.estimators.susi.run import SusiRuns

# A smaller share of failures outside the level before changes q by less than its error.
_HARMLESS_ESCAPES = 0.01


def susi(
    rng: np.random.Generator, family: Family, settings: LevelSettings, budget: Budget, p_min: float
) -> CurveEstimate:
    problem = Problem(family.at(family.span[0]), budget.max_evals, budget.report)
    problem.stage = "subset simulation interpolation"
    family = aimed_roughly(rng, problem, family, budget, p_min)
    falling = falls_with_y(rng, problem, family, int(min(60, problem.remaining / 20)))
    family = family if falling else family.mirrored()
    scanning, probing = (
        scan_budget(problem.remaining),
        probe_budget(problem) * settings.probe,
    )
    kind = SusiRuns(settings, family, p_min)
    traces = planned_runs(rng, problem, kind, budget, scanning + probing)

    failures = np.concatenate([each.failures for each in traces])
    against = turns(rng, problem, family, failures, scanning).get(1)
    share, escaped_at = max(each.escapes for each in traces)
    estimate = pooled_curve(rng, problem, family, traces, budget, p_min, probing)
    if against is not None or share > _HARMLESS_ESCAPES:
        consequence = (
            "Subset simulation needs each failure set to lie inside the one before, so the curve "
            'may be far too low. Use method="auto", or a span on which g is monotone.'
        )
        warning = not_monotone(family, escaped_at if against is None else against, consequence)
        draws = anywhere_above(rng, estimate.curve.draws)  # nothing bounds what was missed
        curve = replace(estimate.curve, draws=draws, direction=0)
        estimate = replace(estimate, curve=curve, warnings=(warning, *estimate.warnings))
    return estimate if falling else replace(estimate, curve=estimate.curve.mirrored())
