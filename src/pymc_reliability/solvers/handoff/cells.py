"""The text of a cell, and the form of the id that ties a row to its point."""

import re
import unicodedata

ID = "id"
# With no digit and no vowel, an id is never taken for a number, a date or a word.
ID_LETTERS, ID_LENGTH = "bcdfghjkmnpqrstvwxz", 10
ID_FORM = re.compile(f"[{ID_LETTERS}]{{{ID_LENGTH}}}")


def plain(text: str) -> str:
    """Without what a spreadsheet or a hand adds unseen."""
    bare = re.sub("[\ufeff\u200b]", "", text).strip().lstrip("'").strip()
    return unicodedata.normalize("NFC", bare.casefold())
