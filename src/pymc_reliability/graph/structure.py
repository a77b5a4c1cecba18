"""How a graph says that its limit state is made of failure modes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.system import System


@dataclass(frozen=True)
class Structure(ABC):
    """The distinct ``modes`` of a system, each a scalar variable, and their names."""

    modes: tuple[Variable, ...]
    labels: tuple[str, ...]

    @abstractmethod
    def system(
        self,
        leaves: System,
        margins: Callable[[Array], Array],
        mode: Callable[[int], LimitState],
        costly: bool,
    ) -> System:
        """``leaves`` under these gates. Its modes are ``costly`` if they call a solver."""


@singledispatch
def structure_at(op: Any, variable: Variable) -> Structure | None:
    """Register a rule here for an operation that marks a system."""
    return None


def without_views(variable: Variable) -> Variable:
    """What lies behind any ``pm.Deterministic``."""
    while variable.owner is not None and type(variable.owner.op) is ViewOp:
        [variable] = variable.owner.inputs
    return variable


def structure_of(g: Variable) -> Structure | None:
    """The structure of ``g``, in a model's graph or a lowered one, if it is a system."""
    g = without_views(g)
    return None if g.owner is None else structure_at(g.owner.op, g)
