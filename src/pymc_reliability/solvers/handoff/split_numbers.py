"""Rows in which a separator may have cut a cell in two, as a comma does to 0,0105."""

import re
from collections.abc import Mapping, Sequence

from pymc_reliability.solvers.handoff.cells import plain
from pymc_reliability.solvers.handoff.numerals import readings
from pymc_reliability.solvers.handoff.table import Row, Table

_LEADING_NUMBER = re.compile(r"\d[\d.]*")


def check_not_split(
    table: Table, row: Row, outputs: Sequence[str], marks: Mapping[str, str]
) -> None:
    """``marks`` has the decimal marks that the user types in each column."""
    places = table.columns.places
    has_surplus = len(row.cells) > len(table.header)
    # A remark that is cut in two moves every cell after it.
    has_remark_in_front = max(places.values()) >= len(places)
    if has_surplus and (has_remark_in_front or _may_be_cut_anywhere(table, row)):
        raise table.refusal(
            row,
            "it has more cells than there are columns, as when a decimal comma is also the "
            "separator. Use a decimal point, put quotation marks around the cell that holds the "
            "separator, or take the further cells out.",
        )
    for name in outputs:
        if (tail := _tail(table, row, places[name])) is None:
            continue
        cell = plain(table.cell(row, name))
        beside_remark = places[name] + 1 not in places.values()
        types_points = marks[name] == "." or "." in cell
        is_padded = re.match(r"0\d", tail) is not None
        may_be_group = "." not in cell and re.fullmatch(r"\d{3}(\.\d*)?", tail) is not None
        if is_padded or (beside_remark and (may_be_group or not types_points)):
            raise table.refusal(
                row,
                f"'{cell},{tail}' may be one number or two cells, since the comma is also the "
                f"separator. Write {name} with a decimal point, even if it is whole, or save with "
                "semicolons.",
            )


def _may_be_cut_anywhere(table: Table, row: Row) -> bool:
    """Or has a number beyond the last column, which may be the answer that was meant."""
    is_cut = any(_tail(table, row, place) for place in table.columns.places.values())
    return is_cut or any(readings(cell) for cell in row.cells[len(table.header) :])


def _tail(table: Table, row: Row, place: int) -> str | None:
    """The digits at the start of the next cell, if they make one number with this cell."""
    if table.separator != "," or place + 1 == len(row.cells):
        return None
    head, tail = plain(row.cells[place]), _LEADING_NUMBER.match(plain(row.cells[place + 1]))
    return tail[0] if head and tail and readings(f"{head},{tail[0]}") else None
