"""Which encoding a text file has, when it carries no mark that says so."""

import locale
import re
from collections.abc import Iterable

# Latin-1 reads any bytes, so those after it are chosen only for the names that they bring out.
_USUAL = ("utf-8", locale.getencoding(), "cp1252", "latin-1")
_WINDOWS = (1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874, 932, 936, 949, 950)
_DOS = (437, 850, 852, 866)
_OTHERS = ("mac-roman", "mac-cyrillic", "koi8-r", "iso8859-2", "iso8859-5", "euc-jp")
_RARER = (*(f"cp{number}" for number in (*_WINDOWS, *_DOS)), *_OTHERS)


def code_page_of(content: bytes, names: Iterable[str]) -> str:
    """The encoding under which ``content`` shows most of the ``names`` that it should hold.

    With the error handler ``surrogateescape``, it gives back the very bytes.
    """
    words = {word for name in names for word in re.findall(r"[^\x00-\x7f]+", name)}

    def merit(encoding: str) -> tuple[int, int, bool]:
        try:
            text = content.decode(encoding, "surrogateescape")
            is_reversible = text.encode(encoding, "surrogateescape") == content
        except UnicodeError:
            is_reversible = False
        if not is_reversible:
            return -1, -1, False
        folded = text.casefold()
        is_valid = re.search("[\udc80-\udcff]", text) is None
        in_any_case = sum(len(word) for word in words if word.casefold() in folded)
        as_spelled = sum(len(word) for word in words if word in text)
        return in_any_case, as_spelled, is_valid

    if content.isascii():
        return "utf-8"
    return max((*_USUAL, *_RARER) if words else _USUAL, key=merit)
