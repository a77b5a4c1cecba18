"""A model's observed data and potentials as a batched log likelihood of standard normals."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob import conditional_logp
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_reliability.analyses.calibration.observations import margins_of
from pymc_reliability.analyses.imprecise.nodes import imprecise_nodes
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.batched import Backend, Batched, has_blackbox
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.cache import cached
from pymc_reliability.graph.constraints import outside_transform, own_transform
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.model_function import GraphLimitState, ModelFunction
from pymc_reliability.graph.observed import data_nodes, observed_under

# Rows times observations in one call, which keeps the intermediates in cache.
_CHUNK_NUMBERS = 2**16


def _inequalities(potential: Variable) -> list[Variable]:
    """The margins of a potential that is -inf unless some comparisons hold."""
    node = potential.owner
    if node is None or not isinstance(node.op, Elemwise | CAReduce):
        return []
    op = node.op.scalar_op
    if isinstance(op, ps.Add):
        return [margin for x in node.inputs for margin in _inequalities(x)]
    if isinstance(op, ps.Log) and node.inputs[0].dtype == "bool":
        return margins_of(node.inputs[0]) or []
    if isinstance(op, ps.Switch):
        for branch, holds in ((node.inputs[2], True), (node.inputs[1], False)):
            value = pt.get_underlying_scalar_constant_value(branch, raise_not_constant=False)
            if not isinstance(value, Variable) and value == -np.inf:
                return margins_of(node.inputs[0], holds) or []
    return []


def _transform_terms(model: pm.Model) -> list[Variable]:
    """A transform to a narrower range also restricts its variable's prior in ``pm.sample``."""
    return [
        pt.switch(outside_transform(transform, x), -np.inf, np.float64(0))
        for x in model.free_RVs
        if (transform := own_transform(model, x)) is not None
    ]


def _log_likelihood(model: pm.Model) -> tuple[Variable, Variable]:
    """Its graph in the free variables, and that of the largest violation of an inequality."""
    observed = model.observed_RVs
    data = {x: model.rvs_to_values[x] for x in observed}
    stand_ins = {x: x.type() for x in model.free_RVs}
    others = [*model.potentials, *_transform_terms(model)]
    margins = [margin for potential in model.potentials for margin in _inequalities(potential)]
    violation = pt.max([-x.min() for x in margins]) if margins else pt.constant(-1.0)

    terms = []
    for x in observed:
        parents = stand_ins | {
            y: x_data.astype(y.dtype) for y, x_data in data.items() if y is not x
        }
        value = data[x].type()
        [term] = conditional_logp({_replaced([x], parents)[0]: value}, warn_rvs=False).values()
        terms += _replaced([term], {value: data[x]})
    parents = stand_ins | {x: value.astype(x.dtype) for x, value in data.items()}
    *others, violation = _replaced([*others, violation], parents)
    total = pt.add(pt.constant(np.float64(0)), *(x.astype("float64").sum() for x in terms + others))
    # PyMC's densities count on these rewrites, to stay finite and to reject bad parameters.
    include = ("canonicalize", "local_check_parameter_to_ninf_switch", "stabilize")
    total = rewrite_graph(clone_replace(total), include=include)
    back = {stand_in: x for x, stand_in in stand_ins.items()}
    total, violation = _replaced([total, violation.astype("float64")], back)
    return total, violation


def _replaced(outputs: list[Variable], replace: dict[Variable, Variable]) -> list[Variable]:
    used = set(ancestors(outputs, blockers=replace))
    wanted = {old: new for old, new in replace.items() if old in used}
    return graph_replace(outputs, wanted, strict=False) if wanted else outputs


def has_inequalities(model: pm.Model) -> bool:
    """A wall of zero likelihood makes NUTS diverge."""
    return any(_inequalities(potential) for potential in model.root.potentials)


def refuse_minibatches(model: pm.Model) -> None:
    if any(isinstance(x.owner.op, MinibatchRandomVariable) for x in model.root.observed_RVs):
        raise InputError("The model scales a minibatch of its data. Observe the whole data set.")


def refuse_imprecise(model: pm.Model, g: Variable) -> None:
    if imprecise := imprecise_nodes(model, [g, *data_nodes(model)]):
        raise InputError(
            f"The model has both data ({', '.join(x.name for x in data_nodes(model))}) and "
            f"imprecise nodes ({', '.join(x.name for x in imprecise)}), which cannot be "
            "combined: each value in a range would have its own posterior. Give those nodes "
            "priors, or fix them with pm.do and estimate pf at each value of interest."
        )


class ConditionedModel:
    """g and the log likelihood as functions of the same u.

    ``extras`` are other variables to bring into u.
    """

    def __init__(self, model: pm.Model, g: Variable, extras: Sequence[Variable] = ()) -> None:
        root = model.root
        refuse_imprecise(model, g)
        refuse_minibatches(model)
        graphs = _log_likelihood(root)
        self._model, self._roots = model, [g, *extras, *graphs]
        given = list(observed_under(model, self._roots))
        self.function = function = ModelFunction(model, g, given, [*extras, *graphs])
        outputs = [function.lowering.lower(x) for x in graphs]
        self.batched = Batched(function.inputs, outputs)
        self.columns = _columns_read(outputs, function)
        self.hyperparameters = _hyperparameter_columns(self.columns, function)
        sizes = [
            x.data.size
            for x in ancestors(outputs)
            if isinstance(x, pt.TensorConstant) and x.ndim == 1
        ]
        sizes += [prod(shape_of(root.rvs_to_values[x])) for x in root.observed_RVs]
        numbers = max([*sizes, function.dim, 1])
        self.chunk = 2**20 if has_blackbox(outputs) else max(_CHUNK_NUMBERS // numbers, 1)

    def bind(self, backend: Backend | None = None) -> tuple[GraphLimitState, "GraphLikelihood"]:
        """Both functions, at the model's present data."""
        given = observed_under(self._model, self._roots).values()
        limit_state = self.function.limit_state(*given, backend=backend)
        return limit_state, GraphLikelihood(
            self.batched, self.columns, self.hyperparameters, self.chunk, limit_state
        )


def _columns_read(outputs: Sequence[Variable], function: ModelFunction) -> Array:
    u = function.lowering.u
    reads = [x for x in ancestors(outputs) if x.owner and any(y is u for y in x.owner.inputs)]
    columns = evaluate(reads, {u: np.arange(function.dim, dtype=float)})
    # A constant likelihood is as good a function of the first column as of any.
    return np.unique(np.concatenate([x.ravel() for x in columns] or [np.zeros(1)])).astype(int)


def _hyperparameter_columns(columns: Array, function: ModelFunction) -> Array:
    """Which columns are those of scalar variables, as hyper-parameters mostly are."""
    blocks = function.lowering.blocks
    return np.isin(columns, [block.start for block in blocks if prod(block.shape) == 1])


@dataclass(frozen=True)
class GraphLikelihood:
    """The likelihood in the form that the estimators take: a function of ``columns`` of u."""

    batched: Batched
    columns: Array
    hyperparameters: Array
    chunk: int
    limit_state: GraphLimitState

    def _widened(self, x: Array) -> Array:
        u = np.zeros((len(x), self.limit_state.dim))
        u[:, self.columns] = x
        return u

    def __call__(self, x: Array) -> tuple[Array, Array]:
        parts = []
        for start in range(0, len(x), self.chunk):
            u = self._widened(x[start : start + self.chunk])
            given = [np.broadcast_to(v, (len(u), *v.shape)) for v in self.limit_state.given]
            parts.append(self.batched(u, *given))
        log, violation = (np.concatenate(column) for column in zip(*parts, strict=True))
        return log, violation

    def describe(self, x: Array) -> str:
        return self.limit_state.describe(self._widened(x[None])[0])


def conditioned_model(
    model: pm.Model, g: Variable, extras: Sequence[Variable] = ()
) -> ConditionedModel:
    """The model's :class:`ConditionedModel`, built once and checked against the present data."""
    values = [model.root.rvs_to_values[x] for x in model.root.observed_RVs]
    found = cached(
        model,
        (ConditionedModel, g, tuple(extras)),
        [g, *extras, *data_nodes(model), *values],
        lambda: ConditionedModel(model, g, extras),
    )
    found.function.check_parameters()
    return found
