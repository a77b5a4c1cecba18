"""x"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any


def _in_turn[T, R](function: Callable[[T], R], tasks: Sequence[T]) -> Iterable[R]:
    return map(function, tasks)


def report_nothing(stage: str, evaluations: int) -> None:
    pass


@dataclass(frozen=True)
class Budget:
    """How much work an estimate may take, and where.

    ``fill`` asks for the whole of ``max_evals`` to be spent. ``map`` may run independent tasks in
    other processes and must keep their order. ``report`` hears of new evaluations.
    """

    chains: int = 4
    max_evals: int | None = None
    target_cov: float | None = None
    fill: bool = False
    map: Callable[..., Iterable[Any]] = _in_turn
    report: Callable[[str, int], None] = report_nothing
