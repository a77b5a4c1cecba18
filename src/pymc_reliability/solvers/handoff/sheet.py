"""The file through which points go out and answers come back, for the length of one run."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, compress, count
from pathlib import Path

import numpy as np

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.files import replace_file
from pymc_reliability.errors import AwaitingOutputs, InputError
from pymc_reliability.solvers.doubts import warn_of_doubt
from pymc_reliability.solvers.handoff.cells import ID, ID_LENGTH, ID_LETTERS
from pymc_reliability.solvers.handoff.entries import FAILED, Entries
from pymc_reliability.solvers.handoff.numerals import may_show, readings, unmistakable
from pymc_reliability.solvers.handoff.table import Row, as_csv, name_rows, read_table
from pymc_reliability.solvers.handoff.written import Written
from pymc_reliability.solvers.solver import ManagedFunction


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
    return "".join(ID_LETTERS[byte % len(ID_LETTERS)] for byte in digest[:ID_LENGTH])


class Sheet:
    """The file as it was when the run began, and the points that the run has asked for."""

    def __init__(self, handoff: Handoff) -> None:
        assert handoff.input_names is not None
        self._path = handoff.path
        self._inputs, self._outputs = handoff.input_names, handoff.output_names
        self._names = [ID, *self._inputs, *self._outputs]
        self._content = self._read()
        if self._content.strip():
            content, self._written = self._content, Written.beside(self._path)
        else:
            content, self._written = as_csv([self._names]), Written()
        self._table = read_table(self._path, content, self._inputs, self._outputs)
        self._entries = Entries(self._table, self._inputs, self._outputs, self._written)
        self._points: dict[str, Array] = {}
        self._doubts: list[str] = []
        self._has_unchecked_rows = False
        for doubt in self._entries.doubts():
            self._point_out(doubt)

    def _read(self) -> bytes:
        try:
            return self._path.read_bytes() if self._path.exists() else b""
        except OSError as error:
            raise InputError(f"{self._path} cannot be read: {error.strerror}.") from error

    def _point_out(self, doubt: str) -> None:
        self._doubts.append(doubt)
        warn_of_doubt(f"{self._path}: {doubt}")

    def answers(self, points: Array, earlier: Mapping[int, Array]) -> Array:
        """A row for each point: what was typed, or else the ``earlier`` answer for that row."""
        rows, typed = self._entries.rows, self._entries.answers
        labels = [_id_of(point) for point in points]
        self._points.update(zip(labels, points, strict=True))
        self._check_inputs([rows[label] for label in labels if label in rows])
        # A cell that was emptied asks for a new answer, but a row that was deleted does not.
        found = [typed.get(x, None if x in rows else earlier.get(i)) for i, x in enumerate(labels)]
        if open_ := [label for label, each in zip(labels, found, strict=True) if each is None]:
            raise AwaitingOutputs(" ".join([self._ask_for(open_), *self._doubts]))
        return np.array(found)

    def _check_inputs(self, rows: Sequence[Row]) -> None:
        """Refuse a row whose inputs are another id's, and point out those that cannot tell."""
        unshown = [self._unshown(row) for row in rows]
        unchecked = list(compress(rows, unshown))
        if unchecked and not self._has_unchecked_rows:
            self._has_unchecked_rows = True
            names = list(dict.fromkeys(chain(*unshown)))
            self._point_out(
                f"In {name_rows(unchecked)}, {', '.join(names[:6])} "
                "cannot be read, so it could not be checked that the outputs stand beside their "
                "own ids. Keep the inputs as bare numbers under their names."
            )

    def _unshown(self, row: Row) -> list[str]:
        """The inputs that the row does not show. One that it shows wrongly is refused."""
        point = self._points[self._table.label(row)]
        cells = {name: self._table.cell(row, name).strip() for name in self._inputs}
        for (name, cell), value in zip(cells.items(), point, strict=True):
            if readings(cell) and not may_show(cell, value):
                raise self._table.refusal(
                    row,
                    f"its id stands for {name} = {value:.8g}, but it shows {cell}. Some columns "
                    "may have been sorted without the others, or a spreadsheet may have taken the "
                    "decimal point for another mark. Restore the row.",
                )
        is_rounded_away = point.any() and not any(any(readings(x).values()) for x in cells.values())
        return [name for name, cell in cells.items() if is_rounded_away or not readings(cell)]

    def _ask_for(self, open_: list[str]) -> str:
        """Add those points that the file lacks, and say what is to be done."""
        rows = self._entries.rows
        outputs = f"the column{'s' * (len(self._outputs) > 1)} {', '.join(self._outputs[:6])}"
        if new := [label for label in open_ if label not in rows]:
            self._write(new)
            return (
                f"{len(open_)} points are waiting in {self._path}. Run the solver at each, fill in "
                f"{outputs}, and make the same call again. Write '{FAILED}' where it has no answer."
            )
        return (
            f"{self._path} still lacks outputs in {name_rows(rows[label] for label in open_)}. "
            f"Fill in {outputs}, and make the same call again."
        )

    def _write(self, new: list[str]) -> None:
        """The file in our own plain form, with all that was typed. The user's own is kept too."""
        table = self._table
        width = max([len(table.header), *(len(row.cells) for row in table.rows)])
        ours = set(table.columns.places.values())
        extra = [i for i in range(width) if i not in ours]

        def others(cells: list[str]) -> list[str]:
            return [cells[i] if i < len(cells) else "" for i in extra]

        cells = {label: self._own_cells(label) for label in (*self._entries.rows, *new)}
        lines = [[*self._names, *others(table.header)]]
        for row in table.rows:
            is_in_use = self._entries.rows.get(table.label(row)) is row
            own = cells[table.label(row)] if is_in_use else {}
            lines.append([own.get(x, table.cell(row, x)) for x in self._names] + others(row.cells))
        for label in new:
            lines.append([label, *(cells[label].get(x, "") for x in self._names[1:]), *others([])])
        noted = {label: self._written.cells.get(label, {}) | own for label, own in cells.items()}
        self._replace(as_csv(lines), Written(noted, self._entries.marks))

    def _own_cells(self, label: str) -> dict[str, str]:
        """By column, the cells of this id that are written afresh. The rest stay as they are."""
        if (point := self._points.get(label)) is not None:
            inputs = list(map(unmistakable, point.tolist()))
        else:
            inputs = [self._table.cell(self._entries.rows[label], name) for name in self._inputs]
        cells = dict(zip(self._inputs, inputs, strict=True))
        # A reading that was presumed stays open to what the user types later.
        if label in self._entries.answers and label not in self._entries.presumed:
            answer = self._entries.answers[label].tolist()
            outputs = [FAILED if np.isnan(x) else unmistakable(x) for x in answer]
            cells |= zip(self._outputs, outputs, strict=True)
        return cells

    def _replace(self, content: bytes, written: Written) -> None:
        if self._read() != self._content:
            raise InputError(f"{self._path} was saved during the run. Make the same call again.")
        try:
            if self._content.strip():
                replace_file(self._place_for_copy(), self._content)
            # The note goes first, so that no number of ours is ever in the file without it.
            written.save_beside(self._path)
            replace_file(self._path, content)
        except OSError as error:
            raise InputError(
                f"{self._path} cannot be written: {error.strerror}. Close it if a spreadsheet has "
                "it open, and make the same call again."
            ) from error

    def _place_for_copy(self) -> Path:
        folder = self._path.with_name(f"{self._path.name}.copies")
        folder.mkdir(exist_ok=True)
        paths = (folder / f"{number}{self._path.suffix}" for number in count(1))
        return next(path for path in paths if not path.exists())
