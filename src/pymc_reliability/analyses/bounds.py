"""Lower and upper pf for a model with imprecise inputs."""

from collections.abc import Mapping
from typing import Any, Literal

import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_reliability.analyses.session import Checkpoint, Seed, Session, TargetCov
from pymc_reliability.errors import InputError
from pymc_reliability.graph.batched import Backend
from pymc_reliability.inputs.imprecise import IntervalRV, imprecise_nodes

APPROACHES = ("auto", "random_set", "augmented", "double_loop")


def bounds(
    g: Variable | str,
    approach: Literal["auto", "random_set", "augmented", "double_loop"] = "auto",
    *,
    confirm: bool = True,
    images: Literal["auto", "enclosure", "search", "vertices"] = "auto",
    monotone: Mapping[Variable | str, Any] | None = None,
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
    """The least and the greatest probability that ``g ≤ 0`` which the inputs allow."""
    if approach not in APPROACHES:
        raise InputError(f"approach must be one of {APPROACHES}, not {approach!r}.")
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
        options={"approach": approach, "confirm": confirm},
    )
    session.refuse_data("bounds")
    nodes = imprecise_nodes(session.model, [session.g])
    only_intervals = bool(nodes) and all(isinstance(x.owner.op, IntervalRV) for x in nodes)
    if approach == "random_set" or (approach == "auto" and not only_intervals):
        raise NotImplementedError
    from pymc_reliability.analyses.parametric import parametric_bounds

    return parametric_bounds(session, approach, confirm)
