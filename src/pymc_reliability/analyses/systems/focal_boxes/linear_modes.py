"""The exact range bounder for a system whose modes are all linear in its imprecise inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_reliability.analyses.random_sets.nodes.focal_function import FocalFunction
from pymc_reliability.analyses.systems.focal_boxes.max_min import LinearModes
from pymc_reliability.analyses.systems.linearity import linear_modes
from pymc_reliability.analyses.systems.nodes import SystemStructure
from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.model_function import ModelFunction

# Each set may take a linear program for every box.
_MOST_SETS = 200
_JACOBIANS: WeakKeyDictionary[ModelFunction, Batched | None] = WeakKeyDictionary()


@dataclass(frozen=True)
class _Planes:
    focal: FocalFunction
    jacobian: Batched

    def __call__(self, u: Array) -> Sequence[Array]:
        corner = self.focal.graph.split(np.zeros((len(u), self.focal.width)))
        return self.jacobian(u, *corner)


def _jacobian(function: ModelFunction) -> Batched | None:
    """The modes, and their slopes in the positions."""
    positions = function.placeholders
    if len(linear_modes(function, positions)) < len(function.modes):
        return None
    values = [mode.expression for mode in function.modes]
    slopes = (pytensor.grad(x, positions, disconnected_inputs="ignore") for x in values)
    rows = [pt.concatenate([slope.flatten() for slope in own]) for own in slopes]
    stacked = pt.concatenate([x[None] for x in values]), pt.concatenate([x[None] for x in rows])
    return Batched(function.inputs, stacked)


def linear_bounder(focal: FocalFunction) -> LinearModes | None:
    """None unless g is such a system."""
    function = focal.function
    if not isinstance(function.structure, SystemStructure) or not focal.width:
        return None
    if function not in _JACOBIANS:
        _JACOBIANS[function] = _jacobian(function)
    gate, most = function.structure.gate, _MOST_SETS + len(function.modes)
    jacobian, cuts, paths = _JACOBIANS[function], gate.cut_sets(most), gate.dual().cut_sets(most)
    if jacobian is None or cuts is None or paths is None:
        return None
    return LinearModes(focal, np.zeros(focal.width), _Planes(focal, jacobian), cuts, paths)
