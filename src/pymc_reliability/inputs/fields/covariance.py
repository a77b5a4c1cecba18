"""The covariance of a field between its points."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov as gp
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_reliability.core.arrays import Array
from pymc_reliability.errors import InputError
from pymc_reliability.graph.backends.numpy_backend import evaluate
from pymc_reliability.graph.lowering import shape_of
from pymc_reliability.graph.traversal import is_constant, is_random
from pymc_reliability.inputs.fields.kernel_blocks import (
    KERNEL_ERRORS,
    agree,
    not_evaluable,
    variance_and_blocks,
)
from pymc_reliability.inputs.wording import call_text, text_of

# Points that fill less of their grid than this are treated as scattered.
_LEAST_FILL = 0.25


class Grid(NamedTuple):
    """Evenly spaced axes, and each point's ``cells`` along them."""

    shape: tuple[int, ...]
    spacing: Array
    cells: Array

    @classmethod
    def under(cls, points: Array) -> "Grid | None":
        spacing, cells = [], []
        for column in (points - points.min(axis=0)).T:
            gaps = np.diff(np.unique(column))
            gaps = gaps[gaps > 1e-9 * column.max()]
            step = column.max() / np.round(column.max() / gaps.min()) if len(gaps) else 1.0
            spacing.append(step)
            cells.append(np.round(column / step))
            if np.abs(column / step - cells[-1]).max() > 1e-4:
                return None
        shape, places = tuple(int(each.max()) + 1 for each in cells), np.stack(cells, axis=1)
        is_sparse = len(points) < _LEAST_FILL * prod(shape)
        if is_sparse or len(np.unique(places, axis=0)) < len(points):
            return None
        return cls(shape, np.array(spacing), places.astype(int))

    def lags(self, shape: tuple[int, ...], wrapped: bool) -> Array:
        """From the first cell to each cell of a grid of this shape, perhaps closed into rings."""
        axes = [around_ring(n) if wrapped else np.arange(n) for n in shape]
        return (
            np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape)) * self.spacing
        )


def around_ring(length: int) -> Array:
    """The steps from a ring's first cell to each, by the shorter way."""
    return np.minimum(np.arange(length), length - np.arange(length))


@dataclass(frozen=True)
class Covariance:
    """``between`` takes two arrays of the points' numbers. ``at_lags`` needs a ``grid``.

    If no field has these correlations, each may be changed by ``slack`` to make one.
    """

    variance: Array
    between: Callable[[Array, Array], Array]
    grid: Grid | None = None
    at_lags: Callable[[Array], Array] | None = None
    slack: float = 0.0


def _parts(kernel: Any) -> list[Any]:
    if isinstance(kernel, gp.Combination):
        return [part for factor in kernel._factor_list for part in _parts(factor)]
    return _parts(kernel.kernel) if isinstance(kernel, gp.Exponentiated) else [kernel]


def has_no_origin(kernel: Any) -> bool:
    """Whether it stays the same when all the points are moved together."""

    def holds(part: Any) -> bool:
        if isinstance(part, gp.Stationary):
            return _keeps_its_promise(part)
        if isinstance(part, gp.BaseCovariance):
            return isinstance(part, gp.Constant | gp.WhiteNoise)
        return np.ndim(part) == 0

    return all(map(holds, _parts(kernel)))


def is_stationary(kernel: Any) -> bool:
    """Whether the lag alone decides it. White noise may have a size for each point."""
    sizes = [x.sigma for x in _parts(kernel) if isinstance(x, gp.WhiteNoise)]
    sizes += [x.c for x in _parts(kernel) if isinstance(x, gp.Constant)]
    return has_no_origin(kernel) and not any(map(np.ndim, sizes))


def _keeps_its_promise(kernel: gp.Stationary) -> bool:
    """A user's subclass may vary from place to place, or have axes that are turned."""
    if type(kernel).__module__ == gp.__name__:
        return True
    try:
        length = np.max(_at_any_values([kernel.ls])[0])
        points = length * np.random.default_rng(0).random((8, kernel.input_dim))
        moved = [
            points + 3 * length,
            *(points * mirror for mirror in 1 - 2 * np.eye(kernel.input_dim)),
        ]
        variance, here, *elsewhere = _at_any_values(
            [kernel(points, diag=True), kernel(points), *map(kernel, moved)]
        )
    except KERNEL_ERRORS:
        return False
    return agree(variance, np.diag(here)) and all(agree(each, here) for each in elsewhere)


def _at_any_values(graphs: Sequence[Any]) -> list[Array]:
    """With 1 for each random variable."""
    graphs = [pt.as_tensor(x) for x in graphs]
    variables = [x for x in ancestors(graphs) if is_random(x)]
    return evaluate(graphs, {x: np.ones(shape_of(x), x.dtype) for x in variables})


def states_its_diagonal(kernel: Any, points: Array) -> bool:
    try:
        stated, whole = _at_any_values([kernel(points, diag=True), kernel(points)])
    except KERNEL_ERRORS:
        return False
    return agree(stated, np.diag(whole))


def kernel_text(kernel: Any) -> str:
    if isinstance(kernel, gp.Combination):
        joint = " + " if isinstance(kernel, gp.Add) else " * "
        return f"({joint.join(map(kernel_text, kernel._factor_list))})"
    if isinstance(kernel, gp.BaseCovariance):
        return call_text(type(kernel).__name__, ls=getattr(kernel, "ls", None))
    return text_of(kernel)


def split_scale(kernel: Any) -> tuple[Variable | None, Any]:
    """A factor of model variables, which need not hold up the expansion; and the rest."""
    factors = kernel._factor_list if isinstance(kernel, gp.Prod) else []
    scales = [x for x in factors if isinstance(x, Variable) and not (x.ndim or is_constant(x))]
    if not scales:
        return None, kernel
    return pt.mul(1.0, *scales), gp.Prod([x for x in factors if not any(x is s for s in scales)])


def at_lags(kernel: Any, lags: Array) -> Variable:
    """The first lag is 0. White noise shows only on the diagonal."""
    origin = np.zeros((1, lags.shape[1]))
    return kernel(origin, lags)[0][0].set(kernel(origin, diag=True)[0])


def sample_of(kernel: Any, points: Array) -> Variable:
    """A graph that holds all of the kernel's parameters, on one point if it can be."""
    with suppress(*KERNEL_ERRORS):
        return pt.as_tensor(kernel(points[:1]))
    try:
        return pt.as_tensor(kernel(points))
    except KERNEL_ERRORS as error:
        raise not_evaluable(points, error) from error


def fixed_covariance(kernel: Any, points: Array) -> Covariance:
    """For a kernel that holds no model variable."""
    variance, blocks = variance_and_blocks(kernel, points)
    if not (np.isfinite(variance).all() and variance.min() >= 0 and variance.max() > 0):
        raise InputError("cov_func must give finite variances, none below 0 and some above.")

    def between(rows: Array, columns: Array) -> Array:
        return np.where(rows[:, None] == columns, variance[rows, None], blocks(rows, columns))

    grid = Grid.under(points) if is_stationary(kernel) else None
    return Covariance(variance, between, grid, lambda lags: evaluate([at_lags(kernel, lags)])[0])
