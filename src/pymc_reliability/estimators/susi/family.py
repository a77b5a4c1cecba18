"""A limit state with one more argument, y, and cheap trials of how failure changes with it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning

# The scan for turns follows this many points across this many values of y.
_SCAN_VALUES = 25
_SCAN_POINTS = 32
# Enough to find a jump in y to nine digits.
_HALVINGS = 30


@dataclass(frozen=True)
class Family:
    """The limit states ``member(sign * y)`` for y in ``span``. ``name`` is what y is called."""

    member: Callable[[float], LimitState]
    span: tuple[float, float]
    name: str
    integer: bool = False
    sign: int = 1

    def at(self, y: float) -> LimitState:
        return self.member(self.sign * y)

    def mirrored(self) -> "Family":
        return replace(self, span=(-self.span[1], -self.span[0]), sign=-self.sign)

    def label(self, y: float) -> str:
        return f"{self.name} = {self.sign * y + 0.0:.6g}"

    def between(self, a: float, b: float, guess: float | None = None) -> float | None:
        """``guess``, or else the middle, if a value lies strictly between ``a`` and ``b``."""
        for y in (guess, (a + b) / 2):
            if y is not None and np.isfinite(y):
                y = float(round(y)) if self.integer else y
                if min(a, b) < y < max(a, b):
                    return y
        return None


class Trial(NamedTuple):
    """A value of y, and the share of some samples that fail there."""

    y: float
    share: float


def thinning_value(
    problem: Problem,
    family: Family,
    u: Array,
    way: tuple[float, float],
    window: tuple[float, float],
    guess: float | None = None,
) -> tuple[Trial, Trial]:
    """Search along ``way`` for the y at which the share of ``u`` that fails is within ``window``.

    All of ``u`` fail at its start. The result is one trial twice or, if the share jumps over the
    window, the trials on either side. The end is returned if enough of ``u`` still fail there.
    """
    near, far = Trial(way[0], 1.0), Trial(way[1], 0.0)
    undecided, sure = np.arange(len(u)), 0
    y: float | None = way[1]
    if guess is not None and family.between(*way, guess) is not None:
        y = family.between(*way, guess) if (way[1] - guess) * (guess - way[0]) >= 0 else y
    end_tried = False
    for _ in range(_HALVINGS):
        if y is None or len(undecided) > problem.remaining:
            break
        failed = problem.view(family.at(y)).tolerant(u[undecided]) <= 0
        trial = Trial(y, (sure + np.count_nonzero(failed)) / len(u))
        if trial.share >= window[0] and (trial.share <= window[1] or y == way[1]):
            return trial, trial
        if trial.share > window[1]:
            near, undecided = trial, undecided[failed]
        else:
            far, undecided, end_tried = trial, undecided[~failed], True
            sure += int(np.count_nonzero(failed))
        # Shares fall about exponentially, which gives a better next trial than the middle.
        known = far if far.share > 0 else near
        origin = near if far.share > 0 else Trial(way[0], 1.0)
        guess = None
        if known.share < 0.9 * origin.share:
            reach = np.log(np.mean(window) / origin.share) / np.log(known.share / origin.share)
            guess = origin.y + reach * (known.y - origin.y)
        y = family.between(near.y, far.y, guess)
        if not end_tried and (
            y is None or guess is None or (guess - way[1]) * (guess - way[0]) > 0
        ):
            y = way[1]
    return near, far


def falls_with_y(rng: np.random.Generator, problem: Problem, family: Family, size: int) -> bool:
    """Whether the lower end of the span is the riskier, judged on common, widened draws."""
    u = rng.standard_normal((size, problem.dim)) * np.linspace(1, 3, size)[:, None]
    low, high = (problem.view(family.at(y)).tolerant(u) for y in family.span)
    known = ~np.isnan(low) & ~np.isnan(high)
    low, high = low[known], high[known]
    if votes := np.count_nonzero(low <= 0) - np.count_nonzero(high <= 0):
        return bool(votes > 0)
    nearest = np.argsort(np.minimum(low, high))[: max(size // 5, 1)]
    return bool(np.sum(low[nearest] < high[nearest]) >= np.sum(low[nearest] > high[nearest]))


def scan_budget(rows: float) -> int:
    return int(min(_SCAN_VALUES * _SCAN_POINTS, rows / 25))


def turns(
    rng: np.random.Generator, problem: Problem, family: Family, failures: Array, eval_budget: float
) -> dict[int, float]:
    """Follow points near failure across the span, and note the ways in which they turn.

    The keys are 1 if some point turns from safe to failed as y rises, and -1 for the reverse.
    Each holds a y at which that happened. Half the points are drawn in a little, to where they
    are safe at their own node, so that a peak between nodes shows as well as a dip.
    """
    eval_budget = min(eval_budget, problem.remaining)
    count = int(min(_SCAN_VALUES, 1.2 * np.sqrt(max(eval_budget, 0))))
    if count < 3 or not len(failures):
        return {}
    values = np.linspace(*family.span, count)
    values[1:-1] += (values[1] - values[0]) * rng.uniform(-0.4, 0.4, count - 2)
    values = np.unique(values.round() if family.integer else values)
    size = int(min(eval_budget // len(values), _SCAN_POINTS))
    u = failures[np.linspace(0, len(failures) - 1, size).round().astype(int)]
    u[1::2] *= rng.uniform(0.7, 1.0, (len(u[1::2]), 1))
    g = np.array([problem.view(family.at(y)).tolerant(u) for y in values])
    found = {}
    for way, turned in ((1, (g[:-1] > 0) & (g[1:] <= 0)), (-1, (g[:-1] <= 0) & (g[1:] > 0))):
        if turned.any():
            found[way] = float(values[1:][np.argmax(turned.sum(axis=1))])
    return found


def not_monotone(family: Family, y: float, consequence: str) -> StatusWarning:
    message = (
        f"g is not monotone in {family.name}: near {family.label(y)}, samples turn between safe "
        f"and failed against the trend. {consequence}"
    )
    return StatusWarning("not_monotone", message)
