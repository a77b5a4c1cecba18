"""The normals behind a field, which carry a record of its expansion into each result."""

import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.inputs.fields.expansions import Expansion

_SUFFIX = "_normals"


def as_normals(name: str, expansion: Expansion) -> Variable:
    normals = pm.Normal(name + _SUFFIX, shape=expansion.terms)
    normals.tag.expansion = expansion.method, expansion.variance_kept
    return normals


def expansions_under(g: Variable) -> tuple[dict[str, float], list[str]]:
    """The share of variance that each field keeps, and a note on each."""
    shares, notes = {}, []
    for x in (x for x in ancestors([g]) if x.name and hasattr(x.tag, "expansion")):
        name, (method, kept) = x.name.removesuffix(_SUFFIX), x.tag.expansion
        shares[name] = kept
        notes.append(
            f"'{name}' is expanded by {method} in {x.type.shape[0]:,} terms, which keep {kept:.2%} "
            "of its variance."
            + " The rest would raise pf, and is not in its interval."
            * (kept < 0.9999)
        )
    return shares, notes
