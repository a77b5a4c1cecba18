"""Follow a region of a graph element by element, with an array of terms for each variable."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.subtensor import unflatten_index_variables

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.logic.arithmetic import Arithmetic
from pymc_reliability.graph.logic.region import IDENTITIES, INDEXING, UPDATES, Region
from pymc_reliability.graph.logic.terms import Element, NotLogic, Sum, Terms
from pymc_reliability.graph.lowering import Scored
from pymc_reliability.graph.traversal import core_op, in_order, scalar_op

# A finite draw with more values than this is not taken value by value.
_MOST_VALUES = 300


class Instance(NamedTuple):
    """One element of a draw, with linear ``params`` that apply ``when`` that literal holds.

    A finite one has ``values``, in the order of their scores.
    """

    variable: Variable
    position: int
    params: tuple[Sum, ...]
    when: int
    values: tuple[float, ...] = ()


class StateOf(NamedTuple):
    """The key of a leaf that holds where a finite ``instance`` takes the value with this number."""

    instance: Instance
    state: int


def _each(function: Callable[..., Sum], *arrays: Array) -> Array:
    """NumPy would take a term apart, since it is a tuple."""
    arrays = tuple(np.broadcast_arrays(*arrays))
    result = np.empty(arrays[0].shape, dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = function(*(each[index] for each in arrays))
    return result


def _along_last(function: Callable[[Sequence[Sum]], Sum], array: Array) -> Array:
    result = np.empty(array.shape[:-1], dtype=object)
    for index in np.ndindex(result.shape):
        result[index] = function(list(array[index]))
    return result


class Tracer:
    """``values`` has those of the region's constants, and ``shapes`` those of its other ends."""

    def __init__(
        self,
        region: Region,
        values: Mapping[Variable, Array],
        shapes: Mapping[Variable, tuple[int, ...]],
    ) -> None:
        self._region, self._values, self._shapes = region, values, shapes
        self.terms = Terms(sum(prod(shape) for shape in shapes.values()))
        self.arithmetic = Arithmetic(self.terms)
        # The elements that stand for draws which are not finite.
        self.instances: dict[Element, Instance] = {}
        self._arrays: dict[Variable, Array] = {}

    def failure(self, value: Variable) -> int:
        """The literal of ``value`` ≤ 0."""
        region = self._region

        def operands(x: Variable) -> Sequence[Variable]:
            if x in region.draws:
                return region.draws[x].params
            return x.owner.inputs if x in region.traced else ()

        for x in in_order([value], operands):
            if x in region.draws:
                self._arrays[x] = self._draw(x, region.draws[x])
            elif x in region.traced:
                self._arrays[x] = self._traced(x.owner)
            elif x not in self._values:
                numbers = np.arange(prod(self._shapes[x])).reshape(self._shapes[x])
                self._arrays[x] = _each(lambda i, x=x: self.terms.of(Element(x, int(i))), numbers)
        return self.terms.at_most(self._array(value).flat[0], self.terms.constant(0))

    def _array(self, x: Variable) -> Array:
        if x not in self._arrays:
            self.terms.spend(np.size(self._values[x]))
            self._arrays[x] = _each(self.terms.constant, np.asarray(self._values[x], dtype=float))
        return self._arrays[x]

    def _draw(self, x: Variable, scored: Scored) -> Array:
        shape, params = self._shapes[x], [self._array(p) for p in scored.params]
        if scored.order is not None:
            params = [params[0][..., k] for k in scored.order]
        numbers = np.arange(prod(shape)).reshape(shape)
        return _each(partial(self._element_of_draw, x, scored), numbers, *params)

    def _element_of_draw(self, x: Variable, scored: Scored, index: int, *params: Sum) -> Sum:
        """Cases of the parameters exclude each other, so each can have a draw of its own."""
        terms, circuit = self.terms, self.terms.circuit
        listed = [found.items() for each in params if (found := terms.cases(each))]
        if len(listed) < len(params):
            raise NotLogic
        cases: list[tuple[Sum, Sequence[int]]] = []
        for case in product(*listed):
            terms.spend(10)
            when = circuit.all(literal for _, literal in case)
            instance = Instance(x, int(index), tuple(term for term, _ in case), when)
            if not (values := _values_of(scored, instance.params)):
                self.instances[element := Element(x, instance.position)] = instance
                cases.append((terms.of(element), [when]))
                continue
            instance = instance._replace(values=values)
            leaves = [circuit.leaf(StateOf(instance, k)) for k in range(len(values))]
            own = terms.choice(zip(map(terms.constant, values), zip(leaves), strict=True))
            cases.append((own, [when]))
        return terms.choice(cases)

    def _traced(self, node: Apply) -> Array:
        op, x = node.op, self._array(node.inputs[0])
        if isinstance(op, Join):
            return np.concatenate([self._array(each) for each in node.inputs], op.axis)
        if isinstance(op, UPDATES):
            return self._updated(node, x)
        if isinstance(op, IDENTITIES):
            return x
        if isinstance(op, MakeVector):
            return np.stack([self._array(each) for each in node.inputs])
        if scalar_op(node) is not None:
            dtypes = [each.dtype for each in (*node.inputs, *node.outputs)]
            apply = partial(self.arithmetic.applied, op.scalar_op, dtypes)
            return _each(apply, *map(self._array, node.inputs))
        if isinstance(op, CAReduce):
            axes = list(range(x.ndim) if op.axis is None else op.axis)
            x = np.moveaxis(x, axes, range(-len(axes), 0))
            x = x.reshape(*x.shape[: x.ndim - len(axes)], -1)
            dtype = node.outputs[0].dtype
            return _along_last(partial(self.arithmetic.reduced, op.scalar_op, dtype), x)
        if isinstance(op, CumOp):
            return self._accumulated(op, x)
        if isinstance(core_op(node), Dot):
            left, right = x[..., :, None, :], self._array(node.inputs[1]).mT[..., None, :, :]
            return _along_last(self.arithmetic.total, _each(self.arithmetic.product, left, right))
        if any(each not in self._values for each in node.inputs[1:]):
            return self._looked_up(node, x)
        if isinstance(op, INDEXING):
            return np.asarray(x[*self._places(op, node.inputs[1:]), ...])
        return self._moved(node, x, [self._values[each] for each in node.inputs[1:]])

    def _places(self, op: Any, indices: Sequence[Variable]) -> tuple[Any, ...]:
        return unflatten_index_variables([self._values[each][()] for each in indices], op.idx_list)

    def _moved(self, node: Apply, x: Array, others: Sequence[Any]) -> Array:
        """The operation itself is applied to the positions of the elements."""
        positions = np.arange(x.size).reshape(x.shape)
        source = node.inputs[0].type.clone(dtype="int64")()
        inputs = [source, *(each.type() for each in node.inputs[1:])]
        moved = node.op.make_node(*inputs).outputs[0]
        [found] = evaluate([moved], dict(zip(inputs, [positions, *others], strict=True)))
        self.terms.spend(found.size)
        return np.asarray(x.ravel()[found.ravel()].reshape(found.shape))

    def _updated(self, node: Apply, x: Array) -> Array:
        op = node.op
        positions = np.arange(x.size).reshape(x.shape)[self._places(op, node.inputs[2:])]
        result, new = x.ravel().copy(), self._array(node.inputs[1])
        self.terms.spend(x.size // 50)
        for i, term in zip(
            np.ravel(positions), np.broadcast_to(new, np.shape(positions)).flat, strict=True
        ):
            result[i] = term if op.set_instead_of_inc else self.arithmetic.total([result[i], term])
        return result.reshape(x.shape)

    def _accumulated(self, op: CumOp, x: Array) -> Array:
        x = np.moveaxis(x.ravel() if op.axis is None else x, op.axis or 0, 0).copy()
        join = (
            self.arithmetic.product if op.mode == "mul" else lambda *ab: self.arithmetic.total(ab)
        )
        for i in range(1, len(x)):
            x[i : i + 1] = _each(join, x[i - 1 : i], x[i : i + 1])
        return np.moveaxis(x, 0, op.axis or 0)

    def _looked_up(self, node: Apply, table: Array) -> Array:
        """``table[state]``, where the state has few values."""
        if tuple(node.op.idx_list) != (0,) or node.inputs[1].dtype == "bool":
            raise NotLogic

        def entry(state: Sum, position: int) -> Sum:
            values = self.terms.values(state)
            if values is None or not all(-len(table) <= value < len(table) for value in values):
                raise NotLogic
            rows = table.reshape(len(table), -1)
            return self.terms.choice((rows[int(k), position], [own]) for k, own in values.items())

        states, positions = self._array(node.inputs[1]), np.arange(table[:1].size)
        return _each(entry, states[..., None], positions).reshape(states.shape + table.shape[1:])


def _values_of(scored: Scored, params: Sequence[Sum]) -> tuple[float, ...]:
    """Those of a finite draw, unless they are too many or vary with other inputs."""
    if scored.order is not None:
        return tuple(map(float, scored.order))
    if not scored.is_finite:
        return ()
    assert scored.law is not None
    low, high = scored.law.support(*(p.constant if p.is_constant else np.nan for p in params))
    return tuple(np.arange(low, high + 1).tolist()) if 0 < high - low < _MOST_VALUES else ()
