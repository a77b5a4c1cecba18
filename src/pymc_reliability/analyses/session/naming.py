"""How a result names what it shows of a model."""

from dataclasses import replace

import numpy as np
import pymc as pm

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.model_function import GraphLimitState
from pymc_reliability.results.tree import Naming


def naming_of(model: pm.Model, limit_state: GraphLimitState) -> Naming:
    function, root = limit_state.function, model.root
    law, names = function.law, (function.name, function.labels())

    def typical(rng: np.random.Generator, size: int) -> Array:
        return law.placed(law.draw(rng, size, function.dim))

    naming = Naming(*names, limit_state.physical, root.named_vars_to_dims, root.coords)
    return naming if law.is_standard_normal else replace(naming, typical=typical)
