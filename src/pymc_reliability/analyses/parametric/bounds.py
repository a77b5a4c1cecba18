"""Bounds on pf where each Interval is one fixed unknown."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.parametric.augmented.integral import (
    AugmentedRun,
    augmented_part,
    augmented_space_integral,
    estimate_at,
    few_samples,
)
from pymc_reliability.analyses.parametric.augmented.stored_function import function_groups
from pymc_reliability.analyses.parametric.extremes import from_samples
from pymc_reliability.analyses.parametric.extremes.cut_ends import (
    End,
    end_groups,
    nested,
    reported_as_zero,
)
from pymc_reliability.analyses.parametric.extremes.search import LEAST_GUIDE_EVALS, ExtremeSearch
from pymc_reliability.analyses.parametric.problem import ParametricProblem
from pymc_reliability.analyses.reweighting.reweighted import Reweighted
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.estimate import warnings_of_bounds
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.results.tree import (
    BOUND_COORDS,
    BOUNDS,
)

# The failures kept of a run that alone gives both bounds. More would only slow the search.
_SINGLE_RUN_SAMPLES = 20_000


@dataclass(frozen=True)
class Extremes:
    """The lower and the upper end, and the approach that found them."""

    problem: ParametricProblem
    approach: str
    ends: list[End]
    augmented: AugmentedRun | None
    warnings: list[StatusWarning]
    notes: list[str]

    @property
    def function(self) -> Reweighted | None:
        return self.augmented.function if self.augmented else None


def parametric_extremes(
    session: Session,
    g: Variable,
    max_evals: int | None,
    approach: str = "auto",
    confirm: bool = True,
) -> Extremes:
    """The least and the greatest pf of ``g``. Call it inside ``with session:``."""
    problem = ParametricProblem(session, g, max_evals)
    box = problem.hyper.cut()
    simulates = bool(problem.function.dim and box.size)
    if approach == "augmented" and problem.obstacle and simulates:
        raise InputError(
            f'approach="augmented" reweights samples, which cannot be done: {problem.obstacle}. '
            'Use approach="double_loop".'
        )
    search = ExtremeSearch(problem, double_loop=approach == "double_loop" or bool(problem.obstacle))
    if simulates and not confirm and not search.double_loop:
        return _single_run(problem)

    if box.size:
        fraction = 0.12 if search.double_loop else 0.2
        search.survey(max(fraction * problem.left, min(LEAST_GUIDE_EVALS, problem.left / 3)))
        # Runs without importance sampling are noisy, and gain much from each other's failures.
        kept = 0.03 * problem.left if search.is_costly and confirm and max_evals else 0
        lower = search.end(box, -1, (problem.left - kept) / 2, confirm=confirm)
        upper = search.end(box, 1, problem.left - kept, confirm=confirm)
        if kept:
            lower, upper = search.share([lower, upper])
    else:
        lower = upper = search.end(box, 1, problem.left)
        if not upper.estimate.found_failure:
            lower = replace(upper, estimate=reported_as_zero(upper.estimate))
    ends = nested([lower, upper])
    warnings = warnings_of_bounds(ends[0].estimate, ends[1].estimate)
    used = (
        "augmented" if search.reweights or not (box.size or search.double_loop) else "double_loop"
    )
    notes = [how_found(search, confirm)] if box.size else []
    return Extremes(problem, used, ends, search.augmented, warnings, notes)


def how_found(search: ExtremeSearch, confirm: bool) -> str:
    problem = search.problem
    if not problem.function.dim:
        return "No input is random, so pf is 0 or 1. The sign of g was searched over the ranges."
    fresh = ", and each was confirmed by a fresh run" if confirm and problem.draws_samples else ""
    if search.reweights:
        return f"The extremes were located from a run in augmented space{fresh}."
    because = f", since {problem.obstacle}" if problem.obstacle else ""
    return (
        f"A double loop of {search.n_runs} runs with common random numbers located the "
        f"extremes{because}{fresh}."
    )


def _single_run(problem: ParametricProblem) -> Extremes:
    """Yuan et al. 2021: the extremes of the estimated function itself."""
    rng, box = problem.session.rng, problem.hyper.cut()
    run = augmented_space_integral(problem, np.inf, _SINGLE_RUN_SAMPLES)
    assert run.function is not None
    ends = []
    for side in (-1, 1):
        point = box.centre
        if len(run.function):
            point = from_samples.optima(rng, run.function, box, side, problem.moving)[0]
        estimate = estimate_at(rng, run, point)
        if side < 0 and not estimate.found_failure:
            estimate = replace(estimate, pf=0.0)
        ends.append(End(point, estimate))
    points = np.array([end.point for end in ends])
    warnings = [*run.warnings, *few_samples(problem, run.function, points, "Pass confirm=True")]
    note = (
        "Both bounds are extremes of one noisy estimate of pf, which tends to put them too far "
        "apart. confirm=True removes that bias."
    )
    return Extremes(problem, "augmented", ends, run, warnings, [note])


def parametric_bounds(session: Session, approach: str, confirm: bool) -> xr.DataTree:
    """The result of ``bounds`` in the parametric reading."""
    found = session.run(
        lambda: parametric_extremes(session, session.g, session.max_evals, approach, confirm),
        lambda: ParametricProblem(session, session.g, None).over_ranges(),
        most_targets=2,
    )
    problem = found.problem
    groups = end_groups(problem, found.ends, BOUND_COORDS, BOUNDS)
    if found.approach == "augmented" and found.augmented:
        groups |= augmented_part(problem, "augmented", found.augmented)
        if found.function:
            groups |= function_groups(problem, found.function)
    places = [
        f"The {bound} bound is at {problem.hyper.describe(end.point)}."
        for bound, end in zip(BOUNDS, found.ends, strict=True)
    ]
    question = (
        f"Parametric bounds: the least and the greatest probability that {problem.function.name} "
        "≤ 0 when each Interval is one fixed unknown. Random-set bounds, which let it change from "
        "sample to sample, are at least as wide."
    )
    own_notes = [
        note for end in found.ends for note in end.estimate.notes if not problem.draws_samples
    ]
    notes = [*places, *found.notes, *own_notes]
    return session.finish(groups, question, found.warnings, notes, approach=found.approach)
