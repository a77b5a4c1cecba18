"""What a call knows beyond its model's priors, and what a result says of that."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_reliability.analyses.calibration.coordinates.spaces import AtObservations, Whitened
from pymc_reliability.analyses.calibration.coordinates.whitening import Whitening
from pymc_reliability.analyses.calibration.data.likelihood import ScoreLikelihood
from pymc_reliability.analyses.calibration.draws.calibration_draws import (
    Calibration,
    chain_efficiency,
    names_of,
)
from pymc_reliability.analyses.calibration.draws.draw_space import DrawSpace
from pymc_reliability.analyses.calibration.draws.matching import calibration_group, match
from pymc_reliability.analyses.calibration.fit import Fit
from pymc_reliability.analyses.calibration.laws.among_draws import GivenDraws
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.graph.coordinates import PRIOR, Coordinates
from pymc_reliability.graph.observed import data_nodes, observed_under
from pymc_reliability.results.tree import Groups


class Evidence:
    """None. ``condition`` ends the question, and ``sources`` are what the evidence is about.

    ``before`` are the coordinates for pf without the data, if the priors have a map from normals.
    """

    coordinates: Coordinates = PRIOR
    before: Coordinates | None = None
    condition = ""
    sources: Sequence[Variable] = ()

    def totals(self) -> dict[str, float]:
        """What ``estimate`` holds beside pf."""
        return {}

    def groups(self) -> Groups:
        return {}

    def notes(self) -> list[str]:
        return []

    def warnings(self) -> list[StatusWarning]:
        return []


class GivenData(Evidence):
    """The model's own data, of which ``fit`` is the posterior."""

    coordinates: Whitened

    def __init__(
        self,
        model: pm.Model,
        g: Variable,
        fit: Fit,
        coordinates: Whitened,
        before: Coordinates | None,
    ) -> None:
        self.fit, self.coordinates, self.before = fit, coordinates, before
        self.sources, self._model, self._g = data_nodes(model), model, g
        self.condition = _given(self.sources)

    def totals(self) -> dict[str, float]:
        log_evidence = self.fit.evidence.value if self.fit.is_proper else np.nan
        return {"log_evidence": log_evidence, "n_likelihood_evals": self.fit.n_evals}

    def groups(self) -> Groups:
        fit, groups = self.fit, self.fit.groups()
        variables = {
            "log_evidence_error": fit.evidence.error if fit.is_proper else np.nan,
            "n_modes": np.int64(len(self.coordinates.whitening.frames)),
        }
        group = groups["calibration"].assign(variables | self.totals())
        group = group.assign_coords(observed=[x.name for x in self.sources])
        return groups | {
            "calibration": group.assign_attrs(source="data", proper_prior=int(fit.is_proper))
        }

    def notes(self) -> list[str]:
        fit, notes = self.fit, self.fit.notes()
        if (basis := fit.space.basis) is not None:
            notes.append(
                f"The data inform {len(basis)} directions among {basis.shape[1]:,} inputs."
            )
        about = "A prior is improper, so there is no evidence."
        if fit.is_proper:
            about = f"The log evidence is {fit.evidence.value:.2f} ± {fit.evidence.error:.2f}."
        notes.append(
            f"{about} The likelihood was evaluated {fit.n_evals:,} times, apart from n_evals."
        )
        if fixed := observed_under(self._model, [self._g]):
            names = names_of(list(fixed))
            notes.append(
                f"{self._g.name or 'g'} depends on {names}, which stood at the observed values."
            )
        return notes

    def warnings(self) -> list[StatusWarning]:
        return self.fit.warnings()


class UninformativeData(Evidence):
    """Data that depend on no random variable, and so leave every law as it is."""

    def __init__(self, model: pm.Model, likelihood: ScoreLikelihood) -> None:
        self.coordinates, self.sources = AtObservations(model), data_nodes(model)
        self.condition = _given(self.sources)
        self._log_evidence = float(likelihood(np.empty((1, 0)))[0][0])
        if self._log_evidence == -np.inf:
            raise InputError("The data are impossible under the model. Check them and their units.")

    def totals(self) -> dict[str, float]:
        return {"log_evidence": self._log_evidence, "n_likelihood_evals": 1}

    def notes(self) -> list[str]:
        return ["The data depend on no random variable, so they do not change pf."]


def _given(data: Sequence[Variable]) -> str:
    return f"given the data ({names_of(data)})"


def among_draws(
    model: pm.Model, space: DrawSpace, calibration: Calibration | None = None
) -> Whitened:
    """For the draws of ``space``. Those of a ``calibration`` stand for its posterior."""
    whitening = Whitening((space.frame,))
    efficiency = None if calibration is None else partial(chain_efficiency, calibration)
    return Whitened(model, space, whitening, GivenDraws(whitening, space.thetas, efficiency))


class GivenPosterior(Evidence):
    """The draws of an existing calibration. No likelihood is evaluated."""

    def __init__(self, model: pm.Model, g: Variable, calibration: Calibration) -> None:
        self._calibration, self._matching = calibration, (matching := match(model, g, calibration))
        self.coordinates = among_draws(
            model, DrawSpace(matching.variables, matching.values), calibration
        )
        self.sources = [*matching.variables, *data_nodes(model)]
        self.condition = f"averaged over the posterior of {', '.join(matching.names)}"

    def totals(self) -> dict[str, float]:
        return {"n_likelihood_evals": 0}

    def groups(self) -> Groups:
        return {"calibration": calibration_group(self._calibration, self._matching, {})}

    def notes(self) -> list[str]:
        return self._matching.notes

    def warnings(self) -> list[StatusWarning]:
        return self._matching.warnings
