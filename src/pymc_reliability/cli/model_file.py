"""Build the model that a user's file defines."""

import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pymc_reliability.errors import InputError, ReliabilityError


@contextmanager
def model_from(path: Path, arguments: Mapping[str, Any]) -> Iterator[Any]:
    """``build_model(**arguments)``. Meanwhile the file's neighbours import, as for a script."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        yield _build(path, arguments)
    finally:
        sys.path.remove(folder)


def _build(path: Path, arguments: Mapping[str, Any]) -> Any:
    try:
        build = runpy.run_path(str(path)).get("build_model")
        if not callable(build):
            raise InputError(f"{path} must define build_model(), which returns a pm.Model.")
        model = build(**arguments)
    except ReliabilityError:
        raise
    except Exception as error:  # the file is the user's own program
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error

    import pymc as pm

    if not isinstance(model, pm.Model):
        raise InputError(
            f"build_model() in {path} must return a pm.Model, not {type(model).__name__}."
        )
    return model
