"""The inputs that drive failure, in the model's own names and units."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.errors import InputError
from pymc_reliability.results.inputs import inputs_in
from pymc_reliability.results.io import estimates_in
from pymc_reliability.results.ranking import excesses
from pymc_reliability.results.table import shown
from pymc_reliability.results.tree import free_name

# An element of a longer array is named only if it stands out from noise and has this share.
_SHORT, _STANDARD_ERRORS, _LEAST_SHARE = 6, 4.0, 0.03
_ELEMENT = re.compile(r"(.*)\[(\d+(?:, \d+)*)\]", re.DOTALL)
_LEADING = ("chain", "draw", "point")


@dataclass(frozen=True)
class Quantity:
    """A variable of the model, or the element of it at ``index``."""

    variable: str
    index: tuple[int, ...] | None = None

    def within(self, node: xr.DataTree, group: str) -> xr.DataArray | None:
        """Its values in one of the estimate's groups. A focal interval gives its middle."""
        name = free_name(self.variable, (), "")
        if group not in node.children or name not in node[group].data_vars:
            return None
        values = node[group].to_dataset()[name]
        values = values.mean("focal_end") if "focal_end" in values.dims else values
        dims = own_dims(values)
        if self.index is None:
            return values
        fits = len(dims) == len(self.index) and all(np.less(self.index, values.shape[-len(dims) :]))
        return values.isel(dict(zip(dims, self.index, strict=True))) if fits else None

    def label(self, node: xr.DataTree) -> str:
        """With the model's own coordinates for an element."""
        if self.index is None:
            return self.variable
        for group in ("failure", "design_values"):
            if (element := self.within(node, group)) is not None:
                dims = own_dims(Quantity(self.variable).within(node, group))
                return f"{self.variable}[{', '.join(shown(element[x].values[()]) for x in dims)}]"
        return f"{self.variable}{list(self.index)}"


def own_dims(values: xr.DataArray | None) -> list[str]:
    return [] if values is None else [str(dim) for dim in values.dims if dim not in _LEADING]


def draws_of(values: xr.DataArray) -> Array:
    """With chains and draws as one first axis, and any others as one second."""
    draws = values.values.reshape(values.sizes["chain"] * values.sizes["draw"], -1).astype(float)
    return np.asarray(draws if own_dims(values) else draws[:, 0])


@dataclass(frozen=True)
class Driver:
    """Its share of the importance, for ``count`` normal scores. ``shift`` is for a single one."""

    quantity: Quantity
    share: float
    se: float
    shift: float
    count: int
    is_calibrated: bool
    # Whether other elements of the same array are named by themselves.
    is_rest: bool


def failing_estimate(dt: xr.DataTree, part: str | None = None) -> tuple[str, xr.DataTree]:
    """The estimate whose failures are shown, with its label: by default that of the largest pf."""
    nodes = {
        label: node
        for label, node in estimates_in(dt).items()
        if not {"failure", "design_values"}.isdisjoint(node.children)
    }
    if not nodes:
        raise InputError("This result holds no failures. A result of pmr.estimate does.")
    if part is not None and part not in nodes:
        raise InputError(f"part must be one of {list(nodes)}, not {part!r}.")

    def preference(label: str) -> tuple[bool, bool, float]:
        pf = nodes[label]["estimate"]["pf"]
        return not pf.ndim, not label, float(pf.max())

    part = max(nodes, key=preference) if part is None else part
    return part, nodes[part]


def drivers(node: xr.DataTree) -> list[Driver]:
    """The most important first. The lesser elements of a long array count as one."""
    if (found := excesses(node)) is None:
        return []
    excess, se, shift = (found[name].values for name in ("excess", "se", "shift"))
    calibrated = found["reducible"].values if "reducible" in found else np.zeros(len(se), bool)
    quantities = _quantities(node, found["input"].values.tolist())
    arrays = defaultdict(list)
    for row, quantity in enumerate(quantities):
        arrays[quantity.variable].append(row)
    # Noise cancels in a signed sum, where it would add up in the elements' own sizes.
    total = sum(abs(excess[rows].sum()) for rows in arrays.values())
    stands_out = np.abs(excess) > np.fmax(_STANDARD_ERRORS * se, _LEAST_SHARE * total)
    groups: list[tuple[Quantity, list[int]]] = []
    for name, rows in arrays.items():
        has_elements = all(quantities[row].index is not None for row in rows)
        named = [row for row in rows if has_elements and (len(rows) <= _SHORT or stands_out[row])]
        groups += [(quantities[row], [row]) for row in named]
        if rest := sorted(set(rows) - set(named)):
            groups.append((Quantity(name), rest))
    total = max(sum(abs(excess[rows].sum()) for _, rows in groups), TINY)
    ranked = (
        Driver(
            quantity,
            float(abs(excess[rows].sum()) / total),
            float(np.linalg.norm(se[rows]) / total),
            float(shift[rows[0]]) if len(rows) == 1 and not _is_array(node, quantity) else np.nan,
            len(rows),
            bool(calibrated[rows[0]]),
            quantity.index is None and len(rows) < len(arrays[quantity.variable]),
        )
        for quantity, rows in groups
    )
    return sorted(ranked, key=lambda driver: -driver.share)


def _is_array(node: xr.DataTree, quantity: Quantity) -> bool:
    return bool(own_dims(quantity.within(node, "failure")))


def _quantities(node: xr.DataTree, labels: Sequence[str]) -> list[Quantity]:
    """A copula's level stands for the variable that takes it, and normals for their field."""
    inputs = inputs_in(node)
    takers = {each.level: each.name for each in reversed(inputs) if each.level}
    names, copulas = {each.name for each in inputs}, {x.name for x in inputs if x.role == "copula"}

    def quantity(label: str) -> Quantity:
        if label in takers or label in names or not (match := _ELEMENT.fullmatch(label)):
            return Quantity(takers.get(label, label))
        name, index = match[1], tuple(map(int, match[2].split(", ")))
        is_field = name in takers and name not in copulas
        return Quantity(takers.get(name, name), None if is_field else index)

    return [quantity(label) for label in labels]


def leading_quantities(node: xr.DataTree, least_share: float) -> Iterator[Quantity]:
    """The drivers whose failures are held. Without a ranking, the variables in their own order."""
    ranked = drivers(node)
    chosen = [x.quantity for i, x in enumerate(ranked) if i < 2 or x.share >= least_share]
    if held := [each for each in chosen if each.within(node, "failure") is not None]:
        yield from held
    else:
        names = (str(name) for name in node["failure"].data_vars)
        yield from (Quantity(name) for name in names if name != node.root.attrs["limit_state"])


def named_quantities(node: xr.DataTree, names: Sequence[str]) -> Iterator[Quantity]:
    """An element is named by its position or by its coordinates. A short array gives each one."""
    for name in names:
        match = None if Quantity(name).within(node, "failure") is not None else name.rpartition("[")
        whole = Quantity(name if match is None else match[0])
        values = whole.within(node, "failure")
        shape = () if values is None else values.shape[2:]
        elements = [Quantity(whole.variable, index) for index in np.ndindex(shape) if index]
        if match is None:
            yield from elements if 0 < len(elements) <= _SHORT else [whole]
            continue
        by_position = (x for x in elements if f"{x.variable}{list(x.index or ())}" == name)
        by_label = (x for x in elements if x.label(node) == name)
        if (found := next(by_position, None) or next(by_label, None)) is None:
            known = list(node["failure"].data_vars)
            raise InputError(f"The failures hold no {name!r}. They hold {known}.")
        yield found
