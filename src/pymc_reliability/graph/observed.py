"""A model's observed data and potentials."""

from collections.abc import Sequence

import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.numpy_backend import evaluate


def data_nodes(model: pm.Model) -> list[Variable]:
    return [*model.root.observed_RVs, *model.root.potentials]


def observed_under(model: pm.Model, roots: Sequence[Variable]) -> dict[Variable, Array]:
    """The observed variables that ``roots`` depend on. As in ``pm.sample``, each is its data."""
    upstream = set(ancestors(roots))
    observed = [x for x in model.root.observed_RVs if x in upstream]
    values = evaluate([model.root.rvs_to_values[x] for x in observed])
    return dict(zip(observed, values, strict=True))
