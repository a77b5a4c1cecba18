"""Read an existing calibration, and match its variables with those of a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.errors import InputError
from pymc_reliability.graph.likelihood import data_nodes
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.sampling.outcome import Shortfall
from pymc_reliability.sampling.problem import Array

R_HAT_LIMIT = 1.05


@dataclass(frozen=True)
class Calibration:
    """Draws by chain and draw. ``observed`` names their data, and is None if that is unknown."""

    posterior: xr.Dataset
    divergences: int = 0
    observed: frozenset[str] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]

    @property
    def digest(self) -> str:
        """Tells one posterior from another, so that a checkpoint is not resumed on new draws."""
        digest = sha256()
        for name, draws in self.posterior.data_vars.items():
            digest.update(f"{name}{draws.shape}".encode())
            if draws.dtype.kind in "fiub":
                digest.update(np.ascontiguousarray(draws.values))
        return digest.hexdigest()[:16]

    def __contains__(self, variable: Variable) -> bool:
        return variable.name in self.posterior.data_vars


def read_calibration(source: Any) -> Calibration:
    if isinstance(source, str | PathLike):
        source = _opened(Path(source))
    if isinstance(source, xr.DataTree):
        if "posterior" in source.children:
            return _from_tree(source, source["posterior"])
        if source.parent is not None:
            return _from_tree(source.parent, source)
        if not source.data_vars:
            groups = ", ".join(source.children) or "none"
            raise InputError(f"The calibration has no group 'posterior'. Its groups: {groups}.")
        source = source.to_dataset()
    elif isinstance(source, xr.DataArray) and source.name:
        source = source.to_dataset()
    if not isinstance(source, xr.Dataset):
        raise InputError(
            "posterior must be a DataTree such as pm.sample returns, a Dataset with dimensions "
            f"chain and draw, or the path of a netCDF file, not {type(source).__name__}."
        )
    return Calibration(_by_chain(source))


def _opened(path: Path) -> xr.DataTree:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path) as opened:
            return opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is damaged or is not a netCDF file: {error}") from error


def _from_tree(tree: xr.DataTree, group: xr.DataTree) -> Calibration:
    stats = tree.children.get("sample_stats")
    diverging = stats["diverging"].sum() if stats is not None and "diverging" in stats else 0
    observed: frozenset[str] | None = None if stats is None else frozenset()
    if "observed_data" in tree.children:
        observed = frozenset(map(str, tree["observed_data"].data_vars))
    return Calibration(_by_chain(group.to_dataset()), int(diverging), observed)


def _by_chain(posterior: xr.Dataset) -> xr.Dataset:
    if "sample" in posterior.dims and "draw" not in posterior.dims:  # from az.extract
        posterior = posterior.drop_vars(["sample", "chain", "draw"], errors="ignore")
        posterior = posterior.rename(sample="draw")
    if "draw" not in posterior.dims:
        raise InputError(
            f"The posterior must have dimensions chain and draw, but has {list(posterior.dims)}."
        )
    if "chain" not in posterior.dims:
        posterior = posterior.drop_vars("chain", errors="ignore").expand_dims("chain")
    if not posterior.sizes["chain"] * posterior.sizes["draw"]:
        raise InputError("The posterior has no draws.")
    return posterior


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
    shortfalls: list[Shortfall]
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
    r_hats = [_r_hat(each.reshape(*calibration.shape, -1)) for each in values]
    shortfalls = _doubts(calibration, variables, r_hats, root)
    return Matching(
        variables, values, from_model, redrawn, notes, shortfalls, float(np.fmax.reduce(r_hats))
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


def _halves(draws: Array) -> Array:
    """A single chain as two, so that a drift shows."""
    half = draws.shape[1] // 2
    return draws if len(draws) > 1 else np.stack([draws[0, :half], draws[0, half : 2 * half]])


def _r_hat(draws: Array) -> float:
    """The largest over the last axis; NaN if the chains are too short to tell."""
    from arviz_stats.base import array_stats  # slow to import

    varying = _halves(draws[..., np.ptp(draws.astype(float), axis=(0, 1)) > 0]).astype(float)
    if varying.shape[1] < 20 or not varying.size:
        return np.nan
    with np.errstate(all="ignore"):
        return float(np.fmax.reduce(array_stats.rhat(varying, chain_axis=0, draw_axis=1)))


def chain_efficiency(calibration: Calibration, values: Array) -> float:
    """The effective size of one number per draw, as a share of the draws."""
    from arviz_stats.base import array_stats  # slow to import

    if calibration.shape[1] < 20 or not np.ptp(values):
        return 1.0
    ess = array_stats.ess(values.reshape(calibration.shape), method="bulk")
    return float(np.clip(np.nan_to_num(ess / values.size, nan=1.0), 1 / values.size, 1.0))


def _doubts(
    calibration: Calibration,
    variables: list[Variable],
    r_hats: list[float],
    model: pm.Model,
) -> list[Shortfall]:
    doubts = []
    if calibration.divergences:
        message = (
            f"The calibration had {calibration.divergences} divergences, so its draws may miss "
            "part of the posterior. Raise target_accept or reparameterise, and sample again."
        )
        doubts.append(Shortfall("divergences", message))
    pairs = zip(variables, r_hats, strict=True)
    if poor := [f"{x.name} ({r_hat:.2f})" for x, r_hat in pairs if r_hat > R_HAT_LIMIT]:
        message = (
            f"R-hat is above {R_HAT_LIMIT} for {', '.join(poor)}, so the calibration's chains do "
            "not agree and pf cannot be trusted. Sample for longer, or with pm.sample_smc."
        )
        doubts.append(Shortfall("poor_r_hat", message))
    # A calibration records no potentials, but one on other data came from another model.
    seen = calibration.observed
    same = not seen or seen == {x.name for x in model.observed_RVs}
    if not same and (new := [x for x in data_nodes(model) if x.name not in (seen or ())]):
        message = (
            f"The model observes {_names(new)}, of which the calibration shows no sign, and with "
            "posterior= no likelihood is evaluated. Calibrate on all data, or leave out posterior=."
        )
        doubts.append(Shortfall("data_not_used", message))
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
