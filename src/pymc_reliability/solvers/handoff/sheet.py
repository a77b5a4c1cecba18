"""The file through which points go out and answers come back, for the length of one run."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.files import replace_file
from pymc_reliability.errors import AwaitingOutputs, InputError
from pymc_reliability.solvers.handoff.numerals import marks_shown, may_show, readings
from pymc_reliability.solvers.handoff.table import ID, Row, Table, as_csv, plain, read_table
from pymc_reliability.solvers.solver import ManagedFunction

_FAILED = ("failed", "nan")
# With no digit and no vowel, an id is never taken for a number, a date or a word.
_LETTERS, _ID_LENGTH = "bcdfghjkmnpqrstvwxz", 10


@dataclass(eq=False)
class Handoff(ManagedFunction):
    """Where a solver's points go. The names are those of the columns, set at its first use."""

    path: Path
    output_names: list[str]
    input_names: list[str] | None = None

    is_rounded = True

    def __call__(self, *arguments: Array) -> None:
        raise AssertionError("A sheet answers for it.")


def _id_of(point: Array) -> str:
    digest = hashlib.sha256((point + 0.0).astype("<f8").tobytes()).digest()
    return "".join(_LETTERS[byte % len(_LETTERS)] for byte in digest[:_ID_LENGTH])


class Sheet:
    """The file as it was when the run began, and the points that the run has asked for."""

    def __init__(self, handoff: Handoff) -> None:
        assert handoff.input_names is not None
        self._path = handoff.path
        self._inputs, self._outputs = handoff.input_names, handoff.output_names
        self._content = self._read()
        self._table = Table(self._path, [ID, *self._inputs, *self._outputs], [])
        if self._content.strip():
            self._table = read_table(self._path, self._content, self._outputs)
        self._points: dict[str, Array] = {}
        self._rows: dict[str, Row] = {}
        self._typed: dict[str, Array] = {}
        self._take_in()

    def _read(self) -> bytes:
        try:
            return self._path.read_bytes() if self._path.exists() else b""
        except OSError as error:
            raise InputError(f"{self._path} cannot be read: {error.strerror}.") from error

    def _cells(self, row: Row, names: Sequence[str]) -> list[str]:
        columns = (self._table.column(name) for name in names)
        return ["" if i is None else row.cells[i] for i in columns]

    def _take_in(self) -> None:
        table = self._table
        own, others = (
            marks_shown(cell for row in table.rows for cell in self._cells(row, names))
            for names in (self._outputs, self._inputs)
        )
        for row in table.rows:
            [label], cells = map(plain, self._cells(row, [ID])), self._cells(row, self._outputs)
            if len(label) != _ID_LENGTH or set(label) - set(_LETTERS):
                # A remark or a total has no inputs. With them, it is a point that lost its id.
                if any(map(plain, cells)) and all(map(readings, self._cells(row, self._inputs))):
                    raise table.refusal(
                        row, f"'{label}' is not an id that was written here. Restore it."
                    )
                continue
            self._rows.setdefault(label, row)
            values = [self._number(row, cell, own, others) for cell in cells if plain(cell)]
            if np.isnan(values).any():
                values = [np.nan] * len(cells)
            if len(values) < len(cells):
                continue
            if label in self._typed and not np.array_equal(
                self._typed[label], values, equal_nan=True
            ):
                first = self._rows[label].number
                raise table.refusal(
                    row, f"it has the id of row {first}, but other outputs. Keep one."
                )
            self._rows[label], self._typed[label] = row, np.array(values)

    def _number(self, row: Row, cell: str, own_marks: set[str], other_marks: set[str]) -> float:
        """The outputs' decimal marks may settle a doubt, and the inputs' only toward a fraction."""
        if plain(cell) in _FAILED:
            return np.nan
        if not (found := readings(cell)):
            raise self._table.refusal(
                row,
                f"'{cell.strip()}' is not a number. Give the bare number, with no unit, or write "
                "'failed' if the solver had no answer.",
            )
        if len(set(found.values())) == 1:
            return float(next(iter(found.values())))
        marks = own_marks or {
            mark for mark in other_marks if mark in cell and len(other_marks) == 1
        }
        if len(marks) == 1:
            return float(found[next(iter(marks))])
        raise self._table.refusal(
            row,
            f"'{cell.strip()}' may be {float(min(found.values())):g} or "
            f"{float(max(found.values())):g}, since its mark may part decimals or thousands. Add a "
            "digit, or leave the mark out.",
        )

    def answers(self, points: Array, earlier: Mapping[int, Array]) -> Array:
        """A row for each point: what was typed, or else the ``earlier`` answer for that row."""
        labels = [_id_of(point) for point in points]
        self._points.update(zip(labels, points, strict=True))
        for label in (label for label in labels if label in self._rows):
            self._check_inputs(self._rows[label], self._points[label])
        # A cell that was emptied asks for a new answer, but a row that was deleted does not.
        found = [
            self._typed.get(x, None if x in self._rows else earlier.get(i))
            for i, x in enumerate(labels)
        ]
        if open_ := [label for label, each in zip(labels, found, strict=True) if each is None]:
            raise self._asking(open_)
        return np.array(found)

    def _check_inputs(self, row: Row, point: Array) -> None:
        for name, cell, value in zip(
            self._inputs, self._cells(row, self._inputs), point, strict=True
        ):
            if not may_show(cell, value):
                raise self._table.refusal(
                    row,
                    f"its id stands for {name} = {value:.8g}, but it shows {cell.strip()}. Some "
                    "columns may have been sorted without the others. Restore the row.",
                )

    def _asking(self, open_: list[str]) -> AwaitingOutputs:
        outputs = f"the column{'s' * (len(self._outputs) > 1)} {', '.join(self._outputs[:6])}"
        if new := [label for label in open_ if label not in self._rows]:
            self._write(new)
            return AwaitingOutputs(
                f"{len(open_)} points are waiting in {self._path}. Run the solver at each, fill in "
                f"{outputs}, and make the same call again. Write 'failed' where it has no answer."
            )
        numbers = sorted(self._rows[label].number for label in open_)
        rows = ", ".join(map(str, numbers[:12])) + ", …" * (len(numbers) > 12)
        return AwaitingOutputs(
            f"{self._path} still lacks outputs in row{'s' * (len(numbers) > 1)} {rows}. Fill in "
            f"{outputs}, and make the same call again."
        )

    def _write(self, new: list[str]) -> None:
        """The file in our own plain form, with all that was typed. The user's own is kept too."""
        table, names = self._table, [ID, *self._inputs, *self._outputs]
        width = max([len(table.header), *(len(row.cells) for row in table.rows)])
        ours = [table.column(name) for name in names]
        extra = [i for i in range(width) if i not in ours]

        def others(cells: list[str]) -> list[str]:
            return [cells[i] if i < len(cells) else "" for i in extra]

        lines = [[*names, *others(table.header)]]
        lines += [[*self._in_plain_form(row), *others(row.cells)] for row in table.rows]
        blank = [""] * (len(self._outputs) + len(extra))
        lines += [[label, *map(repr, self._points[label].tolist()), *blank] for label in new]
        if self._read() != self._content:
            raise InputError(f"{self._path} was saved during the run. Make the same call again.")
        try:
            if self._content.strip():
                replace_file(self._place_for_copy(), self._content)
            replace_file(self._path, as_csv(lines))
        except OSError as error:
            raise InputError(
                f"{self._path} cannot be written: {error.strerror}. Close it if a spreadsheet has "
                "it open, and make the same call again."
            ) from error

    def _in_plain_form(self, row: Row) -> list[str]:
        [label], inputs, outputs = (
            self._cells(row, x) for x in ([ID], self._inputs, self._outputs)
        )
        if (point := self._points.get(plain(label))) is not None:
            inputs = list(map(repr, point.tolist()))
        if (
            self._rows.get(plain(label)) is row
            and (typed := self._typed.get(plain(label))) is not None
        ):
            outputs = ["failed" if np.isnan(x) else _unmistakable(x) for x in typed.tolist()]
        return [label, *inputs, *outputs]

    def _place_for_copy(self) -> Path:
        folder = self._path.with_name(f"{self._path.name}.copies")
        folder.mkdir(exist_ok=True)
        paths = (folder / f"{number}{self._path.suffix}" for number in count(1))
        return next(path for path in paths if not path.exists())


def _unmistakable(value: float) -> str:
    """A further digit keeps 1.234 from being read as a thousand and more."""
    return repr(value) + "0" * (len(set(readings(repr(value)).values())) > 1)
