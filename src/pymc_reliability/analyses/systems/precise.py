"""``system_bounds`` where every input has one distribution."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pymc_reliability.analyses.systems.findings import Findings
from pymc_reliability.graph.linearity import linear_modes, planes
from pymc_reliability.graph.model_function import model_function
from pymc_reliability.results.systems import (
    ModePf,
    bounds_group,
    frechet_rows,
    modes_group,
    probabilities,
)
from pymc_reliability.results.tree import outcome_groups
from pymc_reliability.sampling.problem import Array
from pymc_reliability.sampling.systems.limit_state import mode_sample
from pymc_reliability.sampling.systems.mode_bounds import both_fail, ditlevsen, overlaps


def precise_bounds(findings: Findings) -> None:
    session, structure = findings.session, findings.structure
    function = model_function(session.model, session.g)
    limit_state, count = session.limit_state(function), len(structure.modes)
    modes: dict[int, ModePf] = {}
    # Each mode that is a half-space, or that FORM takes for one.
    beta, directions = np.full(count, np.nan), np.zeros((count, function.dim))
    for i in linear_modes(function, function.inputs):
        [beta[i]], [directions[i]] = planes(function.modes[i], 1)
        modes[i] = ModePf.exact(ndtr(-beta[i]))

    simulated = [i for i in range(count) if i not in modes]
    columns = {label: column for column, label in enumerate(function.labels())}
    for i in simulated if count > 1 else ():
        own = model_function(session.model, structure.modes[i])
        outcome = session.solve(session.limit_state(own), findings.share(simulated, i))
        [modes[i]] = findings.mode(i, [outcome], outcome.shortfalls)
        one_plane = np.isnan(outcome.cov) and len(outcome.design_points) == 1
        if one_plane and set(own.labels()) <= set(columns):
            [point] = outcome.design_points
            beta[i], directions[i, [columns[x] for x in own.labels()]] = point.beta, point.direction

    outcome = session.solve(limit_state, session.share(1))
    each = [modes.get(i) or ModePf.of(outcome) for i in range(count)]
    bounds = {"frechet": np.array([frechet_rows(structure.gate, each, side) for side in (-1, 1)])}
    if structure.gate.is_series:
        sample = mode_sample(outcome)
        given = np.full((count, count), np.nan) if sample is None else overlaps(sample)
        bounds["ditlevsen"] = _ditlevsen(each, both_fail(beta, directions), given)

    least, most = bounds.get("ditlevsen", bounds["frechet"])
    if not np.isnan(outcome.cov):  # FORM's and SORM's posteriors are only nominal
        outcome = replace(outcome, belief=findings.checked(outcome.belief, least, most))
    outcome = replace(outcome, n_evals=session.n_evals)
    groups = outcome_groups(session.rng, outcome, session.naming(limit_state))
    groups["modes"] = modes_group(structure.labels, each).assign(groups.get("modes", {}))
    findings.groups |= groups | {"system_bounds": bounds_group(**bounds)}
    findings.shortfalls += outcome.shortfalls
    findings.notes += outcome.notes
    findings.attrs |= {"independence": "stochastic", "method_used": outcome.method}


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
