"""Find the columns that were written, under the headings that came back."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from pymc_reliability.solvers.handoff.cells import ID, plain

# As in "load [kN]", "load (kN)", "load / kN", "load, kN" and "load in kN".
_UNIT = r"(?:\s*[\[({/,（].*|\s+in\s.+)"


class Columns(NamedTuple):
    """The place of each name that was found.

    ``contested`` has the places of a name that several headings fit. ``by_order`` lists outputs
    whose names were lost, so that only their order tells them apart.
    """

    places: dict[str, int]
    contested: dict[str, list[int]]
    by_order: list[str]


def find_columns(header: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]) -> Columns:
    """By name first, and then by the order in which they were written."""
    headings, names = [plain(x) for x in header], [ID, *inputs, *outputs]
    found = Columns({}, {}, [])
    for fits in (_is_same, _has_unit, _has_lost_letters):
        _match_names(found, headings, names, fits)
    for before, name in pairwise(names):
        if name in found.places or before not in found.places:
            continue
        place = found.places[before] + 1
        if place == len(headings) or place in found.places.values():
            continue
        heading, own = headings[place], plain(name)
        # An input is checked against its values, so its heading may be anything.
        is_renamed_input = name in inputs and bool(heading)
        is_garbled = _has_lost_letters(heading, own)
        if is_garbled and name in outputs:
            found.by_order.append(name)
        if is_renamed_input or is_garbled or _has_suffix(heading, own):
            found.places[name] = place
    return found


def _match_names(
    found: Columns, headings: Sequence[str], names: Sequence[str], fits: Callable[[str, str], bool]
) -> None:
    """Settle each open name that fits one free heading, unless another name fits that too."""
    taken = set(found.places.values())
    free = [i for i in range(len(headings)) if i not in taken]
    candidates = {
        name: [i for i in free if fits(headings[i], own)]
        for name, own in zip(names, map(plain, names), strict=True)
        if name not in found.places and name not in found.contested
    }
    claims = Counter(place for places in candidates.values() for place in places)
    for name, places in candidates.items():
        if any(claims[place] > 1 for place in places):
            continue
        if len(places) == 1:
            found.places[name] = places[0]
        elif places:
            found.contested[name] = places


def _is_same(heading: str, name: str) -> bool:
    return heading == name


def _has_unit(heading: str, name: str) -> bool:
    return heading.startswith(name) and re.fullmatch(_UNIT, heading[len(name) :]) is not None


def _has_suffix(heading: str, name: str) -> bool:
    """As in "load kN". It may as well be a column of the user's, so it counts only in place."""
    return heading.startswith((f"{name} ", f"{name}_"))


def _has_lost_letters(heading: str, name: str) -> bool:
    """A code page that lacks a letter drops its accent, or writes a question mark."""
    if name.isascii():
        return False
    letters = (
        re.escape(x) if x.isascii() else f"[{re.escape(x + _unaccented(x))}?\ufffd]" for x in name
    )
    return re.fullmatch(f"{''.join(letters)}{_UNIT}?", heading) is not None


def _unaccented(letter: str) -> str:
    return unicodedata.normalize("NFKD", letter)[0]
