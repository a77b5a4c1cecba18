"""``estimate`` on a model with observed data or potentials, and the choice of how to fit it."""

from collections.abc import Sequence
from math import prod

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.data.likelihood import (
    conditioned_model,
    has_inequalities,
    refuse_imprecise,
    refuse_minibatches,
)
from pymc_reliability.analyses.calibration.data.tempered import by_tempering
from pymc_reliability.analyses.calibration.draws.calibration_draws import (
    Calibration,
    read_calibration,
)
from pymc_reliability.analyses.calibration.draws.draw_function import GraphDrawFunction
from pymc_reliability.analyses.calibration.draws.given_posterior import estimate_given_posterior
from pymc_reliability.analyses.calibration.gradients.bridged import BridgedPosterior
from pymc_reliability.analyses.calibration.gradients.given_fit import result_of
from pymc_reliability.analyses.calibration.gradients.nuts import (
    SEPARATE_MODES,
    PosteriorFit,
    from_user,
    in_highest_mode,
    sampled,
)
from pymc_reliability.analyses.calibration.gradients.unconstrained import (
    NoGradient,
    UnconstrainedModel,
    informed_variables,
    unconstrained_model,
)
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.budget import TooFewEvaluations
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.registry import require_calibration_support
from pymc_reliability.graph.backends.batched import has_blackbox
from pymc_reliability.graph.lowering import Lowering, shape_of
from pymc_reliability.graph.observed import data_nodes, observed_under, refuse_observed_alone
from pymc_reliability.graph.traversal import is_labelled
from pymc_reliability.results.tree import Groups

# Up to so many informed inputs tempering is quick, and it weighs separate modes exactly.
_MOST_BY_TEMPERING = 12
# Where NUTS finds separate modes, tempering is still worth its time up to this many.
_MOST_IF_MULTIMODAL = 40
_LEAST_EVALS = 2000


def tempering_size(model: pm.Model, g: Variable, extras: Sequence[Variable] = ()) -> float:
    """The number of inputs that tempering would move; infinite if it cannot serve."""
    if any(map(is_labelled, ancestors([g, *data_nodes(model)]))):
        return np.inf
    try:
        if (
            size := sum(prod(shape_of(x)) for x in informed_variables(model))
        ) > _MOST_IF_MULTIMODAL:
            Lowering().lower(pt.stack([x.sum() for x in informed_variables(model)]))
            return size
        return len(conditioned_model(model, g, extras).columns)
    except InputError:
        return np.inf


def needs_gradients(model: pm.Model, g: Variable, extras: Sequence[Variable] = ()) -> bool:
    """Whether NUTS is the better way to fit it, or the only one."""
    if (size := tempering_size(model, g, extras)) <= _MOST_BY_TEMPERING:
        return False
    if np.isfinite(size) and (has_blackbox(data_nodes(model)) or has_inequalities(model)):
        return False
    unconstrained = unconstrained_model(model, [g, *extras])
    try:
        return bool(unconstrained.given and unconstrained.compiled)
    except NoGradient:
        return False


def estimate_given_data(session: Session, fit: Calibration | None) -> xr.DataTree:
    model, g = session.model, session.g
    refuse_observed_alone(model, g)
    refuse_imprecise(model, g)
    refuse_minibatches(model)
    require_calibration_support(session.method, "on a posterior")
    if fit is not None or needs_gradients(model, g):
        groups, estimate = _by_gradients(session, fit)
    elif np.isfinite(tempering_size(model, g)) or not unconstrained_model(model, [g]).given:
        groups, estimate = by_tempering(session)
    else:
        return _by_sampling(session)
    observed, name = [x.name for x in data_nodes(model)], g.name or "g"
    groups["calibration"] = groups["calibration"].assign_coords(observed=observed)
    notes = list(estimate.notes)
    if fixed := observed_under(model, [g]):
        names = ", ".join(x.name for x in fixed)
        notes.append(f"{name} depends on {names}, which stood at the observed values.")
    return session.finish(
        groups,
        f"The probability that {name} ≤ 0, given the data ({', '.join(observed)}).",
        estimate.warnings,
        notes,
        method_used=estimate.method,
    )


def fitted(session: Session, model: UnconstrainedModel, fit: Calibration | None) -> PosteriorFit:
    try:
        model.compiled  # noqa: B018
    except NoGradient:
        raise InputError(
            "fit= needs the gradient of the model's log density, which it does not have. Pass the "
            "fit as posterior=, or leave it out."
        ) from None
    if (session.max_evals or np.inf) < _LEAST_EVALS:
        raise TooFewEvaluations(
            f"max_evals must be at least {_LEAST_EVALS} for this model with data."
        )
    # A limit state that cannot be lowered is refused before the time is spent.
    GraphDrawFunction.of(session.model, session.g, model.given, (), session.backend)
    if fit is not None:
        return from_user(model, fit)
    return sampled(session.rng.spawn(1)[0], model, session.chains, session.charge)


def _by_gradients(session: Session, fit: Calibration | None) -> tuple[Groups, Estimate]:
    model = unconstrained_model(session.model, [session.g])
    if not model.given:
        return by_tempering(session)
    with session:
        draws = fitted(session, model, fit)
        if draws.r_hat > SEPARATE_MODES:
            if tempering_size(session.model, session.g) <= _MOST_IF_MULTIMODAL:
                return by_tempering(session)
            draws = in_highest_mode(session.rng.spawn(1)[0], model, draws)
        return result_of(BridgedPosterior(session, model, draws))


def _by_sampling(session: Session) -> xr.DataTree:
    """With neither a gradient nor a map from standard normals, PyMC's own steps must do."""
    draws = pm.sample(
        chains=max(session.chains, 2),
        cores=1,
        model=session.model.root,
        random_seed=session.rng.spawn(1)[0],
        quiet=True,
        compute_convergence_checks=False,
    )
    return estimate_given_posterior(session, read_calibration(draws))
