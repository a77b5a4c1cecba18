"""Bambi centres the predictors in its PyMC model, but stores the intercept of uncentred ones."""

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.math import Dot

from pymc_reliability.analyses.calibration.draws.calibration_draws import Calibration, names_of
from pymc_reliability.analyses.calibration.draws.density_check import follow_posterior
from pymc_reliability.errors import InputError
from pymc_reliability.graph.traversal import core_op, scalar_op

# Bambi gives this name to the dimension of its observations.
_BAMBI_DIM = "__obs__"


def refuse_uncentred(model: pm.Model, calibration: Calibration, used: set[Variable]) -> None:
    """``used`` are the free variables under g for which no stored ``Deterministic`` vouches."""
    if intercepts := [x for x in shifted_intercepts(model, calibration) if x in used]:
        raise InputError(
            f"Bambi stores {names_of(intercepts)} for predictors that are not centred, though its "
            "PyMC model centres them. Fit with include_response_params=True, or leave out "
            "posterior=."
        )


def shifted_intercepts(model: pm.Model, calibration: Calibration) -> list[Variable]:
    """The intercepts whose draws may not be those of the model."""
    is_marked = calibration.posterior.attrs.get("modeling_interface") == "bambi"
    if _BAMBI_DIM not in model.coords:
        named = [x for x in model.free_RVs if str(x.name).endswith("Intercept")]
        return named if is_marked and calibration.is_of(model) else []
    intercepts = [x for x in _centred_intercepts(model) if x in calibration]
    if is_marked or not intercepts:
        return intercepts
    # The mark is an attribute, which a dictionary of the same draws has lost.
    verdict = follow_posterior(model, calibration)
    return [] if verdict or (verdict is None and calibration.sampled) else intercepts


def _centred_intercepts(model: pm.Model) -> list[Variable]:
    """Found by what they are added to, since they may have any name."""
    products, found = set[Variable](), set[Variable]()
    for node in toposort(model.observed_RVs):
        if isinstance(core_op(node), Dot) and _is_centred(node.inputs[0]):
            products.update(node.outputs)
        elif products.isdisjoint(node.inputs):
            continue
        elif isinstance(scalar_op(node), ps.Add):
            others = [x for x in node.inputs if x not in products]
            found.update(ancestors(others, blockers=model.free_RVs))
        else:
            products.update(node.outputs)
    return [x for x in model.free_RVs if x in found]


def _is_centred(x: Variable) -> bool:
    if not isinstance(x, Constant) or x.ndim != 2:
        return False
    return bool(np.all(np.abs(x.data.mean(axis=0)) <= 1e-6 * x.data.std(axis=0) + 1e-12))
