"""Read the draws of an existing calibration, and measure how well they mixed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.observed import data_nodes
from pymc_reliability.graph.traversal import is_labelled

# Shorter chains give no R-hat and no effective size.
_LEAST_LENGTH = 20
# The attributes that samplers, and Bambi, leave on their draws.
_SAMPLER_MARKS = ("inference_library", "modeling_interface")


def names_of(variables: Sequence[Variable]) -> str:
    return ", ".join(str(x.name) for x in variables)


@dataclass(frozen=True)
class Calibration:
    """Draws by chain and draw. ``observed`` names their data, and is None if that is unknown."""

    posterior: xr.Dataset
    divergences: int = 0
    observed: frozenset[str] | None = None
    # The values that its ``pm.Data`` had.
    constants: Mapping[str, Array] = field(default_factory=dict)
    observations: Mapping[str, Array] = field(default_factory=dict)
    # Whether they bear the marks of a sampler, as opposed to numbers that the user put together.
    sampled: bool = False
    # Where draws were joined into one chain, their places in it by their first chain and draw.
    places: Array | None = None

    def is_of(self, model: pm.Model) -> bool:
        """Whether the record names just the observed variables of this model, which has data."""
        names = {x.name for x in model.root.observed_RVs}
        return bool(data_nodes(model)) and self.observed == names

    def may_be_of(self, model: pm.Model) -> bool:
        """Whether the model has data, and there is no record to say if the draws saw them."""
        return bool(data_nodes(model)) and self.observed is None

    @property
    def chains(self) -> Array:
        """The places of the draws, by the sampler's own chains and in its order."""
        in_turn = np.arange(np.prod(self.shape)).reshape(self.shape)
        return in_turn if self.places is None else self.places

    def draws_of(self, model: pm.Model, x: Variable) -> Array:
        """With chains joined and dimensions in the model's order, but unchecked."""
        return np.asarray(
            _in_model_order(model, x, self.posterior[x.name])
            .stack(sample=("chain", "draw"))
            .transpose("sample", ...)
            .values
        )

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
    return _from_dataset(source)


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
    calibration = _from_dataset(group.to_dataset())
    observed: frozenset[str] | None = None
    observations = _numbers_in(tree, "observed_data")
    if str(group.name).startswith("prior"):  # it lies beside data that it never saw
        observed, observations = frozenset(), {}
    elif "observed_data" in tree.children:
        observed = frozenset(map(str, tree["observed_data"].data_vars))
    return replace(
        calibration,
        divergences=int(diverging),
        observed=observed,
        constants=_numbers_in(tree, "constant_data"),
        observations=observations,
        sampled=calibration.sampled or stats is not None,
    )


def _numbers_in(tree: xr.DataTree, group: str) -> dict[str, Array]:
    data = tree[group].data_vars if group in tree.children else {}
    return {str(name): x.values for name, x in data.items() if x.dtype.kind in "fiub"}


def _from_dataset(posterior: xr.Dataset) -> Calibration:
    sampled = any(mark in posterior.attrs for mark in _SAMPLER_MARKS)
    return Calibration(_by_chain(posterior), sampled=sampled, places=_places(posterior))


def _places(posterior: xr.Dataset) -> Array | None:
    """``az.extract`` may shuffle the draws, which would hide chains that disagree."""
    labels = [posterior.coords.get(name) for name in ("chain", "draw")]
    if any(each is None or each.dims != ("sample",) or not each.size for each in labels):
        return None
    chain, draw = posterior["chain"].values, posterior["draw"].values
    order = np.argsort(draw, kind="stable")
    chains = [order[chain[order] == label] for label in np.unique(chain)]
    length = min(map(len, chains))
    return np.array([each[:length] for each in chains]) if length >= _LEAST_LENGTH else None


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


def _halves(draws: Array) -> Array:
    """A single chain as two, so that a drift shows."""
    half = draws.shape[1] // 2
    return draws if len(draws) > 1 else np.stack([draws[0, :half], draws[0, half : 2 * half]])


def largest_r_hat(draws: Array) -> float:
    """The largest over the last axis; NaN if the chains are too short to tell."""
    from arviz_stats.base import array_stats  # slow to import

    varying = _halves(draws[..., np.ptp(draws.astype(float), axis=(0, 1)) > 0]).astype(float)
    if varying.shape[1] < _LEAST_LENGTH or not varying.size:
        return np.nan
    with np.errstate(all="ignore"):
        return float(np.fmax.reduce(array_stats.rhat(varying, chain_axis=0, draw_axis=1)))


def chain_efficiency(calibration: Calibration, values: Array) -> float:
    """The effective size of one number per draw, as a share of the draws."""
    from arviz_stats.base import array_stats  # slow to import

    values = values.ravel()[calibration.chains]
    if values.shape[1] < _LEAST_LENGTH or not np.ptp(values):
        return 1.0
    ess = array_stats.ess(values, method="bulk")
    return float(np.clip(np.nan_to_num(ess / values.size, nan=1.0), 1 / values.size, 1.0))


def _in_model_order(model: pm.Model, x: Variable, draws: xr.DataArray) -> xr.DataArray:
    if not {"chain", "draw"} <= set(draws.dims):
        raise InputError(f"'{x.name}' in the posterior has dimensions {draws.dims}, and no draws.")
    dims = list(model.root.named_vars_to_dims.get(x.name) or ())
    theirs = [dim for dim in draws.dims if dim not in ("chain", "draw")]
    return draws.transpose("chain", "draw", *(dims if set(dims) == set(theirs) else theirs))


def values_of(model: pm.Model, x: Variable, draws: xr.DataArray) -> Array:
    """One variable's draws with chains joined, checked against the model's shape and labels."""
    draws = _in_model_order(model, x, draws)
    dims, theirs = model.root.named_vars_to_dims.get(x.name) or (), draws.dims[2:]
    if not is_labelled(x) and draws.shape[2:] != shape_of(x):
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
