"""Decide which of a model's variables come from the draws of a calibration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.draws.calibration_draws import Calibration, largest_r_hat
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.observed import data_nodes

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
    found = [x for x in (*free, *root.data_vars) if (x in calibration and x is not g) or x in over]
    if g in free and g in calibration and g not in found:
        found.append(g)
    below = {x for x in free if x not in over and set(ancestors([x])) & set(over)}
    unused = ((set(free) if own else below) - informed - set(over)) & set(found)
    found += [x for x in over if x not in found] + [
        x
        for x in root.deterministics
        if x in calibration
        and x is not g
        and x not in over
        and any(y not in calibration for y in set(ancestors([x])) & set(free))
    ]
    taken = [x for x in found if x not in unused]
    upstream = set(ancestors([g], blockers=[*taken, *root.observed_RVs]))
    variables = [x for x in taken if x in upstream]
    from_model = [x for x in free if x in upstream and x not in taken]
    if idle := [x for x in over if x not in upstream]:
        raise InputError(
            f"The limit state does not depend on {_names(idle)}. Leave it out of over."
        )
    if not variables:
        raise _nothing_shared(calibration, g, from_model, found)
    _check_rest(from_model, taken, set(ancestors(data, blockers=taken)))

    values = [_values(model, x, calibration.posterior[x.name]) for x in variables]
    redrawn = [x for x in from_model if x in unused]
    notes = [f"From the posterior's draws, jointly: {_names(variables)}."]
    if from_model:
        notes.append(f"From the model, given those: {_names(from_model)}.")
    if redrawn:
        why = "no data bear on them" if own else "they follow from the parameters in over"
        notes.append(f"The posterior's own draws of {_names(redrawn)} were not used, since {why}.")
    if data:
        notes.append(f"The model's data ({_names(data)}) count only through the posterior.")
    r_hats = [largest_r_hat(each.reshape(*calibration.shape, -1)) for each in values]
    warnings = _doubts(calibration, variables, r_hats, root)
    return Matching(
        variables, values, from_model, redrawn, notes, warnings, float(np.fmax.reduce(r_hats))
    )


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


def _values(model: pm.Model, x: Variable, draws: xr.DataArray) -> Array:
    """One variable's draws with chains joined, checked against the model's shape and labels."""
    if not {"chain", "draw"} <= set(draws.dims):
        raise InputError(f"'{x.name}' in the posterior has dimensions {draws.dims}, and no draws.")
    dims = list(model.root.named_vars_to_dims.get(x.name) or ())
    theirs = [dim for dim in draws.dims if dim not in ("chain", "draw")]
    theirs = dims if set(dims) == set(theirs) else theirs
    draws = draws.transpose("chain", "draw", *theirs)
    if draws.shape[2:] != shape_of(x):
        raise InputError(
            f"'{x.name}' has shape {shape_of(x)} in the model but {draws.shape[2:]} in the "
            f"posterior (dimensions: {', '.join(map(str, theirs)) or 'none'}). Make them agree."
        )
    for dim, other in zip(dims, theirs, strict=False):
        labels = model.root.coords.get(dim)
        # ArviZ invents names and labels for an axis that was given none.
        if labels is None or other not in draws.coords or str(other).startswith(f"{x.name}_dim_"):
            continue
        if not _same_labels(labels, draws[other].values):
            raise InputError(
                f"The coordinates of '{x.name}' differ: '{dim}' is {_few(labels)} in the model, "
                f"and '{other}' is {_few(draws[other].values)} in the posterior. Make them "
                "agree, for instance with posterior.sel."
            )
    values = draws.values.reshape(-1, *draws.shape[2:])
    if values.dtype.kind not in "fiub" or not np.isfinite(values).all():
        raise InputError(f"The posterior draws of '{x.name}' are not all finite numbers.")
    if not x.dtype.startswith("float") and (values != np.round(values)).any():
        raise InputError(f"'{x.name}' is discrete in the model, but not in the posterior.")
    return values.astype(x.dtype)


def _same_labels(labels: Sequence[Any], others: Array) -> bool:
    ours = xr.IndexVariable("label", list(labels)).values if np.ndim(labels) == 1 else labels
    return all(bool(np.all(a == b)) or str(a) == str(b) for a, b in zip(ours, others, strict=True))


def _few(labels: Sequence[Any] | Array) -> str:
    return f"[{', '.join(map(str, labels[:6]))}{', …' * (len(labels) > 6)}]"


def _doubts(
    calibration: Calibration,
    variables: list[Variable],
    r_hats: list[float],
    model: pm.Model,
) -> list[StatusWarning]:
    doubts = []
    if calibration.divergences:
        message = (
            f"The calibration had {calibration.divergences} divergences, so its draws may miss "
            "part of the posterior. Raise target_accept or reparameterise, and sample again."
        )
        doubts.append(StatusWarning("divergences", message))
    pairs = zip(variables, r_hats, strict=True)
    if poor := [f"{x.name} ({r_hat:.2f})" for x, r_hat in pairs if r_hat > R_HAT_LIMIT]:
        message = (
            f"R-hat is above {R_HAT_LIMIT} for {', '.join(poor)}, so the calibration's chains do "
            "not agree and pf cannot be trusted. Sample for longer, or with pm.sample_smc."
        )
        doubts.append(StatusWarning("poor_r_hat", message))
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
