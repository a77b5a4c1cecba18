"""Variables that a posterior holds though no data bear on them.

A sampler draws these too. The model gives the same law for them, and gives all of its tail.
"""

from collections.abc import Sequence
from typing import NamedTuple

import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.draws.calibration_draws import Calibration, names_of
from pymc_reliability.analyses.calibration.draws.density_check import follow_density
from pymc_reliability.analyses.calibration.draws.staleness import Changes, downstream
from pymc_reliability.analyses.calibration.gradients.unconstrained import (
    fitted_variables,
    informed_variables,
)
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.graph.traversal import is_labelled


class Uninformed(NamedTuple):
    """The ``variables`` to take from the model, and any doubt that they may be."""

    variables: set[Variable]
    warnings: list[StatusWarning]


def uninformed(
    model: pm.Model,
    g: Variable,
    calibration: Calibration,
    changes: Changes,
    kept: Sequence[Variable],
) -> Uninformed:
    """Those that may come from the model, given that the ``kept`` come from the draws."""
    informed = set(informed_variables(model))
    spare = [
        x
        for x in model.free_RVs
        if x in calibration and not (x in informed or x in kept or is_labelled(x))
    ]
    if calibration.is_of(model):
        return Uninformed(set(spare), [])
    under_g = set(ancestors([g]))
    spare = [x for x in spare if x in under_g]
    # With no record, the draws may be of another model, in which data did bear on these.
    calibrated = [x for x in (*informed, *kept) if x in calibration and x in under_g]
    if not (spare and calibrated and calibration.may_be_of(model)):
        return Uninformed(set(), [])
    orphans = downstream(spare, [x for x in model.free_RVs if x not in calibration])
    needed = set(ancestors([*kept, *orphans, *fitted_variables(model, [g])]))
    spare = [x for x in spare if x not in needed]

    # Draws below data that may have changed say nothing of where they came from.
    below_data = downstream(spare, [*changes.known, *changes.unrecorded])
    if not calibration.sampled:
        below_data = {x for x in below_data if set(ancestors(x.owner.inputs)) & set(model.free_RVs)}
    rest = [x for x in spare if x not in below_data]
    verdict = follow_density(model, calibration, rest, rest)
    if not (verdict or calibration.sampled):
        return Uninformed(below_data, [])
    return Uninformed(set(spare), [_other_law(rest)] if verdict is False else [])


def _other_law(variables: Sequence[Variable]) -> StatusWarning:
    message = (
        f"No data of this model bear on {names_of(variables)}, so the model's law was used. The "
        "draws follow another, and have no record that would show whether other data bore on them. "
        "Pass the whole result of pm.sample, or declare as pm.Flat what must come from the draws."
    )
    return StatusWarning("data_not_used", message)
