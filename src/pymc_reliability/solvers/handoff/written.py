"""A note of what a run wrote into the file, which tells our own numbers from the user's."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from pymc_reliability.core.files import replace_file


@dataclass(frozen=True)
class Written:
    """``cells`` has our text by id and column.

    ``marks`` has the decimal marks that the user typed in each column, which the file no longer
    shows once it is in plain form.
    """

    cells: dict[str, dict[str, str]] = field(default_factory=dict)
    marks: dict[str, str] = field(default_factory=dict)

    @classmethod
    def beside(cls, path: Path) -> "Written":
        """Empty if the note is missing or damaged. Fewer cells then count as the user's."""
        try:
            note = json.loads(_place(path).read_bytes())
            cells = {label: _texts(row) for label, row in note["cells"].items()}
            return cls(cells, _texts(note["marks"]))
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return cls()

    def text(self, label: str, name: str) -> str:
        """Empty for a cell that we did not fill."""
        return self.cells.get(label, {}).get(name, "")

    def save_beside(self, path: Path) -> None:
        replace_file(_place(path), json.dumps(asdict(self)).encode())


def _place(path: Path) -> Path:
    return path.with_name(f"{path.name}.written")


def _texts(by_column: dict[str, str]) -> dict[str, str]:
    return {name: str(text) for name, text in by_column.items()}
