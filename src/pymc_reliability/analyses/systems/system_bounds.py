"""A system's modes, the bounds that they give, and its own pf, side by side."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.imprecise.approach import APPROACHES, only_fixed_intervals
from pymc_reliability.analyses.imprecise.nodes import imprecise_nodes
from pymc_reliability.analyses.parametric.problem import ParametricProblem
from pymc_reliability.analyses.random_sets.bounds import over_focal_boxes
from pymc_reliability.analyses.session.arguments import Checkpoint, Seed, TargetCov
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.analyses.systems.linearity import pull_one_way
from pymc_reliability.analyses.systems.mode_bounds.intervals import interval_bounds
from pymc_reliability.analyses.systems.mode_bounds.precise import precise_bounds
from pymc_reliability.analyses.systems.mode_bounds.random_sets import random_set_bounds
from pymc_reliability.analyses.systems.mode_bounds.result import SystemResult
from pymc_reliability.analyses.systems.nodes import system_of
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Backend
from pymc_reliability.graph.traversal import is_random

_INTERVALS = (
    "The least and the greatest probability that the system {name} fails, and that each of its "
    "modes does, under strong independence: each Interval is one fixed unknown, which the modes "
    "share."
)
_RANDOM_SETS = (
    "The least and the greatest probability that the system {name} fails, and that each of its "
    "modes does, under random-set independence: focal sets are drawn independently, unless a "
    "copula joins them, and nothing is assumed of where the inputs lie within them."
)
_COINCIDE = (
    "Strong and random-set independence give the same bounds here, since each imprecise input "
    "moves every mode in the same direction."
)
_MAY_DIFFER = (
    "Random-set independence gives bounds at least as wide as strong independence. They coincide "
    "if each imprecise input moves every mode in the same direction, which is not shown here."
)


def system_bounds(
    g: Variable | str,
    approach: str = "auto",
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
    """Each mode's pf, the Fréchet and Ditlevsen bounds that they give, and the system's own pf.

    A mode that is linear in normal variables is found in closed form. With imprecise inputs
    every probability is a range.

    Parameters
    ----------
    g : TensorVariable or str
        A system made by :func:`series`, :func:`parallel` or :func:`k_out_of_n`, or its name.
    approach : {"auto", "augmented", "double_loop", "random_set"}
        How to read imprecise inputs, as in :func:`bounds`.
    max_evals : int, optional
        A strict cap for the system and all its modes together. Without it, each estimate has
        its own default cap.
    method, model, random_seed, chains, cores, progressbar
        As in :func:`estimate`.
    target_cov, executor, checkpoint, backend
        As in :func:`estimate`. The target holds for each estimate.
    posterior, fit
        As in ``estimate``. The model's own data count without either.

    Returns
    -------
    DataTree
        The system's own pf in ``estimate`` and ``posterior``, and each mode's in ``modes``.
        ``system_bounds`` holds ``frechet`` by ``side``; ``ditlevsen`` too for a precise series
        system; and ``frechet_exact`` where intervals are fixed unknowns. The attribute
        ``independence`` says what was assumed of the inputs.

    References
    ----------
    .. [1] Fetz (2009), "Credal sets and reliability bounds for series systems", slides. They give
       the Fréchet bounds by intervals and exactly, under both kinds of independence.
    """
    if approach not in APPROACHES:
        raise InputError(f"approach must be one of {APPROACHES}, not {approach!r}.")
    session = Session(
        "system_bounds",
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
        options={"approach": approach},
    )
    name = session.g.name or "g"
    if (structure := system_of(session.g)) is None:
        raise InputError(
            f"'{name}' is not a system, so it has no modes. Make it with pmr.series, pmr.parallel "
            "or pmr.k_out_of_n."
        )
    nodes = imprecise_nodes(session.model, [session.g])
    fixed_unknowns = only_fixed_intervals(session.model, session.g)
    random_sets = approach == "random_set" or (approach == "auto" and not fixed_unknowns)
    question = f"The probability that the system {name} fails, and that each of its modes does."
    if nodes:
        question = (_RANDOM_SETS if random_sets else _INTERVALS).format(name=name)

    def analysis() -> SystemResult:
        result = SystemResult(session, structure)
        if not nodes:
            precise_bounds(result)
        elif random_sets:
            random_set_bounds(result)
        else:
            interval_bounds(result, approach)
        return result

    def domain() -> LimitState:
        if not nodes:
            return session.limit_state(session.function())
        if random_sets:
            return over_focal_boxes(session)
        return ParametricProblem(session, session.g, None).over_ranges()

    result = session.run(analysis, domain, most_targets=6)
    if nodes:
        _compare_independences(result, nodes)
    result.weigh_modes()
    return session.finish(result.groups, question, result.warnings, result.notes, **result.attrs)


def _compare_independences(result: SystemResult, nodes: list[Variable]) -> None:
    """The two coincide if every focal box has its least and greatest g at the same two corners."""
    session = result.session
    plain = not any(is_random(x) for node in nodes for x in ancestors(node.owner.inputs))
    coincide = False
    if plain:
        function = session.function(given=nodes)
        coincide = pull_one_way(function, *(np.ones(x.type.shape) for x in function.placeholders))
    result.attrs["independences_coincide"] = int(coincide)
    result.notes.append(_COINCIDE if coincide else _MAY_DIFFER)
