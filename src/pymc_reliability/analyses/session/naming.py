"""How a result names what it shows of a model."""

import pymc as pm

from pymc_reliability.graph.model_function import GraphLimitState
from pymc_reliability.results.tree import Naming


def naming_of(model: pm.Model, limit_state: GraphLimitState) -> Naming:
    function, root = limit_state.function, model.root
    return Naming(
        function.name, function.labels(), limit_state.physical, root.named_vars_to_dims, root.coords
    )
