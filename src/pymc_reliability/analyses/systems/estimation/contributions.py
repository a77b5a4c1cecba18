"""How much each mode of a system contributes to its failures."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_reliability.analyses.systems.gates import Gate
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.failure_sample import FailureSample, family_error


@dataclass(frozen=True)
class ModeValues:
    """The modes' values, in their own units, at each row of ``sample``."""

    gate: Gate
    labels: tuple[str, ...]
    sample: FailureSample
    margins: Array

    def groups(self) -> dict[str, xr.Dataset]:
        return _contribution_groups(self)


def _contribution_groups(modes: ModeValues) -> dict[str, xr.Dataset]:
    """The group ``modes``, and ``subsystems`` if systems are nested."""
    known = ~np.isnan(modes.margins).any(axis=1)
    sample, margins = modes.sample.select(known), modes.margins[known]
    if not sample.pf > 0:
        return {}
    blamed, of_gates = modes.gate.blame(margins), modes.gate.values(margins)

    def fails(member: Gate | int) -> Array:
        return (of_gates[member] if isinstance(member, Gate) else margins[:, member]) <= 0

    def table(dim: str, members: dict[str, Gate | int]) -> xr.Dataset:
        columns = {
            "share": np.array([blamed[member] for member in members.values()]),
            "failed": np.array([fails(member) for member in members.values()]),
        }
        variables = {}
        for name, values in columns.items():
            variables[name], variables[f"{name}_se"] = _mean(sample, values)
        return xr.Dataset({k: (dim, v) for k, v in variables.items()}, {dim: list(members)})

    groups = {"modes": table("mode", {label: i for i, label in enumerate(modes.labels)})}
    if inner := modes.gate.gates()[1:]:
        groups["subsystems"] = table("subsystem", {gate.name: gate for gate in inner})
    return groups


def _mean(sample: FailureSample, values: Array) -> tuple[Array, Array]:
    """The mean of each row of ``values`` given failure, and its standard error."""
    weight = sample.weight / sample.pf
    mean = np.minimum(values @ weight, 1.0)
    if not sample.n_families:  # design points, and not a sample
        return mean, np.full(len(mean), np.nan)
    return mean, family_error((values - mean[:, None]) * weight, sample.family, sample.n_families)
