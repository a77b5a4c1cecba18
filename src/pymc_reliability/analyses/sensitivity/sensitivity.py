"""How pf depends on the inputs and their parameters, from samples already drawn."""

import json

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.sensitivity.scores import Score, Scores
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.failure_sample import FailureSample, family_error
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.registry import is_approximation
from pymc_reliability.graph.lookup import find_limit_state, find_model
from pymc_reliability.graph.model_function import model_function
from pymc_reliability.graph.observed import data_nodes
from pymc_reliability.graph.traversal import is_labelled, is_random, operations
from pymc_reliability.inputs.marginal import MarginalOp
from pymc_reliability.results.io import check_result
from pymc_reliability.results.ranking import about_measurements, excesses, ranking
from pymc_reliability.results.tree import notes_of, weighted_sample


def sensitivity(
    dt: xr.DataTree, *, model: pm.Model | None = None, g: Variable | None = None
) -> xr.DataTree:
    """∂pf/∂θ for each distribution parameter, and a ranking of the inputs. g is not evaluated.

    Parameters
    ----------
    dt : DataTree
        A result of ``estimate``. After FORM or SORM there is a ranking alone.
    model : Model, optional
        The model that ``dt`` came from, with the same data.
    g : TensorVariable, optional
        The limit state, if it is not a named variable of the model.

    Returns
    -------
    DataTree
        ``dt`` with two more groups. ``sensitivity`` has ``derivative``, its standard error
        ``se``, the parameter's ``value`` and the ``elasticity`` with its ``elasticity_se``, by
        ``parameter``: ``"x.mu"``,
        ``"x.sigma[0]"``, ``"x.mean"`` for ``from_moments``, or the name of a ``pm.Data``. A
        derivative that the score function cannot give is NaN, and a note says why.
        ``importance`` has each input's share, its ``se``, and its mean normal score given
        failure, ``shift``, the most important first. Given data or a posterior it also marks the
        calibrated parameters as ``reducible``, and the derivatives are for the other inputs.
    """
    is_first_order = is_approximation(check_result(dt).attrs["method"])
    if dt.attrs["kind"] != "estimate" or not ("weighted" in dt.children or is_first_order):
        raise InputError("sensitivity needs a result of pmr.estimate that found failures.")
    if (found := excesses(dt)) is None:
        raise InputError(
            "This result does not record its parameters at failure. Estimate it again."
        )
    shares = ranking(found)
    if is_first_order:
        return dt.assign(importance=xr.DataTree(shares))
    model, is_calibrated = find_model(model), "calibration" in dt.children
    if data_nodes(model) and not is_calibrated:
        raise InputError("The model has data, and this result is from one without. Pass that one.")
    if g is None and dt.attrs["limit_state"] not in model.root.named_vars:
        raise InputError("The limit state is not a named variable of this model. Pass it as g=.")
    g = find_limit_state(model, dt.attrs["limit_state"] if g is None else g)
    sample = weighted_sample(dt)
    if is_calibrated:
        scores = _scores_given_data(dt, model, g)
    else:
        scores = Scores(model, g, _checked_values(dt, model, g, sample)).all()
    notes = [f"∂pf/∂({s.name}) is not available: {s.obstacle}." for s in scores if s.obstacle]
    if any(isinstance(op, MarginalOp) for op in operations([g])):
        notes.append("Parameters of copulas and Marginal nodes are left out: use pmr.pf_function.")
    groups = {"importance": shares}
    notes += about_measurements(shares, float(dt["estimate"]["beta"]))
    if scores:
        groups["sensitivity"] = _derivatives(sample, scores)
    result = dt.assign({name: xr.DataTree(group) for name, group in groups.items()})
    result.attrs = dt.attrs | {"notes": json.dumps(list(dict.fromkeys(notes_of(dt) + notes)))}
    return result


def _checked_values(
    dt: xr.DataTree, model: pm.Model, g: Variable, sample: FailureSample
) -> dict[str, Array]:
    function, stored = model_function(model, g), dt["weighted_values"]
    same_inputs = function.labels() == list(dt["weighted"]["input"].values)
    values = function.physical(sample.u) if same_inputs else {}
    if not same_inputs or not all(
        name not in stored or np.allclose(value, stored[name], rtol=1e-8, atol=0, equal_nan=True)
        for name, value in values.items()
    ):
        raise InputError(
            "The model or its data differ from those that this result came from. Pass that "
            "model, or estimate again."
        )
    return values


def _scores_given_data(dt: xr.DataTree, model: pm.Model, g: Variable) -> list[Score]:
    """For the parameters that leave the posterior as it is."""
    root, stored = model.root, dt["weighted_values"].data_vars
    matched = (
        set(dt["calibration"].coords["matched"].values)
        if "matched" in dt["calibration"].coords
        else set()
    )
    calibrated = set(
        ancestors([*data_nodes(model), *(x for x in root.named_vars.values() if x.name in matched)])
    )
    known = [x for x in (*root.free_RVs, *root.deterministics) if x.name in stored and x is not g]
    known = [x for x in known if (x in root.free_RVs or x.name in matched) and not is_labelled(x)]
    own = [
        x
        for x in known
        if x not in calibrated
        and not any(y not in known and is_random(y) for y in ancestors(x.owner.inputs, known))
    ]
    scores = Scores(model, g, {x.name: stored[x.name].values for x in known}, known)
    return scores.of(own, [x for x in root.data_vars if x not in calibrated])


def _derivatives(sample: FailureSample, scores: list[Score]) -> xr.Dataset:
    labels = [
        f"{s.name}{list(i)}" if i else s.name for s in scores for i in np.ndindex(s.value.shape)
    ]
    slopes = np.concatenate(
        [
            np.full((s.value.size, len(sample)), np.nan)
            if s.slopes is None
            else s.slopes.reshape(len(sample), -1).T
            for s in scores
        ]
    )
    terms = slopes * (sample.weight / sample.pf)
    value = np.concatenate([s.value.ravel() for s in scores])
    variables = {
        "derivative": terms.sum(axis=1) * sample.pf,
        "se": family_error(terms, sample.family, sample.n_families) * sample.pf,
        "value": value,
        "elasticity": terms.sum(axis=1) * value,
        # The error of pf itself cancels in this ratio.
        "elasticity_se": np.abs(value)
        * family_error(
            terms - np.outer(terms.sum(axis=1), sample.weight / sample.pf),
            sample.family,
            sample.n_families,
        ),
    }
    return xr.Dataset({k: ("parameter", v) for k, v in variables.items()}, {"parameter": labels})
