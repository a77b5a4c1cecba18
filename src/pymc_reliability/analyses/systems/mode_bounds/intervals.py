"""``system_bounds`` where each Interval is one fixed unknown."""

from dataclasses import replace
from itertools import product

import numpy as np

from pymc_reliability.analyses.imprecise.nodes import imprecise_nodes
from pymc_reliability.analyses.parametric.bounds import parametric_extremes
from pymc_reliability.analyses.parametric.extremes.cut_ends import end_groups
from pymc_reliability.analyses.parametric.extremes.search import LEAST_GUIDE_EVALS
from pymc_reliability.analyses.parametric.problem import ParametricProblem
from pymc_reliability.analyses.systems.linearity import half_space_modes
from pymc_reliability.analyses.systems.mode_bounds.frechet_search import frechet_extreme
from pymc_reliability.analyses.systems.mode_bounds.groups import (
    bounds_group,
    frechet_rows,
    modes_group,
)
from pymc_reliability.analyses.systems.mode_bounds.interval_modes import (
    IntervalMode,
    NormalMode,
    SimulatedMode,
    SteadyMode,
)
from pymc_reliability.analyses.systems.mode_bounds.result import SystemResult, system_weight
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.results.tree import BOUND_COORDS, BOUNDS

_SIDES = (-1, 1)


def interval_bounds(result: SystemResult, approach: str) -> None:
    session, structure = result.session, result.structure
    problem = ParametricProblem(session, session.g, None)
    modes = _modes(result, problem, approach)
    ends = [[mode.ends[end] for mode in modes] for end in (0, 1)]
    bounds = {
        "frechet": np.array(
            [[frechet_rows(structure.gate, each, side) for each in ends] for side in _SIDES]
        )
    }
    if exact := _exact(result, problem, modes):
        bounds["frechet_exact"], places = exact
        coords = {"side": BOUNDS, "bound": BOUNDS}
        result.groups["frechet_extremes"] = problem.places(places, coords)

    found = parametric_extremes(session, session.g, session.share(1), approach)
    own = list(found.ends)
    for i, end in enumerate(own):
        if not np.isnan(end.estimate.cov):
            least, most = bounds.get("frechet_exact", bounds["frechet"])[:, i]
            draws = result.checked(end.estimate.posterior, least, most)
            own[i] = replace(end, estimate=replace(end.estimate, posterior=draws))
    result.groups |= end_groups(found.problem, own, BOUND_COORDS, BOUNDS)
    result.groups["modes"] = modes_group(structure.labels, *ends)
    result.groups["system_bounds"] = bounds_group(**bounds)
    result.warnings += found.warnings
    result.notes += [
        f"The system's {bound} bound is at {problem.hyper.describe(end.point)}."
        for bound, end in zip(BOUNDS, own, strict=True)
    ]
    result.notes += found.notes
    result.attrs |= {"independence": "strong", "approach": found.approach}


def _modes(result: SystemResult, problem: ParametricProblem, approach: str) -> list[IntervalMode]:
    session, function, box = result.session, problem.function, problem.hyper.cut()
    modes: dict[int, IntervalMode] = {
        i: NormalMode(session.rng, function.modes[i], box)
        for i in (half_space_modes(function) if function.dim else ())
    }
    simulated = [i for i in range(len(function.modes)) if i not in modes]
    for i in simulated:
        variable = result.structure.modes[i]
        share = result.share(simulated, i, later=len(simulated))
        if imprecise_nodes(session.model, [variable]):
            found = parametric_extremes(session, variable, share, approach)
            ends = result.mode(i, [end.estimate for end in found.ends])
            modes[i] = SimulatedMode(found, ends, problem.hyper)
        else:
            estimate = session.solve(session.limit_state(session.function(variable)), share)
            modes[i] = SteadyMode(result.mode(i, [estimate])[0], box)
    return [modes[i] for i in sorted(modes)]


def _exact(
    result: SystemResult, problem: ParametricProblem, modes: list[IntervalMode]
) -> tuple[Array, Array] | None:
    """The extremes of both Fréchet bounds over the shared parameters, and where they lie."""
    session, gate = result.session, result.structure.gate
    simulated = [mode for mode in modes if isinstance(mode, SimulatedMode)]
    if simulated:
        runs = sum(4 + len(np.unique(mode.survey, axis=0)) for mode in simulated)
        each = session.share(runs * (1 + system_weight(range(len(simulated))) / len(simulated)))
        if each is not None and each < LEAST_GUIDE_EVALS:
            message = (
                f"The exact Fréchet bounds are left out, since their {runs} further runs need "
                f"{LEAST_GUIDE_EVALS} evaluations each and only {each} were left. Raise max_evals."
            )
            result.warnings.append(StatusWarning("max_evals", message))
            return None
        for mode in simulated:
            mode.evals_each = each
            mode.prepare()

    def curves(points: Array) -> Array:
        return np.stack([mode.curve(points) for mode in modes], axis=1)

    box, hints = problem.hyper.cut(), np.concatenate([mode.places for mode in modes])
    places = np.array(
        [
            frechet_extreme(session.rng, gate, curves, box, side, end, hints)
            for side, end in product(_SIDES, _SIDES)
        ]
    )
    there = [[mode.at(place) for mode in modes] for place in places]
    rows, chosen = [], []
    for side in _SIDES:
        # Simulated values may rank the places otherwise than the curves did.
        values = np.array([frechet_rows(gate, each, side) for each in there])
        chosen += [np.argmin(values[:, 0]), np.argmax(values[:, 0])]
        rows.append(values[chosen[-2:]])
    return np.array(rows), places[chosen]
