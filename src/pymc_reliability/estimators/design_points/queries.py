"""Searches as generators that yield the points at which they want g.

That lets many searches share each batch of evaluations, which SciPy's optimisers cannot do.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.budget import Allowance
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.states import States


class Query(NamedTuple):
    """Rows at which g is wanted or, if ``g`` is given, one row at which its gradient is."""

    u: Array
    g: float | None = None


type Search[R] = Generator[Query, Any, R]


def run_together[R](
    problem: Problem, searches: Sequence[Search[R]], evaluations: float, sign: float = 1.0
) -> list[R | None]:
    """Advance searches on ``sign * g`` in step. One that the budget cuts off gives None."""
    allowance = Allowance(problem, evaluations)
    results: list[R | None] = [None] * len(searches)
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while answers:
        values: dict[int, Query] = {}
        slopes: dict[int, Query] = {}
        left = min(problem.remaining, allowance.left)
        for i, answer in answers.items():
            try:
                # Where g is nearly flat, a step overflows, and is then refused as too long.
                with np.errstate(over="ignore"):
                    request = searches[i].send(answer)
            except StopIteration as stop:
                results[i] = stop.value
                continue
            cost = len(request.u) if request.g is None else problem.gradient_cost
            if cost <= left:
                left -= cost
                (values if request.g is None else slopes)[i] = request
        answers = {}
        if values:
            g = sign * problem.tolerant(np.concatenate([each.u for each in values.values()]))
            at = 0
            for i, request in values.items():
                answers[i], at = g[at : at + len(request.u)], at + len(request.u)
        if slopes:
            u = np.array([each.u for each in slopes.values()])
            gradients = problem.gradient(u, sign * np.array([each.g for each in slopes.values()]))
            answers.update(zip(slopes, sign * gradients, strict=True))
    return results


def at_scores[R](search: Search[R], states: States, z: Array) -> Search[R]:
    """A search among the continuous inputs, with the discrete ones held at ``z``."""
    if not len(states):
        return (yield from search)
    answer = None
    while True:
        try:
            query = search.send(answer)
        except StopIteration as stop:
            return stop.value  # type: ignore[no-any-return]
        answer = yield query._replace(u=states.joined(z, query.u))
        answer = answer if query.g is None else states.split(answer)[1]


def length(x: Array) -> float:
    largest = np.abs(x).max(initial=0.0)  # g may be of any scale, and its square may overflow
    return float(largest * np.sqrt(np.sum((x / largest) ** 2))) if 0 < largest < np.inf else largest
