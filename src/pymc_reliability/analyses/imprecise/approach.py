"""Whether imprecise nodes are read as fixed unknowns or as random sets."""

import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_reliability.analyses.imprecise.interval import IntervalRV
from pymc_reliability.analyses.imprecise.nodes import ImpreciseRV, imprecise_nodes
from pymc_reliability.graph.traversal import is_random

APPROACHES = ("auto", "random_set", "augmented", "double_loop")


def only_fixed_intervals(model: pm.Model, g: Variable) -> bool:
    """Whether the imprecise inputs of g can all be read as fixed unknowns in one box."""
    nodes = imprecise_nodes(model, [g])
    every = [node for node in toposort([g]) if isinstance(node.op, ImpreciseRV)]
    return 0 < len(nodes) == len(every) and all(
        isinstance(node.op, IntervalRV) and not any(map(is_random, ancestors(node.inputs[2:])))
        for node in every
    )
