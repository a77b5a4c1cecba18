"""The part of the report that says what the model is."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from pymc_reliability.reporting.markup import Html, note, table, tag
from pymc_reliability.results.inputs import Input, Role, inputs_in

_MOST_ROWS = 200
_ROLES: dict[Role, str] = {
    "random": "random",
    "imprecise": "known only within a set",
    "copula": "dependence",
    "observed": "data",
    "fixed": "fixed",
    "solver": "solver",
}


def model_section(dt: xr.DataTree) -> Iterator[Html]:
    name, inputs = dt.attrs["limit_state"], inputs_in(dt)
    if not inputs:
        yield tag("p", "This result does not record its model. A result that is made anew does.")
        return
    fails = f"The system fails when {name} ≤ 0. " * (
        dt.attrs["kind"] not in ("tail_cdf", "lifetime")
    )
    yield tag("p", f"{fails}The result rests on these inputs.")
    calibration = dt["calibration"].coords if "calibration" in dt.children else {}
    drawn = set(calibration["matched"].values) if "matched" in calibration else set()
    rows = [
        {
            "input": each.name,
            "kind": "from the posterior's draws" if each.name in drawn else _ROLES[each.role],
            "values": "" if each.size is None else f"{each.size:,}",
            "law": each.law + (f", at the level {each.level}" if _has_copula(each, inputs) else ""),
        }
        for each in inputs[:_MOST_ROWS]
    ]
    cells = pd.DataFrame(rows).set_index("input")
    yield table(cells.drop(columns="values") if cells["values"].isin(["", "1"]).all() else cells)
    if len(inputs) > _MOST_ROWS:
        yield note(f"{len(inputs) - _MOST_ROWS:,} more are in the result's attribute 'inputs'.")
    if "calibration" in dt.children:
        yield note("For inputs that the data inform, the law in this table is the prior.")


def _has_copula(own: Input, inputs: list[Input]) -> bool:
    return any(each.role == "copula" and each.name in (own.level or "") for each in inputs)
