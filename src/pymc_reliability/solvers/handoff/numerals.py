"""Numbers as people type them and spreadsheets show them."""

import re
from collections.abc import Iterable
from decimal import Decimal

from pymc_reliability.solvers.handoff.cells import plain

# For each decimal mark: the whole part, perhaps in groups of three; the fraction; the exponent.
_FORMS = {
    mark: re.compile(
        r"(?P<whole>[-+]?"
        rf"(?:[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}(?:(?P=group)\d{{3}})*|\d*))"
        rf"(?:[{mark}](?P<fraction>\d*))?(?:[ed](?P<exponent>[-+]?\d{{1,3}}))?"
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
        parts = form.fullmatch(text)
        # Nobody parts thousands in front of an exponent.
        if parts is None or (parts["group"] and parts["exponent"]):
            continue
        whole, fraction = re.sub(r"[^-\d]", "", parts["whole"]), parts["fraction"] or ""
        if re.search(r"\d", whole + fraction):
            found[mark] = Decimal(f"{whole}.{fraction}e{parts['exponent'] or 0}")
    return found


def is_ambiguous(text: str) -> bool:
    """Whether its mark may part decimals or thousands."""
    return len(set(readings(text).values())) > 1


def unmistakable(value: float) -> str:
    """A further digit keeps 1.234 from being read as a thousand and more."""
    return repr(value) + "0" * is_ambiguous(repr(value))


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read in one way only."""
    return {mark for cell in cells if len(found := readings(cell)) == 1 for mark in found}


def may_show(text: str, value: float) -> bool:
    """Whether the cell may be ``value``, rounded for display."""
    for shown in readings(text).values():
        exponent = shown.as_tuple().exponent
        # Zeros at the end of a whole number may be rounding too.
        last = shown.normalize().as_tuple().exponent if exponent == 0 and shown else exponent
        if abs(float(shown) - value) <= max(10.0 ** min(int(last), 300), 1e-6 * abs(value)):
            return True
    return False
