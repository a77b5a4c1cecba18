"""pf for each draw of a calibration."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.calibration.draws.calibration_draws import (
    Calibration,
    chain_efficiency,
    read_calibration,
)
from pymc_reliability.analyses.calibration.draws.draw_function import GraphDrawFunction
from pymc_reliability.analyses.calibration.draws.draw_space import DrawSpace
from pymc_reliability.analyses.calibration.draws.matching import calibration_group, match
from pymc_reliability.analyses.calibration.evidence import among_draws
from pymc_reliability.analyses.calibration.laws.draw_error import Support, with_draw_error
from pymc_reliability.analyses.per_draw import per_draw
from pymc_reliability.analyses.per_draw.margins import at_points
from pymc_reliability.analyses.per_draw.per_draw import PerDraw
from pymc_reliability.analyses.reweighting.densities import densities
from pymc_reliability.analyses.session.arguments import Checkpoint, Seed, TargetCov
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import posterior_around
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Backend
from pymc_reliability.graph.lookup import find_variable
from pymc_reliability.graph.model_function import GraphLimitState, model_function
from pymc_reliability.results.tree import (
    Groups,
    Naming,
    as_part,
    groups_of,
    reliability_index,
)

# Enough for a few per cent on every draw of a smooth problem.
DEFAULT_MAX_EVALS = 50_000
# One run serves many draws, so its error does not average out in their quantiles.
_TARGET_COV = 0.03
# Those that the notes give.
_QUANTILES = (0.05, 0.5, 0.95)
# A warning is due if more than this share of draws has a c.o.v. above the limit.
_POOR_SHARE, _POOR_COV = 0.03, 0.3
# A single run may stop at its share of the cap, or meet draws that cannot fail.
_EXPECTED = ("max_evals", "no_failures", "stalled", "max_levels", "heavy_weights")


def pf_posterior(
    g: Variable | str,
    posterior: Any,
    over: Variable | str | Sequence[Variable | str] | None = None,
    *,
    method: Any = "auto",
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
    """The probability that ``g ≤ 0`` for each posterior draw of some parameters.

    The spread between draws is what limited data leave unknown about pf. The simulation's own
    error is reported apart from it.

    Parameters
    ----------
    g : TensorVariable or str
        The limit state, or its name.
    posterior : DataTree, Dataset or path
        The calibration. Its likelihood is not evaluated.
    over : variable, str or sequence of them, optional
        The parameters to hold at each draw. By default, every calibrated variable that g
        depends on. Other calibrated inputs of g are held too, unless they follow from these.
    method, model, random_seed, chains, cores, progressbar, executor, checkpoint, backend
        As for :func:`estimate`.
    max_evals : int, optional
        A strict cap on evaluations of g for all draws together. By default 50,000, or a million
        for Monte Carlo and subset simulation.
    target_cov : float, None or "auto"
        The c.o.v. to aim at in each run, 0.03 by default. Draws with over 1.5 times this get
        further runs.

    Returns
    -------
    DataTree
        ``calibrated`` holds ``pf``, ``log10_pf``, ``beta`` and the simulation's ``cov`` on the
        calibration's own chains and draws. ``estimate`` and ``posterior`` describe their mean.
    """
    chosen = [over] if isinstance(over, str | Variable) else list(over or ())
    calibration = read_calibration(posterior)
    session = Session(
        "pf_posterior",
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
        options={"over": [getattr(x, "name", x) for x in chosen], "posterior": calibration.digest},
    )
    if target_cov == "auto" and session.target_cov:
        session.target_cov = _TARGET_COV
    if over is not None and not chosen:
        raise InputError("over is empty. Name at least one calibrated parameter, or leave it out.")
    parameters = list(dict.fromkeys(find_variable(session.model, x) for x in chosen))
    if absent := [str(x.name) for x in parameters if x not in calibration]:
        held = ", ".join(map(str, calibration.posterior.data_vars))
        raise InputError(f"The posterior does not hold {', '.join(absent)}. It holds {held}.")
    matching = match(session.model, session.g, calibration, parameters)
    function = GraphDrawFunction.of(
        session.model, session.g, matching.variables, matching.values, session.backend
    )
    name = function.function.name
    if not function.dim:
        raise InputError(
            f"Given {', '.join(matching.names)}, nothing in '{name}' is random, so pf is 0 or 1 "
            "for each draw. Name only the parameters in over, or use pmr.estimate."
        )

    # Chains that stand still repeat their draws.
    _, first, copies = np.unique(function.thetas, axis=0, return_index=True, return_inverse=True)
    found = session.run(
        lambda: _per_draw(session, function.select(first), matching.variables),
        lambda: _over_draws(session, function, np.arange(function.count)),
        most_targets=3,
    )
    found = replace(found, pf=found.pf[copies.ravel()], cov=found.cov[copies.ravel()])

    mean, support = _mean(session, calibration, found)
    groups = groups_of(session.rng, mean, None)
    groups |= _draw_groups(session, calibration, found, function, matching.names)
    for k, run in enumerate(found.runs):
        groups |= as_part(f"run_{k}", groups_of(session.rng, run, None))
    statistics = {"effective_draws": support.effective, "draw_cov": support.cov}
    groups["calibration"] = calibration_group(calibration, matching, statistics)

    notes = [*_spread_notes(found), *matching.notes]
    if parameters and (held_too := [x.name for x in matching.variables if x not in parameters]):
        notes.append(
            f"{', '.join(held_too)} went with each draw too, since the prior would ignore the data."
        )
    inherited = {s.status: s for run in found.runs for s in run.warnings}
    warnings = [warning for status, warning in inherited.items() if status not in _EXPECTED]
    return session.finish(
        groups,
        f"The probability that {name} ≤ 0 for each posterior draw of {', '.join(matching.names)}. "
        "The table is for its mean over the draws.",
        [*_coverage(found), *mean.warnings, *warnings, *matching.warnings],
        notes,
        method_used=found.approach,
        approximate=int(not session.method.draws_samples),
    )


def _over_draws(session: Session, function: GraphDrawFunction, draws: Array) -> GraphLimitState:
    """The limit state in which these draws are equally likely."""
    variables = function.function.given[: len(function.values)]
    coordinates = among_draws(session.model, DrawSpace(variables, function.select(draws).values))
    return session.limit_state(model_function(session.model, session.g, coordinates=coordinates))


def _per_draw(session: Session, function: GraphDrawFunction, variables: list[Variable]) -> PerDraw:
    method = session.method
    searches = method.design_point_tolerance is not None
    cap = session.max_evals or (DEFAULT_MAX_EVALS if searches else method.default_cap)
    if cap < 4 * per_draw.LEAST_RUN_EVALS:
        raise InputError(
            f"max_evals must be at least {4 * per_draw.LEAST_RUN_EVALS:,} for pf_posterior."
        )
    problem = Problem(at_points(function), cap, session.charge)

    solve = partial(session.solve, within=problem)
    if method.leaves_choice and (found := per_draw.exactly(function, solve, problem)):
        return found
    tolerance = 0.0 if session.fill else 1.5 * (session.target_cov or 0.15)
    if len(function.thetas) * per_draw.anchor_size(cap) <= cap:
        return per_draw.one_by_one(function, solve, cap // len(function.thetas))
    density = densities(session.model, [session.g], variables)
    # These methods follow a smooth g, which a mixture of draws is not.
    if density.obstacle or function.data or not method.supports_calibration:
        return per_draw.by_interpolation(session.rng, function, solve, problem, tolerance)
    return per_draw.by_reweighting(
        session.rng,
        function,
        density,
        partial(_over_draws, session, function),
        solve,
        problem,
        tolerance,
    )


def _mean(session: Session, calibration: Calibration, found: PerDraw) -> tuple[Estimate, Support]:
    pf, cov = float(found.pf.mean()), found.mean_cov
    shares = found.pf / found.pf.sum()
    support = Support(len(shares), shares @ shares, chain_efficiency(calibration, found.pf))
    if np.isinf(cov):
        draws = found.runs[0].posterior
    elif not session.method.draws_samples:  # no noise, and an error that cannot be measured
        draws, cov = np.minimum(pf * found.runs[0].posterior / found.runs[0].pf, 1.0), np.nan
    else:
        draws = posterior_around(session.rng, pf, cov, 30)
    points = found.runs[0].design_points
    mean = Estimate(found.approach, pf, cov, session.n_evals, draws, FailureSample.empty(0))
    mean = with_draw_error(session.rng, replace(mean, design_points=points), support)
    # What is in doubt in any run is in doubt in their mean.
    doubts = {d.warning.status: d for run in found.runs for d in run.doubts}
    inherited = (doubt for status, doubt in doubts.items() if status not in _EXPECTED)
    mean = replace(mean, statistics={}, doubts=(*mean.doubts, *inherited))
    return mean.widened(session.rng), support


def _draw_groups(
    session: Session,
    calibration: Calibration,
    found: PerDraw,
    function: GraphDrawFunction,
    names: list[str],
) -> Groups:
    root = session.model.root
    leading = {dim: calibration.posterior[dim].values for dim in ("chain", "draw")}
    naming = Naming("", [], dict, root.named_vars_to_dims, root.coords)  # type: ignore[arg-type]
    values = {
        "pf": found.pf,
        "log10_pf": np.log10(found.pf),
        "beta": reliability_index(np.minimum(found.pf, 1 - 2e-16)),
        "cov": found.cov,
    }
    groups = {
        "calibrated": replace(naming, dims={}).dataset(values, leading),
        "calibrated_values": naming.dataset(
            dict(zip(names, function.values, strict=True)), leading
        ),
    }
    return {key: group.assign_attrs(sample_dims=[*leading]) for key, group in groups.items()}


def _spread_notes(found: PerDraw) -> list[str]:
    low, middle, high = np.quantile(found.pf, _QUANTILES)
    return [
        f"Spread due to limited data: the 5%, 50% and 95% quantiles of pf over the draws are "
        f"{low:.3g}, {middle:.3g} and {high:.3g}. More data would narrow it.",
        f"Simulation error: a draw's pf has a c.o.v. of {np.median(found.cov):.2g} at the median, "
        f"from {len(found.runs)} runs ({found.approach}). More evaluations would lower it. The "
        "table's interval holds sampling error only, and not the spread.",
    ]


def _coverage(found: PerDraw) -> list[StatusWarning]:
    warnings = []
    unseen = np.isinf(found.cov)
    if unseen.mean() > _POOR_SHARE:
        message = (
            f"No failure was found for {unseen.mean():.0%} of the draws. Their pf is a rough upper "
            "bound and their cov is infinite. Check whether they can fail at all."
        )
        warnings.append(StatusWarning("no_failures", message))
    if (poor := np.mean((found.cov > _POOR_COV) & ~unseen)) > _POOR_SHARE:
        message = (
            f"For {poor:.0%} of the draws pf has a c.o.v. above {_POOR_COV}, so simulation error "
            "distorts the spread. Raise max_evals, or thin the posterior."
        )
        warnings.append(StatusWarning("poorly_covered", message))
    return warnings
