"""Which of a posterior's draws no longer hold for the model, or never meant what it means."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.draws.calibration_draws import Calibration
from pymc_reliability.analyses.calibration.labelled import as_tensors, placeholders_for
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import ReliabilityError
from pymc_reliability.graph.backends.batched import Batched, has_blackbox
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.traversal import is_random, scalar_op

_COMPARED_DRAWS = 40


@dataclass(frozen=True)
class Changes:
    """How the model differs from that of the calibration.

    ``known`` have changed. Of the ``unrecorded`` data and interventions, nothing says whether they
    have. The ``misnamed`` are stored with other values than the model gives, for no known reason.
    """

    known: list[Variable]
    unrecorded: list[Variable]
    misnamed: list[Variable]


def changes_since(model: pm.Model, g: Variable, calibration: Calibration) -> Changes:
    """By the calibration's record or, where it has none, by its stored ``Deterministic`` nodes."""
    known = [*interventions(model, calibration), *changed_data(model, calibration)]
    unrecorded = [x for x in _unrecorded(model, calibration) if x not in known]
    relevant = {*model.free_RVs, *unrecorded}.intersection(ancestors([g]))
    stored = [x for x in model.deterministics if x in calibration and x is not g]
    drawn = _drawn(model, calibration)
    differing = []
    for x in (x for x in stored if x not in drawn and relevant.intersection(ancestors([x]))):
        sources = set(ancestors([x], blockers=drawn))
        may_have_changed = not sources.isdisjoint(unrecorded)
        agrees = _is_rebuilt(model, calibration, x, sources, may_have_changed)
        if agrees:
            unrecorded = [y for y in unrecorded if y not in sources]
        elif agrees is not None:
            differing.append(x)
    revised = [x for x in differing if set(ancestors([x], blockers=drawn)) & set(unrecorded)]
    return Changes([*known, *revised], unrecorded, [x for x in differing if x not in revised])


def made_by_do(model: pm.Model) -> list[Variable]:
    """What ``pm.do`` has put in the place of a variable.

    It leaves no mark but these: a value that ``pm.Data`` did not make, or a bare copy where
    ``pm.Deterministic`` would have a view.
    """
    values = [x for x in model.data_vars if not _is_made_by_data(x)]
    copies = [x for x in model.deterministics if isinstance(scalar_op(x.owner), ps.Identity)]
    return [*values, *copies]


def interventions(model: pm.Model, calibration: Calibration) -> list[Variable]:
    """Those in the place of a variable that the calibration drew, or observed at other values."""
    seen = calibration.observations
    return [
        x
        for x in made_by_do(model)
        if x in calibration
        or (x.name in seen and (x not in model.data_vars or _differs(x, seen[x.name])))
    ]


def _is_made_by_data(x: Variable) -> bool:
    return any(frame[2] == "Data" for stack in getattr(x.tag, "trace", ()) for frame in stack)


def present_value(x: Variable) -> Array:
    return np.asarray(evaluate(as_tensors([x]))[0])


def _differs(x: Variable, then: Array) -> bool:
    now = present_value(x)
    # ArviZ stores a scalar as a vector of one.
    if now.shape != then.shape and not now.size == then.size == 1:
        return True
    # Only rounding is forgiven, since a date or a map coordinate changes in its last digits.
    rounding = max(np.finfo(x.dtype if x.dtype.kind == "f" else float).eps for x in (now, then))
    return not np.allclose(now, then.astype(float), rtol=4 * rounding, atol=0, equal_nan=True)


def changed_data(model: pm.Model, calibration: Calibration) -> list[Variable]:
    """The ``pm.Data`` whose values differ from those that the calibration records."""
    recorded = calibration.constants
    return [x for x in model.data_vars if x.name in recorded and _differs(x, recorded[x.name])]


def changed_observations(model: pm.Model, calibration: Calibration) -> list[Variable]:
    """The observed variables whose values differ from those that the calibration records."""
    recorded = calibration.observations
    return [
        x
        for x in model.observed_RVs
        if x.name in recorded and _differs(model.rvs_to_values[x], recorded[x.name])
    ]


def _unrecorded(model: pm.Model, calibration: Calibration) -> list[Variable]:
    # PyMC records a pm.Data that is observed only as the observation.
    changed = changed_observations(model, calibration)
    same = [
        x for x in model.observed_RVs if x.name in calibration.observations and x not in changed
    ]
    vouched_for = set(ancestors([model.rvs_to_values[x] for x in same]))
    recorded = {*calibration.constants, *calibration.observations}
    return [
        x
        for x in dict.fromkeys([*model.data_vars, *made_by_do(model)])
        if not (x.name in recorded or x in calibration or x in vouched_for)
    ]


def earlier_data(model: pm.Model, calibration: Calibration) -> dict[Variable, Variable]:
    """For each ``pm.Data`` that has changed, a constant with the calibration's value."""
    earlier = {}
    for x in changed_data(model, calibration):
        value = calibration.constants[str(x.name)].astype(x.dtype)
        earlier[x] = x.type.filter_variable(pt.constant(value if x.ndim else value.reshape(())))
    return earlier


def downstream(variables: Sequence[Variable], sources: Collection[Variable]) -> set[Variable]:
    return (
        {x for x in variables if not set(sources).isdisjoint(ancestors([x]))} if sources else set()
    )


def _drawn(model: pm.Model, calibration: Calibration) -> list[Variable]:
    candidates = (*model.free_RVs, *model.data_vars, *interventions(model, calibration))
    return [x for x in dict.fromkeys(candidates) if x in calibration]


def _is_rebuilt(
    model: pm.Model,
    calibration: Calibration,
    x: Variable,
    sources: set[Variable],
    may_have_changed: bool,
) -> bool | None:
    """Whether the model gives a stored ``Deterministic`` back. None if that cannot be tried.

    It is rebuilt with the data and the draws of the calibration, before any intervention.
    """
    parents = [y for y in _drawn(model, calibration) if y in sources]
    lacking = any(map(is_random, sources - set(parents)))
    if lacking or has_blackbox([x]) or not (parents or may_have_changed):
        return None
    rows = np.linspace(0, np.prod(calibration.shape) - 1, _COMPARED_DRAWS).astype(int)
    stored = calibration.draws_of(model, x)[rows]
    values = [calibration.draws_of(model, y)[rows].astype(y.dtype) for y in parents]
    try:
        inputs, replace = placeholders_for(parents, values)
        outputs = as_tensors([x], replace | earlier_data(model, calibration))
        if parents:
            [rebuilt] = Batched(inputs, outputs).evaluate(values, "numpy")
        else:
            rebuilt = evaluate(outputs)[0][None]
    except (ReliabilityError, TypeError, ValueError):  # the shapes are of another model
        return None
    if rebuilt.shape[1:] != stored.shape[1:]:
        return False if may_have_changed else None
    return _agree(rebuilt.astype(float), stored.astype(float))


def _agree(rebuilt: Array, stored: Array) -> bool:
    """To within what single precision would lose."""
    finite = np.where(np.isfinite(stored), stored, 0.0)
    allowed = 1e-3 * finite.std(axis=0) + 1e-5 * np.abs(finite).max(axis=0) + 1e-12
    return bool(np.isclose(rebuilt, stored, rtol=0, atol=allowed, equal_nan=True).all())
