"""Warn of data that the model has and the draws may not reflect."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.draws.bambi_intercepts import shifted_intercepts
from pymc_reliability.analyses.calibration.draws.calibration_draws import Calibration, names_of
from pymc_reliability.analyses.calibration.draws.density_check import follow_posterior
from pymc_reliability.analyses.calibration.draws.staleness import (
    Changes,
    changed_data,
    changed_observations,
    made_by_do,
    present_value,
)
from pymc_reliability.analyses.calibration.new_observation import is_new_observation_of
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.graph.observed import data_nodes

_CALIBRATE = "Calibrate on all data, or leave out posterior=."
_PASS_RECORD = "Pass the whole result of pm.sample, or leave out posterior=."


class UnseenData:
    """The calibration's record speaks first. Where it is silent, the draws themselves are asked."""

    def __init__(
        self, model: pm.Model, g: Variable, calibration: Calibration, changes: Changes
    ) -> None:
        self.model, self.calibration, self.changes = model, calibration, changes
        self.under_g, self.data = set(ancestors([g])), data_nodes(model)
        self.changed = changed_observations(model, calibration)
        self.unrecorded = [x for x in self.data if x.name not in calibration.observations]
        self.placeholders = [
            x
            for x in model.observed_RVs
            if x in (*self.changed, *self.unrecorded) and self._is_placeholder(x)
        ]

    def notes(self) -> list[str]:
        notes = []
        if self.data:
            notes.append(
                f"The model's data ({names_of(self.data)}) count only through the posterior."
            )
        if self.calibration.may_be_of(self.model):
            notes.append("The draws have no record of the observations that they saw.")
        if self.placeholders:
            notes.append(f"The zeros in {names_of(self.placeholders)} were not taken for data.")
        return notes

    def warnings(
        self, taken: Sequence[Variable], outdated: Sequence[Variable]
    ) -> list[StatusWarning]:
        """``taken`` come from the draws, and ``outdated`` were drawn again after a change."""
        by_record = [self._other_observations(), self._idle_changes()]
        messages = [
            *(by_record if any(by_record) else [self._unrecorded_observations()]),
            self._unrecorded_inputs(taken),
            self._priors_alone(outdated),
        ]
        return [StatusWarning("data_not_used", message) for message in messages if message]

    def _is_placeholder(self, x: Variable) -> bool:
        """To predict at new inputs, PyMC's users give the observations zeros of the new length."""
        value = self.model.rvs_to_values[x]
        own_data = set(ancestors([value]))
        inputs = set(ancestors([x])) - own_data
        are_inputs_new = not inputs.isdisjoint([*self.changes.known, *self.changes.unrecorded])
        can_be_set = not own_data.isdisjoint(self.model.data_vars)
        if not (are_inputs_new and can_be_set) or np.nan_to_num(present_value(value)).any():
            return False
        # Counts may truly be all 0.
        return x.dtype.startswith("float") or any(is_new_observation_of(y, x) for y in self.under_g)

    def _other_observations(self) -> str | None:
        seen = self.calibration.observed
        is_other_model = seen is not None and not self.calibration.is_of(self.model)
        # A calibration records no potentials, but one on other data came from another model.
        if is_other_model and (new := [x for x in self.data if x.name not in (seen or ())]):
            return (
                f"The model observes {names_of(new)}, of which the calibration shows no sign, and "
                f"with posterior= data count only through the draws. {_CALIBRATE}"
            )
        if changed := [x for x in self.changed if x not in self.placeholders]:
            return (
                f"The observed values of {names_of(changed)} differ from the calibration's, and "
                f"with posterior= data count only through the draws. {_CALIBRATE}"
            )
        return None

    def _idle_changes(self) -> str | None:
        """A change that g does not read asks no what-if question: it corrects the data."""
        measured = set(ancestors([x for x in self.data if x not in self.placeholders]))
        changed = set(changed_data(self.model, self.calibration)) - self.under_g
        idle = [
            x
            for x in self.model.data_vars
            if x in changed and x in measured and not self._is_for_prediction(x)
        ]
        if not idle:
            return None
        return (
            f"The likelihood rests on {names_of(idle)}, which changed after the calibration, so "
            f"the draws are of other data. {_CALIBRATE}"
        )

    def _is_for_prediction(self, x: Variable) -> bool:
        """It has another length than the observations were made at."""
        is_resized = present_value(x).size != self.calibration.constants[x.name].size
        return is_resized and x in set(ancestors(self.model.observed_RVs))

    def _unrecorded_observations(self) -> str | None:
        model, calibration = self.model, self.calibration
        unknown = [x for x in self.unrecorded if x not in self.placeholders]
        values = set(
            ancestors([model.rvs_to_values[x] for x in unknown if x in model.observed_RVs])
        )
        # A potential does not tell its observations from its inputs, but g reads only the latter.
        values |= set(ancestors(model.potentials)) - self.under_g
        can_change = not values.isdisjoint(self.changes.unrecorded)
        if not unknown or not (calibration.sampled or can_change):
            return None
        verdict = self._follow_posterior()
        # New inputs of g explain why the draws do not fit, and are no fault.
        what_if = (self.under_g - values).intersection(
            self.changes.unrecorded, ancestors(self.data)
        )
        if verdict is False and not what_if:
            return (
                f"The draws do not follow the model's prior and data ({names_of(unknown)}), and "
                f"with posterior= data count only through the draws. {_CALIBRATE}"
            )
        if not verdict and calibration.sampled and can_change:
            return (
                f"The draws have no record of {names_of(unknown)}, whose values may have changed "
                f"since, and could not be shown to follow them. {_PASS_RECORD}"
            )
        return None

    def _follow_posterior(self, moved: Sequence[Variable] | None = None) -> bool | None:
        """None also where the density is known not to be that of the draws."""
        is_misnamed = self.changes.misnamed or shifted_intercepts(self.model, self.calibration)
        if self.placeholders or is_misnamed:
            return None
        return follow_posterior(self.model, self.calibration, moved)

    def _unrecorded_inputs(self, taken: Sequence[Variable]) -> str | None:
        """Draws of a variable hold only for the data above it."""
        model, calibration = self.model, self.calibration
        suspects = set(self.changes.unrecorded)
        if calibration.observed is not None and not calibration.is_of(model):
            # Another model may give its variables any prior.
            suspects.intersection_update(made_by_do(model))
        above = set(ancestors(taken))
        drawn = [x for x in model.free_RVs if x in above and x in calibration]
        data_of = {
            x: suspects.intersection(ancestors(x.owner.inputs, blockers=drawn))
            for x in (*drawn, *taken)
            if x.owner
        }
        if not (doubtful := [x for x, data in data_of.items() if data]):
            return None
        if not (calibration.sampled or self.data):
            return None
        is_testable = set(doubtful) <= set(drawn)
        verdict = self._follow_posterior(doubtful) if is_testable else None
        if verdict or (verdict is None and not calibration.sampled):
            return None
        inputs = [x for x in self.changes.unrecorded if any(x in data for data in data_of.values())]
        return (
            f"The draws of {names_of(doubtful)} hold for the {names_of(inputs)} of their time, of "
            f"which they have no record, and could not be shown to fit it now. {_PASS_RECORD}"
        )

    def _priors_alone(self, outdated: Sequence[Variable]) -> str | None:
        """Drawn again with no calibrated parent, a variable has lost all that the data said."""
        informed, free = set(ancestors(self.data)), self.model.free_RVs
        lost = [
            x for x in outdated if x in informed and set(ancestors(x.owner.inputs)).isdisjoint(free)
        ]
        if not lost:
            return None
        return (
            f"The prior of {names_of(lost)} changed after the calibration, so the draws were set "
            f"aside, and with them the data. {_CALIBRATE}"
        )
