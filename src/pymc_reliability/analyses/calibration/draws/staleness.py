"""Which of a posterior's draws no longer hold for the model, or never meant what it means."""

from collections.abc import Collection, Sequence

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.draws.calibration_draws import Calibration
from pymc_reliability.analyses.calibration.labelled import as_tensors, placeholders_for
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Batched, has_blackbox
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.traversal import is_random, scalar_op

_COMPARED_DRAWS = 40


def interventions(model: pm.Model, calibration: Calibration) -> list[Variable]:
    """What ``pm.do`` has put in the place of a variable of the posterior.

    It leaves no mark but these: a value that ``pm.Data`` did not make, or a bare copy where
    ``pm.Deterministic`` would have a view.
    """
    values = [x for x in model.data_vars if not _is_made_by_data(x)]
    copies = [x for x in model.deterministics if isinstance(scalar_op(x.owner), ps.Identity)]
    return [x for x in (*values, *copies) if x in calibration]


def _is_made_by_data(x: Variable) -> bool:
    return any(frame[2] == "Data" for stack in getattr(x.tag, "trace", ()) for frame in stack)


def _present_value(x: Variable) -> Array:
    return np.asarray(evaluate(as_tensors([x]))[0])


def changed_data(model: pm.Model, calibration: Calibration) -> list[Variable]:
    """Data and lengths of dimensions that differ from those that the calibration records."""
    changed = []
    for x in (x for x in model.data_vars if x.name in calibration.constants):
        now, then = _present_value(x), calibration.constants[str(x.name)]
        # ArviZ stores a scalar as a vector of one.
        same_shape = now.shape == then.shape or now.size == then.size == 1
        if not (
            same_shape and np.allclose(now, then.astype(float), rtol=1e-6, atol=0, equal_nan=True)
        ):
            changed.append(x)
    return changed


def downstream(variables: Sequence[Variable], sources: Collection[Variable]) -> set[Variable]:
    return (
        {x for x in variables if not set(sources).isdisjoint(ancestors([x]))} if sources else set()
    )


def misnamed(
    model: pm.Model, calibration: Calibration, candidates: Sequence[Variable]
) -> list[Variable]:
    """The stored ``Deterministic`` nodes that the model does not rebuild from the stored draws.

    They are rebuilt with the data and the draws of the calibration, before any intervention.
    """
    drawn = [
        x
        for x in (*model.free_RVs, *model.data_vars, *interventions(model, calibration))
        if x in calibration
    ]
    earlier = {
        x: x.type.filter_variable(pt.constant(_as_stored(x, calibration)))
        for x in changed_data(model, calibration)
    }
    rows = np.linspace(0, np.prod(calibration.shape) - 1, _COMPARED_DRAWS).astype(int)
    found = []
    for x in (x for x in candidates if x in calibration and x not in drawn):
        sources = set(ancestors([x], blockers=drawn))
        parents = [y for y in dict.fromkeys(drawn) if y in sources]
        if not parents or any(map(is_random, sources - set(parents))) or has_blackbox([x]):
            continue
        values = [calibration.draws_of(model, y)[rows].astype(y.dtype) for y in parents]
        try:
            inputs, replace = placeholders_for(parents, values)
            [rebuilt] = Batched(inputs, as_tensors([x], replace | earlier)).evaluate(
                values, "numpy"
            )
        except (InputError, TypeError, ValueError):  # the shapes are of another model
            continue
        stored = calibration.draws_of(model, x)[rows]
        if rebuilt.shape == stored.shape and not _agree(rebuilt, stored):
            found.append(x)
    return found


def _as_stored(x: Variable, calibration: Calibration) -> Array:
    value = calibration.constants[str(x.name)].astype(x.dtype)
    return value if x.ndim else value.reshape(())


def _agree(rebuilt: Array, stored: Array) -> bool:
    """To within what single precision would lose."""
    with np.errstate(invalid="ignore"):
        allowed = 1e-3 * stored.std(axis=0) + 1e-5 * np.abs(stored).max(axis=0) + 1e-12
        return not np.any(np.abs(rebuilt - stored.astype(float)) > allowed)
