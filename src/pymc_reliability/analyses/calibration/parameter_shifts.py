"""How far failure moves each calibrated parameter from its posterior, for ``sensitivity``."""

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_reliability.analyses.calibration.coordinates.spaces import ValueSpace, Whitened
from pymc_reliability.analyses.calibration.draws.draw_function import GraphDrawFunction
from pymc_reliability.core.arrays import Array
from pymc_reliability.core.failure_sample import FailureSample
from pymc_reliability.graph.backends.batched import Batched
from pymc_reliability.graph.columns import join_columns
from pymc_reliability.graph.model_function import ModelFunction
from pymc_reliability.results.moments import moments_of
from pymc_reliability.results.tree import Groups

_TYPICAL_DRAWS = 2000


def parameter_shifts(
    rng: np.random.Generator,
    model: pm.Model,
    g: Variable,
    coordinates: Whitened,
    function: ModelFunction,
    sample: FailureSample,
) -> Groups:
    """Its ``joint`` is the excess of the mean square over 1 for all the parameters together.

    That is not the sum of their own excesses if they are correlated.
    """
    whitening, law = coordinates.whitening, coordinates.law
    if not (len(sample) and coordinates.variables):
        return {}
    sample = sample.thinned(rng, _TYPICAL_DRAWS)
    typical = law.placed(law.draw(rng, _TYPICAL_DRAWS, function.dim))
    if isinstance(coordinates.space, ValueSpace):
        labels, usual, failed = _values_read(model, g, coordinates, function, typical, sample.u)
    else:
        labels = function.labels()[: whitening.width]
        usual, failed = (whitening.moved(u) for u in (typical, sample.u))
    scores = (failed - usual.mean(axis=0)) / (usual.std(axis=0) + 1e-300)
    group = moments_of(sample, scores).dataset("parameter", labels)
    z = whitening.scores(sample.u)
    shift = (sample.weight / sample.pf) @ z
    # The second serves where failure lies on both sides, and the mean does not move.
    joint = max(
        shift @ shift - len(shift) / sample.ess, np.abs(group["square"].values - 1).max(initial=0.0)
    )
    return {"parameters_at_failure": group.assign(joint=joint)}


def _values_read(
    model: pm.Model, g: Variable, coordinates: Whitened, function: ModelFunction, *rows: Array
) -> tuple[list[str], Array, Array]:
    """The elements that g reads: their labels, and their values at each of two sets of rows."""
    variables = coordinates.variables
    values_at = Batched(function.inputs[:1], [function.lowering.lower(x) for x in variables])
    usual, failed = (values_at.evaluate([u], "numpy") for u in rows)
    labels = [
        f"{x.name}{list(i)}" if i else str(x.name)
        for x, values in zip(variables, usual, strict=True)
        for i in np.ndindex(values.shape[1:])
    ]
    read = GraphDrawFunction.of(model, g, variables, usual, None).columns_read
    tables = (
        join_columns(each, len(u))[:, read] for each, u in zip((usual, failed), rows, strict=True)
    )
    return [labels[i] for i in read], *tables  # type: ignore[return-value]
