"""Lower and upper pf for a model with imprecise inputs."""

from collections.abc import Mapping
from typing import Any, Literal

import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.imprecise.approach import APPROACHES, only_fixed_intervals
from pymc_reliability.analyses.parametric.bounds import parametric_bounds
from pymc_reliability.analyses.random_sets.bounds import over_focal_boxes, random_set_pair
from pymc_reliability.analyses.random_sets.images.options import ImageOptions
from pymc_reliability.analyses.session.arguments import Checkpoint, Seed, TargetCov
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.analyses.systems.focal_boxes.system_pair import system_pair
from pymc_reliability.analyses.systems.nodes import system_of
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Backend
from pymc_reliability.graph.lookup import find_limit_state, find_model


def bounds(
    g: Variable | str,
    approach: Literal["auto", "random_set", "augmented", "double_loop"] = "auto",
    *,
    confirm: bool = True,
    images: Literal["auto", "enclosure", "search", "vertices", "monotone"] = "auto",
    monotone: Mapping[Variable | str, Any] | None = None,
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
    """The least and the greatest probability that ``g ≤ 0`` which the imprecise inputs allow.

    Parameters
    ----------
    g : TensorVariable or str
        The limit state, a scalar variable of the model, or its name.
    approach : {"auto", "random_set", "augmented", "double_loop"}
        With ``"random_set"``, imprecise nodes range over their focal sets sample by sample. With
        ``"augmented"`` and ``"double_loop"``, each ``Interval`` is one fixed unknown, which gives
        narrower bounds. ``"auto"`` takes that second reading if the only imprecise nodes are
        intervals with fixed ends, and otherwise the first.
    confirm : bool
        For fixed unknowns: estimate each extreme afresh at the place where it was found.
    images : {"auto", "enclosure", "search", "vertices", "monotone"}
        For random sets: how to find the least and the greatest g over a focal box. Only
        ``"enclosure"`` proves them. ``"auto"`` uses it where the graph allows, and else
        ``"search"``. The last two hold only if g is monotone in each imprecise input.
    monotone : mapping, optional
        For random sets: imprecise nodes, or their names, each with 1 if g rises with it and -1
        if g falls. With all of them declared, a box costs one evaluation.
    method, chains, target_cov
        As in :func:`estimate`, for each bound.
    model, random_seed, cores, progressbar, executor, checkpoint, backend
        As in :func:`estimate`.
    max_evals : int, optional
        A strict cap on evaluations of g for both bounds together. An enclosure counts as two.
    posterior, fit
        As in ``estimate``. The model's own data count without either.

    Returns
    -------
    DataTree
        ``estimate`` and ``posterior`` have a dimension ``bound``, and the bounds never cross.
        For random sets the attributes ``image_method`` and ``images_proved`` say how the images
        were found, and ``exceedance`` bounds P(g ≤ threshold) for other thresholds.

    References
    ----------
    .. [1] Alvarez, Uribe and Hurtado (2018), "Estimation of the lower and upper bounds on the
       probability of failure using subset simulation and random set theory", equations 6 and 9 to
       12, for random sets.
    .. [2] Yuan et al. (2021), on bounds of pf by the augmented space integral, equations 9 to 11,
       for fixed unknowns.
    """
    if not isinstance(approach, str) or approach not in APPROACHES:
        raise InputError(f"approach must be one of {APPROACHES}, not {approach!r}.")
    model = find_model(model)
    image_options = ImageOptions.parse(model, images, monotone)
    fixed_unknowns = only_fixed_intervals(model, find_limit_state(model, g))
    random_set = approach == "random_set" or (approach == "auto" and not fixed_unknowns)
    if not random_set and (image_options.method != "auto" or image_options.declared):
        raise InputError(
            "images= and monotone= are about focal boxes, but each Interval is being read as one "
            'fixed unknown. Leave them out, or pass approach="random_set".'
        )
    session = Session(
        "bounds",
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
        options={"approach": approach}
        | (image_options.as_dict() if random_set else {"confirm": confirm}),
    )
    if not random_set:
        return parametric_bounds(session, approach, confirm)
    find_pair = random_set_pair if system_of(session.g) is None else system_pair
    pair = session.run(
        lambda: find_pair(session, session.g, session.max_evals, image_options, curves=True),
        lambda: over_focal_boxes(session),
        most_targets=2,
    )
    question = (
        f"Random-set bounds on the probability that {session.g.name or 'g'} ≤ 0: each "
        "imprecise input may lie anywhere in its focal set, sample by sample."
    )
    return session.finish(
        pair.groups(session),
        question,
        pair.warnings,
        pair.notes,
        approach="random_set",
        **pair.attrs,
    )
