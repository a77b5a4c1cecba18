"""A model's observed data and potentials as a batched log likelihood of standard normals."""

from collections.abc import Callable, Sequence
from functools import cached_property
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

from pymc_reliability.analyses.calibration.coordinates.spaces import AtObservations, ScoreSpace
from pymc_reliability.analyses.calibration.data.reduction import reduced
from pymc_reliability.analyses.calibration.observations import margins_of
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import EvaluationError, InputError
from pymc_reliability.graph.backends.batched import Batched, has_blackbox
from pymc_reliability.graph.cache import cached
from pymc_reliability.graph.constraints import outside_transform, own_transform, refuse_constraints
from pymc_reliability.graph.lowering import Block, Draw, Lowering, shape_of
from pymc_reliability.graph.model_function import model_function
from pymc_reliability.graph.observed import data_nodes
from pymc_reliability.graph.traversal import in_order, rebuilt

# Rows times observations in one call, which keeps the intermediates in cache.
_CHUNK_NUMBERS = 2**16


def _inequalities(potential: Variable) -> list[Variable]:
    """The margins of a potential that is -inf unless some comparisons hold."""

    def addends(x: Variable) -> Sequence[Variable]:
        is_sum = x.owner is not None and isinstance(getattr(x.owner.op, "scalar_op", None), ps.Add)
        return x.owner.inputs if is_sum else ()

    return [margin for x in in_order([potential], addends) for margin in _own_inequalities(x)]


def _own_inequalities(addend: Variable) -> list[Variable]:
    node = addend.owner
    if node is None or not isinstance(node.op, Elemwise | CAReduce):
        return []
    op = node.op.scalar_op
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


class _PriorScores(AtObservations):
    """The informed variables in the first columns, as the prior has them."""

    def __init__(self, model: pm.Model, variables: Sequence[Variable]) -> None:
        super().__init__(model)
        self.variables = variables

    def apply(self, lowering: Lowering, roots: Sequence[Variable]) -> None:
        super().apply(lowering, [*roots, *self.variables])
        for x in self.variables:
            lowering.lower(x)


class ScoreLikelihood:
    """The log likelihood, and the largest violation of an inequality, as functions of θ.

    θ is the normal scores of the informed variables, or the few directions among them that the data
    read. NaN is zero likelihood, as it is in PyMC.
    """

    def __init__(self, model: pm.Model) -> None:
        root = model.root
        values = [root.rvs_to_values[x] for x in root.observed_RVs]
        graphs = cached(
            model, ScoreLikelihood, [*data_nodes(model), *values], lambda: _log_likelihood(root)
        )
        upstream = set(ancestors(graphs))
        variables = [x for x in root.free_RVs if x in upstream]
        refuse_constraints(model, upstream, weighed=True)
        self.prior = _PriorScores(model, variables)
        # Its value is of no interest, but it holds the variables' laws to PyMC's own.
        anchor = pt.add(np.float64(0), *(x.sum() for x in variables))
        self.function = function = model_function(model, anchor, (), graphs, self.prior)
        theta, outputs = function.lowering.u, [function.lowering.lower(x) for x in graphs]
        theta, outputs, basis = reduced(theta, outputs, function.dim)
        self.theta, self.outputs = theta, outputs
        self.size = function.dim if basis is None else len(basis)
        parents = set(ancestors(data_nodes(model)))
        shown = [x for x in root.deterministics if x in parents and not has_blackbox([x])]
        self.space = ScoreSpace(variables, [*variables, *shown], basis)
        self.n_evals = self.n_undefined = 0
        self.undefined_at: Array | None = None
        numbers = max([*(prod(shape_of(x)) for x in values), *_lengths(outputs), self.size, 1])
        self._chunk = 2**20 if has_blackbox(outputs) else max(_CHUNK_NUMBERS // numbers, 1)

    @cached_property
    def _batched(self) -> Batched:
        return Batched([self.theta], self.outputs)

    def _columns_where(self, holds: Callable[[Draw, Block], bool]) -> Array:
        chosen = np.zeros(self.size, dtype=bool)
        for draw in self.function.lowering.draws if self.space.basis is None else ():
            for block in draw.blocks:
                chosen[block.columns] = holds(draw, block)
        return chosen

    @property
    def hierarchy(self) -> tuple[Array, Array]:
        """The columns of scalar variables, as hyper-parameters mostly are, and then the others."""
        is_scalar = self._columns_where(lambda _, block: prod(block.shape) == 1)
        return np.flatnonzero(is_scalar), np.flatnonzero(~is_scalar)

    @property
    def is_discrete(self) -> Array:
        return self._columns_where(lambda draw, _: not draw.variable.dtype.startswith("float"))

    def __call__(self, thetas: Array) -> tuple[Array, Array]:
        if not len(thetas):
            return np.empty(0), np.empty(0)
        self.n_evals += len(thetas)
        parts = [
            self._batched(thetas[i : i + self._chunk]) for i in range(0, len(thetas), self._chunk)
        ]
        log, violation = (np.concatenate(column) for column in zip(*parts, strict=True))
        if (infinite := log == np.inf).any():
            raise EvaluationError(
                f"The likelihood is infinite at {self.describe(thetas[infinite][0])}, so "
                "there is no posterior. Check the data and the potentials."
            )
        if (undefined := np.isnan(log)).any():
            self.n_undefined += int(undefined.sum())
            self.undefined_at = thetas[undefined][0]
        return np.where(undefined, -np.inf, log), np.where(np.isnan(violation), np.inf, violation)

    def describe(self, theta: Array) -> str:
        return self.function.describe(
            theta if self.space.basis is None else theta @ self.space.basis
        )

    def as_model(self) -> pm.Model:
        """A model of θ alone, for NUTS."""
        with pm.Model(model=None) as model:
            theta = pm.Normal("theta", shape=self.size)
            pm.Potential(
                "data", rebuilt(self.outputs[:1], replace={self.theta: theta.astype("float64")})[0]
            )
        return model


def _lengths(outputs: Sequence[Variable]) -> list[int]:
    constants = (x for x in ancestors(outputs) if isinstance(x, pt.TensorConstant))
    return [x.data.size for x in constants if x.ndim == 1]
