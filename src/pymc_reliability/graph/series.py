"""A minimum or a maximum along an axis, read as a series system of many modes."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.math import Max, Min

from pymc_reliability.core.arrays import Array
from pymc_reliability.core.system import Elements
from pymc_reliability.graph.backends.batched import Backend, Batched
from pymc_reliability.graph.branches import BranchMargins
from pymc_reliability.graph.extremes import LEAST, Extremes
from pymc_reliability.graph.linearity import is_linear
from pymc_reliability.graph.lowering import Block, Lowering
from pymc_reliability.graph.sizing import dependents
from pymc_reliability.graph.traversal import operations, runs_users_code

# Fewer modes are better found one by one, which also gives each its design point.
_LEAST_MODES = 64
# In fewer inputs, the general search sees more than modes that are not planes can tell.
_LEAST_INPUTS = 20
# A Gaussian can be fitted in so many parameters from a few hundred draws.
_MOST_PARAMETERS = 12

type Arguments = Callable[[Array], list[Array]]


class SeriesGraph:
    """The ``parts`` whose least element is g. All are NaN unless every one of ``valid`` holds."""

    def __init__(
        self,
        inputs: Sequence[Variable],
        parts: Sequence[Variable],
        valid: Sequence[Variable],
        is_linear: bool,
        parameters: Array,
    ) -> None:
        self._inputs = inputs
        self._is_linear, self._parameters = is_linear, parameters
        joined = pt.concatenate([part.ravel() for part in parts])
        for holds in valid:
            joined = pt.switch(holds, joined, np.nan)
        self._joined, self._margins = joined, Batched(inputs, [joined])

    @classmethod
    def of(
        cls,
        inputs: Sequence[Variable],
        value: Variable,
        valid: Sequence[Variable],
        lowering: Lowering,
        held: int,
    ) -> "SeriesGraph | None":
        """None unless the modes are free of solvers, and are planes or have no branches.

        The first ``held`` columns are parameters that need no density of their own.
        """
        ops = list(operations([value]))
        if not any(isinstance(op, Max | Min) for op in ops) or any(map(runs_users_code, ops)):
            return None
        varying, ragged = dependents([value], inputs)
        parts = (
            []
            if ragged
            else Extremes(varying, set(lowering.scores.values())).anywhere(value, LEAST)
        )
        if not any(part.ndim for part in parts):
            return None
        parts = [part.astype("float64") for part in parts]
        whole = pt.add(0.0, *(part.sum() for part in parts))
        others = _blocks_not_linear(whole, lowering)
        if not others:
            return cls(inputs, parts, valid, True, np.empty(0, dtype=int))
        draws = [lowering.lowered(draw.variable) for draw in lowering.draws]
        if lowering.dim < _LEAST_INPUTS or BranchMargins(inputs, whole, draws):
            return None
        columns = np.concatenate([np.arange(lowering.dim)[block.columns] for block in others])
        columns = columns[columns >= held]
        if len(columns) <= min(_MOST_PARAMETERS, lowering.dim - held - _LEAST_INPUTS):
            return cls(inputs, parts, valid, True, columns)
        return cls(inputs, parts, valid, False, columns[:0])

    @cached_property
    def _chosen(self) -> Batched | None:
        """With a last input that weighs the modes: their sum, and its gradient."""
        weights = pt.dvector("weights")
        try:
            return Batched(
                [*self._inputs, weights], [(self._joined * weights).sum()]
            ).with_gradient()
        except Exception:  # PyTensor raises errors of many kinds
            return None

    def elements(
        self,
        whole: Callable[[Array], Array],
        arguments: Arguments,
        dim: int,
        backend: Backend | None,
    ) -> Elements | None:
        """``arguments`` gives the graph's inputs for rows of u."""

        def margins(u: Array) -> Array:
            return self._margins.evaluate(arguments(u), backend)[0]

        if (count := margins(np.zeros((1, dim))).shape[1]) < _LEAST_MODES:
            return None

        def slopes(chosen: Batched, u: Array, modes: Array) -> tuple[Array, Array]:
            weights = (modes[:, None] == np.arange(count)).astype(float)
            value, slope = chosen.evaluate([*arguments(u), weights])
            return value, slope

        return Elements(
            margins,
            whole,
            lambda: None if self._chosen is None else partial(slopes, self._chosen),
            np.ones(count, dtype=bool),
            self._is_linear,
            self._parameters,
        )


def _blocks_not_linear(value: Variable, lowering: Lowering) -> list[Block]:
    """Those that must be held for it to be linear in the rest, of which the largest come first."""
    if is_linear(value, list(lowering.scores.values())):
        return []
    linear: list[Variable] = []
    others: list[Block] = []
    for block in sorted(lowering.scores, key=lambda each: -np.prod(each.shape)):
        z = lowering.scores[block]
        if len(others) <= _MOST_PARAMETERS and is_linear(value, [*linear, z]):
            linear.append(z)
        else:
            others.append(block)
    return others
