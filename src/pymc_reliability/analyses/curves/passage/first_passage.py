"""The verb for a margin that varies in time."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.curves.curve import spread_of_draws
from pymc_reliability.analyses.curves.passage.stages import (
    SERVED_SHARE,
    Passage,
    hazard_rates,
    in_stages,
    joined,
    too_coarse,
)
from pymc_reliability.analyses.curves.passage.timeline import Horizons, Timeline
from pymc_reliability.analyses.curves.tracing.budget import CURVE_TARGETS
from pymc_reliability.analyses.session.arguments import Checkpoint, Seed, TargetCov
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import TINY
from pymc_reliability.core.checks import check_fraction
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Backend
from pymc_reliability.graph.lookup import find_model, find_variable, name_in
from pymc_reliability.results.table import shown
from pymc_reliability.results.tree import (
    Groups,
    as_part,
    estimate_group,
    groups_of,
    posterior_group,
)

_OF_FAILURES = ("failure", "typical", "inputs_at_failure", "parameters_at_failure")


def first_passage(
    margin: Variable | str,
    method: Any = "auto",
    *,
    dim: str | None = None,
    t: Any = None,
    p_min: float = 1e-8,
    continuous: bool = True,
    posterior: Any = None,
    fit: Any = None,
    model: pm.Model | None = None,
    random_seed: Seed = None,
    chains: int | None = None,
    cores: int | None = None,
    progressbar: bool = True,
    max_evals: int | None = None,
    target_cov: TargetCov = "auto",
    executor: Any = None,
    checkpoint: Checkpoint = None,
    backend: Backend | None = None,
) -> xr.DataTree:
    """The probability that ``margin`` has been at or below 0 by each time.

    Parameters
    ----------
    margin : TensorVariable or str
        A variable with a value for each time, or its name. If it has further axes, any element
        failing is a failure.
    method : str or settings object
        Any method of ``estimate`` that draws samples.
    dim : str, optional
        The dimension that is time, if the margin has several.
    t : array_like, optional
        The times. By default they are that dimension's coordinates, or else 0, 1, 2 and so on.
    p_min : float
        The curve is followed toward early times down to about this probability.
    continuous : bool
        Whether the margin could also fail between the times. If so, a step that is too coarse
        gets a warning.
    max_evals : int, optional
        A strict cap for the whole curve.
    model, random_seed, chains, cores, progressbar, target_cov, executor, checkpoint, backend
        As in ``estimate``.
    posterior, fit
        As in ``estimate``. The model's own data count without either.

    Returns
    -------
    DataTree
        ``estimate`` and ``posterior`` along time; ``hazard``, the rate of failure given survival;
        and ``failure``, the model's variables given a failure at any time.
    """
    check_fraction("p_min", p_min)
    model = find_model(model)
    margin = find_variable(model, margin)
    timeline = Timeline(model, margin, dim, t)
    session = Session(
        "first_passage",
        timeline.g,
        model=model,
        method=method,
        random_seed=random_seed,
        chains=chains,
        cores=cores,
        progressbar=progressbar,
        max_evals=max_evals,
        target_cov=target_cov,
        executor=executor,
        checkpoint=checkpoint,
        backend=backend,
        posterior=posterior,
        fit=fit,
        options={"dim": dim, "p_min": p_min, "continuous": bool(continuous)},
    )
    if not session.method.draws_samples or session.g is not timeline.g:
        raise InputError(
            f'method="{session.method_name}" cannot tell when each failure happens here. Use '
            'method="auto".'
        )
    with session:
        function = session.function(given=[timeline.excess])
        horizons = Horizons(timeline, session.limit_state(function, np.zeros(len(timeline.times))))
        passage = session.run(
            lambda: in_stages(session, horizons, p_min), lambda: horizons.whole, CURVE_TARGETS
        )
        groups = _groups(session, horizons, passage)
    count = len(passage.stages)
    return session.finish(
        groups,
        f"The probability that {timeline.name} has been ≤ 0 by each time.",
        [*_warnings(timeline, passage), *(too_coarse(passage.stages) if continuous else ())],
        [
            *passage.whole.notes,
            *[f"The curve joins {count} estimates, up to ever earlier times."] * (count > 1),
        ],
        method_used=passage.whole.method,
        variable=name_in(model, margin),
    )


def _groups(session: Session, horizons: Horizons, passage: Passage) -> Groups:
    timeline, rng = horizons.timeline, session.rng
    pf, draws = joined(rng, passage, len(timeline.times))
    draws, coords = np.maximum(draws, TINY), {timeline.dim: timeline.times}
    cov = np.where((pf > 0) & bool(passage.stages), spread_of_draws(np.log(draws)), np.inf)
    groups = {
        "estimate": estimate_group(pf, cov, session.n_evals, coords),
        "posterior": posterior_group(draws, coords),
    }
    if not passage.stages:
        return groups
    ends = np.quantile(hazard_rates(pf, draws, timeline.elapsed), [0.025, 0.975], axis=0)
    rates = {"rate": hazard_rates(pf, pf, timeline.elapsed), "lower": ends[0], "upper": ends[1]}
    groups["hazard"] = xr.Dataset({name: (timeline.dim, x) for name, x in rates.items()}, coords)
    whole = session.groups_of(passage.whole, horizons.whole, weighted_numbers=0)
    groups |= {name: whole[name] for name in _OF_FAILURES if name in whole}
    for stage in passage.stages:
        groups |= as_part(f"until_step_{stage.last}", groups_of(rng, stage.estimate, None))
    return groups


def _warnings(timeline: Timeline, passage: Passage) -> list[StatusWarning]:
    warnings = list(passage.whole.warnings)
    for stage in passage.stages[1:]:
        place = f"Up to {timeline.dim} {shown(timeline.times[stage.last])}"
        warnings += [each.at(place) for each in stage.estimate.warnings]
    if passage.ran_out:
        reached = SERVED_SHARE * passage.stages[-1].estimate.pf
        message = (
            f"The cap was reached before the curve was followed below {reached:.1g}, so its "
            "earliest values are rough. Raise max_evals or p_min."
        )
        warnings.append(StatusWarning("max_evals", message))
    return warnings
