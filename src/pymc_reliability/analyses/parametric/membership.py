"""The membership function of pf, for a model with fuzzy parameters."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from pymc_reliability.analyses.parametric.bounds import how_found
from pymc_reliability.analyses.parametric.extremes.cut_ends import (
    End,
    end_groups,
    nested,
    reported_as_zero,
    warnings_of_ends,
)
from pymc_reliability.analyses.parametric.extremes.search import ExtremeSearch
from pymc_reliability.analyses.parametric.intervening.fitting import Fit, Fitter
from pymc_reliability.analyses.parametric.problem import ParametricProblem
from pymc_reliability.analyses.session.arguments import Checkpoint, Seed, TargetCov
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError, ReliabilityError
from pymc_reliability.graph.backends.batched import Backend
from pymc_reliability.results.tree import BOUND_COORDS, BOUNDS, Groups

_APPROACHES = ("auto", "intervening", "linear", "double_loop")


class Cuts(NamedTuple):
    """``ends`` holds the lower and the upper end of each cut in turn."""

    approach: str
    ends: list[End]
    groups: Groups
    warnings: list[StatusWarning]
    notes: list[str]


def membership(
    g: Variable | str,
    alphas: ArrayLike = (0.0, 0.25, 0.5, 0.75, 1.0),
    approach: Literal["auto", "intervening", "linear", "double_loop"] = "auto",
    *,
    method: Any = "auto",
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
    """Nested α-cuts of pf, where each ``Fuzzy`` node is one fixed unknown.

    Parameters
    ----------
    g : TensorVariable or str
        The limit state, or its name. An ``Interval`` counts as the same range at every α.
    alphas : array_like
        Levels from 0, the closed support, to 1, the core. They are sorted.
    approach : {"auto", "intervening", "linear", "double_loop"}
        ``"intervening"`` and ``"linear"`` extrapolate from one run, and are approximate.
        ``"auto"`` locates the extremes with the first of these and simulates at each.
        ``"double_loop"`` searches each cut with a run at every point.
    method, model, random_seed, chains, cores, progressbar, executor, checkpoint, backend
        As in :func:`estimate`.
    max_evals : int, optional
        A strict cap for all cuts together.
    target_cov : float, None or "auto"
        As in :func:`estimate`, for each run.
    posterior, fit
        As in ``estimate``. The model's own data count without either.

    Returns
    -------
    DataTree
        ``estimate`` and ``posterior`` by ``alpha`` and ``bound``, and in ``extremes`` the nodes'
        values at each end. After ``"auto"``, ``surrogate`` shows how far off the surrogate was.

    References
    ----------
    .. [1] Valdebenito, Beer, Jensen, Chen and Wei (2020), "Fuzzy failure probability estimation
       applying intervening variables". Equations 6 and 7 are the cuts, and 8 to 20 the surrogate.
    """
    if approach not in _APPROACHES:
        raise InputError(f"approach must be one of {_APPROACHES}, not {approach!r}.")
    levels = _as_levels(alphas)
    session = Session(
        "membership",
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
        options={"approach": approach, "alphas": levels.tolist()},
    )
    with session:
        problem = ParametricProblem(session, session.g, session.max_evals, fuzzy=True)
        coords = {"alpha": levels, **BOUND_COORDS}
        approximate = approach in ("intervening", "linear")
        find_cuts = partial(_approximate if approximate else _simulated, problem, levels, approach)
        cuts = session.run(find_cuts, problem.over_ranges, most_targets=4)
    ordered = nested([*cuts.ends[::2], *cuts.ends[::-2]])
    ends = [end for i in range(len(levels)) for end in (ordered[i], ordered[-1 - i])]

    places = [(alpha, bound) for alpha in levels for bound in BOUNDS]
    groups = end_groups(problem, ends, coords, [f"{b}_at_{alpha:.12g}" for alpha, b in places])
    groups |= cuts.groups
    labels = [f"The {bound} end at α = {alpha:g}" for alpha, bound in places]
    question = (
        f"{'Approximate α' if approximate else 'α'}-cuts of the probability that "
        f"{problem.function.name} ≤ 0: its least and greatest value when each fuzzy parameter is "
        "one fixed unknown within its own α-cut."
    )
    return session.finish(
        groups,
        question,
        [*cuts.warnings, *warnings_of_ends(labels, ends)],
        cuts.notes,
        approach=cuts.approach,
        approximate=int(approximate or not problem.draws_samples),
    )


def _as_levels(alphas: Any) -> Array:
    try:
        levels = np.atleast_1d(np.asarray(alphas, dtype=float))
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if levels.ndim > 1 or not levels.size or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"alphas must be one or more numbers from 0 to 1, not {alphas!r}.")
    return np.unique(levels)


def _approximate(problem: ParametricProblem, levels: Array, approach: str) -> Cuts:
    reference = problem.hyper.cut(1).centre
    problem.limit_state(reference)  # refuses a model with no random input
    fitter = Fitter(problem, approach, reference)
    estimate = problem.run(reference, problem.left - fitter.cost)
    if (fit := fitter.fit(estimate)) is None:
        cause = "found no failures, or nothing else" if fitter.by_score else "has no design point"
        raise ReliabilityError(
            f'approach="{approach}" needs the sensitivities of pf at the core, but the run there '
            f'{cause}. Use approach="auto".'
        )
    rng = problem.session.rng
    ends = [fit.end(rng, problem.hyper.cut(alpha), side) for alpha in levels for side in (-1, 1)]
    notes = [
        f'These cuts are approximate: the "{fit.name}" surrogate extrapolates from one run at the '
        "core and cannot measure its own error, so the posterior has a nominal width. Check them "
        'with approach="auto".'
    ]
    if fit.name != approach:
        notes.append("g has no slope at the inputs' means, so it gave no intervening variables.")
    groups = problem.part("core", reference, estimate)
    return Cuts(fit.name, ends, groups, list(estimate.warnings), notes)


def _simulated(problem: ParametricProblem, levels: Array, approach: str) -> Cuts:
    rng, core = problem.session.rng, problem.hyper.cut(1)
    boxes = [problem.hyper.cut(alpha) for alpha in levels]
    search = ExtremeSearch(problem, double_loop=approach == "double_loop" or bool(problem.obstacle))
    # A cut that is one point takes one run, and any other takes a search for each end.
    searches = 2 * sum(bool(box.size) for box in boxes)
    search.survey(problem.left * min(1 / (searches + 2), 0.15) if searches else 0)

    wants_fit = approach == "auto" and searches and problem.function.dim
    fitter = Fitter(problem, "intervening", core.centre) if wants_fit else None
    if fitter and fitter.cost > problem.left / (searches + 1) / 2:
        fitter = None
    centre, fit = None, None
    if fitter or not boxes[-1].size:
        evals = problem.left / (searches + 1) - (fitter.cost if fitter else 0)
        centre = search.end(replace(core, lower=core.centre, upper=core.centre), 1, evals)
        fit = fitter and fitter.fit(centre.estimate)

    ends, guesses = [], []
    for box in boxes:
        for side in (-1, 1):
            guesses.append(fit.locate(rng, box, side) if fit else None)
            if box.size:
                ends.append(search.end(box, side, problem.left / searches, guesses[-1]))
                searches -= 1
                continue
            assert centre is not None
            unseen = side < 0 and not centre.estimate.found_failure
            ends.append(
                replace(centre, estimate=reported_as_zero(centre.estimate)) if unseen else centre
            )
    notes = [how_found(search, confirm=True)] if boxes[0].size else []
    groups: Groups = {}
    if fit:
        groups["surrogate"], verdict = _comparison(fit, guesses, ends, levels)
        notes = [verdict, *notes[: not search.reweights]]
    used = "double_loop" if boxes[0].size and not search.reweights else approach
    return Cuts(used, ends, groups, [], notes)


def _comparison(
    fit: Fit, guesses: list[Any], ends: list[End], levels: Array
) -> tuple[xr.Dataset, str]:
    """The surrogate's own cuts, beside the simulated ones."""
    pf = np.array([fit.pf(point) for point in guesses])
    with np.errstate(all="ignore"):
        ratio = pf / [end.estimate.pf for end in ends]
        factor = np.fmax(np.fmax(ratio, 1 / ratio), 1.0)
    worst = int(np.argmax(factor))
    verdict = (
        f'The "{fit.name}" surrogate guided the search for the extremes, and each was simulated. '
        f"The surrogate was off by a factor of up to {factor[worst]:.3g}, at the "
        f"{BOUNDS[worst % 2]} end of α = {levels[worst // 2]:g}."
    )
    variables = {"pf": pf, "ratio": ratio}
    group = xr.Dataset(
        {name: (("alpha", "bound"), value.reshape(-1, 2)) for name, value in variables.items()},
        {"alpha": levels, "bound": BOUNDS},
        {"surrogate": fit.name, "approximate": 1},
    )
    return group, verdict
