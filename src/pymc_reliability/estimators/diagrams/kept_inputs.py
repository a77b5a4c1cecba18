"""What is left to sample once the events are summed out.

References
----------
.. [1] Wen and Chen (1987), "On fast integration for time variant structural reliability".
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.input_law import InputLaw
from pymc_reliability.core.limit_state import LimitState, SearchHints
from pymc_reliability.core.system import ONE_MODE, System
from pymc_reliability.estimators.diagrams.event_sum import EventSum

_NEARLY_CERTAIN = 1 - 1e-15


def _index(pf: Array) -> Array:
    return np.asarray(-ndtri(np.clip(pf, TINY, _NEARLY_CERTAIN)))


@dataclass(frozen=True)
class KeptInputs(LimitState):
    """The reliability index given the kept columns, less one more standard normal.

    It fails as often as g does, and is smooth where the events' chances are.
    """

    events: EventSum
    input_law: InputLaw

    @property
    def dim(self) -> int:
        return len(self.events.logic.kept) + 1

    def pf_given(self, kept: Array) -> Array:
        return self.events.pf(self.events.logic.chances(kept))

    def __call__(self, u: Array) -> Array:
        return np.asarray(_index(self.pf_given(u[:, :-1])) - u[:, -1])

    @property
    def has_gradient(self) -> bool:
        return self.events.logic.has_gradient

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        logic = self.events.logic
        pf, gains = self.events.birnbaum(logic.chances(u[:, :-1]))
        beta, is_inside = _index(pf), (pf > 1e-290) & (pf < _NEARLY_CERTAIN)
        rates = np.where(is_inside, -np.sqrt(2 * np.pi) * np.exp(beta**2 / 2), 0.0)
        slopes = logic.slopes(u[:, :-1], rates[:, None] * gains)
        return beta - u[:, -1], np.column_stack([slopes, -np.ones(len(u))])

    @property
    def law(self) -> InputLaw:
        return self.input_law

    @property
    def system(self) -> System:
        return ONE_MODE  # the diagram has dealt with the gates

    @property
    def hints(self) -> SearchHints:
        return self.events.logic.hints

    @property
    def in_process(self) -> bool:
        return True
