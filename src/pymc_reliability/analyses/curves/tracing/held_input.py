"""Hold one scalar of a model at a value, where the graph shows that this is conditioning on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.subtensor import Subtensor

from pymc_reliability.analyses.imprecise.nodes import ImpreciseRV
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.laws.of_variable import law_of
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.traversal import depends_on, is_random


@dataclass(frozen=True)
class HeldInput:
    """``g`` in terms of one ``scalar``, with that scalar's own law if it has a fixed one.

    It is ``whole``, or an element of that. ``children`` are the random inputs whose parameters
    follow the scalar.
    """

    g: Variable
    scalar: Variable
    whole: Variable
    name: str
    integer: bool
    law: tuple[Law, list[Array]] | None
    children: list[str]


def hold_input(model: pm.Model, g: Variable, given: Variable) -> HeldInput:
    whole, index = _element(given)
    name = given.name or (f"{whole.name}{list(index)}" if index else "y")
    if not index and (array := _picked_from(given)) is not None and not depends_on([g], given):
        raise InputError(
            f"The elements of '{array.name or name}' are not independent of each other, so holding "
            "one at a value would not give pf given that value. Choose an independent variable."
        )
    if not depends_on([g], whole) or whole is g:
        raise InputError(
            f"The limit state '{g.name or 'g'}' is not computed from '{name}'. Give one of its "
            "inputs as given=."
        )
    if not index and shape_of(given):
        raise InputError(
            f"given must be a scalar, but '{name}' has shape {shape_of(given)}. Pick one element, "
            f"as in given={name}[0]."
        )
    rest = [x for x in ancestors([g], blockers=[whole]) if x is not whole and is_random(x)]
    _refuse_shared_source(name, whole, index, rest)
    held, scalar = g, given
    if index:
        scalar = pt.scalar(name, dtype=whole.dtype)
        held = graph_replace(g, {whole: pt.set_subtensor(whole[index], scalar)})
        held.name = g.name
    children = [x.name for x in rest if x.name and depends_on([x], whole)]
    integer = not given.dtype.startswith("float")
    return HeldInput(held, scalar, whole, name, integer, _own_law(whole, index), children)


def refuse_calibrated_source(held: HeldInput, calibrated: Sequence[Variable]) -> None:
    """A posterior ties its variables together, so they count as one source."""
    own = set(ancestors([held.whole])).intersection(calibrated)
    if own and not set(ancestors([held.g], blockers=[held.whole])).isdisjoint(calibrated):
        raise InputError(
            f"'{held.name}' is not independent of the other inputs of the limit state: both rest "
            "on the posterior. Holding it at a value would not give pf given that value. Choose an "
            "independent variable."
        )


def _picked_from(given: Variable) -> Variable | None:
    picks = given.owner is not None and isinstance(given.owner.op, Subtensor)
    return given.owner.inputs[0] if picks else None


def _element(given: Variable) -> tuple[Variable, tuple[int, ...]]:
    """The array and the position, if ``given`` picks one element by constants; else itself."""
    picked = given
    while picked.owner and isinstance(picked.owner.op, TypeCastingOp):
        picked = picked.owner.inputs[0]
    if given.ndim or not picked.owner or not isinstance(picked.owner.op, Subtensor):
        return given, ()
    whole, *indices = picked.owner.inputs
    independent = is_random(whole) and not whole.owner.op.ndim_supp
    if not (independent or whole.owner is None) or any(x.owner for x in indices):
        return given, ()
    positions = zip(indices, shape_of(whole), strict=True)
    return whole, tuple(int(x.data) % length for x, length in positions)


def _refuse_shared_source(
    name: str, whole: Variable, index: tuple[int, ...], rest: list[Variable]
) -> None:
    """Knowing the value would tell of its sources, so g must not reach them by another path."""
    sources = [x for x in ancestors([whole]) if x is not whole and is_random(x)]
    shared = sources if index else [x for x in sources if x in rest]
    if shared:
        source = next((x.name for x in shared if x.name), "an unnamed distribution")
        raise InputError(
            f"'{name}' is not independent of the other inputs of the limit state: they share "
            f"'{source}'. Holding it at a value would not give pf given that value. Choose an "
            "independent variable, such as the shared one if it is a scalar."
        )


def _own_law(whole: Variable, index: tuple[int, ...]) -> tuple[Law, list[Array]] | None:
    if not is_random(whole) or isinstance(whole.owner.op, ImpreciseRV):
        return None
    found = law_of(whole)
    if found is None or any(is_random(x) for x in ancestors(found[1])):
        return None
    shape = shape_of(whole)
    return found[0], [np.broadcast_to(p, shape)[index].astype(float) for p in evaluate(found[1])]
