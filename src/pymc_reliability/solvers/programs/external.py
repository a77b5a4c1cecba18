"""A program with an input deck as a node of the graph."""

import os
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from pytensor.graph import Variable

from pymc_reliability.errors import InputError
from pymc_reliability.solvers.blackbox import BlackBoxOp, as_input, as_shapes, check_call_options
from pymc_reliability.solvers.doubts import warn_of_doubt
from pymc_reliability.solvers.programs.call_folder import CallFolder
from pymc_reliability.solvers.programs.command import originals_named_in_files
from pymc_reliability.solvers.programs.program import STREAMS, Program
from pymc_reliability.solvers.programs.template import as_identifier
from pymc_reliability.solvers.solver import Shape, Solver

type Paths = str | PathLike[str] | Sequence[str | PathLike[str]]


def external(
    command: Sequence[str | PathLike[str]],
    *,
    templates: Paths,
    read: Callable[[Path], Any],
    files: Paths = (),
    keep: Literal["failed", "all"] | bool | Callable[[Any], bool] = "failed",
    outputs: int | Sequence[Shape] = 1,
    workdir: str | PathLike[str] | None = None,
    timeout: float | None = None,
    retries: int = 0,
    version: str | None = None,
    recheck: bool = True,
) -> Callable[..., Any]:
    """Make a black box of a program that reads input files and writes its results.

    Each call gets a new folder, with the filled templates and copies of ``files``, and runs
    ``command`` there with no shell. What the program prints goes to ``stdout.txt`` and
    ``stderr.txt`` in that folder.

    Parameters
    ----------
    command : list of str
        The program and its arguments. A path to a template stands for the filled template.
    templates : path or list of paths
        Input files with placeholders: ``{{ name }}``, ``{{ name[3] }}``, or ``{{ name:10.4e }}``
        with Python's format specification. A number that does not fit its width fails the call.
        ``{{ '{{' }}`` writes two braces.
    read : callable
        Takes the call's folder as a ``Path``, and returns the outputs.
    files : path or list of paths
        Files or folders to copy as they are.
    keep : {"failed", "all"}, bool or callable
        Which folders stay. That of a failed call always does. A function takes the outputs, and
        says whether to keep their folder.
    outputs, retries, version, recheck
        As in :func:`blackbox`.
    workdir : path, optional
        Where the calls' folders are made; by default the system's folder for temporary files.
    timeout : float, optional
        Seconds that one call may take, after which all that it started is killed.

    Returns
    -------
    callable
        Takes a model variable or a constant for each placeholder, by keyword, and returns a
        variable for each output.

    Examples
    --------
    >>> solve = pmr.external(["ccx", "job"], templates=["job.inp"], read=read_deflection)
    >>> g = pm.Deterministic("g", 0.12 - solve(load=load, modulus=modulus))
    """
    check_call_options(retries, timeout, version, recheck)
    if not callable(read):
        raise InputError(f"read must be a function of the call's folder, not {read!r}.")
    template_paths, copied = _as_paths("templates", templates), _as_paths("files", files)
    names = [*STREAMS, *(path.name for path in (*template_paths, *copied))]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two files in a call's folder would be named {twice[0]}. Rename one.")
    if workdir is not None:
        [workdir] = _as_paths("workdir", workdir)
        try:
            workdir.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"The folder {workdir} cannot be made: {error.strerror}.") from error
    declared, layout = _as_command(command), CallFolder(template_paths, copied)
    program = Program(declared, layout, read, _as_rule(keep), timeout, workdir)
    for path, template in originals_named_in_files(program.command, layout):
        warn_of_doubt(
            f"{path} holds the path {template}, where the template is not filled. If the program "
            f"follows that path, write {template.name} in its place."
        )
    if not program.names:
        raise InputError("The templates hold no placeholder, such as {{ load }}, to put inputs in.")
    name = Path(declared[0]).stem
    solver = Solver(
        program, name, outputs=as_shapes(outputs), retries=retries, version=version, recheck=recheck
    )
    op = BlackBoxOp(solver, None)

    def node(*positional: Any, **values: Any) -> Any:
        if positional:
            raise InputError(f"'{name}' takes its inputs by keyword: {', '.join(program.names)}.")
        inputs = {as_identifier(key): as_input(name, x) for key, x in values.items()}
        if not program.keywords:
            program.templates, program.names = program.read_templates(list(values))
        _check_inputs(program, inputs)
        program.keywords = program.keywords or list(values)
        return op.applied(inputs[key] for key in program.names)

    return node


def _as_command(command: Any) -> list[str]:
    is_list = isinstance(command, list | tuple) and len(command) > 0
    if not is_list or not all(isinstance(x, str | PathLike) for x in command):
        raise InputError(
            f'command must be a list of strings, such as ["ccx", "job"], not {command!r}. No shell '
            "is used, so put a pipeline in a script."
        )
    return [os.fspath(x) for x in command]


def _as_paths(name: str, paths: Any) -> list[Path]:
    """Absolute, since the working folder may change before the first call."""
    paths = [paths] if isinstance(paths, str | PathLike) else paths
    if not isinstance(paths, list | tuple) or not all(isinstance(x, str | PathLike) for x in paths):
        raise InputError(f"{name} must be a path or a list of paths, not {paths!r}.")
    return [Path(path).expanduser().absolute() for path in paths]


def _as_rule(keep: Any) -> Callable[[Any], Any]:
    if callable(keep):
        return keep  # type: ignore[no-any-return]
    if not isinstance(keep, str | bool) or keep not in ("failed", "all", True, False):
        raise InputError(
            f'keep must be "failed", "all" or a function of the outputs, not {keep!r}.'
        )
    everything = keep in ("all", True)
    return lambda outputs: everything


def _check_inputs(program: Program, inputs: dict[str, Variable]) -> None:
    for each in (x for template in program.templates for x in template.placeholders):
        if each.name not in inputs:
            hint = " For two braces that are meant as they stand, write {{ '{{' }}."
            hint += "" if each.name.isascii() else " If the name is garbled, save it as UTF-8."
            raise InputError(f"No value is given for {each.place}. Pass {each.name}=.{hint}")
        shape = inputs[each.name].type.shape
        if len(each.indices) != len(shape):
            raise InputError(
                f"{each.place} needs {len(shape)} indices to pick one number, since '{each.name}' "
                f"has {len(shape)} dimensions."
            )
        if any(n is not None and not -n <= i < n for i, n in zip(each.indices, shape, strict=True)):
            raise InputError(f"{each.place} is beyond the shape of '{each.name}', {shape}.")
    if unused := [name for name in inputs if name not in program.names]:
        raise InputError(
            f"No template has a placeholder for {', '.join(unused)}, which would have no effect. "
            f"They have: {', '.join(program.names)}."
        )
