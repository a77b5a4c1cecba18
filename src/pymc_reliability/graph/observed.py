"""A model's observed data and potentials."""

from collections.abc import Sequence

import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.traversal import is_random


def data_nodes(model: pm.Model) -> list[Variable]:
    return [*model.root.observed_RVs, *model.root.potentials]


def observed_under(model: pm.Model, roots: Sequence[Variable]) -> dict[Variable, Array]:
    """The observed variables that ``roots`` depend on. As in ``pm.sample``, each is its data."""
    upstream = set(ancestors(roots))
    observed = [x for x in model.root.observed_RVs if x in upstream]
    values = evaluate([model.root.rvs_to_values[x] for x in observed])
    return dict(zip(observed, values, strict=True))


def refuse_observed_alone(model: pm.Model, g: Variable) -> None:
    """Whoever writes g in observed variables alone means a new observation."""
    observed = model.root.observed_RVs
    sources = [x for x in ancestors([g], blockers=observed) if x in observed or is_random(x)]
    if sources and all(x in observed for x in sources):
        name = sources[0].name
        raise InputError(
            f"'{g.name or 'g'}' has nothing random in it: '{name}' is observed, and so stands at "
            "its observed values. For a new observation, write "
            f'pmr.new_observation("{name}") in its place.'
        )
