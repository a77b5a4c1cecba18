"""A model's parameters in PyMC's own unconstrained space, with its own log density."""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.model.core import ValueGradFunction
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.labelled import as_tensors, tensor_sides
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.cache import cached
from pymc_reliability.graph.constraints import refuse_constraints
from pymc_reliability.graph.lowering import Lowering
from pymc_reliability.graph.observed import data_nodes
from pymc_reliability.graph.traversal import is_labelled


class NoGradient(Exception):
    """PyMC has no gradient of this model's log density."""


def informed_variables(model: pm.Model) -> list[Variable]:
    """The free variables that the data bear on. Imputed values may share a node with the data."""
    upstream = set(ancestors(data_nodes(model)))
    nodes = {x.owner for x in upstream}
    return [x for x in model.root.free_RVs if x in upstream or x.owner in nodes]


def fitted_variables(model: pm.Model, roots: Sequence[Variable]) -> list[Variable]:
    """The informed variables, and those under ``roots`` that have no map from standard normals."""
    root, fitted = model.root, set(informed_variables(model))
    start, under_roots = root.initial_point(0), set(ancestors(roots))
    for x in (x for x in root.free_RVs if x in under_roots and x not in fitted):
        if is_labelled(x) or not _can_be_lowered(root, x, start):
            fitted.update(ancestors([x]))
    return [x for x in root.free_RVs if x in fitted]


def _can_be_lowered(model: pm.Model, x: Variable, start: dict[str, Array]) -> bool:
    """Given its parents, whatever those are."""
    upstream = set(ancestors([x])) - {x}
    parents = tensor_sides([x], [y for y in model.basic_RVs if y in upstream])
    values = values_at(model, parents, start)
    try:
        refuse_constraints(model, {x})
        Lowering({y: pt.constant(value) for y, value in zip(parents, values, strict=True)}).lower(x)
    except InputError:
        return False
    return True


def values_at(
    model: pm.Model, variables: Sequence[Variable], point: dict[str, Array]
) -> list[Array]:
    if not variables:
        return []
    outputs = as_tensors(model.replace_rvs_by_values(variables))
    function = model.compile_fn(
        outputs, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    return [np.asarray(each) for each in function(point)]


class UnconstrainedModel:
    """The ``variables`` that must be fitted, as one vector θ.

    ``given`` are those of them that ``roots`` depend on, or the tensors that are made of them.
    """

    def __init__(self, model: pm.Model, roots: Sequence[Variable]) -> None:
        self.model = model = model.root
        self.variables = fitted_variables(model, roots)
        self.value_variables = [model.rvs_to_values[x] for x in self.variables]
        self.start = model.initial_point(0)
        self.sizes = [self.start[x.name].size for x in self.value_variables]
        self.dim = sum(self.sizes)
        reached = set(ancestors(roots, blockers=[*self.variables, *model.observed_RVs]))
        labelled_data = [x for x in model.observed_RVs if is_labelled(x)]
        self.given = tensor_sides(
            roots, [x for x in (*self.variables, *labelled_data) if x in reached]
        )
        self.n_evals = 0

    @property
    def is_proper(self) -> bool:
        return not any(
            isinstance(x.owner.op, FlatRV | HalfFlatRV)
            for x in ancestors(self.variables)
            if x.owner
        )

    @property
    def is_continuous(self) -> bool:
        return all(x.dtype.startswith("float") for x in self.value_variables)

    def vector(self, point: dict[str, Array]) -> Array:
        return np.concatenate([np.ravel(point[x.name]) for x in self.value_variables], dtype=float)

    def split(self, theta: Array) -> dict[str, Array]:
        """One θ as PyMC's point."""
        parts = zip(self.value_variables, np.split(theta, np.cumsum(self.sizes)[:-1]), strict=True)
        return {x.name: part.reshape(self.start[x.name].shape).astype(x.dtype) for x, part in parts}

    @cached_property
    def compiled(self) -> ValueGradFunction:
        if not self.is_continuous:
            raise NoGradient
        log_density = self.model.logp([*self.variables, *data_nodes(self.model)])
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Numba will use object mode")
                function = ValueGradFunction(
                    [log_density],
                    self.value_variables,
                    model=self.model,
                    initial_point=self.start,
                    ravel_inputs=True,
                )
        except (NotImplementedError, TypeError) as error:  # also PyTensor's NullTypeGradError
            raise NoGradient from error
        function.set_extra_values({})
        function._pytensor_function.trust_input = True
        return function

    def log_density(self, thetas: Array) -> tuple[Array, Array]:
        """By row, with its gradient. Where either is not finite the density is 0."""
        function = self.compiled._pytensor_function
        logs, slopes = np.full(len(thetas), -np.inf), np.zeros(thetas.shape)
        rows = np.ascontiguousarray(thetas, dtype=self.compiled.dtype)
        with np.errstate(all="ignore"):
            for i in np.flatnonzero(np.isfinite(rows).all(axis=1)):
                try:
                    logs[i], slopes[i] = function(rows[i])
                except (np.linalg.LinAlgError, ValueError, ZeroDivisionError):
                    continue  # as NUTS, take it for a divergence
        self.n_evals += len(thetas)
        usable = np.isfinite(logs) & np.isfinite(slopes).all(axis=1)
        return np.where(usable, logs, -np.inf), np.where(usable[:, None], slopes, 0.0)

    @cached_property
    def _constraining(self) -> tuple[Variable, list[Variable]]:
        outputs = self.model.replace_rvs_by_values(self.given)
        outputs, theta = join_nonshared_inputs(self.start, outputs, self.value_variables)
        vector = pt.dvector("theta", shape=(self.dim,))
        return vector, as_tensors(outputs, {theta: vector.astype(theta.dtype)})

    @cached_property
    def _constrained(self) -> Batched:
        theta, outputs = self._constraining
        return Batched([theta], outputs)

    def constrained(self, thetas: Array) -> list[Array]:
        """The ``given`` variables' values, by row."""
        values = self._constrained.evaluate([thetas], "numpy") if self.given else []
        return [np.asarray(value, x.dtype) for value, x in zip(values, self.given, strict=True)]

    @cached_property
    def _pulled_back(self) -> Batched:
        theta, outputs = self._constraining
        slopes = [x.type() for x in outputs]
        total = pt.add(0.0, *((x * slope).sum() for x, slope in zip(outputs, slopes, strict=True)))
        return Batched([theta, *slopes], [total]).with_gradient()

    def pulled_back(self, thetas: Array, slopes: Sequence[Array]) -> Array:
        """The gradient in θ of a function that has these ``slopes`` in the ``given`` variables."""
        return self._pulled_back.evaluate([thetas, *slopes], "numpy")[1]


def unconstrained_model(model: pm.Model, roots: Sequence[Variable]) -> UnconstrainedModel:
    """The model's :class:`UnconstrainedModel`, so that its log density is compiled once."""
    values = [model.root.rvs_to_values[x] for x in model.root.observed_RVs]
    watched = [*roots, *data_nodes(model), *values]
    key = (UnconstrainedModel, *roots)
    found = cached(model, key, watched, lambda: UnconstrainedModel(model, roots))
    found.n_evals = 0
    return found
