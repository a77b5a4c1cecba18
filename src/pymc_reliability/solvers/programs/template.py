"""An input deck with placeholders, which keeps its encoding and its line ends."""

import codecs
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymc_reliability.errors import InputError
from pymc_reliability.solvers.code_pages import code_page_of

# Of a run of braces, the last two open a placeholder.
_OPENING = re.compile(r"\{\{(?!\{)")
# Any letter beyond ASCII may be part of a name, since the code page may not be known yet.
_NAME = r"[A-Za-z_\x80-\U0010ffff][\w\x80-\U0010ffff]*"
_PLACEHOLDER = re.compile(
    rf"[^\S\r\n]*({_NAME})[ \t]*((?:\[[-\d, \t]+\][ \t]*)*)(?::([^{{}}\r\n]*?))?[ \t]*\}}\}}"
)
_QUOTED_BRACES = re.compile(r"""[ \t]*(['"])([^'"\r\n]*[{}][^'"\r\n]*)\1[ \t]*\}\}""")
_UP_TO_A_BRACE = re.compile(r"([^{}]*)(\}\})?")
# Not a Tcl variable, nor the exponent of a number.
_WORD = re.compile(rf"(?<![\w$.]){_NAME}")
_LINE_END = re.compile(r"\r\n?|\n")
# Python's format specification, up to the width.
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d*)")
_WIDE_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    b"\0{\0{": "utf-16-be",
    b"{\0{\0": "utf-16-le",
}


class Placeholder(NamedTuple):
    """``place`` says where it stands, for messages."""

    name: str
    indices: tuple[int, ...]
    specification: str
    place: str

    def filled(self, values: Mapping[str, Any]) -> str:
        value = np.asarray(values[self.name])[self.indices].item()
        if self.specification.endswith("d") and value == int(value):
            value = int(value)
        text = format(int(value) if isinstance(value, bool) else value, self.specification)
        width = _WIDTH.match(self.specification)
        if width and width[1] and len(text) > int(width[1]):
            raise ValueError(f"{text} does not fit the {width[1]} columns of {self.place}")
        return text


@dataclass(frozen=True)
class Template:
    name: str
    content: bytes
    encoding: str
    parts: tuple[str | Placeholder, ...]

    @classmethod
    def read(cls, path: Path, keywords: Collection[str] = ()) -> "Template":
        """The ``keywords`` that it will be given show its code page, and slips in its braces."""
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"The template {path} cannot be read: {error.strerror}.") from error
        encoding = _wide_encoding_of(content) or code_page_of(content, keywords)
        text = content.decode(encoding, _lossless(encoding))
        names = {as_identifier(keyword) for keyword in keywords}
        return cls(path.name, content, encoding, tuple(_parts(text, path.name, names)))

    @property
    def placeholders(self) -> list[Placeholder]:
        return [part for part in self.parts if isinstance(part, Placeholder)]

    def filled(self, values: Mapping[str, Any]) -> bytes:
        parts = (x if isinstance(x, str) else x.filled(values) for x in self.parts)
        return "".join(parts).encode(self.encoding, _lossless(self.encoding))


def as_identifier(name: str) -> str:
    """As Python reads it in a call, where the micro sign and the Greek mu are one letter."""
    return unicodedata.normalize("NFKC", name).strip()


def _wide_encoding_of(content: bytes) -> str | None:
    for mark, encoding in _WIDE_ENCODINGS.items():
        if content.startswith(mark) if b"{" not in mark else content.find(mark) % 2 == 0:
            return encoding
    return None


def _lossless(encoding: str) -> str:
    """The error handler with which faulty text comes back as the very bytes."""
    return "surrogatepass" if encoding in _WIDE_ENCODINGS.values() else "surrogateescape"


def _parts(text: str, file_name: str, names: Collection[str]) -> Iterator[str | Placeholder]:
    done, line = 0, 1
    while opening := _OPENING.search(text, done):
        start, inside = opening.span()
        yield text[done:start]
        line += len(_LINE_END.findall(text, done, start))
        where = f"in {file_name}, line {line}"
        if found := _QUOTED_BRACES.match(text, inside):
            yield found[2]
        elif found := _PLACEHOLDER.match(text, inside):
            yield _placeholder(found, f"{text[start : found.end()]} {where}")
        else:
            _check_not_a_slip(text, inside, names, where)
            yield opening[0]
        done = found.end() if found else inside
    yield text[done:]


def _placeholder(found: re.Match[str], place: str) -> Placeholder:
    name, index, specification = as_identifier(found[1]), found[2], found[3] or ""
    try:
        format(1 if specification.endswith("d") else 1.0, specification)
    except ValueError:
        raise InputError(f"{place} has a format that Python cannot give to a number.") from None
    return Placeholder(name, tuple(map(int, re.findall(r"-?\d+", index))), specification, place)


def _check_not_a_slip(text: str, inside: int, names: Collection[str], where: str) -> None:
    """Two braces are the deck's own, as in a nested list, unless they look meant to be filled."""
    found = _UP_TO_A_BRACE.match(text, inside)
    assert found is not None
    first_line = _LINE_END.split(found[1].strip())[0]
    words = {as_identifier(word) for word in _WORD.findall(first_line)}
    is_closed_on_its_line = found[2] and not _LINE_END.search(found[1])
    if (words and is_closed_on_its_line) or not words.isdisjoint(names):
        shown = text[inside - 2 : found.end()].splitlines()[0][:60]
        raise InputError(
            f"{shown} {where} is no placeholder. Write {{{{ name }}}}, {{{{ name[3] }}}} or "
            "{{ name:10.4e }}; a template holds no code. For two braces that are meant as they "
            "stand, write {{ '{{' }}."
        )
