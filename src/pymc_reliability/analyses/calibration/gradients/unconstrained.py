"""A model's parameters in PyMC's own unconstrained space, with its own log density."""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.logprob.basic import transformed_conditional_logp
from pymc.model.core import ValueGradFunction
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.analyses.calibration.coordinates.spaces import ValueSpace
from pymc_reliability.analyses.calibration.labelled import as_tensors, tensor_sides
from pymc_reliability.analyses.imprecise.nodes import ImpreciseRV, imprecise_nodes
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.cache import cached
from pymc_reliability.graph.constraints import refuse_constraints
from pymc_reliability.graph.lowering import Lowering, shape_of
from pymc_reliability.graph.observed import data_nodes
from pymc_reliability.graph.traversal import is_labelled, rebuilt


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
        if isinstance(x.owner.op, ImpreciseRV):
            continue
        if is_labelled(x) or not _can_be_lowered(root, x, start):
            fitted.update(ancestors([x]))
    return [x for x in root.free_RVs if x in fitted]


def can_be_lowered_given(
    model: pm.Model, roots: Sequence[Variable], known: Sequence[Variable]
) -> bool:
    """Whether ``roots`` have a map from standard normals, given the ``known`` variables."""
    given = [*known, *model.root.observed_RVs, *imprecise_nodes(model, list(roots))]
    try:
        refuse_constraints(model, set(ancestors(roots, blockers=given)) - set(given))
        shapes = {x: pt.tensor(dtype=x.dtype, shape=shape_of(x)) for x in given}
        lowering = Lowering(shapes, {x: np.ones(x.type.shape, x.dtype) for x in shapes.values()})
        for x in roots:
            lowering.lower(x)
    except InputError:
        return False
    return True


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


def _log_density(model: pm.Model, variables: Sequence[Variable]) -> Variable:
    """``model.logp`` would also ask for that of the other variables, and some have none."""
    own = [*variables, *model.observed_RVs]
    terms = transformed_conditional_logp(
        own,
        rvs_to_values={x: model.rvs_to_values[x] for x in own},
        rvs_to_transforms={x: model.rvs_to_transforms[x] for x in own},
    )
    terms += model.replace_rvs_by_values(model.potentials) if model.potentials else []
    return pt.add(*(pt.as_tensor(x, allow_xtensor_conversion=True).sum() for x in terms))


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
        log_density = _log_density(self.model, self.variables)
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

    @property
    def has_gradient(self) -> bool:
        try:
            return self.compiled is not None
        except NoGradient:
            return False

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
    def constraining(self) -> tuple[Variable, list[Variable]]:
        """θ, and the ``given`` variables as expressions of it."""
        vector = pt.dvector("theta", shape=(self.dim,))
        if not self.given:
            return vector, []
        outputs = self.model.replace_rvs_by_values(self.given)
        outputs, theta = join_nonshared_inputs(self.start, outputs, self.value_variables)
        return vector, as_tensors(outputs, {theta: vector.astype(theta.dtype)})


class UnconstrainedSpace(ValueSpace):
    """The variables that the limit state reads, from PyMC's unconstrained θ."""

    def __init__(self, model: UnconstrainedModel) -> None:
        self.variables, (self._theta, self._values) = model.given, model.constraining

    def values(self, theta: Variable) -> list[Variable]:
        return rebuilt(self._values, replace={self._theta: theta})


def unconstrained_model(model: pm.Model, roots: Sequence[Variable]) -> UnconstrainedModel:
    """The model's :class:`UnconstrainedModel`, so that its log density is compiled once."""
    values = [model.root.rvs_to_values[x] for x in model.root.observed_RVs]
    watched = [*roots, *data_nodes(model), *values]
    key = (UnconstrainedModel, *roots)
    found = cached(model, key, watched, lambda: UnconstrainedModel(model, roots))
    found.n_evals = 0
    return found
