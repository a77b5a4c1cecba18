"""The space of the inputs and the hyper-parameters together."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy.special import ndtr

from pymc_reliability.analyses.parametric.hyperparameters import Hyperparameters
from pymc_reliability.analyses.reweighting.parameter_box import Box
from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.coordinates import Coordinates
from pymc_reliability.graph.lowering import Lowering


@dataclass(frozen=True)
class Instrumental:
    """θ from levels that are uniform on (0, 1), one for each free axis of the box.

    θ is uniform, except along axes that move the edge of a support. Those put a quarter of
    their mass on each end, since some x are possible at an end and hardly anywhere else.
    """

    box: Box
    moving: Array

    @property
    def _stretch(self) -> Array:
        return np.where(self.moving[self.box.free], 2.0, 1.0)

    def theta(self, levels: Array) -> Array:
        return self.box.point(np.clip(0.5 + (levels - 0.5) * self._stretch, 0, 1))

    def graph(self, z: Variable) -> Variable:
        """:meth:`theta` as an expression of normal scores."""
        box, levels = self.box, pt.erfc(-z / np.sqrt(2)) / 2
        unit = pt.clip(0.5 + (levels - 0.5) * self._stretch, 0, 1)
        free = (1 - unit) * box.lower[box.free] + unit * box.upper[box.free]
        return pt.set_subtensor(pt.as_tensor(box.lower)[box.free], free)


class AugmentedSpace(Coordinates):
    """The evidence's own coordinates, and then a column for each free hyper-parameter."""

    def __init__(
        self, evidence: Coordinates, hyper: Hyperparameters, instrumental: Instrumental
    ) -> None:
        self._evidence, self._hyper, self.instrumental = evidence, hyper, instrumental
        self.law, self.shown = evidence.law, evidence.shown
        self.variables = [*evidence.variables, *hyper.nodes]
        self.columns = self.law.columns + np.arange(instrumental.box.size)

    def apply(self, lowering: Lowering, roots: Sequence[Variable]) -> None:
        self._evidence.apply(lowering, roots)
        labels = [self._hyper.labels[i] for i in self.instrumental.box.free]
        z = [lowering.normals((), label) for label in labels]
        theta, start = self.instrumental.graph(pt.stack(z) if z else pt.zeros(0)), 0
        for x, shape in zip(self._hyper.nodes, self._hyper.shapes, strict=True):
            own = theta[start : (start := start + prod(shape))]
            lowering.stand_in(x, pt.specify_shape(own.reshape(shape), shape) if shape else own[0])

    def split(self, rows: Array) -> tuple[Array, Array]:
        """The columns that the inputs have without it, and the levels of θ."""
        return np.delete(rows, self.columns, axis=1), ndtr(rows[:, self.columns])
