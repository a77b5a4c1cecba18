"""What ``system_bounds`` gathers from its many estimates, whatever the kind of input."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pymc_reliability.analyses.session import Session
from pymc_reliability.inputs.systems import Structure
from pymc_reliability.results.systems import ENDS, ModePf
from pymc_reliability.results.tree import Groups, as_part, outcome_groups
from pymc_reliability.sampling import belief
from pymc_reliability.sampling.outcome import Outcome, Shortfall
from pymc_reliability.sampling.problem import Array

# What falls short in a mode below this share of the system's pf is a note and not a warning.
_NEGLIGIBLE = 0.01


def system_weight(simulated: Sequence[int]) -> float:
    """The evaluations for the system, in shares of those for one simulated mode."""
    return 1 + len(simulated) / 2


class Findings:
    """The parts of the result so far."""

    def __init__(self, session: Session, structure: Structure) -> None:
        self.session, self.structure = session, structure
        self.groups: Groups = {}
        self.shortfalls: list[Shortfall] = []
        self.notes: list[str] = []
        self.attrs: dict[str, Any] = {}
        self._of_modes: list[tuple[int, float, Shortfall]] = []

    def share(self, modes: Sequence[int], mode: int, later: float = 0.0) -> int | None:
        """The evaluations for one of ``modes``, saving some for the system and ``later`` work."""
        return self.session.share(len(modes) - modes.index(mode) + system_weight(modes) + later)

    def mode(
        self, index: int, outcomes: Sequence[Outcome], shortfalls: Iterable[Shortfall]
    ) -> list[ModePf]:
        """Keep a mode's estimate, or those of the two ends of its range."""
        label = self.structure.labels[index]
        for end, outcome in zip(ENDS if len(outcomes) > 1 else [""], outcomes, strict=True):
            name = "_".join(filter(None, ["mode", label.replace("/", "_"), end]))
            self.groups |= as_part(name, outcome_groups(self.session.rng, outcome, None))
        for status, message in shortfalls:
            at = 0 if message.startswith("Lower bound") else -1
            most = belief.upper_bound(outcomes[at].belief)
            self._of_modes.append((at, most, Shortfall(status, f"Mode '{label}': {message}")))
        return [ModePf.of(outcome) for outcome in outcomes]

    def checked(self, draws: Array, least: Array, most: Array) -> Array:
        """The system's posterior ``draws``, widened if they lie outside the modes' bounds.

        ``least`` and ``most`` each hold a bound, then its draws.
        """
        low, high = np.quantile(draws, [0.0005, 0.9995])
        if high >= 0.95 * least.min() and low <= 1.05 * most.max():
            return draws
        message = (
            f"The system's own estimate, near {np.median(draws):.2g}, lies outside the bounds that "
            f"its modes give, {least[0]:.2g} to {most[0]:.2g}, so its posterior spans both. Act on "
            'the larger, and raise max_evals or use method="auto".'
        )
        self.shortfalls.insert(0, Shortfall("estimates_disagree", message))
        rng = self.session.rng
        between = np.maximum(least[0] + (most[0] - least[0]) * rng.random(len(draws)), belief.TINY)
        return belief.spanning(rng, [draws, between])

    def weigh_modes(self) -> None:
        """Once the system's pf is known, warn of what fell short in the modes that matter."""
        pf = np.atleast_1d(self.groups["estimate"]["pf"])
        for at, most, shortfall in self._of_modes:
            if most < _NEGLIGIBLE * pf[at]:
                self.notes.append(f"{shortfall.message} It is too unlikely to matter here.")
            else:
                self.shortfalls.append(shortfall)
