"""The command as it runs in a call's folder, where it must meet the filled templates."""

import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from pymc_reliability.errors import InputError
from pymc_reliability.solvers.programs.call_folder import CallFolder

# What may stand around a path within an argument, as in --input=PATH or a line for a shell.
_AROUND = r"""\s'"`=<>|&;,:@()"""
_LARGEST_SCRIPT = 2**20


def as_run(declared: Sequence[str], folder: CallFolder) -> list[str]:
    """With every path to a template, or to a copied folder that holds one, led into the folder."""
    return [_program(declared[0], folder), *(_led_in(x, folder) for x in declared[1:])]


def names_an_original(declared: Sequence[str], command: Sequence[str], folder: CallFolder) -> bool:
    """Whether ``declared``, taken word for word, would meet a template that is not filled."""
    if any(Path(command[0]) in places for places in folder.places.values()):
        return True
    templates_alone = CallFolder(folder.templates, ())
    words = (found["path"] for x in declared[1:] for found in _paths(folder).finditer(x))
    return any(os.path.isabs(word) and _place_of(word, templates_alone) for word in words)


def originals_named_in_files(
    command: Sequence[str], folder: CallFolder
) -> Iterator[tuple[Path, Path]]:
    """Each deck or script that holds the whole path of another template, with that template."""
    named = [Path(word) for word in command if os.path.isabs(word)]
    for path in dict.fromkeys([*folder.templates, *folder.files, *named]):
        is_readable = os.path.isfile(path) and os.access(path, os.R_OK)
        if is_readable and path.stat().st_size <= _LARGEST_SCRIPT:
            content = path.read_bytes()
            others = (template for template in folder.templates if template != path)
            yield from ((path, x) for x in others if os.fsencode(x) in content)


def _program(program: str, folder: CallFolder) -> str:
    """A bare name stays one, since a worker's machine may have the program elsewhere."""
    is_bare = not os.path.dirname(program)
    for path in (path for path in folder.files if Path(program) == Path(path.name)):
        if path.is_file() and os.access(path, os.X_OK):
            return os.path.join(os.curdir, path.name)
    found = shutil.which(os.path.expanduser(program))
    for path in (path for path in folder.templates if Path(program) == Path(path.name)):
        # A deck may have the name of the program that reads it.
        if not is_bare or found is None or os.access(path, os.X_OK):
            return os.path.join(os.curdir, folder.places[path][-1])
    inside = (place for path, place in folder.copied() if place == Path(program))
    place = _place_of(found or program, folder)
    if place is None and found is None and not is_bare:
        place = next(inside, None)
    if place is not None:
        return os.path.join(os.curdir, place)
    if found is None:
        raise InputError(
            f"The program '{program}' was not found, or may not be run. Install it, put it on the "
            "PATH, or give its whole path."
        )
    return program if is_bare else os.path.abspath(found)


def _led_in(argument: str, folder: CallFolder) -> str:
    def led(word: str) -> str:
        place = _place_of(word, folder) if os.path.dirname(word) else None
        # A path that already leads to a file of the call's folder is the user's to choose.
        if place is None or Path(word) == place or Path(word) == Path(place.name):
            return word
        return os.path.join(os.curdir, place)

    if (whole := led(argument)) != argument:
        return whole
    return _paths(folder).sub(lambda found: found["option"] + led(found["path"]), argument)


def _paths(folder: CallFolder) -> re.Pattern[str]:
    """What may be a path within an argument. Those of the known folders may hold spaces."""
    parents = {path.parent for path in folder.templates} | set(folder.files)
    starts = {form for x in parents for form in (str(x), str(x.resolve()), os.path.relpath(x))}
    starts |= {str(path) for path in folder.templates}
    known = "|".join(map(re.escape, sorted(starts, key=len, reverse=True)))
    return re.compile(
        rf"(?P<option>(?:-[A-Za-z]+(?=[/~]))?)(?P<path>(?:{known})[^{_AROUND}]*|[^{_AROUND}]+)"
    )


def _place_of(word: str, folder: CallFolder) -> Path | None:
    path = Path(os.path.expandvars(os.path.expanduser(word)))
    if place := folder.place_of_template(path) or folder.place_beside_template(path):
        return place
    # Many programs take the name of a job, and add the ending themselves.
    for template in folder.templates:
        place = folder.place_of_template(Path(f"{path}{template.suffix}"))
        if place is not None and not os.path.exists(path):
            return place.with_suffix("")
    return None
