"""What ``system_bounds`` gathers from its many estimates, whatever the kind of input."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pymc_reliability.analyses.session.session import Session
from pymc_reliability.analyses.systems.mode_bounds.groups import ModePf
from pymc_reliability.analyses.systems.nodes import SystemStructure
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.doubt import Doubt, widened
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.posterior import upper_bound
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.results.tree import BOUNDS, Groups, as_part, groups_of

# What falls short in a mode below this share of the system's pf is a note and not a warning.
_NEGLIGIBLE = 0.01


def system_weight(simulated: Sequence[int]) -> float:
    """The evaluations for the system, in shares of those for one simulated mode."""
    return 1 + len(simulated) / 2


class SystemResult:
    """The parts of the result so far."""

    def __init__(self, session: Session, structure: SystemStructure) -> None:
        self.session, self.structure = session, structure
        self.groups: Groups = {}
        self.warnings: list[StatusWarning] = []
        self.notes: list[str] = []
        self.attrs: dict[str, Any] = {}
        self._of_modes: list[tuple[int, float, StatusWarning]] = []

    def share(self, modes: Sequence[int], mode: int, later: float = 0.0) -> int | None:
        """The evaluations for one of ``modes``, saving some for the system and ``later`` work."""
        return self.session.share(len(modes) - modes.index(mode) + system_weight(modes) + later)

    def mode(
        self, index: int, estimates: Sequence[Estimate], more: Iterable[StatusWarning] = ()
    ) -> list[ModePf]:
        """Keep a mode's estimate, or those of the two ends of its range, and ``more`` warnings."""
        label = self.structure.labels[index]
        own: list[tuple[int, StatusWarning]] = []
        for at, estimate in enumerate(estimates):
            end = BOUNDS[at] if len(estimates) > 1 else ""
            name = "_".join(filter(None, ["mode", label.replace("/", "_"), end]))
            self.groups |= as_part(name, groups_of(self.session.rng, estimate, None))
            place = f"{end.capitalize()} bound"
            own += [(at, each.at(place) if end else each) for each in estimate.warnings]
        for at, warning in [*own, *((-1, each) for each in more)]:
            most = upper_bound(estimates[at].posterior)
            self._of_modes.append((at, most, warning.at(f"Mode '{label}'")))
        return [ModePf.of(estimate) for estimate in estimates]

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
        self.warnings.insert(0, warning := StatusWarning("estimates_disagree", message))
        rng, pf = self.session.rng, float(np.median(draws))
        between = least[0] + (most[0] - least[0]) * rng.random(len(draws))
        return widened(rng, draws, pf, [Doubt(warning, between / pf)])

    def weigh_modes(self) -> None:
        """Once the system's pf is known, warn of what fell short in the modes that matter."""
        pf = np.atleast_1d(self.groups["estimate"]["pf"])
        for at, most, warning in self._of_modes:
            if most < _NEGLIGIBLE * pf[at]:
                self.notes.append(f"{warning.message} It is too unlikely to matter here.")
            else:
                self.warnings.append(warning)
