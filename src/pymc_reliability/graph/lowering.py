"""Rewrite a model's random variables as functions of one vector of standard normals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import singledispatch
from math import prod
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.random.basic import BernoulliRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.type import TensorType
from pytensor.tensor.type_other import NoneTypeT

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.memory import require_memory
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.from_logcdf import NoUsableCdf
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.laws.of_expression import law_of_expression
from pymc_reliability.graph.laws.of_variable import law_of
from pymc_reliability.graph.laws.ops import quantile
from pymc_reliability.graph.sizing import Dependents, dependents
from pymc_reliability.graph.traversal import inner_outputs, is_random

_FINITE = ("Bernoulli", "Binomial", "DiscreteUniform", "BetaBinomial", "HyperGeometric")


@dataclass(frozen=True)
class Block:
    """The columns of u that drive one random variable."""

    name: str
    start: int
    shape: tuple[int, ...]

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + prod(self.shape))


@dataclass(frozen=True)
class Requirement:
    """A condition on a variable's parameters, which may itself be random."""

    name: str
    text: str
    holds: Variable


@dataclass(frozen=True)
class Draw:
    """A random variable that is lowered by a rule of ours, with the columns that it takes."""

    name: str
    variable: Variable
    blocks: tuple[Block, ...]


@dataclass(frozen=True)
class Scored:
    """A draw whose elements each rise with a column of their own, from ``start`` to ``stop``.

    ``params`` are lowered. A categorical has no ``law``, and its values come in this ``order``.
    """

    law: Law | None
    params: Sequence[Variable]
    start: int
    stop: int
    order: Sequence[int] | None = None

    @property
    def is_finite(self) -> bool:
        return self.law is None or self.law.name in _FINITE


class Lowering:
    """Turns model variables into expressions of ``u``, taking columns as it meets them.

    ``replace`` maps model variables to expressions that stand in for them, and ``examples``
    gives a value for each free input of those expressions, for working out shapes.
    """

    def __init__(
        self,
        replace: Mapping[Variable, Variable] | None = None,
        examples: Mapping[Variable, Any] | None = None,
    ) -> None:
        self.u = pt.dvector("u")
        self.dim = 0
        self.blocks: list[Block] = []
        self.scores: dict[Block, Variable] = {}
        self.requirements: list[Requirement] = []
        self.name = "an unnamed distribution"
        self.given = set(replace or ())
        self._done: dict[Variable, Variable] = dict(replace or {})
        self.draws: list[Draw] = []
        self.inlined: dict[Apply, list[Variable]] = {}
        # Variables that other coordinates have moved, and whether each still has its own columns.
        self.moved: dict[Variable, bool] = {}
        # For a column that is a state by itself, the scores at which that changes.
        self.cuts: dict[int, Array] = {}
        # For each Bernoulli event, a margin that is above 0 where it happens.
        self.events: dict[Variable, Variable] = {}
        self.scored: dict[Variable, Scored] = {}
        self._moved_scores: Variable | None = None
        self._own_blocks: list[Block] = []
        self._examples = dict(examples or {})

    def lower(self, variable: Variable) -> Variable:
        """The expression for ``variable``. Iterative, since unrolled loops make deep graphs."""
        stack = [variable]
        while stack:
            top = stack[-1]
            node = top.owner
            if top in self._done:
                stack.pop()
            elif node is None or isinstance(top.type, RandomType):
                self._done[top] = top
            elif isinstance(node.op, RandomVariable | SymbolicRandomVariable):
                self._lower_draw(top)
            elif isinstance(node.op, Shape | Shape_i) and is_random(node.inputs[0]):
                # Asking for a shape must not make the variable an input.
                shape = np.array(self.shape_of(node.inputs[0]), dtype="int64")
                self._done[top] = pt.constant(shape[getattr(node.op, "i", ...)])
            elif isinstance(node.op, OpFromGraph):
                self._done[top] = self.inline(top)
            elif waiting := [x for x in node.inputs if x not in self._done]:
                stack.extend(reversed(waiting))
            else:
                self._rebuild(node)
        return self._done[variable]

    def _lower_draw(self, variable: Variable) -> None:
        outer = self.name, self._own_blocks
        self.name, self._own_blocks = variable.name or self.name, []
        try:
            lowered = lower_random(variable.owner.op, variable, self)
        except NoUsableCdf as error:
            raise InputError(f"'{self.name}' {error}") from error.__cause__
        self._done[variable] = lowered.astype(variable.dtype)
        if variable.owner not in self.inlined:
            self.draws.append(Draw(self.name, variable, tuple(self._own_blocks)))
        self.name, self._own_blocks = outer

    def lowered(self, variable: Variable) -> Variable | None:
        """The expression for ``variable`` if it has been needed so far."""
        return self._done.get(variable)

    def _rebuild(self, node: Apply) -> None:
        if type(node.op).__module__.startswith("pytensor.xtensor"):
            raise InputError(
                "A variable of pymc.dims must come from data or from posterior=. For the others, "
                "use ordinary PyMC distributions, which also take dims=."
            )
        if any(isinstance(x.type, RandomType) for x in node.inputs):
            raise InputError(
                f"'{self.name}' draws random numbers inside a loop, which cannot be written in "
                "standard normals. Declare the innovations as an array variable of the model "
                "and pass them to scan as a sequence."
            )
        inputs = [self._done[x] for x in node.inputs]
        if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        else:
            outputs = node.outputs
        for old, new in zip(node.outputs, outputs, strict=True):
            self._done.setdefault(old, new)

    def inline(self, variable: Variable) -> Variable:
        """Lower the inner graph of a variable that is defined by one."""
        node = variable.owner
        if node not in self.inlined:
            self.inlined[node] = inner_outputs(node)
        return self.lower(self.inlined[node][variable.index])

    def value_of(self, variable: Variable) -> Any:
        """A variable's value at the medians, for sizes and the like."""
        lowered = self.lower(variable)
        return evaluate([lowered], {self.u: np.zeros(self.dim), **self._examples})[0]

    def lengths(self, variable: Variable) -> tuple[int, ...]:
        """The value of a size, which must be the same in every draw."""
        lowered = self.lower(variable)
        if lowered in self._dependents(lowered).varying:
            self._refuse_random_length()
        return tuple(int(n) for n in np.atleast_1d(self.value_of(variable)))

    def shape_of(self, variable: Variable) -> tuple[int, ...]:
        if None not in variable.type.shape:
            return tuple(variable.type.shape)
        if variable in self._done or not is_random(variable):
            lowered = self.lower(variable)
            if lowered in self._dependents(lowered).ragged:
                self._refuse_random_length()
            return tuple(self.value_of(variable).shape)
        return shape_of(variable, self._done, {self.u: np.zeros(self.dim), **self._examples})

    def _dependents(self, lowered: Variable) -> Dependents:
        return dependents([lowered], [self.u, *self._examples])

    def _refuse_random_length(self) -> NoReturn:
        raise InputError(
            f"The length of '{self.name}' differs from one draw to the next, and the number of "
            "inputs must be fixed. Declare as many as could ever be needed, and use the first n: "
            'pm.Gamma("x", 2, 1, shape=40)[:n] in place of shape=n.'
        )

    def draw_shape(self, variable: Variable, params: Sequence[Variable]) -> tuple[int, ...]:
        """The shape of a univariate variable, from its size or else from its parameters."""
        if None not in variable.type.shape:
            return tuple(variable.type.shape)
        node = variable.owner
        shapes = [self.shape_of(p) for p in params]
        if isinstance(node.op, MixtureRV):
            component = self.shape_of(node.inputs[2])
            shapes.append(component[:-1] if len(node.inputs) == 3 else component)
        elif not isinstance(node.inputs[1].type, NoneTypeT | RandomType) and _has_size(node):
            shapes.append(self.lengths(node.inputs[1]))
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            raise InputError(
                f"The parameters and size of '{self.name}' have shapes {shapes}, which do not "
                "broadcast. Give them matching lengths."
            ) from None

    def stand_in(self, variable: Variable, expression: Variable) -> None:
        """Take ``expression`` for a variable, whatever its own distribution and parents are."""
        self._done[variable], self.moved[variable] = expression.astype(variable.dtype), False
        self.draws.append(Draw(variable.name or self.name, variable, ()))

    def lower_moved(
        self, variables: Sequence[Variable], z: Variable, scores: Variable, by_column: bool
    ) -> None:
        """Lower ``variables`` from these ``scores``, which stand for ``z``, the first columns.

        They are moved ``by_column`` if each score rises with its own column alone.
        """
        earlier, self._moved_scores = len(self.draws), scores
        for x in variables:
            self.lower(x)
        self.moved |= {draw.variable: by_column for draw in self.draws[earlier:]}
        self._moved_scores, self.scores = None, {Block("", 0, (self.dim,)): z}

    def normals(self, shape: tuple[int, ...], name: str | None = None) -> Variable:
        """Fresh standard normals: the next unused columns of ``u``."""
        block = Block(name or self.name, self.dim, shape)
        self.blocks.append(block)
        self._own_blocks.append(block)
        self.dim = block.columns.stop
        require_memory(100 * self.dim, f"'{self.name}' has shape {shape}", "Use fewer inputs.")
        source = self.u if self._moved_scores is None else self._moved_scores
        z = source[block.columns if shape else block.start]
        if shape:
            z = pt.specify_shape(z.reshape(shape) if len(shape) > 1 else z, shape)
        self.scores[block] = z
        return z

    def require(self, text: str, holds: Variable) -> None:
        self.requirements.append(Requirement(self.name, text, pt.all(holds)))

    def at_score(self, law: Law, params: Sequence[Variable], z: Variable) -> Variable:
        """The law's value at the lowered score ``z``; ``params`` are model variables."""
        lowered = [self.lower(p).astype("float64") for p in params]
        self.require(f"{law.name} needs {law.requirement}", law.valid(*lowered))
        x = quantile(law, z, lowered)
        return pt.switch(pt.isnan(x), 0.0, x) if law.discrete else x


def shape_of(
    variable: Variable,
    replace: Mapping[Variable, Variable] | None = None,
    examples: Mapping[Variable, Any] | None = None,
) -> tuple[int, ...]:
    """The present shape of a model variable, even of one that cannot be lowered."""
    if None not in variable.type.shape:
        return tuple(variable.type.shape)
    if not is_random(variable):
        return Lowering(replace, examples).shape_of(variable)
    scratch, node = Lowering(replace, examples), variable.owner
    scratch.name = variable.name or scratch.name
    if isinstance(node.op, RandomVariable):
        shapes = [
            tuple(pt.constant(n, dtype="int64") for n in scratch.shape_of(x))
            if isinstance(x.type, TensorType)
            else None
            for x in node.inputs
        ]
        lengths = node.op.infer_shape(node, shapes)[1]
        return tuple(scratch.lengths(pt.as_tensor(n))[0] for n in lengths)
    if type(node.op) in lower_random.registry:
        return tuple(scratch.value_of(variable).shape)
    if any(isinstance(each.op, Scan) for each in toposort(node.op.fgraph.outputs)):
        # A process such as pm.AR has a shape, though it has no map from standard normals.
        shape = rewrite_graph(variable.shape, include=("ShapeOpt", "canonicalize"), clone=True)
        return scratch.lengths(shape)
    return scratch.shape_of(inner_outputs(node)[variable.index])


def _has_size(node: Apply) -> bool:
    return node.inputs[1].type.shape != (0,) and node.inputs[1].ndim == 1


@singledispatch
def lower_random(op: Any, variable: Variable, lowering: Lowering) -> Variable:
    """The expression for one random variable. Register a rule here for a new kind of node."""
    if found := law_of(variable):
        law, params = found
        shape = lowering.draw_shape(variable, params)
        lowered = [lowering.lower(parent) for parent in params]  # they take their columns first
        start, z = lowering.dim, lowering.normals(shape)
        lowering.scored[variable] = Scored(law, lowered, start, lowering.dim)
        if isinstance(op, BernoulliRV):
            lowering.events[variable] = z + pt.ndtri_exp(pt.log(lowering.lower(params[0])))
        return lowering.at_score(law, params, z)
    if isinstance(op, TruncatedRV):
        return _lower_truncated(variable, lowering)
    if isinstance(op, SymbolicRandomVariable):
        return lowering.inline(variable)
    if isinstance(op, FlatRV | HalfFlatRV):
        raise InputError(
            f"'{lowering.name}' has an improper prior, so pf is not defined. Give it a proper "
            "distribution, or pass its calibration as posterior=."
        )
    raise InputError(
        f"'{lowering.name}' ({type(op).__name__}) has no CDF, so it cannot be written in standard "
        "normals. Build it from other variables, or use pm.CustomDist with dist= or logcdf=."
    )


def _lower_truncated(variable: Variable, lowering: Lowering) -> Variable:
    if (found := law_of_expression(variable)) is None:
        raise InputError(
            f"'{lowering.name}' truncates a distribution that has no CDF. Truncate a standard "
            "family and transform the result."
        )
    return lowering.at_score(*found, lowering.normals(lowering.shape_of(variable)))
