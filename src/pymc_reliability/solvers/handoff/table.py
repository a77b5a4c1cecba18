"""A CSV file as spreadsheets save it: any separator and encoding, a title, and blank rows."""

import codecs
import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pymc_reliability.errors import InputError

ID = "id"
_SEPARATORS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Row(NamedTuple):
    """``number`` is the one that a spreadsheet shows. ``cells`` has one for each column."""

    number: int
    cells: list[str]


class Table(NamedTuple):
    path: Path
    header: list[str]
    rows: list[Row]

    def column(self, name: str) -> int | None:
        found = [i for i, each in enumerate(self.header) if plain(each) == plain(name)]
        if len(found) > 1:
            raise InputError(f"{self.path} has {len(found)} columns named '{name}'. Keep one.")
        return found[0] if found else None

    def refusal(self, row: Row, cause: str) -> InputError:
        return InputError(f"{self.path}, row {row.number}: {cause} The file was left as it is.")


def plain(text: str) -> str:
    """Without what a spreadsheet or a hand adds unseen."""
    return re.sub("[\ufeff\u200b]", "", text).strip().lstrip("'").strip().casefold()


def read_table(path: Path, content: bytes, needed: Sequence[str]) -> Table:
    """The rows under the first line that names the id and every ``needed`` column."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook, and not a CSV file. Save it again as CSV.")
    text, wanted, nearest = _decoded(path, content), {plain(x) for x in (ID, *needed)}, None
    for separator in _SEPARATORS:
        try:
            lines = list(
                csv.reader(
                    io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True
                )
            )
        except csv.Error:
            continue
        for start, line in enumerate(lines):
            if wanted <= (names := set(map(plain, line))):
                return _table(path, lines, start)
            nearest = (start, names) if ID in names else nearest
    if nearest is None:
        raise InputError(
            f"{path} has no row of column names with '{ID}', and was left as it is. Restore that "
            "row, or choose another path."
        )
    absent = ", ".join(f"'{name}'" for name in needed if plain(name) not in nearest[1])
    raise InputError(
        f"{path}, row {nearest[0] + 1}: there is no column {absent}. Restore its name."
    )


def _decoded(path: Path, content: bytes) -> str:
    encoding = next((each for mark, each in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        encoding = (
            "utf-16-be" if content[:200:2].count(0) > content[1:200:2].count(0) else "utf-16-le"
        )
    # The cells that matter are ASCII, so a wrong code page can only garble a remark.
    for each in [encoding] if encoding else ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            return content.decode(each).rstrip("\x1a\0")
        except UnicodeError:
            continue
    raise InputError(f"{path} is not valid {encoding} text. Save it again as CSV.")


def _table(path: Path, lines: list[list[str]], start: int) -> Table:
    table = Table(path, header := lines[start], [])
    for number, cells in enumerate(lines[start + 1 :], start + 2):
        if not any(map(plain, cells)) or list(map(plain, cells)) == list(map(plain, header)):
            continue
        row, beyond = Row(number, (cells + [""] * len(header))[: len(header)]), cells[len(header) :]
        if beyond and re.fullmatch(r"\d+(e[-+]?\d+)?", plain(beyond[0])):
            raise table.refusal(
                row,
                "it has more cells than there are columns, as when a decimal comma is also the "
                "separator. Use a decimal point, or save with semicolons.",
            )
        table.rows.append(row._replace(cells=row.cells + beyond))
    return table


def as_csv(rows: Sequence[Sequence[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    # A spreadsheet needs the mark to read anything but ASCII as UTF-8.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")
