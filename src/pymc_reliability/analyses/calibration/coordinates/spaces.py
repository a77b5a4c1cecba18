"""How the parameters θ of a fit give the model's variables, and the coordinates that result."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.coordinates.whitening import Whitening
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.input_law import STANDARD_NORMAL, InputLaw
from pymc_reliability.graph.coordinates import Coordinates
from pymc_reliability.graph.lowering import Lowering
from pymc_reliability.graph.observed import observed_under
from pymc_reliability.graph.traversal import is_labelled
from pymc_reliability.results.ranking import POSTERIOR_COLUMNS

_SCORES, _MODE, _DRAW = POSTERIOR_COLUMNS


class Space(ABC):
    """θ gives the ``variables``. With a ``basis``, it is so many directions among more columns."""

    variables: Sequence[Variable]
    shown: Sequence[Variable] = ()
    basis: Array | None = None

    @abstractmethod
    def write(self, lowering: Lowering, whitening: Whitening) -> None:
        """Lower the variables from the first columns of u."""


class ScoreSpace(Space):
    """θ is the normal scores that the prior takes to the variables."""

    def __init__(
        self, variables: Sequence[Variable], shown: Sequence[Variable], basis: Array | None = None
    ) -> None:
        self.variables, self.shown, self.basis = variables, shown, basis

    def write(self, lowering: Lowering, whitening: Whitening) -> None:
        first = pt.specify_shape(lowering.u[: whitening.width], (whitening.width,))
        scores = whitening.graph(lowering.u, first)
        lowering.lower_moved(self.variables, first, scores, whitening.is_by_column)


class ValueSpace(Space):
    """θ is the variables' own values, on scales that have no bounds."""

    @abstractmethod
    def values(self, theta: Variable) -> list[Variable]:
        """Each of the variables as an expression of θ."""

    def write(self, lowering: Lowering, whitening: Whitening) -> None:
        theta = whitening.graph(lowering.u, lowering.normals((whitening.size,), _SCORES))
        for x, value in zip(self.variables, self.values(theta), strict=True):
            lowering.stand_in(x, lowering.lower(value))  # which opens any inner graph


class AtObservations(Coordinates):
    """As in ``pm.sample``, an observed variable stands at its data."""

    def __init__(self, model: pm.Model) -> None:
        self._model = model

    def apply(self, lowering: Lowering, roots: Sequence[Variable]) -> None:
        reached = set(ancestors(roots, blockers=self._blockers))
        for x, value in observed_under(self._model, roots).items():
            if x in reached and not is_labelled(x):
                lowering.stand_in(x, pt.constant(value))

    @property
    def _blockers(self) -> Sequence[Variable]:
        return ()


class Whitened(AtObservations):
    """The variables of a ``space`` from a ``whitening``, and the ``law`` that this leaves."""

    def __init__(
        self, model: pm.Model, space: Space, whitening: Whitening, law: InputLaw = STANDARD_NORMAL
    ) -> None:
        super().__init__(model)
        self.space, self.whitening, self.law = space, whitening, law
        self.variables, self.shown = space.variables, space.shown

    @property
    def _blockers(self) -> Sequence[Variable]:
        return self.variables if isinstance(self.space, ValueSpace) else ()

    def apply(self, lowering: Lowering, roots: Sequence[Variable]) -> None:
        super().apply(lowering, [*roots, *self.variables])
        self.space.write(lowering, self.whitening)
        if self.whitening.has_modes:
            lowering.cuts[lowering.dim] = self.whitening.mode_cuts
            lowering.normals((), _MODE)
        if self.law.has_draws:
            lowering.normals((), _DRAW)
