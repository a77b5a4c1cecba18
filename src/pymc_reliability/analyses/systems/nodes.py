"""Systems of failure modes, and the way to read their structure back from a graph."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Integral, Real
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Variable
from pytensor.tensor.type import TensorType

from pymc_reliability.analyses.systems.estimation.limit_state import GatedSystem
from pymc_reliability.analyses.systems.gates import Gate
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.limit_state import LimitState
from pymc_reliability.core.system import System
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.array_op import ArrayOp
from pymc_reliability.graph.structure import Structure, structure_at, without_views
from pymc_reliability.graph.traversal import in_order


class IdentityMark(TypeCastingOp, ArrayOp):
    """An identity in the graph. Unlike a tag or a view, it survives ``pm.do`` and other copies."""

    def make_node(self, x: Variable) -> Apply:
        return Apply(self, [x], [x.type()])

    def compute(self, x: Any) -> Any:
        return x

    def infer_shape(self, node: Apply, shapes: Any) -> Any:
        return shapes

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        return cotangents


class SystemMark(IdentityMark):
    """Marks a system that fails when ``k`` of its members do."""

    __props__ = ("label", "k")

    def __init__(self, label: str, k: int) -> None:
        self.label, self.k = label, k


class MemberMark(IdentityMark):
    """Marks one member of the system above it."""

    __props__ = ("label", "position")

    def __init__(self, label: str, position: int) -> None:
        self.label, self.position = label, position


def series(name: str, *modes: Any) -> Variable:
    """A system that fails when any of its modes does: the least of their limit states.

    Parameters
    ----------
    name : str
        The name of the ``pm.Deterministic`` that is added to the model.
    *modes : TensorVariable or str
        Scalar limit states or other systems, or their names. They may be in different units.
        Results call each by its own name, or ``{name}_mode_{i}`` if it has none.
    """
    return k_out_of_n(name, 1, *modes)


def parallel(name: str, *modes: Any) -> Variable:
    """A system that fails only when all of its modes do: the greatest of their limit states.

    Parameters
    ----------
    name, *modes
        As for :func:`series`.
    """
    return k_out_of_n(name, len(modes), *modes)


def k_out_of_n(name: str, k: int, *modes: Any) -> Variable:
    """A system that fails when at least ``k`` of its modes do: their k-th least limit state.

    Parameters
    ----------
    name, *modes
        As for :func:`series`.
    k : int
        How many modes must *fail*: 1 is a series system, and ``len(modes)`` a parallel one.
    """
    if not isinstance(name, str):
        raise InputError(f"A system's first argument is its name, a string, not {name!r}.")
    if not modes:
        raise InputError(f"The system '{name}' is empty. Give it at least one mode.")
    try:
        model = pm.modelcontext(None)
    except TypeError:
        raise InputError(f"No model is open. Make the system '{name}' in `with model:`.") from None
    full_name = model.name_for(name)
    members = [_member(model, full_name, i, mode) for i, mode in enumerate(modes)]
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= k <= len(modes):
        raise InputError(
            f"The system '{name}' has {len(modes)} modes, so k must be a whole number from 1 to "
            f"{len(modes)}, not {k!r}."
        )
    return pm.Deterministic(name, SystemMark(full_name, int(k))(_kth_least(members, k)))


def _kth_least(values: Sequence[Variable], k: int) -> Variable:
    if k in (1, len(values)):
        return _extreme(pt.minimum if k == 1 else pt.maximum, values)
    # A sort would put NaN last and so hide it. Minima and maxima pass it on.
    values = list(values)
    for i, j in _sorting_network(len(values)):
        values[i], values[j] = pt.minimum(values[i], values[j]), pt.maximum(values[i], values[j])
    return values[k - 1]


def _member(model: pm.Model, system: str, position: int, mode: Any) -> Variable:
    if isinstance(mode, str):
        try:
            mode = model[mode]
        except KeyError:
            raise InputError(f"The system '{system}' names '{mode}', not in the model.") from None
    if isinstance(mode, Real):
        mode = pt.as_tensor(mode)
    if not isinstance(mode, Variable) or not isinstance(mode.type, TensorType):
        raise InputError(
            f"Each mode of '{system}' must be a scalar variable of the model, not "
            f"{type(mode).__name__}. Unpack a list of modes with *."
        )
    label = mode.name or f"{system}_mode_{position}"
    if not all(mode.broadcastable):
        raise InputError(
            f"The mode '{label}' of '{system}' must be a scalar, but it has {mode.ndim} "
            "dimension(s). Pass each element as a mode of its own: *[x[i] for i in range(n)]."
        )
    if mode.dtype == "bool":
        raise InputError(
            f"The mode '{label}' of '{system}' is true or false. Give a margin such as "
            "capacity - demand, which is ≤ 0 at failure."
        )
    marked = MemberMark(label, position)(mode)
    return (marked.squeeze() if mode.ndim else marked).astype("float64")


def _extreme(pick: Any, values: Sequence[Variable]) -> Variable:
    """Pairwise, since PyTensor differentiates a long chain by deep recursion."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return pick(_extreme(pick, values[:half]), _extreme(pick, values[half:]))


def _sorting_network(n: int) -> Iterator[tuple[int, int]]:
    """The pairs that Batcher's odd-even merge sort compares."""
    run = 1
    while run < n:
        gap = run
        while gap:
            for start in range(gap % run, n - gap, 2 * gap):
                for i in range(start, min(start + gap, n - gap)):
                    if i // (2 * run) == (i + gap) // (2 * run):
                        yield i, i + gap
            gap //= 2
        run *= 2


@dataclass(frozen=True)
class SystemStructure(Structure):
    """A system's gates, which number its modes."""

    gate: Gate

    def system(
        self,
        leaves: System,
        margins: Callable[[Array], Array],
        mode: Callable[[int], LimitState],
        costly: bool,
    ) -> System:
        return GatedSystem(
            margins,
            mode,
            self.gate,
            self.labels,
            costly,
            elements=leaves.elements,
            logic=leaves.logic,
        )

    def divided(self, scales: Sequence[float]) -> Variable:
        """The same system with each mode divided by a positive number."""
        modes = [
            mode.squeeze().astype("float64") / x for mode, x in zip(self.modes, scales, strict=True)
        ]

        def build(gate: Gate, values: list[Variable]) -> Variable:
            labels = [x.name if isinstance(x, Gate) else self.labels[x] for x in gate.members]
            members = [MemberMark(labels[i], i)(x) for i, x in enumerate(values)]
            return SystemMark(gate.name, gate.k)(_kth_least(members, gate.k))

        return self.gate.folded(modes.__getitem__, build)[self.gate]


def system_of(g: Variable) -> SystemStructure | None:
    """The structure of ``g``, if it is a system."""
    return None if (top := _system_mark(g)) is None else _read_system(top.owner.op, top)


@structure_at.register(SystemMark)
def _read_system(op: SystemMark, top: Variable) -> SystemStructure:
    numbers: dict[Variable, int] = {}
    labels: dict[str, None] = {}
    gates: dict[Variable, Gate] = {}
    marks = cache(_member_marks)

    def inner(x: Variable) -> Sequence[Variable]:
        if isinstance(x.owner.op, SystemMark):
            return marks(x)
        return [] if (system := _system_mark(x.owner.inputs[0])) is None else [system]

    def member(marked: Variable) -> Gate | int:
        return gates[system[0]] if (system := inner(marked)) else numbers[marked.owner.inputs[0]]

    for x in in_order([top], inner):
        own, mode = x.owner.op, x.owner.inputs[0]
        if isinstance(own, SystemMark):
            gates[x] = Gate(own.label, own.k, tuple(map(member, marks(x))))
        elif not inner(x) and mode not in numbers:
            numbers[mode] = len(labels)
            labels[f"{own.label}_{len(labels)}" if own.label in labels else own.label] = None
    return SystemStructure(tuple(numbers), tuple(labels), gates[top])


def _system_mark(x: Variable) -> Variable | None:
    x = without_views(x)
    return x if x.owner is not None and isinstance(x.owner.op, SystemMark) else None


def _member_marks(system: Variable) -> list[Variable]:
    found, seen, stack = [], set(), list(system.owner.inputs)
    while stack:
        if (x := stack.pop()) not in seen:
            seen.add(x)
            if isinstance(x.owner.op, MemberMark):
                found.append(x)
            else:
                stack.extend(x.owner.inputs)
    return sorted(found, key=lambda x: x.owner.op.position)
