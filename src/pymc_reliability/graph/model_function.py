"""A model's limit state as a batched function of standard normals."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.input_law import InputLaw
from pymc_reliability.core.limit_state import LimitState, SearchHints
from pymc_reliability.core.states import Events, States
from pymc_reliability.core.system import Elements, System
from pymc_reliability.errors import InputError
from pymc_reliability.estimators.design_points.enclosing import MOST_ENCLOSED_INPUTS
from pymc_reliability.graph import multivariate  # noqa: F401  it registers its rules
from pymc_reliability.graph.backends.batched import Backend, Batched, has_blackbox, holds_blackbox
from pymc_reliability.graph.backends.numpy_backend import NumpyFunction
from pymc_reliability.graph.branches import BranchMargins, GraphBranches
from pymc_reliability.graph.cache import cached, data_under
from pymc_reliability.graph.check.comparison import Lowered
from pymc_reliability.graph.check.watch import CheckedFunction, Watch
from pymc_reliability.graph.constraints import refuse_constraints
from pymc_reliability.graph.coordinates import PRIOR, Coordinates
from pymc_reliability.graph.discrete_inputs import VaryingEvents, discrete_states, varying_events
from pymc_reliability.graph.enclosures.interval_function import IntervalFunction
from pymc_reliability.graph.enclosures.intervals import Intervals
from pymc_reliability.graph.enclosures.rules import NoEnclosure
from pymc_reliability.graph.logic.graph_logic import GraphLogic
from pymc_reliability.graph.logic.reading import LogicReader
from pymc_reliability.graph.lowering import Lowering, shape_of
from pymc_reliability.graph.series import SeriesGraph
from pymc_reliability.graph.sizing import dependents
from pymc_reliability.graph.structure import structure_of
from pymc_reliability.graph.traversal import downstream_of, is_costly, operations, reading
from pymc_reliability.solvers.graph_nodes import nan_where_solver_failed


class ModelFunction:
    """``g(u, *given)``: the limit state, with the variables in ``given`` as further arguments.

    A given variable may be random, imprecise or ``pm.Data``; its own parents are ignored.
    ``extras`` are other variables to bring into u, although g may not depend on them. The
    ``coordinates`` take the first columns of u.
    """

    def __init__(
        self,
        model: pm.Model,
        g: Variable,
        given: Sequence[Variable] = (),
        extras: Sequence[Variable] = (),
        coordinates: Coordinates = PRIOR,
    ) -> None:
        self.name = g.name or "g"
        self.given, self.law = list(given), coordinates.law
        self._dims, self._coords = model.root.named_vars_to_dims, model.root.coords
        extras, outside = [*extras, *coordinates.shown], {*given, *coordinates.variables}
        upstream = set(ancestors([g, *extras], blockers=outside)) - set(given)
        refuse_constraints(model, upstream - outside)
        shapes = [shape_of(x) for x in given]
        self.placeholders = [
            pt.tensor(x.name, dtype=x.dtype, shape=shape)
            for x, shape in zip(given, shapes, strict=True)
        ]
        self.lowering = lowering = Lowering(
            dict(zip(given, self.placeholders, strict=True)),
            {x: np.ones(x.type.shape, x.dtype) for x in self.placeholders},
        )
        coordinates.apply(lowering, [g, *extras])
        value = lowering.lower(g).astype("float64")
        value = value.reshape(()) if value.ndim else value
        reached = [value, *(lowering.lower(x) for x in extras)]
        self.dim = lowering.dim
        self.inputs = [lowering.u, *self.placeholders]

        fixed, self._random_requirements = [], []
        varying = reading([each.holds for each in lowering.requirements], self.inputs)
        for requirement in lowering.requirements:
            if requirement.holds in varying:
                self._random_requirements.append(requirement)
            else:
                fixed.append(requirement)
        self._fixed_requirements = fixed, NumpyFunction([], [r.holds for r in fixed])
        self.value = value
        self._states: tuple[list[Array], States] | None = None
        self.structure = structure_of(lowering.lower(g))
        self.expression = self._guarded(value)
        source = Lowered(g, self.given, self.placeholders, lowering, value)
        self.batched: Batched = CheckedFunction(self.inputs, self.expression, source)

        # What a result shows: all that g is made from, short of calling a solver again.
        used = set(ancestors(reached)) - dependents(reached, self.inputs).ragged
        solved = downstream_of(reached, holds_blackbox)
        named = (*model.root.free_RVs, *model.root.deterministics, *coordinates.variables)
        self.variables: dict[str, Variable] = {
            x.name: lowered
            for x in named
            if x in upstream
            and (lowered := lowering.lowered(x)) in used
            and (x is not g or x in model.root.free_RVs)
            and lowered not in solved
        }

    def _guarded(self, value: Variable) -> Variable:
        """``value`` as a scalar that is NaN wherever a parameter is invalid."""
        value = (value.reshape(()) if value.ndim else value).astype("float64")
        value = nan_where_solver_failed(value)
        for requirement in self._random_requirements:
            value = pt.switch(requirement.holds, value, np.nan)
        return value

    @cached_property
    def margins(self) -> Batched:
        """For a system, one output for each of its modes."""
        assert self.structure is not None
        return Batched(self.inputs, [self._guarded(mode) for mode in self.structure.modes])

    @cached_property
    def modes(self) -> list["ModelFunction"]:
        """For a system, each mode as a function of the same inputs, calling only its own solver."""
        assert self.structure is not None
        functions = []
        for label, mode in zip(self.structure.labels, self.structure.modes, strict=True):
            own = copy.copy(self)
            for derived in (
                "margins",
                "with_gradient",
                "calls_solver",
                "branches",
                "is_cheap",
                "enclosure",
                "series",
                "logic",
                "events",
            ):
                own.__dict__.pop(derived, None)
            own.name, own.structure, own.expression = label, None, self._guarded(mode)
            own.value = mode
            own.batched = Batched(self.inputs, [own.expression])
            functions.append(own)
        return functions

    @cached_property
    def calls_solver(self) -> bool:
        return has_blackbox([self.expression])

    @cached_property
    def is_cheap(self) -> bool:
        return not any(map(is_costly, operations([self.value])))

    @cached_property
    def branches(self) -> BranchMargins:
        draws = [self.lowering.lowered(draw.variable) for draw in self.lowering.draws]
        events = list(varying_events(self.lowering, self.value).values())
        return BranchMargins(self.inputs, self.value, draws, events)

    @cached_property
    def own_values(self) -> tuple[list[slice], Batched]:
        """The columns and values of the draws whose elements each have a column of their own."""
        lowering = self.lowering
        drawn = {
            lowering.lowered(x): own
            for x, own in lowering.scored.items()
            if x not in lowering.moved
        }
        costly = downstream_of(drawn, is_costly)
        drawn = {x: own for x, own in drawn.items() if x not in costly}
        return [slice(own.start, own.stop) for own in drawn.values()], Batched(
            self.inputs, list(drawn)
        )

    @cached_property
    def events(self) -> VaryingEvents:
        return VaryingEvents(self.inputs, self.lowering, self.value)

    @cached_property
    def logic(self) -> LogicReader:
        valid = [requirement.holds for requirement in self._random_requirements]
        return LogicReader(self.inputs, self.value, valid, self.lowering, self._element_name)

    @cached_property
    def _names(self) -> dict[Variable, str]:
        lowering = self.lowering
        names = {lowering.lowered(draw.variable): draw.name for draw in lowering.draws}
        return names | {x: name for name, x in self.variables.items()}

    def _element_name(self, x: Variable, index: int) -> str:
        """Of a lowered variable, in the model's own coordinates."""
        if (name := self._names.get(x, x.name)) is None:
            return "an unnamed value"
        if not x.ndim:
            return name
        shape = x.type.shape if None not in x.type.shape else self._shapes.get(name, (index + 1,))
        dims = [*self._dims.get(name, ()), *[None] * len(shape)]
        labels = [
            labels[i] if len(labels := self._coords.get(dim) or ()) == length else i
            for dim, length, i in zip(dims, shape, np.unravel_index(index, shape), strict=False)
        ]
        return f"{name}[{', '.join(map(str, labels))}]"

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {block.name: block.shape for block in self.lowering.blocks}

    @cached_property
    def series(self) -> SeriesGraph | None:
        valid = [requirement.holds for requirement in self._random_requirements]
        return SeriesGraph.of(
            self.inputs, self.value, valid, self.lowering, self.law.columns * self.law.has_draws
        )

    @cached_property
    def enclosure(self) -> IntervalFunction | None:
        """g over boxes of all its inputs, or None if some operation has no rule."""
        try:
            return IntervalFunction(pt.dmatrix(), self.batched.inputs, self.batched.outputs)
        except NoEnclosure:
            return None

    @property
    def states(self) -> States:
        """They are found anew when the data change."""
        data = [x.container.storage[0] for x in self._data]
        if self._states is None or any(
            a is not b for a, b in zip(data, self._states[0], strict=True)
        ):
            self._states = data, discrete_states(self.lowering, self.value)
        return self._states[1]

    @cached_property
    def _data(self) -> list[Variable]:
        return data_under([self.value])

    def check_parameters(self) -> None:
        """Refuse parameters that are invalid whatever is drawn."""
        requirements, function = self._fixed_requirements
        for requirement, holds in zip(requirements, function(), strict=True):
            if not holds:
                raise InputError(
                    f"'{requirement.name}' has invalid parameters: {requirement.text}."
                )

    def __getstate__(self) -> dict[str, Any]:
        state = self.__dict__ | {"_fixed_requirements": ([], list)}
        return {name: value for name, value in state.items() if name not in ("enclosure", "logic")}

    @cached_property
    def with_gradient(self) -> Batched | None:
        """g and its gradient in u, or None if some operation has no derivative."""
        try:
            return self.batched.with_gradient()
        except Exception:  # PyTensor raises errors of many kinds, as for an integer g
            return None

    @cached_property
    def _physical(self) -> Batched:
        return Batched(self.inputs, list(self.variables.values()))

    def physical(self, u: Array, *given: Array) -> dict[str, Array]:
        """The model's variables in their own units, for each row of ``u``."""
        if not self.variables:
            return {}
        return dict(zip(self.variables, self._physical(u, *given), strict=True))

    def labels(self) -> list[str]:
        """A name for each column of u."""
        labels = []
        counts: dict[str, int] = {}
        for block in self.lowering.blocks:
            counts[block.name] = repeat = counts.get(block.name, 0) + 1
            name = block.name if repeat == 1 else f"{block.name} (part {repeat})"
            labels += [f"{name}{list(i)}" if i else name for i in np.ndindex(block.shape)]
        return labels

    def describe(self, u: Array, *given: Array) -> str:
        """One input in physical units, with any parameter that is invalid there."""
        row = [np.asarray(x)[None] for x in (u, *given)]
        values = self.physical(*row) | {x.name: v for x, v in zip(self.given, row[1:], strict=True)}
        text = ", ".join(
            f"{name} = {np.array2string(value[0], precision=6, threshold=12, separator=', ')}"
            for name, value in values.items()
        )
        for requirement in self._random_requirements:
            if not Batched(self.inputs, [requirement.holds])(*row)[0][0]:
                text += f" ('{requirement.name}' has invalid parameters there: {requirement.text})"
        if self.batched.last_failure:
            text += f" ({self.batched.last_failure})"
        return text

    def limit_state(self, *given: Any, backend: Backend | None = None) -> "GraphLimitState":
        """The function of u alone, with each given variable held at one value."""
        values = (np.asarray(v, x.dtype) for v, x in zip(given, self.placeholders, strict=True))
        return GraphLimitState(self, tuple(values), backend)


@dataclass(frozen=True)
class GraphLimitState(LimitState):
    """A :class:`ModelFunction` in the form that the estimators take."""

    function: ModelFunction
    given: tuple[Array, ...] = ()
    backend: Backend | None = None

    @property
    def dim(self) -> int:
        return self.function.dim

    def at(self, value: float) -> "GraphLimitState":
        """With another value of its one given variable."""
        return replace(self, given=(np.asarray(value, self.given[0].dtype),))

    def _arguments(self, u: Array) -> list[Array]:
        pairs = zip(self.given, self.function.placeholders, strict=True)
        return [u, *(np.broadcast_to(v, (len(u), *x.type.shape)) for v, x in pairs)]

    def __call__(self, u: Array) -> Array:
        return self.function.batched(*self._arguments(u), backend=self.backend)[0]

    @property
    def has_gradient(self) -> bool:
        return self.function.with_gradient is not None

    def value_and_gradient(self, u: Array) -> tuple[Array, Array]:
        assert self.function.with_gradient is not None
        # Searches take few gradients, so these are compiled only where the graph has a loop.
        value, slope = self.function.with_gradient(*self._arguments(u))
        return value, slope

    def margins(self, u: Array) -> Array:
        """For a system, one column for each mode."""
        return np.stack(self.function.margins(*self._arguments(u), backend=self.backend), axis=1)

    def mode(self, index: int) -> "GraphLimitState":
        return replace(self, function=self.function.modes[index])

    @property
    def law(self) -> InputLaw:
        return self.function.law

    @property
    def system(self) -> System:
        leaves = System(elements=self.elements, logic=self.logic)
        if (structure := self.function.structure) is None:
            return leaves
        return structure.system(leaves, self.margins, self.mode, self.function.calls_solver)

    def logic(self) -> GraphLogic | None:
        function = self.function
        if (traced := function.logic.read(self.given)) is None:
            return None
        return GraphLogic(traced, self._arguments, function.is_cheap, self.backend)

    def elements(self) -> Elements | None:
        graph = self.function.series
        if graph is None or len(self.function.states):
            return None
        return graph.elements(self, self._arguments, self.dim, self.backend)

    @property
    def hints(self) -> SearchHints:
        function = self.function
        branches = GraphBranches(function.branches, self._arguments, self.dim)
        # Interval arithmetic bounds the probability of standard normals alone.
        is_enclosable = self.dim <= MOST_ENCLOSED_INPUTS and self.law.is_standard_normal
        return SearchHints(
            modes=self.system.lone_modes(),
            branches=branches if function.branches else None,
            states=function.states,
            events=self._events,
            values=self._values,
            arrays=[x.columns for x in function.lowering.blocks if x.start >= self.law.columns],
            cheap=function.is_cheap,
            least_within=self._least_within
            if is_enclosable and function.is_cheap and function.enclosure
            else None,
        )

    def _values(self, u: Array) -> Array:
        values, (columns, function) = u.copy(), self.function.own_values
        for own, x in zip(columns, function.evaluate(self._arguments(u), "numpy"), strict=True):
            values[:, own] = x.reshape(len(u), -1)
        return values

    def _events(self, ordinary: Callable[[], Array]) -> Events:
        return self.function.events(self.function.states, self._arguments, ordinary)

    def _least_within(self, lower: Array, upper: Array) -> Array:
        enclosure = self.function.enclosure
        assert enclosure is not None
        _, *given = self._arguments(lower)
        ranges = [Intervals(lower, upper), *(Intervals(x, x) for x in given)]
        return enclosure(lower, ranges)[0][0].lo

    @property
    def in_process(self) -> bool:
        """A system with a solver keeps a ledger of its modes, which a worker's copy would lose."""
        keeps_ledger = self.function.structure is not None and self.function.calls_solver
        return keeps_ledger or self.law.in_process

    def report_to(self, watch: Watch, failures: Iterable[Array] = ()) -> None:
        """For evaluations that ``watch`` may not see, as those in a worker."""
        if isinstance(function := self.function.batched, CheckedFunction):
            watch.before_use(function, self.given, self.backend)
            for u in failures:
                watch.saw_failure(function, [u, *self.given], self.backend)

    def physical(self, u: Array) -> dict[str, Array]:
        return self.function.physical(*self._arguments(u))

    def describe(self, u: Array) -> str:
        return self.function.describe(u, *self.given)


def model_function(
    model: pm.Model,
    g: Variable,
    given: Sequence[Variable] = (),
    extras: Sequence[Variable] = (),
    coordinates: Coordinates = PRIOR,
) -> ModelFunction:
    """The model's :class:`ModelFunction`, built once and checked against the present data."""
    function = cached(
        model,
        (ModelFunction, g, tuple(given), tuple(extras)),
        [g, *extras],
        lambda: ModelFunction(model, g, given, extras, coordinates),
        coordinates.home,
    )
    function.check_parameters()
    return function
