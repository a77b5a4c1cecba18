"""Whether the mark in 22,037 parts decimals or thousands, judged by what the user typed."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

from pymc_reliability.solvers.handoff.numerals import (
    is_ambiguous,
    marks_shown,
    readings,
    unmistakable,
)
from pymc_reliability.solvers.handoff.table import Row, Table
from pymc_reliability.solvers.handoff.written import Written

# A value is at home in a column if it lies within this factor of the column's range.
_REACH = 10.0


class Reading(NamedTuple):
    value: float
    # Whether it rests only on the file's being in our own form.
    is_presumed: bool = False


class Habits:
    """The decimal marks that each column shows, apart from those that we put there."""

    def __init__(
        self,
        table: Table,
        rows: Sequence[Row],
        inputs: Sequence[str],
        outputs: Sequence[str],
        written: Written,
    ) -> None:
        self._table, self._rows, self._written = table, rows, written
        self._earlier = {name: set(marks) for name, marks in written.marks.items()}
        self._typed = {
            name: marks_shown(table.cell(row, name) for row in rows if self._is_users(row, name))
            for name in (*inputs, *outputs)
        }
        # With no note of what was written, these may be ours or the user's.
        unnoted = [row for row in rows if table.label(row) not in written.cells]
        self._unsure = {
            name: marks_shown(table.cell(row, name) for row in unnoted) for name in outputs
        }
        self._reach = cache(self._reach_of)

    @property
    def marks(self) -> dict[str, str]:
        """Those of each column, as last typed."""
        latest = {name: marks or self._earlier.get(name, ()) for name, marks in self._typed.items()}
        return {name: "".join(sorted(marks)) for name, marks in latest.items()}

    def settle(self, row: Row, name: str) -> Reading | None:
        """The value of an ambiguous cell, or None if the evidence leaves it open."""
        cell = self._table.cell(row, name)
        values = {mark: float(value) for mark, value in readings(cell).items()}
        if self._is_as_written(row, name):
            return Reading(values["."])
        mark, other_mark = (".", ",") if "." in cell else (",", ".")
        fraction, thousands = values[mark], values[other_mark]
        if self._typed[name] == {mark}:
            return Reading(fraction)

        low, high = self._reach(name)
        fraction_fits, thousands_fit = (low <= abs(x) <= high for x in (fraction, thousands))
        typed, earlier = _union(self._typed), _union(self._earlier)
        if typed | earlier == {other_mark}:
            # A thousandfold value needs evidence from its own column, and none against it.
            if self._typed[name]:
                is_sure = thousands_fit or not fraction_fits
            else:
                is_sure = bool(self._earlier.get(name)) and thousands_fit and not fraction_fits
            return Reading(thousands) if is_sure else None
        if thousands_fit and not fraction_fits:
            return None
        if evidence := typed or self._earlier.get(name) or earlier or self._unsure[name]:
            return Reading(fraction) if evidence == {mark} else None
        is_our_form = mark == "." and self._table.separator == ","
        return Reading(fraction, is_presumed=True) if is_our_form else None

    def _is_users(self, row: Row, name: str) -> bool:
        if self._table.label(row) in self._written.cells:
            return not self._is_as_written(row, name)
        cell = self._table.cell(row, name).strip()
        value = readings(cell).get(".")
        return value is None or cell not in (repr(float(value)), unmistakable(float(value)))

    def _is_as_written(self, row: Row, name: str) -> bool:
        """Apart from zeros at its end, which a spreadsheet adds or drops."""
        cell, ours = self._table.cell(row, name), self._ours(row, name)
        if cell == ours:
            return True
        return bool(ours) and "," not in cell and readings(cell).get(".") == readings(ours).get(".")

    def _ours(self, row: Row, name: str) -> str:
        return self._written.text(self._table.label(row), name)

    def _reach_of(self, name: str) -> tuple[float, float]:
        """The sizes that are at home among the column's sure values. Empty if there are none."""
        cells = [
            x for row in self._rows for x in (self._table.cell(row, name), self._ours(row, name))
        ]
        sure = (readings(cell).values() for cell in cells if not is_ambiguous(cell))
        sizes = [abs(float(value)) for values in sure for value in values if value]
        return (min(sizes) / _REACH, max(sizes) * _REACH) if sizes else (1.0, 0.0)


def _union(marks: Mapping[str, set[str]]) -> set[str]:
    return set().union(*marks.values())
