"""The distribution of a capacity or a demand, far into its tail."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.curves.curve import CurveEstimate
from pymc_reliability.analyses.curves.groups import curve_groups
from pymc_reliability.analyses.curves.tracing.budget import (
    CURVE_TARGETS,
    P_MIN,
    cov_limit,
    curve_budget,
    from_nodes,
)
from pymc_reliability.analyses.curves.tracing.tail_runs import tail_curve
from pymc_reliability.analyses.curves.tracing.tail_stages import tail_in_stages
from pymc_reliability.analyses.session.arguments import Checkpoint, Seed, TargetCov
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.checks import check_fraction
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.levels.settings import LevelSettings
from pymc_reliability.estimators.susi.family import Family
from pymc_reliability.graph.backends.batched import Backend
from pymc_reliability.graph.cache import cached
from pymc_reliability.graph.model_function import GraphLimitState

# Enough for one small run to show the range of values.
_SCOUTING_EVALS = 5000


def tail_cdf(
    x: Variable | str,
    method: Any = "auto",
    *,
    p_min: float = P_MIN,
    tail: Literal["lower", "upper"] = "lower",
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
    """The distribution of ``x``, from its body down to a tail probability of ``p_min``.

    Parameters
    ----------
    x : TensorVariable or str
        A scalar variable of the model, such as a capacity, or its name.
    method : str or settings object
        ``"subset"`` and ``pmr.Subset(...)`` read the whole tail from the samples of subset
        simulation. Any other method of ``estimate`` is run at a series of values.
    p_min : float
        How far to follow the tail. Keep it below a twentieth of the least pf that you will
        work out from the result.
    tail : {"lower", "upper"}
        P(x ≤ value), for a capacity, or P(x ≥ value), for a demand.
    max_evals : int, optional
        A strict cap for the whole tail.
    target_cov : float, None or "auto"
        As in ``estimate``, at each of those values. For subset simulation it is the c.o.v. to
        reach at ``p_min``, and ``"auto"`` makes ``chains`` runs.
    model, random_seed, chains, cores, progressbar, executor, checkpoint, backend
        As in ``estimate``.
    posterior, fit
        As in ``estimate``. The model's own data count without either.

    Returns
    -------
    DataTree
        A curve like that of ``pf_curve``, whose ``pf`` is the tail probability.

    See Also
    --------
    integrate : pf under any load, or against any capacity.
    lifetime : pf year by year.

    References
    ----------
    .. [1] Blandfort (2021), "Subset Simulation and Interpolation", doctoral thesis, Algorithm 3.
    """
    check_fraction("p_min", p_min)
    if tail not in ("lower", "upper"):
        raise InputError(f'tail must be "lower" or "upper", not {tail!r}.')
    session = Session(
        "tail_cdf",
        x,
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
        options={"p_min": p_min, "tail": tail},
    )
    name, sign = session.g.name or "x", 1 if tail == "lower" else -1
    with session:
        limit_state = _margin(session, sign)
        family = Family(limit_state.at, (-np.inf, np.inf), name, sign=-sign)
        analysis = partial(_falling, session, family, p_min, target_cov != "auto")
        estimate = session.run(analysis, lambda: limit_state, CURVE_TARGETS)
    if tail == "lower":
        estimate = replace(estimate, curve=estimate.curve.mirrored())
    return session.finish(
        curve_groups(session.rng, estimate, name, session.n_evals),
        f"The probability that {name} is at {'most' if tail == 'lower' else 'least'} each value.",
        estimate.warnings,
        estimate.notes,
        method_used=estimate.method,
        limit_state=name,
    )


def _margin(session: Session, sign: int) -> GraphLimitState:
    """How far x is from a level, written in the graph so that its branches and modes are kept."""

    def build() -> tuple[Variable, Variable]:
        level = pytensor.shared(np.zeros(()))
        margin = session.g - level if sign > 0 else level - session.g
        margin.name = session.g.name
        return margin, level

    margin, level = cached(session.model, (_margin, session.g, sign), [session.g], build)
    return session.limit_state(session.function(margin, [level]), 0.0)


def _falling(
    session: Session, family: Family, p_min: float, explicit_target: bool
) -> CurveEstimate:
    method, budget = session.method, curve_budget(session)
    if (settings := method.level_settings) is not None:
        if settings.robust:
            raise InputError(
                'Subset(robust=True) gives one pf, not a tail. Use method="importance", which also '
                "looks for regions by widening the inputs."
            )
        budget = budget if explicit_target else replace(budget, target_cov=None)
        return tail_curve(session.rng, family, settings, budget, p_min)
    if method.supports_calibration:  # and so gives g at each of its failures
        return tail_in_stages(session, family, budget, p_min, cov_limit(session, explicit_target))
    eval_budget = min((budget.max_evals or 0) // 5, _SCOUTING_EVALS)
    scouting = replace(budget, chains=1, max_evals=eval_budget, target_cov=None, fill=False)
    start, end = tail_curve(
        session.rng, family, LevelSettings(probe=False), scouting, p_min
    ).curve.y[[0, -1]]
    family = replace(family, span=(start, end))
    estimate = from_nodes(session, family, p_min, explicit_target, direction=-1)
    note = "A small run of subset simulation chose the range of values."
    if (lowest := np.exp(estimate.curve.log_q[-1])) > 3 * p_min:
        note += f" The tail reaches down to {lowest:.2g} only; lower p_min to see more of it."
    return replace(estimate, notes=(note, *estimate.notes))
