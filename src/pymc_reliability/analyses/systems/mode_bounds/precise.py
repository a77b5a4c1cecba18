"""``system_bounds`` where every input has one distribution."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pymc_reliability.analyses.systems.linearity import half_space_modes, planes
from pymc_reliability.analyses.systems.mode_bounds.formulas import both_fail, ditlevsen, overlaps
from pymc_reliability.analyses.systems.mode_bounds.groups import (
    ModePf,
    bounds_group,
    frechet_rows,
    modes_group,
    probabilities,
)
from pymc_reliability.analyses.systems.mode_bounds.result import SystemResult
from pymc_reliability.core.arrays import Array


def precise_bounds(result: SystemResult) -> None:
    session, structure = result.session, result.structure
    function = session.function()
    limit_state, count = session.limit_state(function), len(structure.modes)
    modes: dict[int, ModePf] = {}
    # Each mode that is a half-space, or that FORM takes for one.
    beta, directions = np.full(count, np.nan), np.zeros((count, function.dim))
    for i in half_space_modes(function):
        [beta[i]], [directions[i]] = planes(function.modes[i], 1)
        modes[i] = ModePf.exact(ndtr(-beta[i]))

    simulated = [i for i in range(count) if i not in modes]
    columns = {label: column for column, label in enumerate(function.labels())}
    for i in simulated if count > 1 else ():
        own = session.function(structure.modes[i])
        estimate = session.solve(session.limit_state(own), result.share(simulated, i))
        [modes[i]] = result.mode(i, [estimate])
        one_plane = np.isnan(estimate.cov) and len(estimate.design_points) == 1
        if one_plane and set(own.labels()) <= set(columns):
            [point] = estimate.design_points
            beta[i], directions[i, [columns[x] for x in own.labels()]] = point.beta, point.direction

    estimate = session.solve(limit_state, session.share(1))
    each = [modes.get(i) or ModePf.of(estimate) for i in range(count)]
    bounds = {"frechet": np.array([frechet_rows(structure.gate, each, side) for side in (-1, 1)])}
    if structure.gate.is_series:
        sample = estimate.modes
        given = np.full((count, count), np.nan) if sample is None else overlaps(sample)
        bounds["ditlevsen"] = _ditlevsen(each, both_fail(beta, directions), given)

    least, most = bounds.get("ditlevsen", bounds["frechet"])
    if not np.isnan(estimate.cov):  # FORM's and SORM's posteriors are only nominal
        estimate = replace(estimate, posterior=result.checked(estimate.posterior, least, most))
    estimate = replace(estimate, n_evals=session.n_evals)
    groups = session.groups_of(estimate, limit_state)
    groups["modes"] = modes_group(structure.labels, each).assign(groups.get("modes", {}))
    result.groups |= groups | {"system_bounds": bounds_group(**bounds)}
    result.warnings += estimate.warnings
    result.notes += estimate.notes
    result.attrs |= {"independence": "stochastic", "method_used": estimate.method}


def _ditlevsen(modes: list[ModePf], joint: Array, given: Array) -> Array:
    """Where ``joint`` is NaN, it is the rarer mode's pf times the other's chance ``given`` it."""

    def bound(p: Array, side: int) -> float:
        sampled = np.where(p[:, None] <= p, p[:, None] * given, p * given.T)
        return ditlevsen(p, np.where(np.isnan(joint), sampled, joint))[int(side > 0)]

    rows = []
    for side in (-1, 1):
        distinct, index = np.unique(probabilities(modes, side), axis=0, return_inverse=True)
        rows.append(np.array([bound(p, side) for p in distinct])[index.ravel()])
    return np.array(rows)
