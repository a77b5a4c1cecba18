"""A solver that the user runs by hand, as a node of the graph."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_reliability.errors import InputError
from pymc_reliability.solvers.blackbox import BlackBoxOp, as_input, as_shapes
from pymc_reliability.solvers.handoff.cells import ID, plain
from pymc_reliability.solvers.handoff.sheet import Handoff
from pymc_reliability.solvers.solver import Shape, Solver


def handoff(
    path: str | PathLike[str], outputs: int | Sequence[Shape] | Sequence[str] = 1
) -> Callable[..., Any]:
    """Make a black box whose points go to a CSV file, for you to fill in.

    It is for a solver that cannot be started from here, such as a licensed program elsewhere or
    a test rig. A run writes the points that it wants and stops with ``errors.AwaitingOutputs``.
    Fill in the outputs, save the file, and make the same call again. The default method then
    learns actively, in about ten such rounds.

    Parameters
    ----------
    path : str or path
        The CSV file. Unless the call has a ``checkpoint``, one is kept beside it.
    outputs : int, list of shapes or list of names
        As in :func:`blackbox`, or a name for each number, which heads its column.

    Returns
    -------
    callable
        Takes model variables, and returns a variable for each output. A column has the name of
        its keyword, or else of its variable.

    Examples
    --------
    >>> rig = pmr.handoff("points.csv", outputs=["deflection"])
    >>> g = pm.Deterministic("g", 0.12 - rig(load=load, modulus=modulus))
    """
    if not isinstance(path, str | PathLike):
        raise InputError(f"pmr.handoff takes the path of a CSV file, not {path!r}.")
    path = Path(path).expanduser().absolute()
    if not path.parent.is_dir():
        raise InputError(f"The folder of {path} does not exist. Create it.")
    if isinstance(outputs, list | tuple) and outputs and all(isinstance(x, str) for x in outputs):
        shapes, names = as_shapes(len(outputs)), [str(x) for x in outputs]
    else:
        shapes = as_shapes(outputs)
        names = ["output"] if len(shapes) == 1 else [f"output{i}" for i in range(len(shapes))]
    function = Handoff(path, _columns(names, shapes))
    op = BlackBoxOp(Solver(function, path.stem, True, shapes, recheck=False), None)

    def node(*positional: Any, **keywords: Any) -> Any:
        labels = [getattr(x, "name", None) or f"input{i}" for i, x in enumerate(positional)]
        inputs = [as_input(path.name, x) for x in (*positional, *keywords.values())]
        columns = _columns([*labels, *keywords], [_known_shape(x) for x in inputs])
        if not columns:
            raise InputError(f"The hand-off through {path.name} needs at least one model variable.")
        headings = [plain(name) for name in (ID, *columns, *function.output_names)]
        if twice := [name for name in headings if headings.count(name) > 1]:
            raise InputError(
                f"Two columns would be named '{twice[0]}'. Name the inputs by keyword."
            )
        function.input_names = function.input_names or columns
        if columns != function.input_names:
            raise InputError(
                f"{path.name} has the columns {', '.join(function.input_names)}. Use the same "
                "keywords in the same order each time, or another file."
            )
        return op.applied(inputs)

    return node


def _known_shape(x: Variable) -> Shape:
    if None not in x.type.shape:
        return tuple(x.type.shape)
    return tuple(int(n) for n in x.shape.eval(mode="FAST_COMPILE"))


def _columns(names: Sequence[str], shapes: Sequence[Shape]) -> list[str]:
    pairs = zip(map(_harmless, names), shapes, strict=True)
    return [
        name + "".join(f"[{i}]" for i in at) for name, shape in pairs for at in np.ndindex(shape)
    ]


def _harmless(name: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, however it splits the line."""
    name = "".join(x if x.isprintable() and x not in ',;|"' else "_" for x in name).strip()
    return name if name[:1].isalnum() or name.startswith("_") else f"_{name}"
