"""The score function: the slope of the inputs' log density in each of their parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.truncated import TruncatedRV
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import MvNormalRV

from pymc_reliability.core.arrays import Array
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.laws.of_variable import law_of
from pymc_reliability.graph.traversal import depends_on, is_random
from pymc_reliability.inputs.parameters import parameter_names

MOVES_SUPPORT = "it moves the edge of a distribution"
ENTERS_DIRECTLY = "it enters the limit state directly"
NO_DERIVATIVE = "the density has no derivative in it"


@dataclass(frozen=True)
class Score:
    """``slopes`` by sample and then as ``value``, unless there is an ``obstacle``."""

    name: str
    value: Array
    slopes: Array | None = None
    obstacle: str | None = None


class Scores:
    """Scores at samples of the free variables that ``g`` depends on, and of ``stored`` nodes."""

    def __init__(
        self,
        model: pm.Model,
        g: Variable,
        samples: Mapping[str, Array],
        stored: Sequence[Variable] = (),
    ) -> None:
        self.model, self.g = model.root, g
        self.variables = [x for x in self.model.free_RVs if x.name in samples]
        self.variables += [x for x in stored if x not in self.variables]
        self.samples = [samples[x.name] for x in self.variables]
        self.values = {
            x: pt.tensor(x.name, dtype=x.dtype, shape=sample.shape[1:])
            for x, sample in zip(self.variables, self.samples, strict=True)
        }

    def all(self) -> list[Score]:
        return self.of(self.variables, self.model.data_vars)

    def of(self, variables: Sequence[Variable], data: Sequence[Variable]) -> list[Score]:
        own = [score for x in variables for score in self._of_variable(x)]
        upstream = set(ancestors(variables))
        return own + [
            self._of_data(x) for x in data if x in upstream and x.dtype.startswith("float")
        ]

    def _of_variable(self, x: Variable) -> list[Score]:
        scores = []
        if moments := getattr(x.tag, "moments", None):
            for name, moment in moments.items():
                if not _has_random_parent(moment):
                    scores.append(self._score(f"{x.name}.{name}", moment, [x], x))
            return scores
        node = x.owner
        for i, name in enumerate(parameter_names(node.op), start=2):
            if name is None or _has_random_parent(node.inputs[i]) or name in ("n", "N", "k"):
                continue
            # A copy, since the same constant may also serve as another parameter.
            inverse = name.startswith("1/")
            given = node.inputs[i].astype("float64")
            parameter = (1 / given if inverse else given).copy()
            inputs = [
                *node.inputs[:i],
                1 / parameter if inverse else parameter,
                *node.inputs[i + 1 :],
            ]
            if np.isfinite(evaluate([parameter])[0]).all():
                scores.append(
                    self._score(f"{x.name}.{name.removeprefix('1/')}", parameter, [x], x, inputs)
                )
        return scores

    def _of_data(self, data: Variable) -> Score:
        if data in ancestors([self.g], blockers=self.variables):
            return Score(data.name, data.get_value(), obstacle=ENTERS_DIRECTLY)
        users = [x for x in self.variables if data in ancestors(x.owner.inputs, self.variables)]
        return self._score(data.name, data, users)

    def _score(
        self,
        name: str,
        parameter: Variable,
        users: list[Variable],
        per_element_of: Variable | None = None,
        inputs: list[Variable] | None = None,
    ) -> Score:
        [value] = evaluate([parameter])
        if per_element_of is not None:
            value = np.broadcast_to(value, self.values[per_element_of].type.shape)
        free = pt.tensor(name, shape=value.shape)
        replace = {parameter: free, **self.values}
        total = 0.0
        for x in users:
            params = list(inputs or x.owner.inputs)
            if _moves_support(x, params, parameter):
                return Score(name, value, obstacle=MOVES_SUPPORT)
            params[2:] = [_rebuilt(p, replace) for p in params[2:]]
            try:
                dist = _with_parameters(x, params)
                total += pm.logp(dist, self.values[x], warn_rvs=False).sum()
            except NotImplementedError:
                return Score(name, value, obstacle=NO_DERIVATIVE)
        try:
            slope = pytensor.grad(total, free, disconnected_inputs="ignore")
        except (NullTypeGradError, NotImplementedError):
            return Score(name, value, obstacle=NO_DERIVATIVE)
        slope = graph_replace(slope, {free: pt.constant(np.array(value, float))}, strict=False)
        return Score(name, value, Batched(list(self.values.values()), [slope])(*self.samples)[0])


def _has_random_parent(x: Variable) -> bool:
    return any(is_random(parent) for parent in ancestors([x]))


def _rebuilt(x: Variable, replace: Mapping[Variable, Variable]) -> Variable:
    """``x`` with replacements, which may have more dimensions than what they replace."""
    done = dict(replace)
    for node in toposort([x], blockers=replace):
        inputs = [done.get(each, each) for each in node.inputs]
        if any(each in done for each in node.inputs):
            padding = isinstance(node.op, DimShuffle) and inputs[0].ndim > node.inputs[0].ndim
            outputs = inputs if padding else node.op.make_node(*inputs).outputs
            done.update(zip(node.outputs, outputs, strict=True))
    return done.get(x, x)


def _with_parameters(x: Variable, inputs: list[Variable]) -> Variable:
    op = x.owner.op
    if isinstance(op, TruncatedRV):
        base = op.base_rv_op.make_node(*inputs[:-2]).default_output()
        return pm.Truncated.dist(base, *inputs[-2:])
    return op.make_node(*inputs).outputs[x.index]


def _moves_support(x: Variable, inputs: list[Variable], parameter: Variable) -> bool:
    """Whether mass may cross an edge as the parameter changes, which the score cannot see."""
    if isinstance(x.owner.op, MvNormalRV) or x.dtype.startswith("int"):
        return False
    if (found := law_of(_with_parameters(x, inputs))) is None:
        return True
    law, params = found
    # Which of the law's parameters the edges follow.
    trial = [np.array(0.5 + 0.01 * i) for i in range(len(params))]
    if "Truncated" in law.name:
        trial[-1] = np.array(1e9)
    for i, p in enumerate(params):
        moved = [*trial[:i], trial[i] + 1e3, *trial[i + 1 :]]
        if depends_on([p], parameter) and not np.array_equal(
            law.support(*trial), law.support(*moved)
        ):
            return True
    return False
