"""The ``Deterministic`` nodes that a posterior stores: when to use them, and when to refuse."""

import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.draws.bambi_intercepts import refuse_uncentred
from pymc_reliability.analyses.calibration.draws.calibration_draws import Calibration, names_of
from pymc_reliability.analyses.calibration.draws.staleness import Changes, interventions
from pymc_reliability.errors import InputError
from pymc_reliability.graph.observed import data_nodes


def stored_nodes(
    model: pm.Model, g: Variable, calibration: Calibration, changes: Changes, stale: set[Variable]
) -> list[Variable]:
    """Those to take from the draws, since they cannot be rebuilt."""
    free, under_g = set(model.free_RVs), set(ancestors([g]))
    stored = [x for x in model.deterministics if x in calibration and x is not g]
    lacking = {
        x: [y for y in free.intersection(ancestors([x])) if y not in calibration] for x in stored
    }
    for x in (x for x in stored if lacking[x] and x in stale and x in under_g):
        if x not in interventions(model, calibration):
            raise InputError(
                f"'{x.name}' was stored before the model's data changed, and cannot be computed "
                f"again, since the posterior lacks {names_of(lacking[x])}. Calibrate with that "
                "included."
            )
    wrong = [x for x in changes.misnamed if not lacking[x]]
    # One that the likelihood rests on was computed by the sampler itself, so it is right.
    is_sampled = calibration.is_of(model) or (calibration.may_be_of(model) and calibration.sampled)
    behind_data = set(ancestors(data_nodes(model))) if is_sampled else set()
    sound = [x for x in wrong if x in behind_data and x not in stale]
    taken = [*(x for x in stored if lacking[x]), *sound]
    reached = free.intersection(ancestors([g], blockers=[x for x in taken if x not in stale]))
    for x in wrong:
        # A difference may be inherited from a sound one, whose other parents are not in doubt.
        blockers = [y for y in sound if y is not x]
        if doubtful := reached.intersection(ancestors([x], blockers=blockers)):
            raise InputError(
                f"The posterior's '{x.name}' differs from what the model computes from the draws, "
                f"so {names_of(sorted(doubtful, key=str))} may not mean the same in both. If the "
                f"model was changed on purpose, drop '{x.name}' from the posterior. Otherwise "
                f"write g in terms of '{x.name}', or leave out posterior=, which conditions on the "
                "model's own data."
            )
    compared = set(ancestors([x for x in stored if not lacking[x]]))
    refuse_uncentred(model, calibration, reached - compared)
    return taken
