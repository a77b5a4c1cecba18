"""Whether draws follow a model's density: the evidence that is left where they have no record.

A Metropolis step leaves the right law as it is, so on average it changes no function of the draws.
That needs no gradient, and holds for densities that have ends or jumps.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.type import TensorType
from scipy import special

from pymc_reliability.analyses.calibration.draws.calibration_draws import Calibration, values_of
from pymc_reliability.analyses.calibration.draws.staleness import earlier_data, interventions
from pymc_reliability.analyses.calibration.labelled import as_tensors, placeholders_for
from pymc_reliability.core.arrays import Array, blocks
from pymc_reliability.errors import ReliabilityError
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.columns import join_columns, split_columns
from pymc_reliability.graph.observed import data_nodes
from pymc_reliability.graph.traversal import is_random, operations, rebuilt, runs_users_code
from pymc_reliability.inputs.score_transform import has_atoms

_LEAST_DRAWS, _MOST_DRAWS = 200, 2000
# The numbers that may be computed at all draws together, and at most at one: seconds of work.
_WORK, _MOST_WORK_AT_ONE = 5e7, 2e6
# Runs of neighbouring draws, whose means are nearly independent even in a slow chain.
_RUNS = 40
_FALSE_ALARMS = 1e-5
# Rounding may put so many draws on the end of their support, where a transform is infinite.
_MOST_AT_ENDS = 0.01


def follow_posterior(
    model: pm.Model, calibration: Calibration, moved: Sequence[Variable] | None = None
) -> bool | None:
    """Whether the draws of ``moved``, by default all that the data bear on, fit prior and data."""
    data = data_nodes(model)
    upstream = set(ancestors([*data, *(moved or ())]))
    nodes = {x.owner for x in upstream}
    variables = [x for x in model.free_RVs if x.owner in nodes]
    return follow_density(model, calibration, [*variables, *data], moved or variables)


def follow_density(
    model: pm.Model, calibration: Calibration, terms: Sequence[Variable], moved: Sequence[Variable]
) -> bool | None:
    """Whether the draws of ``moved`` follow the density of ``terms``. None if it cannot be told."""
    upstream = set(ancestors(terms))
    variables = [x for x in model.free_RVs if x in upstream]
    replaced = [
        *interventions(model, calibration),
        *(x for x in model.data_vars if x in calibration),
    ]
    if (
        not variables
        or not all(x in calibration for x in variables)
        or upstream.intersection(replaced)
        or np.prod(calibration.shape) < _LEAST_DRAWS
        or any(map(runs_users_code, operations(terms)))
    ):
        return None
    try:
        density = _Density(model, calibration, terms, variables)
        return density.is_followed([x in moved and _can_move(x) for x in variables])
    # The model may have no density, or data whose shapes no longer fit the draws.
    except (ReliabilityError, NotImplementedError, TypeError, ValueError):
        return None


def _is_costly(outputs: Sequence[Variable]) -> bool:
    return any(runs_users_code(op) or isinstance(op, Scan) for op in operations(outputs))


def _can_move(x: Variable) -> bool:
    return x.dtype.startswith("float") and not has_atoms(x)


class _Density:
    """PyMC's log density at the calibration's own data, and the draws in PyMC's own space."""

    def __init__(
        self,
        model: pm.Model,
        calibration: Calibration,
        terms: Sequence[Variable],
        variables: Sequence[Variable],
    ) -> None:
        earlier = earlier_data(model, calibration)
        self.values = _unconstrained(model, calibration, variables, earlier)
        value_variables = [model.rvs_to_values[x] for x in variables]
        self.inputs, replace = placeholders_for(value_variables, self.values)
        [self.output] = _without_checks(as_tensors([model.logp(list(terms))], replace | earlier))

    def is_followed(self, is_moved: Sequence[bool]) -> bool | None:
        graph = [x for x in ancestors([self.output]) if isinstance(x.type, TensorType)]
        if _is_costly([self.output]) or any(map(is_random, graph)):
            return None
        first = {x: value[0] for x, value in zip(self.inputs, self.values, strict=True)}
        work = sum(each.size for each in evaluate(graph, first))
        if work > _MOST_WORK_AT_ONE:
            return None
        total = len(self.values[0])
        count = min(total, int(np.clip(_WORK / work, _LEAST_DRAWS, _MOST_DRAWS)))
        rows = np.linspace(0, total - 1, count).astype(int)
        points = join_columns([each[rows] for each in self.values], count)
        inside = np.isfinite(points).all(axis=1)
        if inside.mean() < 1 - _MOST_AT_ENDS:
            return False
        points, function = points[inside], Batched(self.inputs, [self.output])

        def log_density(points: Array) -> Array:
            parts = (split_columns(points[rows], self.inputs) for rows in blocks(len(points), work))
            logs = np.concatenate([function.evaluate(part, "numpy")[0] for part in parts])
            return np.where(np.isnan(logs), -np.inf, logs)

        if not np.isfinite(logs := log_density(points)).all():
            return False
        columns = np.repeat(is_moved, [each[0].size for each in self.values])
        columns &= np.ptp(points, axis=0) > 0
        if not columns.any():
            return None
        steps = _steps(points, columns)
        forth, back = (
            _drift(points[:, columns], step[:, columns], log_density(points + step) - logs)
            for step in (steps, -steps)
        )
        return _averages_zero(forth + back)


def _unconstrained(
    model: pm.Model,
    calibration: Calibration,
    variables: Sequence[Variable],
    earlier: dict[Variable, Variable],
) -> list[Array]:
    order = calibration.chains.ravel()
    values = [values_of(model, x, calibration.posterior[x.name])[order] for x in variables]
    inputs, replace = placeholders_for(variables, values)
    replace |= {x: model.rvs_to_values[x].astype(x.dtype) for x in model.observed_RVs}
    transforms = model.rvs_to_transforms
    outputs = [
        x if transforms[x] is None else transforms[x].forward(x, *x.owner.inputs) for x in variables
    ]
    return Batched(inputs, as_tensors(outputs, replace | earlier)).evaluate(values, "numpy")


def _without_checks(outputs: Sequence[Variable]) -> list[Variable]:
    """An invalid parameter gives a density of 0, as under PyMC's samplers, and not an error."""

    def rewrite(node: Apply, inputs: list[Variable]) -> Sequence[Variable] | None:
        if not isinstance(node.op, CheckParameterValue):
            return None
        return [pt.switch(pt.all(inputs[1:]), inputs[0], -np.inf)]

    return rebuilt(outputs, rewrite)


def _steps(points: Array, columns: Array) -> Array:
    """Differences of draws have the posterior's own shape. The verdict must not vary by call."""
    rng = np.random.default_rng(0)
    differences = rng.permutation(points) - rng.permutation(points)
    return np.asarray(differences * columns / np.sqrt(columns.sum()))


def _drift(points: Array, steps: Array, gain: Array) -> Array:
    """What a step is expected to change: each place, each distance, and the density itself."""
    centre, spread = points.mean(axis=0), points.std(axis=0)
    # Bounded functions, so that heavy tails do no harm.
    before, after = (np.arctan((x - centre) / spread) for x in (points, points + steps))
    changes = np.column_stack([after - before, after**2 - before**2, np.tanh(gain)])
    return np.asarray(np.exp(np.minimum(gain, 0.0))[:, None] * changes)


def _averages_zero(drift: Array) -> bool:
    means = np.array([run.mean(axis=0) for run in np.array_split(drift, _RUNS)])
    error = means.std(axis=0, ddof=1) / np.sqrt(_RUNS)
    limit = -special.stdtrit(_RUNS - 1, _FALSE_ALARMS / drift.shape[1])
    return bool(np.all(np.abs(means.mean(axis=0)) <= limit * error))
