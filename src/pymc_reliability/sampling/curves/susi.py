"""A curve by Subset Simulation Interpolation, with checks of what it assumes."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_reliability.sampling.curves.curve import CurveOutcome
from pymc_reliability.sampling.curves.family import (
    Family,
    falls_with_y,
    not_monotone,
    scan_allowance,
    turns,
)
from pymc_reliability.sampling.curves.susi_run import susi_run
from pymc_reliability.sampling.curves.traces import pooled_curve, traced_runs
from pymc_reliability.sampling.probe import probe_allowance
from pymc_reliability.sampling.problem import Effort, Problem
from pymc_reliability.sampling.settings import Subset


def susi(
    rng: np.random.Generator, family: Family, settings: Subset, effort: Effort, p_min: float
) -> CurveOutcome:
    problem = Problem(family.at(family.span[0]), effort.max_evals, effort.report)
    problem.stage = "subset simulation interpolation"
    falling = falls_with_y(rng, problem, family, int(min(60, problem.remaining / 20)))
    family = family if falling else family.mirrored()
    scanning, probing = scan_allowance(problem.remaining), probe_allowance(problem, settings)
    run = partial(susi_run, family, settings, p_min)
    traces = traced_runs(rng, problem, settings, effort, run, scanning + probing)

    failures = np.concatenate([each.failures for each in traces])
    against = turns(rng, problem, family, failures, scanning).get(1)
    share, escaped_at = max(each.escapes for each in traces)
    outcome = pooled_curve(rng, problem, family, traces, effort, p_min, probing)
    if against is not None or share > 0.01:
        consequence = (
            "Subset simulation needs each failure set to lie inside the one before, so the curve "
            'may be far too low. Use method="auto", or a span on which g is monotone.'
        )
        shortfall = not_monotone(family, escaped_at if against is None else against, consequence)
        # Half the draws spread evenly in log q up to 1, since nothing bounds what was missed.
        draws = outcome.curve.draws.copy()
        draws[::2] *= rng.random((len(draws[::2]), 1))
        curve = replace(outcome.curve, draws=draws, direction=0)
        outcome = replace(outcome, curve=curve, shortfalls=(shortfall, *outcome.shortfalls))
    return outcome if falling else replace(outcome, curve=outcome.curve.mirrored())
