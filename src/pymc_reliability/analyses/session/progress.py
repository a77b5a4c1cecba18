"""A progress bar in PyMC's look."""

from types import TracebackType
from typing import Any, Self


class ProgressBar:
    """Shows the stage and the evaluations so far. Does nothing unless ``shown``."""

    def __init__(self, shown: bool, total: int | None) -> None:
        self.evaluations = 0
        self._progress: Any = None
        if not shown:
            return
        from pymc.progress_bar import CustomProgress, default_progress_theme
        from rich.console import Console
        from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
        from rich.table import Column

        self._progress = CustomProgress(
            BarColumn(bar_width=None, table_column=Column("Progress", ratio=2)),
            TextColumn("{task.description}", table_column=Column("Stage", ratio=1)),
            TextColumn("{task.completed:,}", table_column=Column("Evaluations", ratio=1)),
            TimeElapsedColumn(table_column=Column("Elapsed", ratio=1)),
            console=Console(theme=default_progress_theme),
            include_headers=True,
            expand=True,
        )
        self._task = self._progress.add_task("starting", total=total)

    def show(self, stage: str, evaluations: int) -> None:
        self.evaluations = evaluations
        if self._progress is not None:
            self._progress.update(self._task, description=stage, completed=self.evaluations)

    def __enter__(self) -> Self:
        if self._progress is not None:
            self._progress.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if self._progress is not None:
            if kind is None:
                self._progress.update(self._task, description="done", total=self.evaluations)
            self._progress.stop()
