"""pf as a function of one input's value."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.curves.curve import CurveEstimate
from pymc_reliability.analyses.curves.groups import curve_groups
from pymc_reliability.analyses.curves.integration.cells import masses
from pymc_reliability.analyses.curves.tracing.budget import (
    CURVE_TARGETS,
    P_MIN,
    curve_budget,
    from_nodes,
)
from pymc_reliability.analyses.curves.tracing.held_input import (
    HeldInput,
    hold_input,
    refuse_calibrated_source,
)
from pymc_reliability.analyses.curves.tracing.susi_curve import susi
from pymc_reliability.analyses.session.arguments import Checkpoint, Seed, TargetCov
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.checks import check_fraction
from pymc_reliability.core.limit_state import OverRanges
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.susi.family import Family
from pymc_reliability.graph.backends.batched import Backend
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.lookup import find_model, find_variable
from pymc_reliability.graph.model_function import ModelFunction

# The default span leaves out a probability of 1e-12 on either side.
_SPAN_SCORE = 7.0


def pf_curve(
    g: Variable | str,
    method: Any = "auto",
    *,
    given: Variable | str,
    span: Sequence[float] | None = None,
    p_min: float = P_MIN,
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
    """The probability that ``g ≤ 0`` given one input's value, over a range of that value.

    Parameters
    ----------
    g : TensorVariable or str
        The limit state, or its name.
    method : str or settings object
        ``"subset"`` or ``pmr.Subset(...)`` is Subset Simulation Interpolation, in which each run
        traces the whole curve. Any other method of ``estimate`` is run at a series of nodes.
    given : TensorVariable or str
        A scalar random variable that is independent of the other inputs, a ``pm.Data`` value such
        as time, or one element of either, as in ``x[0]``. It may be an integer variable.
    span : (low, high), optional
        The range of values. For a random variable, all but 1e-12 of either tail by default.
    p_min : float
        No effort goes into the part of the curve below this probability.
    max_evals : int, optional
        A strict cap for the whole curve; by default four times that of ``estimate``.
    target_cov : float, None or "auto"
        As in ``estimate``, for every node.
    model, random_seed, chains, cores, progressbar, executor, checkpoint, backend
        As in ``estimate``.
    posterior, fit
        As in ``estimate``. The model's own data count without either.

    Returns
    -------
    DataTree
        ``estimate`` and ``posterior`` on a regular grid, along a dimension named after ``given``;
        the simulated ``nodes``; and the ``staircases`` between which a monotone curve lies.

    See Also
    --------
    integrate : pf under any distribution of the input, from this result.

    References
    ----------
    .. [1] Blandfort (2021), "Subset Simulation and Interpolation", doctoral thesis, Algorithm 2.
    """
    check_fraction("p_min", p_min)
    variable = find_variable(find_model(model), given)
    session = Session(
        "pf_curve",
        g,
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
        options={"p_min": p_min},
    )
    held = hold_input(session.model, session.g, variable)
    ends = _as_span(span, held)
    session.options |= {"given": held.name, "span": ends}

    def family() -> Family:
        return Family(
            session.limit_state(held_function(), ends[0]).at, ends, held.name, held.integer
        )

    @cache
    def held_function() -> ModelFunction:
        session.refuse_varying(held.whole)
        refuse_calibrated_source(held, session.evidence.coordinates.variables)
        return session.function(held.g, [held.scalar])

    def analysis() -> CurveEstimate:
        if (settings := session.method.level_settings) is None:
            mass = held.law and partial(_mass, *held.law)
            return from_nodes(session, family(), p_min, target_cov != "auto", mass)
        if settings.robust:
            raise InputError(
                'Subset(robust=True) gives one pf, not a curve. Use method="auto", which also '
                "looks for regions by widening the inputs."
            )
        return susi(session.rng, family(), settings, curve_budget(session), p_min)

    estimate = session.run(
        analysis, lambda: _over_span(session, held_function(), held.integer, ends), CURVE_TARGETS
    )
    notes = list(estimate.notes)
    if held.children:
        notes.append(f"The distribution of {', '.join(held.children)} follows {held.name}.")
    return session.finish(
        curve_groups(session.rng, estimate, held.name, session.n_evals),
        f"The probability that {held.g.name or 'g'} ≤ 0, given the value of {held.name}.",
        estimate.warnings,
        notes,
        method_used=estimate.method,
        family=held.law[0].name if held.law else "",
    )


def _over_span(
    session: Session, function: ModelFunction, integer: bool, ends: tuple[float, float]
) -> OverRanges:
    def g(u: Array, y: Array) -> Array:
        [placeholder] = function.placeholders
        values = (y.round() if integer else y)[:, 0].astype(placeholder.dtype)
        return function.batched(u, values, backend=session.backend)[0]

    return OverRanges(g, function.dim, function.law, np.array(ends[:1]), np.array(ends[1:]))


def _mass(law: Law, params: list[Array], cuts: Array) -> Array:
    return masses(*law.tails(cuts, *params))


def _as_span(span: Any, held: HeldInput) -> tuple[float, float]:
    if span is None:
        if held.law is None:
            raise InputError(
                f"'{held.name}' has no fixed distribution to take a range from. Give "
                "span=(low, high)."
            )
        span = held.law[0].quantile(np.array([-_SPAN_SCORE, _SPAN_SCORE]), *held.law[1])
    try:
        low, high = map(float, span)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"span must be two finite numbers, the lower first, not {span!r}.")
    if held.integer and not (low.is_integer() and high.is_integer()):
        raise InputError(
            f"'{held.name}' holds integers, so span must too, not {span!r}. For a continuous "
            "value, give pm.Data a float such as 0.0."
        )
    return low, high
