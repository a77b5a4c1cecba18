"""A lower tail from estimates at falling levels. The failures of each fill in down to the next.

Every level has the method's whole search, so a rare branch is found where it begins to matter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_reliability.analyses.curves.curve import CURVE_DRAWS, Curve, CurveEstimate
from pymc_reliability.analyses.curves.increments import Increments
from pymc_reliability.analyses.curves.tracing.node_curve import first_of_each_kind
from pymc_reliability.analyses.session.session import Session
from pymc_reliability.core.arrays import TINY, Array
from pymc_reliability.core.budget import Budget
from pymc_reliability.core.estimate import Estimate
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.core.posterior import POSTERIOR_DRAWS
from pymc_reliability.core.problem import Problem
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.monte_carlo import MonteCarlo
from pymc_reliability.estimators.susi.family import Family
from pymc_reliability.estimators.susi.interpolation import interpolation_error

_BODY_DRAWS = 4000
# The next level keeps this share of a stage's probability, and the last stage serves down to the
# second. Below those its failures are too few.
_NEXT_SHARE, _LAST_SHARE = 0.05, 0.1
# A stage is read at these shares of its probability, and at a few evenly spaced values.
_BODY_SHARES, _SHARES, _EVEN_NODES = ndtr(np.arange(-2, 3.6, 0.15)), 0.8 ** np.arange(14), 5
_MOST_ATOMS, _MOST_FAILURES = 100, 3000
# A stage may take this many times its even share of the cap, since most take far less.
_OVERRUN = 1.5
# Between levels the tail rests on a part of a stage's failures, so it asks for this many times
# those that plain draws would need for the target.
_MORE_FAILURES = 4.0


class _Stage(NamedTuple):
    """An ``estimate`` of falling to ``level``, and some of its failures in rising ``values``."""

    level: float
    estimate: Estimate
    sample: FailureSample
    values: Array

    @classmethod
    def of(cls, rng: np.random.Generator, level: float, estimate: Estimate) -> "_Stage":
        sample = estimate.sample.thinned(rng, _MOST_FAILURES if np.isfinite(level) else _BODY_DRAWS)
        sample = sample.select(np.argsort(sample.g, kind="stable"))
        return cls(level, estimate, sample, sample.g + (level if np.isfinite(level) else 0.0))

    def at_shares(self, shares: Array | float) -> Array:
        so_far = np.cumsum(self.sample.weight) / self.sample.pf
        return np.asarray(self.values[np.searchsorted(so_far[:-1], shares)])

    @property
    def next_level(self) -> float:
        """Between two of its values, so that rounding decides nothing, or else just below all."""
        value = float(self.at_shares(_NEXT_SHARE))
        lower = self.values[self.values < value]
        if len(lower) and np.isfinite(lower[-1]):
            return (lower[-1] + value) / 2
        return float(value - _foot(value, self.values))

    def nodes(self, lowest: float) -> Array:
        """The values above ``lowest`` at which to read it."""
        finite = self.values[np.isfinite(self.values)]
        is_body = not np.isfinite(self.level)
        top = finite.max() if is_body else self.level
        read = self.at_shares(_BODY_SHARES if is_body else _SHARES)
        # An atom is a step, which needs a node at its foot as well as on its top.
        families = np.unique(np.column_stack([self.values, self.sample.family]), axis=0)[:, 0]
        values, counts = np.unique(families, return_counts=True)
        atoms = values[np.argsort(-counts)[:_MOST_ATOMS]][np.sort(counts)[::-1][:_MOST_ATOMS] > 1]
        atoms = atoms[np.isfinite(atoms)]
        even = np.linspace(max(lowest, finite.min()), top, _EVEN_NODES)
        nodes = np.concatenate([read, even, atoms, atoms - _foot(atoms, finite)])
        return np.unique(nodes[(nodes > lowest) & (nodes <= top)])


def _foot(value: Array | float, values: Array) -> Array:
    """How far below an atom its step begins."""
    return 1e-9 * np.maximum(np.abs(value), np.ptp(values[np.isfinite(values)])) + TINY


def tail_in_stages(
    session: Session, family: Family, budget: Budget, p_min: float, cov_limit: float
) -> CurveEstimate:
    """The falling curve of ``family``, whose member at y fails where the value is at most -y."""
    rng, problem = session.rng, Problem(family.at(0.0), budget.max_evals, budget.report)
    stages, warnings = [_body(rng, problem, family.name)], list[StatusWarning]()
    failures = 0.0 if session.is_rough else _MORE_FAILURES / (budget.target_cov or 1) ** 2
    while (pf := stages[-1].estimate.pf) * _LAST_SHARE > p_min:
        ahead = max(np.log(p_min / _LAST_SHARE / pf) / np.log(_NEXT_SHARE), 0.0) + 0.7
        share = problem.remaining * min((1 if budget.fill else _OVERRUN) / ahead, 1.0)
        level, cap = stages[-1].next_level, int(max(share, session.method.min_evals))
        if cap > problem.remaining:
            warnings.append(_cut_short(family, stages[-1], None))
            break
        estimate = session.solve(family.at(-level), cap, within=problem, failures=failures)
        if not len(estimate.sample):
            warnings.append(_cut_short(family, stages[-1], estimate))
            break
        stages.append(_Stage.of(rng, level, estimate))
    # A body of one value may still have a rare branch below it, which only a search can find.
    if len(stages) == 1 and not np.ptp(stages[0].values):
        raise _no_tail(family.name)
    estimates = {-stage.level: stage.estimate for stage in stages[1:]}
    warnings[:0] = first_of_each_kind(family, estimates)
    if (worst := max((each.cov for each in estimates.values()), default=0.0)) > cov_limit:
        message = (
            f"The tail's c.o.v. is still {worst:.2g} in places, above {cov_limit:.2g}. "
            "Raise max_evals or p_min."
        )
        warnings.append(StatusWarning("max_evals", message))
    return CurveEstimate(
        _joined(rng, stages, p_min),
        ", ".join(sorted({each.method for each in estimates.values()})) or MonteCarlo.name,
        {f"level_{k}": each for k, each in enumerate(estimates.values())},
        tuple(warnings),
        (f"The tail joins plain draws and {len(estimates)} estimates at levels ever further out.",),
    )


def _body(rng: np.random.Generator, problem: Problem, name: str) -> _Stage:
    problem.stage, size = "sampling", int(min(_BODY_DRAWS, max(problem.remaining / 8, 2)))
    u, rows = problem.law.draw(rng, size, problem.dim), np.arange(size)
    values = problem(u)
    if not np.isfinite(values).any():
        raise _no_tail(name)
    sample = FailureSample(u[:, :0], values, np.full(size, 1 / size), rows, 0 * rows, size)
    return _Stage.of(
        rng, np.inf, Estimate(MonteCarlo.name, 1.0, 0.0, size, np.ones(POSTERIOR_DRAWS), sample)
    )


def _no_tail(name: str) -> InputError:
    return InputError(
        f"Every sample of '{name}' had the same value, so there is no tail to follow. Use "
        "pmr.estimate on a margin that varies."
    )


def _cut_short(family: Family, last: _Stage, beyond: Estimate | None) -> StatusWarning:
    """``beyond`` is the estimate at the next level, if there were evaluations for one."""
    place = family.label(-last.next_level)
    if beyond is None or any(each.status == "max_evals" for each in beyond.warnings):
        message = f"The evaluations ran out along the curve, at {place}. Raise max_evals or p_min."
        return StatusWarning("max_evals", message)
    message = (
        f"No value was found beyond {place}, where the probability is below "
        f"{min(beyond.pf, last.estimate.pf):.2g}. Check whether any lower probability is possible."
    )
    return StatusWarning("stalled", message)


def _joined(rng: np.random.Generator, stages: Sequence[_Stage], p_min: float) -> Curve:
    """From the far end: each stage adds the probability between the next level and its own."""
    last = stages[-1]
    lowest = float(last.at_shares(np.clip(0.9 * p_min / last.estimate.pf, _NEXT_SHARE, 0.5)))
    lowest = max(lowest, last.values[np.isfinite(last.values)][0])
    nodes, steps = [np.array([lowest])], list[Array]()
    for stage in reversed(stages):
        own = stage.nodes(nodes[-1][-1])
        edges = np.append(nodes[-1][-1], own)
        bins = np.searchsorted(edges, stage.values)
        found = Increments.of(stage.estimate, stage.sample, bins, len(edges) + 1)
        rows = np.vstack([found.values, found.posterior(rng, CURVE_DRAWS)])
        if not steps:
            steps.append(rows[:, :1])
        if stage is stages[0]:  # the whole is certain
            rest = np.maximum(1 - np.hstack(steps).sum(axis=1), 0.0)
            rows *= (rest / np.maximum(rows[:, 1:].sum(axis=1), TINY))[:, None]
        if len(own):
            nodes.append(own)
            steps.append(rows[:, 1:-1])
    logs = np.log(np.clip(np.cumsum(np.hstack(steps), axis=1), TINY, 1.0))[:, ::-1]
    y, log_q, draws = 0.0 - np.concatenate(nodes)[::-1], logs[0], logs[1:]
    error = interpolation_error(y, log_q, np.append(0.0, np.diff(draws, axis=1).std(axis=0)))
    wiggle = error * rng.standard_normal((CURVE_DRAWS, len(error)))
    return Curve(y, log_q, np.ones(len(y), dtype=bool), draws, wiggle, -1)
