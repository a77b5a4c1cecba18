"""The modes of a system that are linear, and their coefficients."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph import Apply, Variable

from pymc_reliability.analyses.random_sets.nodes.focal_rules import Between
from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import EvaluationError
from pymc_reliability.estimators.half_spaces.planes import reliability_indices
from pymc_reliability.graph.linearity import factors_of, is_linear
from pymc_reliability.graph.model_function import ModelFunction


@factors_of.register
def _factors_between(op: Between, node: Apply, varying: Sequence[Variable]) -> list[Variable]:
    return list(node.inputs[:2] if varying[0] is node.inputs[2] else node.inputs[2:])


def linear_modes(
    function: ModelFunction, inputs: Sequence[Variable], apart: Sequence[Variable] = ()
) -> list[int]:
    """The numbers of the system's modes that are linear in some of the function's inputs."""
    assert function.structure is not None
    pairs = zip(function.structure.modes, function.modes, strict=True)
    return [
        i
        for i, (x, own) in enumerate(pairs)
        if not own.calls_solver and is_linear(x, inputs, apart)
    ]


def half_space_modes(function: ModelFunction) -> list[int]:
    """Those whose pf has a closed form, since they are linear in standard normals."""
    if function.law.is_standard_normal:
        return linear_modes(function, function.inputs[:1])
    return []


def planes(mode: ModelFunction, rows: int, *given: Array) -> tuple[Array, Array]:
    """β and the unit direction of failure of a mode that is linear in u, for rows of ``given``.

    A mode that does not depend on u has an infinite β.
    """
    assert mode.with_gradient is not None
    origin = np.zeros((rows, mode.dim))
    mean, slopes = mode.with_gradient(origin, *given)
    if (undefined := np.isnan(mean) | ~np.isfinite(slopes).all(axis=1)).any():
        row = int(np.argmax(undefined))
        raise EvaluationError(
            f"The mode '{mode.name}' is NaN at {mode.describe(origin[0], *(x[row] for x in given))}"
            ". Keep the parameters in range."
        )
    sd = np.hypot.reduce(slopes, axis=1, initial=0.0)
    return reliability_indices(mean, sd), -slopes / np.where(sd > 0, sd, 1.0)[:, None]


def pull_one_way(function: ModelFunction, *given: Array) -> bool:
    """Whether each given value is proved to move all the modes of a system in one direction."""
    count = len(function.modes)
    if len(linear_modes(function, function.placeholders, function.inputs[:1])) < count:
        return False
    rows = [np.zeros((1, function.dim)), *(np.asarray(x, float)[None] for x in given)]
    wrt = range(1, len(rows))
    slopes = np.array(
        [
            np.concatenate([x.ravel() for x in mode.batched.with_gradient(wrt)(*rows)[1:]])
            for mode in function.modes
        ]
    )
    valid = not np.isnan(function.batched(*rows)[0]).any()
    return valid and bool(((slopes >= 0).all(axis=0) | (slopes <= 0).all(axis=0)).all())
