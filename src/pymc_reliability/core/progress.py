"""How far a run has come, for whoever shows it. Nothing here has any effect on a result."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Progress:
    """Hears of what a budget's ``report`` does not. This one ignores it all."""

    def evaluated(self, count: int) -> None:
        """In a run whose evaluations are charged only at its end."""

    def solver_answered(self, count: int) -> None:
        pass

    def estimated(self, pf: float, cov: float) -> None:
        pass

    def reached(self, probability: float) -> None:
        """A level, below which pf lies."""


_shown: ContextVar[Progress | None] = ContextVar("progress", default=None)
_UNSEEN = Progress()


def progress() -> Progress:
    return _shown.get() or _UNSEEN


@contextmanager
def showing(shown: Progress) -> Iterator[None]:
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)
