"""The ends of a parametric bound or of an α-cut, and how a set of them is reported."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pymc_reliability.analyses.parametric.problem import ParametricProblem
from pymc_reliability.errors import InputError
from pymc_reliability.sampling import belief
from pymc_reliability.sampling.outcome import FailureSample, Outcome, Shortfall
from pymc_reliability.sampling.parametric.parameter_box import Box, descend, differenced
from pymc_reliability.sampling.problem import Array

UNFINISHED = Shortfall(
    "not_converged",
    "The search of the box ran out of evaluations, so pf may be more extreme elsewhere. The "
    "posterior is widened. Raise max_evals.",
)


@dataclass(frozen=True)
class End:
    """An extreme of pf at ``point``. ``run`` is the fresh run behind it, and where it was made."""

    point: Array
    outcome: Outcome
    run: tuple[Array, Outcome] | None = None


def certain_end(problem: ParametricProblem, box: Box, side: int, evals: float) -> End:
    """With no random input pf is 0 or 1, and only the sign of g's own extreme matters."""
    seen: list[tuple[float, Array]] = []
    last_eval = problem.session.n_evals + min(evals, problem.left, 20_000)
    if last_eval - problem.session.n_evals < 1:
        raise InputError("max_evals is too small to evaluate g for each bound. Raise it.")

    def values(points: Array) -> Array:
        room = points[: int(last_eval - problem.session.n_evals)]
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
    unsure = problem.session.n_evals + 1 > last_eval and pf != (side > 0) and box.size
    draws, none = np.full(belief.BELIEF_DRAWS, pf), FailureSample.empty(0)
    shortfalls = (UNFINISHED,) if unsure else ()
    return End(point, Outcome("search", pf, 0.0, len(seen), draws, none, (), shortfalls))


def reported_as_zero(outcome: Outcome) -> Outcome:
    """A lower end at which nothing failed. An upper bound on it would cut the range short."""
    message = (
        f"No failure was found there, so it is reported as 0; it is below {outcome.pf:.2g} with "
        '95% probability. To resolve it, use method="auto" or raise max_evals.'
    )
    return replace(outcome, pf=0.0, shortfalls=(Shortfall("no_failures", message),))


def nested(ends: Sequence[End]) -> list[End]:
    """Ends from the outermost lower to the outermost upper, put in rising order.

    A point inside a cut is inside every wider cut, so its value bounds theirs too.
    """
    half = len(ends) // 2
    result = []
    for i in range(len(ends)):
        depth = min(i, len(ends) - 1 - i)
        within = [ends[i], *ends[depth : len(ends) - depth]]
        chosen = (min if i < half else max)(within, key=lambda end: end.outcome.pf)
        shortfalls = tuple(dict.fromkeys(ends[i].outcome.shortfalls + chosen.outcome.shortfalls))
        result.append(replace(chosen, outcome=replace(chosen.outcome, shortfalls=shortfalls)))
    return result


def shortfalls_of_ends(labels: Sequence[str], ends: Sequence[End]) -> list[Shortfall]:
    return [
        Shortfall(each.status, f"{label}: {each.message}")
        for label, end in zip(labels, ends, strict=True)
        for each in end.outcome.shortfalls
    ]
