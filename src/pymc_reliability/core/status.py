"""Why a result fell short. docs/statuses.md says what each status means to a user."""

from typing import Literal, NamedTuple

# These strings are saved with results, so none may change.
type Status = Literal[
    "no_failures",
    "max_evals",
    "max_levels",
    "stalled",
    "runs_disagree",
    "missed_region",
    "estimates_disagree",
    "heavy_weights",
    "not_converged",
    "unresolved_images",
    "few_samples",
    "not_monotone",
    "outside_span",
    "poor_mixing",
    "likelihood_undefined",
    "posterior_tail",
    "poorly_covered",
    "divergences",
    "poor_r_hat",
    "data_not_used",
    "unconfirmed",
    "coarse_steps",
]


class StatusWarning(NamedTuple):
    """A short code for programs, and the cause and the remedy in words."""

    status: Status
    message: str

    def at(self, place: str) -> "StatusWarning":
        """The same warning, for one part of a larger result."""
        return self._replace(message=f"{place}: {self.message}")
