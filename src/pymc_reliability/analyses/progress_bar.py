"""A progress bar in PyMC's look, for a terminal and for Jupyter."""

import sys
import time
from contextlib import ExitStack
from datetime import timedelta
from html import escape
from typing import Any, Self

import numpy as np

from pymc_reliability.core.progress import Progress, showing

# Seconds between redraws, and before a notebook shows anything.
_INTERVAL, _NOTEBOOK_DELAY = 0.15, 1.0


class ProgressBar(Progress):
    """The stage, the evaluations and the latest estimate. Does nothing unless ``shown``.

    While it ``is_learning``, the estimators see only surrogates, so it does not listen to them.
    """

    def __init__(self, shown: bool, total: int | None, is_learning: bool) -> None:
        self._shown, self._total, self._is_learning = shown, total, is_learning
        self._stage, self._estimate, self._has_estimate = "starting", "", False
        self._evaluations = self._uncharged = self._solver_calls = 0
        self._display: _Terminal | _Notebook | None = None
        self._began = self._drawn = 0.0
        self._stack = ExitStack()

    def show(self, stage: str, evaluations: int) -> None:
        is_new = stage != self._stage
        self._stage, self._evaluations, self._uncharged = stage, evaluations, 0
        self._draw(at_once=is_new)

    def evaluated(self, count: int) -> None:
        self._uncharged += count * (not self._is_learning)
        self._draw()

    def solver_answered(self, count: int) -> None:
        self._solver_calls += count
        self._draw()

    def estimated(self, pf: float, cov: float) -> None:
        if pf > 0 and not self._is_learning:
            self._estimate = f"{pf:.2g}" + f" ± {cov:.0%}" * bool(np.isfinite(cov))
            self._has_estimate = True
            self._draw()

    def reached(self, probability: float) -> None:
        if not (self._has_estimate or self._is_learning):
            self._estimate = f"below {probability:.1g}"

    def learned(self, pf: float, low: float, high: float) -> None:
        self._estimate = f"{pf:.2g} ({low:.2g} to {high:.2g})"
        self._draw(at_once=True)

    def _draw(self, at_once: bool = False) -> None:
        if self._display is None or ((now := time.monotonic()) < self._drawn and not at_once):
            return
        self._drawn, done = now + _INTERVAL, self._evaluations + self._uncharged
        count = f"{done:,}"
        if self._solver_calls and not self._is_learning:
            count += f" ({self._solver_calls:,} solver calls)"
        cells = {"Stage": self._stage, "Evaluations": count, "Latest pf": self._estimate}
        self._display.draw(cells, done / self._total if self._total else None, now - self._began)

    def __enter__(self) -> Self:
        if self._shown:
            self._display = _Notebook() if _is_in_notebook() else _Terminal()
            self._began = time.monotonic()
            self._stack.callback(self._display.close)
            self._stack.enter_context(showing(self))
            self._draw(at_once=True)
        return self

    def __exit__(self, kind: type[BaseException] | None, *error: Any) -> None:
        with self._stack:
            self._total = self._total if kind else self._evaluations
            self.show("stopped" if kind else "done", self._evaluations)
            self._display = None


def _is_in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class _Terminal:
    def __init__(self) -> None:
        from pymc.progress_bar import CustomProgress, default_progress_theme
        from rich.console import Console
        from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
        from rich.table import Column

        headings = ("Stage", "Evaluations", "Latest pf")
        self._progress = CustomProgress(
            BarColumn(bar_width=None, table_column=Column("Progress", ratio=1)),
            *(TextColumn(f"{{task.fields[{x}]}}", table_column=Column(x)) for x in headings),
            TimeElapsedColumn(table_column=Column("Elapsed")),
            console=Console(theme=default_progress_theme),
            include_headers=True,
            expand=True,
        )
        self._task = self._progress.add_task("", total=None, **dict.fromkeys(headings, ""))
        self._progress.start()

    def draw(self, cells: dict[str, str], share: float | None, seconds: float) -> None:
        self._progress.update(self._task, total=share and 1, completed=share, **cells)

    def close(self) -> None:
        self._progress.stop()


class _Notebook:
    """Plain HTML that is replaced in place. Rich's own display would need ipywidgets."""

    def __init__(self) -> None:
        self._handle: Any = None

    def draw(self, cells: dict[str, str], share: float | None, seconds: float) -> None:
        from IPython.display import display

        if seconds < _NOTEBOOK_DELAY:
            return
        cells = cells | {"Elapsed": str(timedelta(seconds=round(seconds)))}
        bar = "<progress></progress>" if share is None else f'<progress value="{share}"></progress>'
        head = "".join(f"<th>{name}</th>" for name in ("Progress", *cells))
        row = "".join(f"<td>{text}</td>" for text in (bar, *map(escape, cells.values())))
        content = {
            "text/html": f"<table><tr>{head}</tr><tr>{row}</tr></table>",
            "text/plain": ", ".join(f"{name}: {text}" for name, text in cells.items()),
        }
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def close(self) -> None:
        self._handle = None
