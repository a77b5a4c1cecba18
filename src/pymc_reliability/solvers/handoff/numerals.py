"""Numbers as people type them and spreadsheets show them."""

import re
from collections.abc import Iterable
from decimal import Decimal

from pymc_reliability.solvers.handoff.table import plain

# For each decimal mark: the whole part, perhaps in groups of three; the fraction; the exponent.
_FORMS = {
    mark: re.compile(
        rf"([-+]?(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d*))"
        rf"(?:[{mark}](\d*))?(?:[ed]([-+]?\d{{1,3}}))?"
    )
    for mark, group in (".,", ",.")
}


def readings(text: str) -> dict[str, Decimal]:
    """Its value for each decimal mark under which it is a number."""
    text = (
        re.sub(r"\s", " ", plain(text)).replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    )
    found = {}
    for mark, form in _FORMS.items():
        if (parts := form.fullmatch(text)) and re.search(r"\d", parts[1] + (parts[2] or "")):
            whole = re.sub(r"[^-\d]", "", parts[1])
            found[mark] = Decimal(f"{whole}.{parts[2] or ''}e{parts[3] or 0}")
    return found


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read in one way only."""
    return {mark for cell in cells if len(found := readings(cell)) == 1 for mark in found}


def may_show(text: str, value: float) -> bool:
    """Whether the cell may be ``value``, rounded for display. One that is no number may be."""
    found = readings(text).values()
    for shown in found:
        exponent = shown.as_tuple().exponent
        # Zeros at the end of a whole number may be rounding too.
        last = shown.normalize().as_tuple().exponent if exponent == 0 and shown else exponent
        if abs(float(shown) - value) <= max(10.0 ** min(int(last), 300), 1e-6 * abs(value)):
            return True
    return not found
