"""How a system of events fails: its likeliest minimal cut sets, and each event's importance."""

from collections.abc import Sequence
from typing import NamedTuple

from pymc_reliability.core.arrays import Array


class CutSet(NamedTuple):
    """Events that fail the system together, none of them spare, and the chance that all occur."""

    events: tuple[str, ...]
    probability: float


class Causes(NamedTuple):
    """The arrays have one number for each of ``events``.

    ``birnbaum`` is pf given the event, less pf given the usual state in its place.
    ``fussell_vesely`` is the share of pf that would go if the event never occurred.
    """

    cut_sets: Sequence[CutSet]
    events: Sequence[str]
    probability: Array
    birnbaum: Array
    fussell_vesely: Array
