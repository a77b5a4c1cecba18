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
    values_of,
)
from pymc_reliability.analyses.calibration.draws.staleness import (
    changed_data,
    downstream,
    interventions,
    misnamed,
)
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


def _names(variables: Sequence[Variable]) -> str:
    return ", ".join(x.name for x in variables)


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
    informed = set(ancestors(data)) & set(free)
    # pm.sample also draws the variables that no data touch. The model gives the same law for
    # them, and gives all of its tail.
    own = bool(data) and calibration.observed == {x.name for x in root.observed_RVs}
    changes = [*interventions(root, calibration), *changed_data(root, calibration)]
    stale = downstream([*free, *root.data_vars, *root.deterministics], changes)
    if changed := [x for x in over if x in stale]:
        raise InputError(
            f"The draws of {_names(changed)} are from before {_names(changes)} changed. Leave it "
            "out of over."
        )
    found = [x for x in (*free, *root.data_vars) if x in calibration or x in over]
    below = {x for x in free if x not in over and set(ancestors([x])) & set(over)}
    unused = ((set(free) if own else below) - informed - set(over)) & set(found)
    unused -= {x for x in unused if is_labelled(x)}
    found += [x for x in over if x not in found]
    stored = _stored_nodes(root, g, calibration, stale, own)
    found += [x for x in stored if x not in found]
    taken = [x for x in found if x not in unused and x not in stale]
    upstream = set(ancestors([g], blockers=[*taken, *root.observed_RVs]))
    variables = [x for x in taken if x in upstream]
    from_model = [x for x in free if x in upstream and x not in taken]
    if idle := [x for x in over if x not in upstream]:
        raise InputError(
            f"The limit state does not depend on {_names(idle)}. Leave it out of over."
        )
    if not variables:
        refuse_observed_alone(model, g)
        raise _nothing_shared(calibration, g, from_model, found)
    outdated = [x for x in from_model if x in stale and x in calibration]
    still_bearing = set(ancestors(data, blockers=taken)) - set(outdated)
    _check_rest(from_model, taken, still_bearing)

    values = [values_of(model, x, calibration.posterior[x.name]) for x in variables]
    redrawn = [x for x in from_model if x in unused and x not in outdated]
    notes = [f"From the posterior's draws, jointly: {_names(variables)}."]
    if from_model:
        notes.append(f"From the model, given those: {_names(from_model)}.")
    if redrawn:
        why = "no data bear on them" if own else "they follow from the parameters in over"
        notes.append(f"The posterior's own draws of {_names(redrawn)} were not used, since {why}.")
    if entering := [x for x in changes if x in upstream]:
        again = f", and {_names(outdated)} was drawn again" * bool(outdated)
        notes.append(
            f"The model's present {_names(entering)} stands in place of the calibration's{again}."
        )
    if data:
        notes.append(f"The model's data ({_names(data)}) count only through the posterior.")
    r_hats = [largest_r_hat(each.reshape(*calibration.shape, -1)) for each in values]
    warnings = [
        *sampler_warnings(
            calibration.divergences,
            {str(x.name): r for x, r in zip(variables, r_hats, strict=True)},
        ),
        *_unused_data(calibration, root),
    ]
    variables, values = _as_tensors(g, variables, values)
    return Matching(
        variables, values, from_model, redrawn, notes, warnings, float(np.fmax.reduce(r_hats))
    )


def _stored_nodes(
    model: pm.Model, g: Variable, calibration: Calibration, stale: set[Variable], own: bool
) -> list[Variable]:
    """The ``Deterministic`` nodes to take from the draws, since they cannot be rebuilt."""
    free, under_g = set(model.free_RVs), set(ancestors([g]))
    stored = [x for x in model.deterministics if x in calibration and x is not g]
    lacking = {
        x: [y for y in free.intersection(ancestors([x])) if y not in calibration] for x in stored
    }
    for x in (x for x in stored if lacking[x] and x in stale and x in under_g):
        if x not in interventions(model, calibration):
            raise InputError(
                f"'{x.name}' was stored before the model's data changed, and cannot be computed "
                f"again, since the posterior lacks {_names(lacking[x])}. Calibrate with that "
                "included."
            )
    related = [
        x for x in stored if not lacking[x] and (free & under_g).intersection(ancestors([x]))
    ]
    wrong = misnamed(model, calibration, related)
    # One that the likelihood rests on was computed by the sampler itself, so it is right.
    behind_data = set(ancestors(data_nodes(model))) if own else set()
    sound = [x for x in wrong if x in behind_data and x not in stale]
    taken = [*(x for x in stored if lacking[x]), *sound]
    reached = free.intersection(ancestors([g], blockers=[x for x in taken if x not in stale]))
    for x in wrong:
        # A difference may be inherited from a sound one, whose other parents are not in doubt.
        blockers = [y for y in sound if y is not x]
        if doubtful := reached.intersection(ancestors([x], blockers=blockers)):
            raise InputError(
                f"The posterior's '{x.name}' differs from what the model computes from the draws, "
                f"so {_names(sorted(doubtful, key=str))} may not mean the same in both. If the "
                f"model was changed on purpose, drop '{x.name}' from the posterior. Otherwise "
                f"write g in terms of '{x.name}', or leave out posterior=, which conditions on the "
                "model's own data."
            )
    is_bambi = own and calibration.posterior.attrs.get("modeling_interface") == "bambi"
    intercepts = [x for x in reached if str(x.name).endswith("Intercept")]
    if is_bambi and intercepts and not related:
        raise InputError(
            f"Bambi stores {_names(intercepts)} for predictors that are not centred, though its "
            "PyMC model centres them. Fit with include_response_params=True, or leave out "
            "posterior=."
        )
    return taken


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
            f"depends on {_names(inputs) or 'no random variable'}, on which no data bear. Check "
            "the names, or leave out posterior=."
        )
    return InputError(
        f"The posterior shares no variable with the model. It holds {held}, and '{name}' depends "
        f"on {_names(inputs) or 'no random variable'}. Give the variables the same names in both."
    )


def _check_rest(from_model: list[Variable], taken: list[Variable], informed: set[Variable]) -> None:
    """Refuse to take from its prior a variable that the data or the draws say something about."""
    if missing := [x for x in from_model if x in informed]:
        raise InputError(
            f"The model's data bear on {_names(missing)}, which the posterior does not hold, so "
            "they would be ignored. Calibrate with it included, or leave out posterior=."
        )
    for child in taken:
        above = set(ancestors([child], blockers=[x for x in taken if x is not child]))
        if parents := [x for x in from_model if x in above]:
            raise InputError(
                f"The posterior holds '{child.name}' but not {_names(parents)}, on which it "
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


def _unused_data(calibration: Calibration, model: pm.Model) -> list[StatusWarning]:
    doubts = []
    # A calibration records no potentials, but one on other data came from another model.
    seen = calibration.observed
    same = not seen or seen == {x.name for x in model.observed_RVs}
    if not same and (new := [x for x in data_nodes(model) if x.name not in (seen or ())]):
        message = (
            f"The model observes {_names(new)}, of which the calibration shows no sign, and with "
            "posterior= no likelihood is evaluated. Calibrate on all data, or leave out posterior=."
        )
        doubts.append(StatusWarning("data_not_used", message))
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
