"""``system_bounds`` where imprecise inputs range over their focal sets, sample by sample."""

from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from scipy.special import ndtr

from pymc_reliability.analyses.imprecise.nodes import ImpreciseRV
from pymc_reliability.analyses.random_sets.images.options import ImageOptions
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.analyses.systems.focal_boxes.system_pair import system_pair
from pymc_reliability.analyses.systems.gates import Gate
from pymc_reliability.analyses.systems.linearity import planes
from pymc_reliability.analyses.systems.mode_bounds.groups import (
    ModePf,
    bounds_group,
    frechet_rows,
    modes_group,
)
from pymc_reliability.analyses.systems.mode_bounds.result import SystemResult
from pymc_reliability.analyses.systems.nodes import SystemStructure
from pymc_reliability.graph.cache import cached
from pymc_reliability.graph.linearity import is_linear
from pymc_reliability.graph.traversal import operations


def random_set_bounds(result: SystemResult) -> None:
    session, structure = result.session, result.structure
    every = range(len(structure.modes))
    modes, proved = [], True
    for i, variable in enumerate(structure.modes):
        if (pf := _closed_form(session, variable)) is not None:
            modes.append([ModePf.exact(pf)] * 2)
            continue
        alone = _alone(session.model, variable, structure.labels[i])
        pair = system_pair(session, alone, result.share(every, i), ImageOptions(), curves=False)
        own = result.mode(i, [pair.lower, pair.upper], pair.image_warnings)
        modes.append(sorted(own, key=lambda end: end.pf))
        proved = proved and pair.attrs["images_proved"]
    ends = list(zip(*modes, strict=True))
    frechet = np.array([[frechet_rows(structure.gate, x, side) for x in ends] for side in (-1, 1)])

    pair = system_pair(session, session.g, session.share(1), ImageOptions(), curves=False)
    if not np.isnan(pair.upper.cov):
        # Modes may fail at different points of a box, which is enough only in a series system.
        least = frechet[0, 1 if structure.gate.is_series else 0]
        draws = result.checked(pair.upper.posterior, least, frechet[1, 1])
        pair.upper = replace(pair.upper, posterior=draws)
    result.groups |= pair.groups(session)
    result.groups["modes"] = modes_group(structure.labels, *ends)
    result.groups["system_bounds"] = bounds_group(frechet=frechet)
    result.warnings += pair.warnings
    result.notes += pair.notes
    result.attrs |= pair.attrs | {
        "images_proved": int(proved and pair.attrs["images_proved"]),
        "independence": "random_set",
        "approach": "random_set",
    }


def _alone(model: pm.Model, mode: Variable, label: str) -> Variable:
    """A system of one mode, which has the exact images of a system if it is linear."""

    def build() -> Variable:
        system = SystemStructure((mode,), (label,), Gate(label, 1, (0,))).divided([1.0])
        system.name = label
        return system

    return cached(model, (_alone, mode, label), [mode], build)


def _closed_form(session: Session, mode: Variable) -> float | None:
    """The pf of a mode that is linear in precise normal variables."""
    if session.has_evidence or any(isinstance(op, ImpreciseRV) for op in operations([mode])):
        return None
    function = session.function(mode)
    if function.calls_solver or not is_linear(function.lowering.lower(mode), function.inputs):
        return None
    return float(ndtr(-planes(function, 1)[0][0]))
