"""Put a system's modes on one scale before subset simulation ranks focal boxes by g."""

import numpy as np
from pytensor.graph import Variable

from pymc_reliability.analyses.random_sets.nodes.focal_function import focal_function
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.analyses.systems.nodes import structure_of
from pymc_reliability.estimators.method import Subset
from pymc_reliability.graph.cache import cached

# Scales are rounded to powers of two. Within this many of them, g keeps the model's units.
_ALIKE = 3


def on_one_scale(session: Session, g: Variable) -> Variable:
    """``g``, or a system named ``{g}_rescaled`` that fails where it does. It may evaluate g once.

    The extreme of a system over a box is found from its graph, so the graph itself is rescaled.
    Other methods than subset simulation find the modes from the sign of g alone.
    """
    structure = structure_of(g)
    if structure is None or len(structure.modes) == 1 or not isinstance(session.method, Subset):
        return g
    focal = focal_function(session.model, g)
    if not focal.dim:
        return g
    session.charge("scaling the modes", 1)
    centre = focal.graph.split(np.full((1, focal.width), 0.5))
    sizes = np.abs(focal.function.margins(np.zeros((1, focal.dim)), *centre)).ravel()
    known = np.isfinite(sizes) & (sizes > 0)
    powers = np.log2(np.where(known, sizes, 1.0)).round()
    if not known.any() or np.ptp(powers[known]) <= _ALIKE:
        return g

    def build() -> Variable:
        scaled = structure.divided(list(2.0**powers))
        scaled.name = f"{g.name or 'g'}_rescaled"
        return scaled

    return cached(session.model, (on_one_scale, g, tuple(powers)), [g], build)
