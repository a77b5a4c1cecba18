"""The model's inputs, as a result records them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import xarray as xr

type Role = Literal["random", "imprecise", "copula", "observed", "fixed", "solver"]


@dataclass(frozen=True)
class Input:
    """``level`` names what drives it, if that is a copula's element or the normals of a field."""

    name: str
    role: Role
    law: str
    size: int | None = None
    level: str | None = None


def inputs_as_json(inputs: Sequence[Input]) -> str:
    return json.dumps([vars(each) for each in inputs], ensure_ascii=False)


def inputs_in(dt: xr.DataTree) -> list[Input]:
    """None are recorded in results of version 0.1."""
    return [Input(**each) for each in json.loads(dt.root.attrs.get("inputs", "[]"))]
