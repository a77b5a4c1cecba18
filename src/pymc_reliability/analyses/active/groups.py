"""The record of learning as groups of a result tree. docs/results.md describes them."""

import numpy as np
import xarray as xr

from pymc_reliability.analyses.active.learner import Learner
from pymc_reliability.analyses.active.verdict import Verdict, between_checked
from pymc_reliability.core.arrays import Array
from pymc_reliability.results.tree import Groups, free_name
from pymc_reliability.solvers.surrogates.surrogate import Surrogate


def learning_groups(learner: Learner, verdict: Verdict) -> Groups:
    groups = {"learning": _rounds(learner, verdict)}
    names: set[str] = set()
    for surrogate in learner.stand_in.surrogates.values():
        names.add(name := free_name(surrogate.solver.name, names, "_again"))
        groups[f"calls/{name}"] = _calls(surrogate)
    return groups


def _rounds(learner: Learner, verdict: Verdict) -> xr.Dataset:
    history = learner.history
    table = np.full((3, len(history), max((len(x.intervals) for x in history), default=0)), np.nan)
    for i, each in enumerate(history):
        table[:, i, : len(each.intervals)] = each.intervals.T
    columns = zip(("pf", "lower", "upper"), table, strict=True)
    return xr.Dataset(
        {name: (("round", "target"), values) for name, values in columns}
        | {
            "n_evals": ("round", np.array([each.n_calls for each in history], dtype=np.int64)),
            "n_probes": np.int64(learner.probes.count),
            "n_surprises": np.int64(learner.probes.surprises),
            "surrogate_pf": ("checked", [each.pf for each in verdict.errors]),
            "surrogate_cov": ("checked", [each.cov for each in verdict.errors]),
        },
        {"round": np.arange(len(history)), "target": np.arange(table.shape[2])},
    )


def _calls(surrogate: Surrogate) -> xr.Dataset:
    points, outputs, _, predicted, purposes, rounds = zip(*surrogate.calls, strict=True)
    lower, median, upper = np.stack(predicted, axis=1)
    by_output = {"output": outputs, "predicted": median, "lower": lower, "upper": upper}
    return xr.Dataset(
        {name: (("call", "output_element"), np.array(x)) for name, x in by_output.items()}
        | {
            "point": (("call", "argument_element"), np.array(points)),
            "purpose": ("call", np.array(purposes)),
            "round": ("call", np.array(rounds, dtype=np.int64)),
            "overconfidence": max(part.overconfidence for part in surrogate.parts),
        },
        {"call": np.arange(len(points))},
    )


def surrogate_cov(dt: xr.DataTree, pf: Array) -> Array:
    """What a result's surrogate adds to the c.o.v. of other probabilities drawn from it."""
    if "learning" not in dt.children:
        return np.zeros(pf.shape)
    return between_checked(pf, dt["learning"]["surrogate_pf"], dt["learning"]["surrogate_cov"])


def learning_notes(learner: Learner, verdict: Verdict) -> list[str]:
    probes = learner.probes
    worst = max((each.cov for each in verdict.errors), default=0.0)
    notes = [
        f"A surrogate was learned from {learner.n_calls:,} solver calls, and adds a c.o.v. of "
        f"{worst:.2g}. The estimators named below ran on it.",
        f"{probes.count} calls probed for failure where the surrogate saw none, and "
        f"{probes.surprises or 'none'} surprised it. A small region that no call came near "
        "stays unseen.",
    ]
    if corrected := sum(
        len(each.correction.estimates) for each in learner.pursuits if each.correction
    ):
        notes.append(
            f"The surrogate was still in doubt, so {corrected:,} random calls corrected pf."
        )
    return notes
