"""Decide which of a model's variables come from the draws of a calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.draws.calibration_draws import (
    Calibration,
    largest_r_hat,
    names_of,
    values_of,
)
from pymc_reliability.analyses.calibration.draws.staleness import changes_since, downstream
from pymc_reliability.analyses.calibration.draws.stored_nodes import stored_nodes
from pymc_reliability.analyses.calibration.draws.uninformed import uninformed
from pymc_reliability.analyses.calibration.draws.unseen_data import UnseenData
from pymc_reliability.analyses.calibration.gradients.unconstrained import informed_variables
from pymc_reliability.analyses.calibration.labelled import (
    as_tensors,
    placeholders_for,
    tensor_sides,
)
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.observed import data_nodes, refuse_observed_alone
from pymc_reliability.graph.traversal import is_labelled

# Looser than ArviZ's 1.01, since pf is an average and a warning should mean real trouble.
R_HAT_LIMIT = 1.05


@dataclass(frozen=True)
class Matching:
    """Variables taken from the draws, with their ``values`` by draw, and those left to the model.

    ``redrawn`` are in the posterior too, but no data bear on them.
    """

    variables: list[Variable]
    values: list[Array]
    from_model: list[Variable]
    redrawn: list[Variable]
    notes: list[str]
    warnings: list[StatusWarning]
    r_hat: float

    @property
    def names(self) -> list[str]:
        return [x.name for x in self.variables]


def match(
    model: pm.Model, g: Variable, calibration: Calibration, over: Sequence[Variable] = ()
) -> Matching:
    """Decide where each input of g comes from. Those ``over`` must come from the draws."""
    root = model.root
    free, data = root.free_RVs, data_nodes(model)
    changes = changes_since(root, g, calibration)
    stale = downstream([*free, *root.data_vars, *root.deterministics], changes.known)
    if changed := [x for x in over if x in stale]:
        raise InputError(
            f"The draws of {names_of(changed)} are from before {names_of(changes.known)} changed. "
            "Leave it out of over."
        )
    stored = stored_nodes(root, g, calibration, changes, stale)
    found = [x for x in (*free, *root.data_vars) if x in calibration or x in over]
    found += [x for x in dict.fromkeys([*over, *stored]) if x not in found]
    spare = uninformed(root, g, calibration, changes, [*over, *stored])
    below = downstream(free, over).intersection(found) - {*over, *informed_variables(root)}
    unused = spare.variables | {x for x in below if not is_labelled(x)}
    taken = [x for x in found if x not in unused and x not in stale]
    upstream = set(ancestors([g], blockers=[*taken, *root.observed_RVs]))
    variables = [x for x in taken if x in upstream]
    from_model = [x for x in free if x in upstream and x not in taken]
    if idle := [x for x in over if x not in upstream]:
        raise InputError(
            f"The limit state does not depend on {names_of(idle)}. Leave it out of over."
        )
    if not variables:
        refuse_observed_alone(model, g)
        raise _nothing_shared(calibration, g, from_model, found)
    outdated = [x for x in from_model if x in stale and x in calibration]
    # By node, since imputed values may share one with the data.
    bearing = {x.owner for x in ancestors(data, blockers=taken)}
    still_bearing = {x for x in from_model if x.owner in bearing and x not in outdated}
    _check_rest(from_model, taken, still_bearing)

    values = [values_of(model, x, calibration.posterior[x.name]) for x in variables]
    redrawn = [x for x in from_model if x in unused and x not in outdated]
    notes = [f"From the posterior's draws, jointly: {names_of(variables)}."]
    if from_model:
        notes.append(f"From the model, given those: {names_of(from_model)}.")
    if redrawn:
        why = (
            "no data bear on them" if spare.variables else "they follow from the parameters in over"
        )
        notes.append(
            f"The posterior's own draws of {names_of(redrawn)} were not used, since {why}."
        )
    if entering := [x for x in changes.known if x in upstream]:
        again = f", and {names_of(outdated)} was drawn again" * bool(outdated)
        notes.append(
            f"The model's present {names_of(entering)} stands in place of the calibration's{again}."
        )
    unseen = UnseenData(root, g, calibration, changes)
    notes += unseen.notes()
    r_hats = [largest_r_hat(each.reshape(len(each), -1)[calibration.chains]) for each in values]
    warnings = [
        *sampler_warnings(
            calibration.divergences,
            {str(x.name): r for x, r in zip(variables, r_hats, strict=True)},
        ),
        *unseen.warnings(variables, outdated),
        *spare.warnings,
    ]
    variables, values = _as_tensors(g, variables, values)
    return Matching(
        variables, values, from_model, redrawn, notes, warnings, float(np.fmax.reduce(r_hats))
    )


def _as_tensors(
    g: Variable, variables: list[Variable], values: list[Array]
) -> tuple[list[Variable], list[Array]]:
    """For variables of ``pymc.dims``, the tensors that g makes of them."""
    if not any(map(is_labelled, variables)):
        return variables, values
    sides, (inputs, replace) = tensor_sides([g], variables), placeholders_for(variables, values)
    return sides, Batched(inputs, as_tensors(sides, replace)).evaluate(values, "numpy")


def _nothing_shared(
    calibration: Calibration, g: Variable, inputs: list[Variable], found: list[Variable]
) -> InputError:
    held = ", ".join(map(str, calibration.posterior.data_vars)) or "nothing"
    name = g.name or "g"
    if found:
        return InputError(
            f"No calibrated variable enters '{name}'. The posterior holds {held}, and '{name}' "
            f"depends on {names_of(inputs) or 'no random variable'}, on which no data bear. Check "
            "the names, or leave out posterior=."
        )
    return InputError(
        f"The posterior shares no variable with the model. It holds {held}, and '{name}' depends "
        f"on {names_of(inputs) or 'no random variable'}. Give the variables the same names in both."
    )


def _check_rest(from_model: list[Variable], taken: list[Variable], informed: set[Variable]) -> None:
    """Refuse to take from its prior a variable that the data or the draws say something about."""
    if missing := [x for x in from_model if x in informed]:
        raise InputError(
            f"The model's data bear on {names_of(missing)}, which the posterior does not hold, so "
            "they would be ignored. Calibrate with it included, or leave out posterior=."
        )
    for child in taken:
        above = set(ancestors([child], blockers=[x for x in taken if x is not child]))
        if parents := [x for x in from_model if x in above]:
            raise InputError(
                f"The posterior holds '{child.name}' but not {names_of(parents)}, on which it "
                "depends and which the limit state uses too. Their joint law is unknown: keep "
                "both in the posterior."
            )


def sampler_warnings(divergences: int, r_hats: Mapping[str, float]) -> list[StatusWarning]:
    doubts = []
    if divergences:
        message = (
            f"The calibration had {divergences} divergences, so its draws may miss "
            "part of the posterior. Raise target_accept or reparameterise, and sample again."
        )
        doubts.append(StatusWarning("divergences", message))
    if poor := [f"{name} ({r_hat:.2f})" for name, r_hat in r_hats.items() if r_hat > R_HAT_LIMIT]:
        message = (
            f"R-hat is above {R_HAT_LIMIT} for {', '.join(poor)}, so the calibration's chains do "
            "not agree and pf cannot be trusted. Sample for longer, or with pm.sample_smc."
        )
        doubts.append(StatusWarning("poor_r_hat", message))
    return doubts


def calibration_group(
    calibration: Calibration, matching: Matching, statistics: Mapping[str, Any]
) -> xr.Dataset:
    """What a result records of the calibration that it reused."""
    variables = {
        "n_draws": np.int64(np.prod(calibration.shape)),
        "n_likelihood_evals": np.int64(0),
        "divergences": np.int64(calibration.divergences),
        "r_hat": matching.r_hat,
    }
    return xr.Dataset(
        variables | dict(statistics), {"matched": matching.names}, {"source": "posterior"}
    )
