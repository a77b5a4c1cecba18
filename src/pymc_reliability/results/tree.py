"""Build the result tree. docs/results.md describes its groups."""

import json
import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from pymc_reliability.core.arrays import Array, resample
from pymc_reliability.core.estimate import Estimate, LevelStats
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.results.answer import LIBRARY, announce_in_notebooks, answer
from pymc_reliability.results.cut_sets import cause_groups
from pymc_reliability.results.moments import moments_of

FORMAT_VERSION = 1
# For each run, as ``pm.sample`` gives.
FAILURE_DRAWS = 1000
# Larger weighted samples are thinned, which keeps a saved result to a few megabytes.
WEIGHTED_NUMBERS = 2**19
# A model with fields or long histories keeps fewer points still, to about this size of a group.
_MOST_NUMBERS = 2**21

BOUNDS = ["lower", "upper"]
BOUND_COORDS = {"bound": BOUNDS}

type Groups = dict[str, xr.Dataset]


@dataclass(frozen=True)
class Naming:
    """How to show standard normal points in the model's terms.

    ``typical`` draws so many rows of u whether or not they fail, if they are not standard normal.
    """

    limit_state: str
    inputs: Sequence[str]
    physical: Callable[[Array], dict[str, Array]]
    dims: Mapping[str, Sequence[str | None]]
    coords: Mapping[str, Any]
    typical: Callable[[np.random.Generator, int], Array] | None = None

    def dataset(self, values: dict[str, Array], leading: Mapping[str, Any]) -> xr.Dataset:
        """Model variables whose one leading axis unfolds into the dimensions of ``leading``.

        A name that is taken, or that netCDF cannot hold, is changed as docs/results.md says.
        """
        shape = tuple(len(index) for index in leading.values())
        axes = {name: self._axes(name, value.shape[1:]) for name, value in values.items()}
        coords, dims = dict(leading), {}
        for axis in dict.fromkeys(axis for own in axes.values() for axis in own):
            dim, length = axis[:2]
            labels = self.coords.get(dim) or ()
            dims[axis] = free_name(dim, coords, "_dim")
            coords[dims[axis]] = _storable(labels) if len(labels) == length else np.arange(length)
        variables: dict[str, Any] = {}
        for name, value in values.items():
            taken = {*coords, *variables, *values} - ({name} - set(coords))
            own = [*leading, *(dims[axis] for axis in axes[name])]
            variables[free_name(name, taken, "_value")] = (
                own,
                np.array(value).reshape(shape + value.shape[1:]),
            )
        return xr.Dataset(variables, coords)

    def _axes(self, name: str, shape: tuple[int, ...]) -> list[tuple[str, int, int]]:
        """Each axis's dimension, its length, and how often the variable has used it before."""
        own = [*self.dims.get(name, ()), *[None] * len(shape)]
        dims = [own[i] or f"{name}_dim_{i}" for i in range(len(shape))]
        return [(dim, shape[i], dims[:i].count(dim)) for i, dim in enumerate(dims)]


def free_name(name: Any, taken: Container[str], suffix: str) -> str:
    # A slash separates paths in a tree, and HDF5 holds no control character or lone full stop.
    free = re.sub(r"[/\x00-\x1f]|^\.$", "_", str(name))
    while free in taken:
        free += suffix
    return free


def _storable(labels: Sequence[Any]) -> Array:
    index = pd.Index(labels, tupleize_cols=False).to_numpy()
    return np.array([str(label) for label in labels]) if index.dtype == object else index


def reliability_index(pf: Any) -> Any:
    return -ndtri(pf)


def estimate_group(
    pf: Any, cov: Any, n_evals: int, coords: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """``pf`` and ``cov`` have one axis for each entry of ``coords``."""
    dims = list(coords or {})
    pf = np.asarray(pf, dtype=float)
    variables = {"pf": pf, "cov": np.asarray(cov, dtype=float), "beta": reliability_index(pf)}
    return xr.Dataset(
        {
            **{name: (dims, value) for name, value in variables.items()},
            "n_evals": np.int64(n_evals),
        },
        coords,
    )


def posterior_group(draws: Array, coords: Mapping[str, Any] | None = None) -> xr.Dataset:
    """``draws`` has the draws first, then one axis for each entry of ``coords``."""
    dims = ["chain", "draw", *(coords or {})]
    pf = np.asarray(draws, dtype=float)[None]
    with np.errstate(divide="ignore"):
        # Beta stays finite where pf rounds to 1, or ArviZ could not plot it.
        variables = {
            "pf": pf,
            "log10_pf": np.log10(pf),
            "beta": reliability_index(np.minimum(pf, 1 - 2e-16)),
        }
    return xr.Dataset(
        {name: (dims, value) for name, value in variables.items()},
        {"chain": [0], "draw": np.arange(len(draws)), **(coords or {})},
        {"sample_dims": ["chain", "draw"]},
    )


def groups_of(
    rng: np.random.Generator,
    estimate: Estimate,
    naming: Naming | None,
    weighted_numbers: int = WEIGHTED_NUMBERS,
) -> Groups:
    """Every group that one estimate has. ``weighted_numbers=0`` leaves out the weighted sample."""
    attrs = {"method": estimate.method, "pf_is_upper_bound": int(not estimate.found_failure)}
    groups = {
        "estimate": estimate_group(estimate.pf, estimate.cov, estimate.n_evals).assign_attrs(attrs),
        "posterior": posterior_group(estimate.posterior),
    }
    if estimate.statistics:
        groups["statistics"] = xr.Dataset({k: float(v) for k, v in estimate.statistics.items()})
    if estimate.runs:
        groups |= _run_groups(estimate)
    if estimate.modes is not None:
        groups |= estimate.modes.groups()
    if estimate.causes is not None:
        groups |= cause_groups(estimate.causes, estimate.pf)
    if naming is None:
        return groups
    if len(estimate.sample):
        width = 1 + sum(np.size(x) for x in naming.physical(estimate.sample.u[:1]).values())
        groups["failure"] = _failure_group(rng, estimate, naming, width)
        groups["typical"] = _typical_group(rng, naming, estimate.sample.u.shape[1], width)
        if not weighted_numbers:
            moments = moments_of(estimate.sample, estimate.sample.u)
            groups["inputs_at_failure"] = moments.dataset("input", naming.inputs)
        else:
            least = np.clip(_MOST_NUMBERS // (width + estimate.sample.u.shape[1]), 100, 500)
            rows = max(weighted_numbers // estimate.sample.u.shape[1], int(least))
            groups |= _weighted_groups(estimate.sample.thinned(rng, rows), naming)
    if estimate.design_points:
        groups |= _design_groups(estimate, naming)
    return groups


def _run_groups(estimate: Estimate) -> Groups:
    runs = estimate.runs
    chain = {"chain": np.arange(len(runs))}
    columns = {
        name: ("chain", [getattr(run, name) for run in runs]) for name in ("pf", "cov", "n_evals")
    }
    groups = {"runs": xr.Dataset(columns, chain)}
    if depth := max(len(run.levels) for run in runs):
        names = [field.name for field in fields(LevelStats)]
        table = np.full((len(names), len(runs), depth), np.nan)
        for k, run in enumerate(runs):
            for j, level in enumerate(run.levels):
                table[:, k, j] = [getattr(level, name) for name in names]
        variables = dict(zip(names, table, strict=True))
        variables["cov"] = np.sqrt(variables.pop("variance"))
        variables["estimate"] = np.cumprod(variables["probability"], axis=1)
        groups["levels"] = xr.Dataset(
            {name: (("chain", "level"), value) for name, value in variables.items()},
            {**chain, "level": np.arange(depth)},
        )
    return groups


def _with_limit_state(naming: Naming, u: Array, g: Array) -> dict[str, Array]:
    values = naming.physical(u)
    values.setdefault(naming.limit_state, g)
    return values


def _failure_group(
    rng: np.random.Generator, estimate: Estimate, naming: Naming, width: int
) -> xr.Dataset:
    """Equally weighted draws from each run that found a failure. Each holds ``width`` numbers."""
    sample, modes = estimate.sample, estimate.modes
    chains = np.flatnonzero(np.bincount(sample.run, sample.weight))
    members = [np.flatnonzero(sample.run == chain) for chain in chains]
    affordable = max(_MOST_NUMBERS // (len(chains) * width), 25)
    size = min(FAILURE_DRAWS, affordable, max(len(rows) for rows in members))
    # Relatives stay side by side, so that ArviZ's effective size sees their likeness.
    picks = [own[resample(rng, sample.weight[own], size)] for own in members]
    rows = np.concatenate([own[np.argsort(sample.family[own], kind="stable")] for own in picks])
    values = _with_limit_state(naming, sample.u[rows], sample.g[rows])
    if modes is not None and modes.sample is sample:
        values = dict(zip(modes.labels, modes.margins[rows].T, strict=True)) | values
    group = naming.dataset(values, {"chain": chains, "draw": np.arange(size)})
    group.attrs["sample_dims"] = ["chain", "draw"]
    return group


def _typical_group(rng: np.random.Generator, naming: Naming, dim: int, width: int) -> xr.Dataset:
    size = int(np.clip(_MOST_NUMBERS // (4 * max(width, dim)), 25, FAILURE_DRAWS))
    if naming.typical is None:  # a Latin hypercube, which gives smooth histograms from few draws
        u = rng.permuted(np.tile(ndtri((np.arange(size)[:, None] + 0.5) / size), dim), axis=0)
    else:
        u = naming.typical(rng, size)
    group = naming.dataset(naming.physical(u), {"chain": [0], "draw": np.arange(size)})
    group.attrs["sample_dims"] = ["chain", "draw"]
    return group


def _weighted_groups(sample: FailureSample, naming: Naming) -> Groups:
    variables = {
        name: ("sample", getattr(sample, name)) for name in ("weight", "g", "family", "run")
    }
    return {
        "weighted": xr.Dataset(
            {"u": (("sample", "input"), sample.u), **variables},
            {"input": list(naming.inputs)},
            {"n_families": sample.n_families},
        ),
        "weighted_values": naming.dataset(
            naming.physical(sample.u), {"sample": np.arange(len(sample))}
        ),
    }


def weighted_sample(dt: xr.DataTree) -> FailureSample:
    """The weighted failures that a result holds."""
    group = dt["weighted"]
    arrays = (group[name].values for name in ("u", "g", "weight", "family", "run"))
    return FailureSample(*arrays, int(group.attrs["n_families"]))  # type: ignore[call-arg, arg-type]


def _design_groups(estimate: Estimate, naming: Naming) -> Groups:
    points = estimate.design_points
    index = {"point": np.arange(len(points))}
    u = np.array([point.u for point in points])
    direction = np.array([point.direction for point in points])
    variables = {
        "beta": ("point", [point.beta for point in points]),
        "converged": ("point", [point.converged for point in points]),
        "u": (("point", "input"), u),
        "direction": (("point", "input"), direction),
        "importance": (("point", "input"), direction**2),
    }
    return {
        "design_points": xr.Dataset(variables, {**index, "input": list(naming.inputs)}),
        "design_values": naming.dataset(naming.physical(u), index),
    }


def as_part(label: str, groups: Groups) -> Groups:
    """The groups of one estimate inside a larger result, where ``diagnose`` will find them."""
    return {f"parts/{label}/{name}": group for name, group in groups.items()}


@cache
def _versions() -> str:
    packages = ("pymc-reliability", "pymc", "pytensor", "numpy", "scipy", "arviz")
    return json.dumps({name: version(name) for name in packages})


def assemble(
    groups: Groups,
    attrs: Mapping[str, Any],
    warnings: Iterable[StatusWarning],
    notes: Iterable[str],
) -> xr.DataTree:
    """The tree. Its status is that of the first warning."""
    problems = [warning._asdict() for warning in dict.fromkeys(warnings)]
    root = {
        # These lead, since a tree prints only its first attributes.
        "answer": answer(groups["estimate"], groups["posterior"]),
        "status": problems[0]["status"] if problems else "ok",
        **attrs,
        "inference_library": LIBRARY,
        "format_version": FORMAT_VERSION,
        "warnings": json.dumps(problems),
        "notes": json.dumps(list(dict.fromkeys(notes))),
        "versions": _versions(),
    }
    announce_in_notebooks()
    if any("/" in name for name in groups):
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=root), **groups})
    # A small estimate takes little longer than building its tree, and this way copies nothing.
    dt = xr.DataTree(xr.Dataset(attrs=root))
    dt.children = {name: xr.DataTree(group) for name, group in groups.items()}
    return dt


def warnings_of(dt: xr.DataTree) -> list[StatusWarning]:
    return [StatusWarning(**each) for each in json.loads(dt.attrs["warnings"])]


def notes_of(dt: xr.DataTree) -> list[str]:
    return list(json.loads(dt.attrs["notes"]))
