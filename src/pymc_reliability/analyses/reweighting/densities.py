"""log f(x | θ): how the density of a model's inputs depends on some of its variables, θ."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import DiracDeltaRV
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.reweighting.coupled_densities import couplings
from pymc_reliability.core.arrays import Array, blocks
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Batched, has_blackbox
from pymc_reliability.graph.backends.numpy_backend import NumpyFunction
from pymc_reliability.graph.cache import cached
from pymc_reliability.graph.columns import join_columns, split_columns
from pymc_reliability.graph.laws.law import Law
from pymc_reliability.graph.laws.of_variable import law_of
from pymc_reliability.graph.lowering import Lowering, shape_of
from pymc_reliability.graph.model_function import ModelFunction

# Tables of samples by parameter values are made in pieces that stay in cache.
_TABLE_NUMBERS = 2**17


def entering_directly(
    model: pm.Model, roots: Sequence[Variable], parameters: Sequence[Variable]
) -> list[Variable]:
    """The parameters that reach ``roots`` other than through a random variable's distribution."""
    inputs = [*model.root.free_RVs, *couplings(model, roots, parameters)]
    reached = set(ancestors(roots, blockers=[*inputs, *parameters]))
    return [x for x in parameters if x in reached]


class Densities:
    """The log density of the ``carriers``: the random inputs whose parameters follow θ.

    θ is the ``parameters``, flattened side by side. A sample x is likewise the flattened
    ``variables``: the carriers, then any other random parents that they have. Where changing θ
    is not the same as reweighting samples of x, ``obstacle`` says why, and nothing else works.
    """

    def __init__(
        self, model: pm.Model, roots: Sequence[Variable], parameters: Sequence[Variable]
    ) -> None:
        self.parameters = list(parameters)
        upstream = set(ancestors(roots, blockers=parameters)) - set(parameters)
        self._couplings = couplings(model, roots, parameters)
        random = [*(x for x in model.root.free_RVs if x in upstream), *self._couplings]
        self._nodes = [*random, *parameters]
        copulas = {each.copula for each in self._couplings.values()}
        self.carriers = [
            x for x in random if x in copulas or self._parents(x.owner.inputs) & set(parameters)
        ]
        parents = self._parents([each for x in self.carriers for each in x.owner.inputs])
        self.variables = self.carriers + [x for x in random if x in parents - set(self.carriers)]
        self._theta = _placeholders(parameters, {})
        self._x = _placeholders(self.variables, dict(zip(parameters, self._theta, strict=True)))
        self.columns = sum(prod(x.type.shape) for x in self._x)
        self._stand_ins = dict(
            zip([*self.variables, *parameters], [*self._x, *self._theta], strict=True)
        )
        self._terms: list[Variable] = []
        self._observers: dict[ModelFunction, Batched] = {}
        direct = entering_directly(model, roots, parameters)
        self.obstacle = (
            f"'{direct[0].name}' enters the limit state directly" if direct else self._build()
        )

    def _parents(self, outputs: Sequence[Variable]) -> set[Variable]:
        return set(ancestors(outputs, blockers=self._nodes)) & set(self._nodes)

    def _distribution(self, x: Variable) -> Variable:
        replace = {parent: self._stand_ins[parent] for parent in self._parents(x.owner.inputs)}
        return graph_replace(x, replace, strict=False)

    def _build(self) -> str | None:
        for x in self.carriers:
            if has_blackbox([x]):
                return f"the parameters of '{x.name}' come from a black box"
            if self._has_moving_atom(x):
                return f"'{x.name}' has a point mass whose position is uncertain"
            try:
                term = self._log_density_of(x)
            except (NotImplementedError, InputError):
                return f"'{x.name}' has no density of its own"
            # Lowering opens inner graphs, which would each be compiled.
            self._terms.append(Lowering().lower(pt.as_tensor(term).astype("float64")))
        return None

    def _log_density_of(self, x: Variable) -> Variable:
        value = self._stand_ins[x]
        if x in self._couplings:
            return self._couplings[x].terms(value, self._stand_ins)[0]
        for marginal, coupling in self._couplings.items():
            if coupling.copula is x:
                levels = coupling.terms(self._stand_ins[marginal], self._stand_ins)[1]
                shape = self._stand_ins[x].type.shape
                source = np.full(prod(shape), -1)
                source[coupling.elements] = np.arange(len(coupling.elements))
                value = pt.switch(source >= 0, levels[source], value.ravel()).reshape(shape)
        return pm.logp(self._distribution(x), value, warn_rvs=False)

    def _has_moving_atom(self, x: Variable) -> bool:
        own = [each for each in self._nodes if each is not x]
        for node in {each.owner for each in ancestors([x], own) if each.owner and each not in own}:
            if isinstance(node.op, CensoredRV):
                places = node.inputs[1:]
            else:
                places = node.inputs if isinstance(node.op, DiracDeltaRV) else []
            if self._parents(places) & set(self.parameters):
                return True
        return False

    def observe(self, function: ModelFunction, u: Array, *given: Array) -> Array:
        """Samples x at the arguments of ``function``, without evaluating g."""
        if not len(u) or not self.variables:
            return np.empty((len(u), self.columns))
        if function not in self._observers:
            lowered = [function.lowering.lowered(x) for x in self.variables]
            self._observers[function] = Batched(function.inputs, lowered)
        return join_columns(self._observers[function](u, *given), len(u))

    def _arguments(self, x: Array, theta: Array) -> list[Array]:
        theta = np.broadcast_to(theta, (len(x), theta.shape[-1]))
        return [*split_columns(x, self._x), *split_columns(theta, self._theta)]

    @cached_property
    def _total(self) -> Variable:
        return pt.add(pt.constant(0.0, dtype="float64"), *(term.sum() for term in self._terms))

    @cached_property
    def _by_term(self) -> Batched:
        return Batched([*self._x, *self._theta], self._terms)

    def terms(self, x: Array, theta: Array) -> Array:
        """By row and by independent factor of f, for one θ or for one θ to each row."""
        return join_columns(self._by_term(*self._arguments(x, theta)), len(x))

    @cached_property
    def _table(self) -> NumpyFunction:
        # What depends on θ alone, or on x alone, is then computed once for each.
        spread = {x: pt.tensor(dtype=x.dtype, shape=(1, None, *x.type.shape)) for x in self._x}
        spread |= {x: pt.tensor(dtype=x.dtype, shape=(None, 1, *x.type.shape)) for x in self._theta}
        return NumpyFunction(list(spread.values()), [vectorize_graph(self._total, spread)])

    def log_density(self, x: Array, thetas: Array) -> Array:
        """log f(x | θ), by row of ``thetas`` and then by row of ``x``."""
        table = np.empty((len(thetas), len(x)))
        samples = split_columns(x[None], self._x)
        for rows in blocks(len(thetas) if len(x) else 0, x.size, _TABLE_NUMBERS):
            values = split_columns(thetas[rows, None], self._theta)
            table[rows] = self._table(*samples, *values)[0]
        return table

    @cached_property
    def _with_slopes(self) -> Batched | None:
        inputs = [*self._x, *self._theta]
        try:
            return Batched(inputs, [self._total]).with_gradient(range(len(self._x), len(inputs)))
        except (NullTypeGradError, NotImplementedError, TypeError):
            return None

    def score(self, x: Array, theta: Array) -> tuple[Array, Array] | None:
        """log f and its gradient in θ, by row; None if the graph has no derivative."""
        if self._with_slopes is None:
            return None
        value, *slopes = self._with_slopes(*self._arguments(x, theta))
        return value, join_columns(slopes, len(x))

    @cached_property
    def _laws(self) -> list[tuple[Law, Batched] | None]:
        laws: list[tuple[Law, Batched] | None] = []
        for x in self.carriers:
            value, found = self._stand_ins[x], law_of(self._distribution(x))
            if found is None or found[0].name == "Mixture":
                laws.append(None)
                continue
            full = [pt.zeros(value.type.shape) + each for each in (value, *found[1])]
            laws.append((found[0], Batched([*self._x, *self._theta], full)))
        return laws

    def law_of_term(self, term: int, x: Array, theta: Array) -> tuple[Law, list[Array]] | None:
        """The law behind one column of :meth:`terms`, then its value and parameters by row."""
        first = self._arguments(x[:1], np.atleast_2d(theta)[0])
        sizes = [each[0].size for each in self._by_term(*first)]
        carrier = int(np.searchsorted(np.cumsum(sizes), term, side="right"))
        if (found := self._laws[carrier]) is None:
            return None
        element = term - sum(sizes[:carrier])
        arrays = found[1](*self._arguments(x, theta))
        return found[0], [each.reshape(len(x), -1)[:, element] for each in arrays]


def _placeholders(variables: Sequence[Variable], given: dict[Variable, Variable]) -> list[Variable]:
    examples = {x: np.ones(x.type.shape, x.dtype) for x in given.values()}
    return [pt.tensor(x.name, dtype=x.dtype, shape=shape_of(x, given, examples)) for x in variables]


def densities(
    model: pm.Model, roots: Sequence[Variable], parameters: Sequence[Variable]
) -> Densities:
    """The :class:`Densities` of all that ``roots`` depend on, built once for each model."""
    key = (Densities, tuple(roots), tuple(parameters))
    return cached(model, key, roots, lambda: Densities(model, roots, parameters))
