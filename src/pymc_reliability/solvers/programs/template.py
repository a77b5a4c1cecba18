"""An input deck with placeholders, which keeps its encoding and its line ends."""

import codecs
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymc_reliability.errors import InputError

_BRACES = re.compile(r"\{\{(.*?)\}\}|\{\{")
_PLACEHOLDER = re.compile(r"\s*([A-Za-z_]\w*)\s*((?:\[[-\d,\s]+\]\s*)*)(?::(.*?))?\s*")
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
    def read(cls, path: Path) -> "Template":
        try:
            content = path.read_bytes()
        except OSError as error:
            raise InputError(f"The template {path} cannot be read: {error.strerror}.") from error
        encoding = _encoding_of(content)
        text, parts, done = content.decode(encoding, "surrogatepass"), list[str | Placeholder](), 0
        for found in _BRACES.finditer(text):
            line = len(re.findall(r"\r\n?|\n", text[: found.start()])) + 1
            place = f"{found[0]} in {path.name}, line {line}"
            parts += [text[done : found.start()], _placeholder(found[1], place)]
            done = found.end()
        return cls(path.name, content, encoding, (*parts, text[done:]))

    @property
    def placeholders(self) -> list[Placeholder]:
        return [part for part in self.parts if isinstance(part, Placeholder)]

    def filled(self, values: Mapping[str, Any]) -> bytes:
        parts = (x if isinstance(x, str) else x.filled(values) for x in self.parts)
        return "".join(parts).encode(self.encoding, "surrogatepass")


def _encoding_of(content: bytes) -> str:
    """Latin-1 stands for every encoding that holds ASCII, since it gives back the very bytes."""
    for mark, encoding in _WIDE_ENCODINGS.items():
        if content.startswith(mark) if b"{" not in mark else content.find(mark) % 2 == 0:
            return encoding
    return "latin-1"


def _placeholder(text: str | None, place: str) -> Placeholder:
    if text is None or (found := _PLACEHOLDER.fullmatch(text)) is None:
        raise InputError(
            f"{place} is no placeholder. Write {{{{ name }}}}, {{{{ name[3] }}}} or "
            "{{ name:10.4e }}; a template holds no code."
        )
    name, index, specification = found[1], found[2], found[3] or ""
    try:
        format(1 if specification.endswith("d") else 1.0, specification)
    except ValueError:
        raise InputError(f"{place} has a format that Python cannot give to a number.") from None
    return Placeholder(name, tuple(map(int, re.findall(r"-?\d+", index))), specification, place)
