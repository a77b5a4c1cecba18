"""Where the templates and the copied files lie in the folder of a call."""

import os
import shutil
import stat
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path


@dataclass(frozen=True)
class CallFolder:
    """The user's own ``templates`` and ``files``, from which each call's folder is laid out."""

    templates: Sequence[Path]
    files: Sequence[Path]

    def copied(self) -> Iterator[tuple[Path, Path]]:
        """Each file that is copied, with its place. Links are followed, as in copying."""
        for top in self.files:
            if top.is_file():
                yield top, Path(top.name)
            for folder, _, names in top.walk(follow_symlinks=True):
                paths = (folder / name for name in names)
                yield from ((x, x.relative_to(top.parent)) for x in paths if x.is_file())

    @cached_property
    def places(self) -> dict[Path, list[Path]]:
        """Each template is filled at the top, and wherever a copied folder holds it.

        The last of its places is where the user has it.
        """
        places = {template: [Path(template.name)] for template in self.templates}
        for path, place in self.copied():
            for template in self.templates:
                if path.samefile(template):
                    places[template].append(place)
        return places

    def place_of_template(self, path: Path) -> Path | None:
        """Where the filled version of ``path`` lies, if that is a template."""
        return next((x[-1] for each, x in self.places.items() if _is_same(path, each)), None)

    def place_beside_template(self, path: Path) -> Path | None:
        """Where the copy of ``path`` lies, if it is in a copied folder that holds a template."""
        holders = {place.parts[0] for places in self.places.values() for place in places[1:]}
        whole = Path(os.path.abspath(path))
        for top in (top for top in self.files if top.name in holders and os.path.exists(whole)):
            for folder in (whole, *whole.parents):
                if _is_same(folder, top):
                    return top.name / whole.relative_to(folder)
        return None

    def lay_out(self, folder: Path, decks: Mapping[str, bytes], program: str) -> None:
        """``decks`` are the filled templates by name, of which one may be the ``program``."""
        for path in self.files:
            (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
        for template, places in self.places.items():
            for place in places:
                (folder / place).unlink(missing_ok=True)  # the copy may be read-only
                (folder / place).write_bytes(decks[template.name])
                if place == Path(program) or os.access(template, os.X_OK):
                    (folder / place).chmod((folder / place).stat().st_mode | stat.S_IXUSR)


def _is_same(path: Path, other: Path) -> bool:
    try:
        return path.samefile(other)
    except (OSError, ValueError):  # any word of a command is tried as a path
        return False
