"""Random-set bounds that make use of a system's modes."""

from dataclasses import replace

import numpy as np
from pytensor.graph import Variable

from pymc_reliability.analyses.random_sets.bound_pair import BoundPair
from pymc_reliability.analyses.random_sets.bounds import random_set_pair
from pymc_reliability.analyses.random_sets.images.options import ImageOptions
from pymc_reliability.analyses.random_sets.nodes.focal_function import focal_function
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.analyses.systems.focal_boxes.linear_modes import linear_bounder
from pymc_reliability.analyses.systems.nodes import system_of
from pymc_reliability.graph.cache import cached

# Scales are rounded to powers of two. Within this many of them, g keeps the model's units.
_ALIKE = 3


def system_pair(
    session: Session, g: Variable, max_evals: int | None, options: ImageOptions, curves: bool
) -> BoundPair:
    """``random_set_pair``, with the modes on one scale, and exact images if they are linear."""
    before, scaled = session.n_evals, _on_one_scale(session, g)
    left = None if max_evals is None else max_evals - (session.n_evals - before)
    # Thresholds on a rescaled system would not be in the model's units.
    options, curves = replace(options, exact=linear_bounder), curves and scaled is g
    pair = random_set_pair(session, scaled, left, options, curves)
    if scaled is not g:
        pair.notes.append(
            "The modes differ in scale, so each was divided by its size at the medians. This "
            "leaves the bounds as they are."
        )
    return pair


def _on_one_scale(session: Session, g: Variable) -> Variable:
    """``g``, or a system named ``{g}_rescaled`` that fails where it does. It may evaluate g once.

    The extreme of a system over a box is found from its graph, so the graph itself is rescaled.
    Other methods than subset simulation find the modes from the sign of g alone.
    """
    structure = system_of(g)
    if structure is None or len(structure.modes) == 1 or session.method.level_settings is None:
        return g
    focal = focal_function(session.model, g, None, session.evidence.coordinates)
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

    return cached(session.model, (_on_one_scale, g, tuple(powers)), [g], build)
