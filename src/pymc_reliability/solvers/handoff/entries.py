"""The outputs that a file holds, each as the user meant it."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.solvers.handoff.cells import ID_FORM, plain
from pymc_reliability.solvers.handoff.habits import Habits
from pymc_reliability.solvers.handoff.numerals import is_ambiguous, readings
from pymc_reliability.solvers.handoff.outliers import far_from_the_rest
from pymc_reliability.solvers.handoff.split_numbers import check_not_split
from pymc_reliability.solvers.handoff.table import Row, Table, name_rows
from pymc_reliability.solvers.handoff.written import Written

FAILED = "failed"


class Entries:
    """By id: the ``rows``, and the ``answers`` of those that are filled in.

    ``presumed`` has the rows with a cell whose decimal point was taken on trust.
    """

    def __init__(
        self, table: Table, inputs: Sequence[str], outputs: Sequence[str], written: Written
    ) -> None:
        self._table, self._inputs, self._outputs, self._written = table, inputs, outputs, written
        self.rows: dict[str, Row] = {}
        self.answers: dict[str, Array] = {}
        self.presumed: dict[str, Row] = {}
        points = [row for row in table.rows if self._is_point(row)]
        self._habits = Habits(table, points, inputs, outputs, written)
        self.marks = self._habits.marks
        for row in points:
            check_not_split(table, row, outputs, self.marks)
        for row in points:
            self._take_in(row)

    def _is_point(self, row: Row) -> bool:
        table = self._table
        if ID_FORM.fullmatch(label := table.label(row)):
            return True
        # A remark or a total has no inputs. With them, it is a point that lost its id.
        has_inputs = all(readings(table.cell(row, name)) for name in self._inputs)
        if has_inputs and any(plain(table.cell(row, name)) for name in self._outputs):
            raise table.refusal(
                row,
                f"'{label}' is not an id that was written here. Restore it, or "
                "empty the inputs of a row that is no point.",
            )
        return False

    def _take_in(self, row: Row) -> None:
        label = self._table.label(row)
        self.rows.setdefault(label, row)
        filled = [name for name in self._outputs if plain(self._table.cell(row, name))]
        values = [self._number(row, name) for name in filled]
        if np.isnan(values).any():
            values = [np.nan] * len(self._outputs)
        if len(values) < len(self._outputs):
            return
        if not np.array_equal(self.answers.get(label, values), values, equal_nan=True):
            first = self.rows[label].number
            raise self._table.refusal(
                row, f"it has the id of row {first}, but other outputs. Keep one."
            )
        self.rows[label], self.answers[label] = row, np.array(values)

    def _number(self, row: Row, name: str) -> float:
        cell = self._table.cell(row, name).strip()
        if plain(cell) in (FAILED, "nan"):
            return np.nan
        values = sorted(map(float, readings(cell).values()), key=abs)
        if not values or np.isinf(values[0]):
            raise self._table.refusal(
                row,
                f"'{cell}' is not a number. Give the bare number, with no unit, or write "
                f"'{FAILED}' if the solver had no answer.",
            )
        value = self._settled(row, name, values) if is_ambiguous(cell) else values[0]
        self._check_point_was_kept(row, name, value)
        return value

    def _settled(self, row: Row, name: str, values: Sequence[float]) -> float:
        if (reading := self._habits.settle(row, name)) is None:
            cell = self._table.cell(row, name).strip()
            raise self._table.refusal(
                row,
                f"'{cell}' may be {values[0]:g} or {values[1]:g}, since its mark may part decimals "
                f"or thousands. Add a digit, as in {cell}0, or leave the mark out.",
            )
        if reading.is_presumed:
            self.presumed[self._table.label(row)] = row
        return reading.value

    def _check_point_was_kept(self, row: Row, name: str, value: float) -> None:
        """A spreadsheet that parts thousands with points may open our 22.5 as 225."""
        cell, ours = self._table.cell(row, name), self._written.text(self._table.label(row), name)
        if "." not in ours:
            return
        without_point = readings(ours.replace(".", "")).get(".")
        has_decimals = any(x.as_tuple().exponent != 0 for x in readings(cell).values())
        if value and value == without_point and (is_ambiguous(cell) or not has_decimals):
            raise self._table.refusal(
                row,
                f"{name} was written as {ours} and came back as {cell.strip()}, as when a "
                "spreadsheet takes the point for a mark of thousands. Open the file with English "
                f"number settings, or write {value:.1f} if you mean that.",
            )

    def doubts(self) -> list[str]:
        """What was taken in, and should be looked at."""
        found = [*self._about_outliers()]
        if by_order := self._table.columns.by_order:
            found.append(
                f"The names of {', '.join(by_order)} were lost in saving, so their columns were "
                "taken in the order in which they were written. Save as UTF-8 to keep the names."
            )
        if self.presumed:
            found.append(
                f"In {name_rows(self.presumed.values())}, a point before three digits was read as "
                "a decimal point, though nothing that you typed shows it to be one. If it is, add "
                "a 0 to one such cell. If it parts thousands, leave it out."
            )
        return found

    def _about_outliers(self) -> Iterator[str]:
        rows = [self.rows[label] for label in self.answers]
        for i, name in enumerate(self._outputs):
            values = np.array([answer[i] for answer in self.answers.values()])
            if (far := far_from_the_rest(values)).any():
                yield (
                    f"In {name_rows(compress(rows, far))}, {name} lies orders of magnitude from "
                    f"the rest, at {values[far][0]:g} beside {np.nanmedian(values[~far]):g}. It "
                    "was used as it stands, so check its unit and its decimal mark."
                )
