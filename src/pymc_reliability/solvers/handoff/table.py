"""A CSV file as spreadsheets save it: any separator and encoding, a title, and blank rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from pymc_reliability.errors import InputError
from pymc_reliability.solvers.code_pages import code_page_of
from pymc_reliability.solvers.handoff.cells import ID, ID_FORM, plain
from pymc_reliability.solvers.handoff.columns import Columns, find_columns

_SEPARATORS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SWALLOWED_ROW = re.compile(rf"[\r\n]{ID_FORM.pattern}[{_SEPARATORS}]")
_SHOWN_ROWS = 12


class Row(NamedTuple):
    """``number`` is the one that a spreadsheet shows. No column lacks its cell."""

    number: int
    cells: list[str]


class Table(NamedTuple):
    path: Path
    separator: str
    header: list[str]
    columns: Columns
    rows: list[Row]

    def cell(self, row: Row, name: str) -> str:
        """Empty if the column is gone."""
        place = self.columns.places.get(name)
        return "" if place is None else row.cells[place]

    def label(self, row: Row) -> str:
        return plain(self.cell(row, ID))

    def refusal(self, row: Row, cause: str) -> InputError:
        return InputError(f"{self.path}, row {row.number}: {cause} The file was left as it is.")


def name_rows(rows: Iterable[Row]) -> str:
    """Such as "rows 3, 6"."""
    numbers = sorted({row.number for row in rows})
    shown = ", ".join(map(str, numbers[:_SHOWN_ROWS])) + ", …" * (len(numbers) > _SHOWN_ROWS)
    return f"row{'s' * (len(numbers) > 1)} {shown}"


def read_table(path: Path, content: bytes, inputs: Sequence[str], outputs: Sequence[str]) -> Table:
    """The rows under the first line that names the id and every output."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook, and not a CSV file. Save it again as CSV.")
    text = _decoded(path, content, [*inputs, *outputs])
    refusal = InputError(
        f"{path} has no row of column names with '{ID}', and was left as it is. Restore that "
        "row, or choose another path."
    )
    for separator in _SEPARATORS:
        rows = _rows(text, separator)
        for start, row in enumerate(rows):
            if ID not in map(plain, row.cells):
                continue
            columns = find_columns(row.cells, inputs, outputs)
            table = Table(path, separator, row.cells, columns, [])
            if (fault := _fault_of_header(table, outputs)) is None:
                return table._replace(rows=_body(table, rows[start + 1 :]))
            refusal = table.refusal(row, fault)
    raise refusal


def _decoded(path: Path, content: bytes, names: Sequence[str]) -> str:
    encoding = next((each for mark, each in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = (
            "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
        )
    if encoding is None:
        content = content.removeprefix(codecs.BOM_UTF8)
        return content.decode(code_page_of(content, names), "replace").rstrip("\x1a\0")
    try:
        return content.decode(encoding).rstrip("\x1a\0")
    except UnicodeError:
        raise InputError(f"{path} is not valid {encoding} text. Save it again as CSV.") from None


def _rows(text: str, separator: str) -> list[Row]:
    lines = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        return [Row(number, cells) for number, cells in enumerate(lines, 1)]
    except csv.Error:
        return []


def _fault_of_header(table: Table, outputs: Sequence[str]) -> str | None:
    for name, places in table.columns.contested.items():
        return f"it has {len(places)} columns named '{name}'. Keep one."
    if absent := ", ".join(f"'{name}'" for name in outputs if name not in table.columns.places):
        headings = ", ".join(f"'{heading}'" for heading in table.header[-_SHOWN_ROWS:])
        return f"there is no column {absent} beside {headings}. Restore its name."
    return None


def _body(table: Table, rows: Sequence[Row]) -> list[Row]:
    """Without blank rows and repeated headings, and with short rows filled up."""
    headings, body = [plain(x) for x in table.header], []
    for row in rows:
        cells = [plain(x) for x in row.cells]
        if not any(cells) or cells == headings:
            continue
        if set(cells) == set(headings) and cells[: len(headings)] != headings:
            raise table.refusal(row, "it names the columns again, in another order. Use one order.")
        if any(_SWALLOWED_ROW.search(cell) for cell in cells):
            raise table.refusal(row, "a quotation mark hides the rows below it. Take it out.")
        body.append(row._replace(cells=row.cells + [""] * (len(headings) - len(cells))))
    return body


def as_csv(rows: Sequence[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    # A spreadsheet needs the mark to read anything but ASCII as UTF-8.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")
