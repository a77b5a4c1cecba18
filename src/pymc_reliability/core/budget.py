"""How much work an estimate may take, and how much more it needs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pymc_reliability.core.progress import progress
from pymc_reliability.core.status import StatusWarning
from pymc_reliability.errors import InputError

# This fixes β to about 0.01, which is finer than any model is known.
DEFAULT_TARGET_COV = 0.05
# Above what one run of subset simulation can report, so it takes several that are all too small.
_USELESS_COV = 2.1

type Report = Callable[[str, int], None]


class TooFewEvaluations(InputError):
    """The cap is below the least with which a method can work."""


def in_turn[T, R](function: Callable[[T], R], tasks: Sequence[T]) -> Iterable[R]:
    return map(function, tasks)


def report_uncharged(stage: str, evaluations: int) -> None:
    progress().evaluated(evaluations)


@dataclass(frozen=True)
class Budget:
    """The evaluations that an estimate may take, the precision that it aims at, and where it runs.

    ``fill`` asks for the whole of ``max_evals`` to be spent. ``map`` may run independent tasks in
    other processes and must keep their order. ``report`` hears of new evaluations, and ``unit`` is
    what messages call them. Importance sampling goes on past its target to so many effective
    ``failures``, where they come cheaply.
    """

    chains: int = 4
    max_evals: int | None = None
    target_cov: float | None = None
    fill: bool = False
    map: Callable[..., Iterable[Any]] = in_turn
    report: Report = report_uncharged
    unit: str = "evaluations"
    failures: float = 0.0

    def missed_target(self, cov: float) -> tuple[StatusWarning, ...]:
        """A warning if an estimate with this c.o.v. is less precise than was asked for."""
        if self.target_cov is None and _USELESS_COV < cov < np.inf:
            message = (
                f"With a c.o.v. of {cov:.2g} the estimate says little. Raise max_evals or draws."
            )
            return (StatusWarning("max_evals", message),)
        if self.target_cov is None or cov <= self.target_cov:
            return ()
        message = (
            f"The cap of {self.max_evals:,} {self.unit} was reached at a c.o.v. of {cov:.2g}, "
            f"above the target of {self.target_cov:.2g}. Raise max_evals, or accept a larger "
            "target_cov."
        )
        return (StatusWarning("max_evals", message),)


class Counter(Protocol):
    """A problem or a session. Each evaluation reaches the session's count exactly once."""

    @property
    def n_evals(self) -> int: ...


class Allowance:
    """What a stage of work may add to a count, from now on. With a ``size`` of None, anything."""

    def __init__(self, counter: Counter, size: float | None) -> None:
        self._counter, self._start = counter, counter.n_evals
        self.size = np.inf if size is None else size

    @property
    def used(self) -> int:
        return self._counter.n_evals - self._start

    @property
    def left(self) -> float:
        return self.size - self.used


def more_samples(
    done: float, cov: float, target_cov: float, most_growth: float = np.inf, margin: float = 0.1
) -> float:
    """How many samples to add to ``done``, whose c.o.v. is ``cov``, to reach the target.

    The ``margin`` makes it unlikely that yet another round is needed. A c.o.v. from few samples
    is itself rough, so ``most_growth`` limits the answer to that many times ``done``.
    """
    missing = (cov / target_cov) ** 2 - 1
    return done * min((1 + margin) * missing + margin, most_growth) if missing > 0 else 0.0
