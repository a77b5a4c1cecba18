"""The ends of a parametric bound or of an α-cut, and how a set of them is reported."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_reliability.analyses.parametric.problem import ParametricProblem
from pymc_reliability.analyses.reweighting.parameter_box import Box, descend, differenced
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Allowance
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import POSTERIOR_DRAWS
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.results.tree import Groups, estimate_group, posterior_group

UNFINISHED = StatusWarning(
    "not_converged",
    "The search of the box ran out of evaluations, so pf may be more extreme elsewhere. The "
    "posterior is widened. Raise max_evals.",
)


@dataclass(frozen=True)
class End:
    """An extreme of pf at ``point``. ``run`` is the fresh run behind it, and where it was made."""

    point: Array
    estimate: Estimate
    run: tuple[Array, Estimate] | None = None


def certain_end(problem: ParametricProblem, box: Box, side: int, evals: float) -> End:
    """With no random input pf is 0 or 1, and only the sign of g's own extreme matters."""
    seen: list[tuple[float, Array]] = []
    allowance = Allowance(problem.session, min(evals, problem.left, 20_000))
    if allowance.left < 1:
        raise InputError("max_evals is too small to evaluate g for each bound. Raise it.")

    def values(points: Array) -> Array:
        room = points[: int(allowance.left)]
        g = problem.evaluate(np.empty((len(room), 0)), room) if len(room) else np.empty(0)
        if np.isnan(g).any():
            place = problem.hyper.describe(room[np.isnan(g)][0])
            raise InputError(f"The limit state is NaN at {place}. Define g there.")
        seen.extend(zip(side * g, room, strict=True))
        if len(room) < len(points) or ((g <= 0) == (side > 0)).any():
            raise StopIteration
        return side * g

    with suppress(StopIteration):
        scan = box.scan(problem.session.rng, 512)
        for seed in scan[np.argsort(values(scan))[:5]]:
            descend(values, None, box, descend(values, differenced(values, box), box, seed))
    value, point = min(seen, key=lambda pair: pair[0])
    pf = float(side * value <= 0)
    unsure = allowance.left < 1 and pf != (side > 0) and box.size
    draws, none = np.full(POSTERIOR_DRAWS, pf), FailureSample.empty(0)
    warnings = (UNFINISHED,) if unsure else ()
    return End(point, Estimate("search", pf, 0.0, len(seen), draws, none, (), warnings))


def reported_as_zero(estimate: Estimate) -> Estimate:
    """A lower end at which nothing failed. An upper bound on it would cut the range short."""
    message = (
        f"No failure was found there, so it is reported as 0; it is below {estimate.pf:.2g} with "
        '95% probability. To resolve it, use method="auto" or raise max_evals.'
    )
    return replace(estimate, pf=0.0, warnings=(StatusWarning("no_failures", message),))


def nested(ends: Sequence[End]) -> list[End]:
    """Ends from the outermost lower to the outermost upper, put in rising order.

    A point inside a cut is inside every wider cut, so its value bounds theirs too.
    """
    half = len(ends) // 2
    result = []
    for i in range(len(ends)):
        depth = min(i, len(ends) - 1 - i)
        within = [ends[i], *ends[depth : len(ends) - depth]]
        chosen = (min if i < half else max)(within, key=lambda end: end.estimate.pf)
        warnings = tuple(dict.fromkeys(ends[i].estimate.warnings + chosen.estimate.warnings))
        result.append(replace(chosen, estimate=replace(chosen.estimate, warnings=warnings)))
    return result


def warnings_of_ends(labels: Sequence[str], ends: Sequence[End]) -> list[StatusWarning]:
    return [
        each.at(label)
        for label, end in zip(labels, ends, strict=True)
        for each in end.estimate.warnings
    ]


def end_groups(
    problem: ParametricProblem, ends: list[End], coords: Mapping[str, Any], labels: list[str]
) -> Groups:
    """``estimate``, ``posterior``, ``extremes`` and each run, for ends in the order of coords."""
    shape = [len(index) for index in coords.values()]
    pf, cov = np.reshape([(end.estimate.pf, end.estimate.cov) for end in ends], (-1, 2)).T
    draws = np.stack([end.estimate.posterior for end in ends], axis=1)
    groups = {
        "estimate": estimate_group(
            pf.reshape(shape), cov.reshape(shape), problem.session.n_evals, coords
        ),
        "posterior": posterior_group(draws.reshape(-1, *shape), coords),
        "extremes": problem.places(np.array([end.point for end in ends]), coords),
    }
    for label, end in zip(labels, ends, strict=True):
        if end.run:
            groups |= problem.part(label, *end.run)
    return groups
