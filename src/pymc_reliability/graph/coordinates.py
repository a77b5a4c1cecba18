"""A change of coordinates, made in the graph before anything else is read from it."""

from collections.abc import Sequence

from pytensor.graph import Variable

from pymc_reliability.core.input_law import STANDARD_NORMAL, InputLaw
from pymc_reliability.graph.lowering import Lowering


class Coordinates:
    """No change. A subclass writes some ``variables`` as a function of the first columns of u.

    Branches, states and modes are then derived from the graph that results, and ``law`` holds
    whatever the change leaves over. ``shown`` are further variables that a result should hold.
    """

    law: InputLaw = STANDARD_NORMAL
    variables: Sequence[Variable] = ()
    shown: Sequence[Variable] = ()

    @property
    def home(self) -> "Coordinates | None":
        """Where to keep what is built with them. Only the prior's last as long as the model."""
        return None if self is PRIOR else self

    def apply(self, lowering: Lowering, roots: Sequence[Variable]) -> None:
        """Take those columns, before ``roots`` are lowered."""


PRIOR = Coordinates()
