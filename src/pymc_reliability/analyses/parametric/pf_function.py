"""pf as a function of a model's Interval nodes, from one simulation (Yuan et al. 2021)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.parametric.augmented.integral import (
    AugmentedRun,
    augmented_part,
    augmented_space_integral,
    estimate_at,
    few_samples,
)
from pymc_reliability.analyses.parametric.augmented.stored_function import function_groups
from pymc_reliability.analyses.parametric.extremes.search import LEAST_GUIDE_EVALS
from pymc_reliability.analyses.parametric.problem import ParametricProblem
from pymc_reliability.analyses.reweighting.reweighted import Reweighted
from pymc_reliability.analyses.session.arguments import Checkpoint, Seed, TargetCov
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Backend
from pymc_reliability.results.tree import WEIGHTED_NUMBERS, estimate_group, posterior_group

# Bounds the time that the marginal density takes.
_MOST_SAMPLES = 100_000


def pf_function(
    g: Variable | str,
    method: Any = "auto",
    *,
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
    """pf as a function of the ``Interval`` nodes, which :func:`pf_at` then evaluates.

    The intervals are sampled along with the inputs, and the failures are reweighted to each
    value. So an interval must be a parameter of distributions, and not enter ``g`` directly.

    Parameters
    ----------
    g : TensorVariable or str
        The limit state, or its name.
    method : str or settings object
        As in :func:`estimate`, but for FORM and SORM, which draw no samples.
    target_cov : float, None or "auto"
        Sampling goes on until the corners of the box reach this c.o.v., or to ``max_evals``.
    model, random_seed, chains, cores, progressbar, max_evals, executor, checkpoint, backend
        As in :func:`estimate`.
    posterior, fit
        As in ``estimate``. The model's own data count without either.

    Returns
    -------
    DataTree
        ``estimate`` and ``posterior`` are for the centre of the box. ``function`` holds the
        samples, and ``slices`` and ``surfaces`` hold pf along one and two hyper-parameters.

    References
    ----------
    .. [1] Yuan et al. (2021), on bounds of pf by the augmented space integral, equations 9, 12, 17
       and 23.
    """
    session = Session(
        "pf_function",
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
    )
    with session:
        problem = ParametricProblem(session, session.g, session.max_evals)
        if problem.obstacle:
            raise InputError(
                f"pf_function reweights samples, which cannot be done: {problem.obstacle}. "
                'pmr.bounds with approach="double_loop" needs no reweighting, and if there is '
                "just one Interval, pmr.pf_curve with given= and span= gives pf along it."
            )
        box = problem.hyper.cut()
        probes = np.concatenate([box.centre[None], box.vertices(session.rng)])

        def analysis() -> tuple[list[AugmentedRun], Reweighted]:
            runs, function = _simulate(problem, probes)
            if session.is_learning and len(function):  # its surrogate must serve the corners too
                order = np.argsort(function.at(probes).pf)
                for corner in probes[order[[0, -1]]]:
                    problem.run(corner, np.inf)
            return runs, function

        runs, function = session.run(analysis, problem.over_ranges, most_targets=3)
    function = function.thinned(
        session.rng, WEIGHTED_NUMBERS // max(function.x.shape[1], 16), probes
    )
    centre = estimate_at(session.rng, replace(runs[-1], function=function), box.centre)

    groups = {
        "estimate": estimate_group(centre.pf, centre.cov, session.n_evals).assign_attrs(
            pf_is_upper_bound=int(not centre.found_failure)
        ),
        "posterior": posterior_group(centre.posterior),
        **function_groups(problem, function),
    }
    for label, run in zip(("augmented", "augmented_more"), runs, strict=False):
        groups |= augmented_part(problem, label, run)
    warnings = [
        *runs[-1].warnings,
        *few_samples(problem, function, probes, "Use pmr.bounds for the extremes"),
    ]
    if centre.found_failure:
        cap = session.max_evals or session.method.default_cap
        warnings += session.budget(cap).missed_target(centre.cov)
    names = ", ".join(x.name for x in problem.hyper.nodes)
    question = (
        f"The probability that {problem.function.name} ≤ 0 as a function of {names}. This is its "
        "value at the centre of their ranges, not a bound; pmr.pf_at gives any other."
    )
    return session.finish(groups, question, warnings, _notes(runs[-1], function, probes))


def _simulate(problem: ParametricProblem, probes: Array) -> tuple[list[AugmentedRun], Reweighted]:
    """A run's target is for the mean of pf over the box. If the corners need more, a second."""
    session, first = problem.session, augmented_space_integral(problem, np.inf, _MOST_SAMPLES)
    assert first.function is not None
    found, target = first.function.at(probes), session.target_cov
    worst = found.cov[found.pf > 0].max(initial=0.0)
    room = (session.max_evals or session.method.default_cap) - session.n_evals
    if (
        target is None
        or worst <= target
        or room < max(LEAST_GUIDE_EVALS, first.estimate.n_evals / 2)
    ):
        return [first], first.function
    with problem.session.aiming_at(max(0.9 * first.estimate.cov * target / worst, 1e-6)):
        second = augmented_space_integral(problem, room, _MOST_SAMPLES)
    assert second.function is not None
    runs = [first, second]
    sizes = [run.estimate.sample.n_families for run in runs]
    if first.estimate.method != second.estimate.method or first.warnings:
        return runs, second.function
    return runs, Reweighted.pooled([first.function, second.function], sizes)


def _notes(run: AugmentedRun, function: Reweighted, probes: Array) -> list[str]:
    if not len(function):
        return ["The bound is on the mean of pf over the box; a small part of it may be worse."]
    assert run.marginal_density is not None
    found = function.at(probes)
    return [
        f"At the corners that were tried pf runs from {found.pf.min():.3g} to "
        f"{found.pf.max():.3g}, with a c.o.v. of up to {found.cov.max():.2g}.",
        f"The marginal density has {run.marginal_density.closed_forms} factors in closed form and "
        f"{run.marginal_density.quadratures} by quadrature.",
    ]
