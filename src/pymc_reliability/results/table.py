"""A DataFrame that prints with words around it, and never shows a small number as zero."""

import textwrap
from html import escape
from typing import Any, Self

import numpy as np
import pandas as pd

_PRINTED_ROWS = 30


def shown(value: Any) -> str:
    """Four significant digits, so that a small probability never prints as zero."""
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return "–"
    return f"{value:.0f}" if 1e3 < abs(float(value)) < 1e9 else f"{value:.4g}"


class WordedTable(pd.DataFrame):
    """Subclasses say what goes :meth:`before` and :meth:`after` the :meth:`cells`."""

    @property
    def _constructor(self) -> type[Self]:
        return type(self)

    def before(self) -> list[str]:
        return []

    def after(self) -> list[str]:
        return []

    def cells(self) -> pd.DataFrame:
        """The rows as text."""
        table = pd.DataFrame(self).map(shown)
        return table.rename(index=lambda label: shown(label) if isinstance(label, float) else label)

    def appendices(self) -> dict[str, "WordedTable"]:
        """Further tables to print, under their titles."""
        return {}

    def printed_rows(self) -> np.ndarray:
        """Long curves are shown evenly thinned, each with both its ends."""
        if len(self) <= 2 * _PRINTED_ROWS:
            return np.arange(len(self))
        levels = (self.index.get_level_values(i) for i in range(self.index.nlevels))
        codes = max((pd.factorize(level)[0] for level in levels), key=np.max)
        count = max(_PRINTED_ROWS * (codes.max() + 1) // len(self), 1) + 1
        return np.flatnonzero(np.isin(codes, np.linspace(0, codes.max(), count).round()))

    def parts(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        """The lines before, the cells, and the lines after, as they are printed."""
        rows = self.printed_rows()
        thinned = [f"{len(rows)} of {len(self):,} rows are shown."] * (len(rows) < len(self))
        return self.before(), self.iloc[rows].cells(), thinned + self.after()

    def __repr__(self) -> str:
        before, cells, after = self.parts()
        with pd.option_context("display.max_colwidth", None):
            rows = cells.to_string()
        before, after = ([textwrap.fill(line, 100) for line in part] for part in (before, after))
        more = [f"\n{title}\n{table!r}" for title, table in self.appendices().items()]
        return "\n".join([*before, rows, *after, *more])

    def _repr_html_(self) -> str:
        before, cells, after = self.parts()
        before, after = ([f"<p>{escape(line)}</p>" for line in part] for part in (before, after))
        more = [
            f"<p><b>{escape(title)}</b></p>{table._repr_html_()}"
            for title, table in self.appendices().items()
        ]
        return "".join([*before, cells.to_html(), *after, *more])
